"""Decides which figures may leave the site: none that rests on a few rows, or reveals such a one by subtraction."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from fedknn.statistics.messages import REST, Summary
from site_agent.data.outcomes import commonest
from site_agent.statistics.tally import Moments, Tally
from site_agent.statistics.variables import Variable

Cell = tuple[Variable, str]


@dataclass(frozen=True)
class Screened:
    tally: Tally
    numbers: dict[Variable, Moments]
    counts: dict[Variable, dict[str, int]]
    """Of the categories that may be named, the commonest first."""

    def spelling(self, variable: Variable, category: str) -> str:
        spellings = self.tally.categories[variable].spellings
        return commonest(spellings[category]) if category in spellings else category

    def summary(self, variables: list[Variable]) -> Summary:
        """Of one feature or outcome."""
        tally = self.tally
        presents = [
            tally.rows - tally.categories[each].counts[REST] if each.is_category else tally.numbers[each].count
            for each in variables
        ]
        if (present := min(presents)) < tally.min_cell:
            return Summary(None, withheld=True) if any(presents) else Summary(0)
        numbers = [each for each in variables if not each.is_category]
        given = [self.numbers[each] for each in numbers] if all(each in self.numbers for each in numbers) else []
        classed = [each for each in variables if each.is_category]
        counts = {self.spelling(each, name): n for each in classed for name, n in self.counts.get(each, {}).items()}
        withheld = len(given) < len(numbers) or (bool(classed) and sum(counts.values()) < present)
        return Summary(present, tuple(m.mean for m in given), tuple(m.sd for m in given), counts, withheld).rounded()


def screen(tally: Tally) -> Screened:
    repeats = _unsafe_repeats(tally)
    numbers = {v: m for v, m in tally.numbers.items() if v not in repeats and _is_safe(m, tally.min_cell)}
    hidden = _hidden(tally)
    counts = {
        variable: {
            name: count
            for name, count in sorted(levels.counts.items(), key=lambda item: (-item[1], item[0]))
            if name != REST and (variable, name) not in hidden
        }
        for variable, levels in tally.categories.items()
        if variable not in repeats
    }
    return Screened(tally, numbers, counts)


def _is_safe(moments: Moments, min_cell: int) -> bool:
    """A count, a mean and a spread give the counts of up to three values, and the sum of the few that stand out."""
    if moments.count < min_cell or moments.values is None:
        return moments.count >= min_cell
    counts = moments.values.values()
    return min(counts) >= min_cell if len(counts) <= 3 else moments.count - max(counts) >= min(min_cell, max(counts))


def _unsafe_repeats(tally: Tally) -> set[Variable]:
    """Outcomes that read an earlier one's column in another way, so that the two could differ by a few rows."""

    def nests(fine: Variable, coarse: Variable) -> bool:
        levels = tally.categories[fine]
        parents = {name: levels.within.get(name, {}).get(coarse) for name in levels.counts}
        return all(parent is not None and (parent == REST) == (name == REST) for name, parent in parents.items())

    def agree(one: Variable, other: Variable) -> bool:
        if one.is_category and other.is_category:
            return nests(one, other) or nests(other, one)
        return tally.numbers.get(one) == tally.numbers.get(other)

    outcomes = [each for each in tally.variables if each.outcome]
    return {
        later
        for position, later in enumerate(outcomes)
        if any(earlier.source == later.source and not agree(earlier, later) for earlier in outcomes[:position])
    }


def _hidden(tally: Tally) -> set[Cell]:
    """The small cells, and as many others as it takes that no known sum gives one away."""
    least = tally.min_cell
    size = {(v, name): n for v, levels in tally.categories.items() for name, n in levels.counts.items() if name != REST}
    hidden = {cell for cell, count in size.items() if count < least}
    sums, before = list(_sums(tally)), 0
    while len(hidden) > before:
        before = len(hidden)
        for total, parts in sums:
            unknown = [size[cell] for cell in parts if cell in hidden]
            smallest = min(((size[cell], cell) for cell in parts if cell not in hidden), default=None)
            exposed = not unknown if total in hidden else _gives_away(unknown, smallest[0] if smallest else None, least)
            if exposed:
                hidden.update([smallest[1]] if smallest else [total] if total else [])
    return hidden


def _gives_away(unknown: list[int], smallest_shown: int | None, least: int) -> bool:
    """Whether the sum of these cells is small, is one cell, or is as large as these rules let it be."""
    if len(unknown) < 2:
        return bool(unknown)
    if sum(unknown) < least or set(unknown) == {least - 1}:
        return True
    if smallest_shown is None or sum(count >= least for count in unknown) > 1:
        return False
    return sum(unknown) >= (len(unknown) - 1) * (least - 1) + smallest_shown - 1


def _sums(tally: Tally) -> Iterator[tuple[Cell | None, list[Cell]]]:
    """Each total with the cells that add up to it. None is a total that is always known.

    Beside each column's own, there is one wherever a category is made of another column's, as a class of diseases is.
    """
    for variable, levels in tally.categories.items():
        yield None, [(variable, name) for name in levels.counts if name != REST]
        members: defaultdict[Cell, list[str]] = defaultdict(list)
        for name, parents in levels.within.items():
            for cell in parents.items():
                members[cell].append(name)
        for (other, parent), names in sorted(members.items()):
            parts = [(variable, name) for name in names if name != REST]
            if parts and sum(levels.counts[name] for name in names) == tally.categories[other].counts[parent]:
                yield None if parent == REST else (other, parent), parts
