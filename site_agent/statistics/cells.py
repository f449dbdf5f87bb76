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
        """What may be shown of the one feature or outcome that consists of these variables."""
        present = min(map(self.tally.present, variables))
        if present < self.tally.min_cell:
            return Summary(None, withheld=True) if any(map(self.tally.present, variables)) else Summary(0)
        numbers = [variable for variable in variables if not variable.is_category]
        categories = [variable for variable in variables if variable.is_category]
        hides_numbers = any(variable not in self.numbers for variable in numbers)
        moments = [] if hides_numbers else [self.numbers[variable] for variable in numbers]
        counts = {
            self.spelling(variable, name): count
            for variable in categories
            for name, count in self.counts.get(variable, {}).items()
        }
        hides_counts = bool(categories) and sum(counts.values()) < present
        means = tuple(column.mean for column in moments)
        sds = tuple(column.sd for column in moments)
        return Summary(present, means, sds, counts, hides_numbers or hides_counts).rounded()


def screen(tally: Tally) -> Screened:
    """The figures of a tally that may leave the site."""
    repeats = _unsafe_repeats(tally)
    numbers = {
        variable: moments
        for variable, moments in tally.numbers.items()
        if variable not in repeats and _is_safe(moments, tally.min_cell)
    }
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
    """Whether a number's count, mean and spread may be shown.

    They give away how often each value occurs if there are at most three, and otherwise the sum of the few rows that
    differ from a value which nearly all share.
    """
    if moments.count < min_cell:
        return False
    if moments.values is None:
        return True
    counts = moments.values.values()
    if len(counts) <= 3:
        return min(counts) >= min_cell
    return moments.count - max(counts) >= min(min_cell, max(counts))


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

    outcomes = [variable for variable in tally.variables if variable.outcome]
    return {
        later
        for position, later in enumerate(outcomes)
        if any(earlier.source == later.source and not agree(earlier, later) for earlier in outcomes[:position])
    }


def _hidden(tally: Tally) -> set[Cell]:
    """The small cells, and as many others as it takes that no known sum gives one away."""
    sizes = {
        (variable, name): count
        for variable, levels in tally.categories.items()
        for name, count in levels.counts.items()
        if name != REST
    }
    hidden = {cell for cell, count in sizes.items() if count < tally.min_cell}
    sums = list(_sums(tally))
    hidden_before = 0
    while len(hidden) > hidden_before:
        hidden_before = len(hidden)
        for total, parts in sums:
            unknown = [sizes[cell] for cell in parts if cell in hidden]
            smallest = min((cell for cell in parts if cell not in hidden), key=lambda c: (sizes[c], c), default=None)
            if total in hidden:
                exposed = not unknown
            else:
                exposed = _gives_away(unknown, sizes[smallest] if smallest else None, tally.min_cell)
            if exposed and (cell_to_hide := smallest or total):
                hidden.add(cell_to_hide)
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
