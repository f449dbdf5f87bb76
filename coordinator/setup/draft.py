"""A first schema from a sample table, for `init --like`. It goes to every site, so it holds no cell."""

import math
import re
import tomllib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import tomli_w

from coordinator.setup.leaks import Floats, giveaway
from fedknn import limits
from fedknn.errors import InputError
from fedknn.schema import Column, Schema
from fedknn.schema.marks import PERHAPS_MISSING, bare
from fedknn.tables.base import Cells, Source, matches
from fedknn.tables.cells.categories import Categories
from fedknn.tables.cells.guessing import (
    IDENTIFIER,
    Guess,
    are_codes,
    as_numbers,
    count_texts,
    guess,
    is_labelled,
    labelled_sample,
    numbers_in,
)
from fedknn.tables.notation import is_number
from fedknn.tables.options import ColumnMapping
from fedknn.text import fold, printable

_MOST_CLASSES = 50
_MOST_NUMBERED_CLASSES = 10
_LEAST_ROWS_PER_CLASS = 5  # a rarer value could point to a patient

_TOP = """\
# Drafted from a sample. Review it before it goes to the sites: they load these columns and no others.
metric = "euclidean"  # or manhattan, chebyshev, minkowski (with p = 3), hamming, cosine
missing_cost = 1.0  # the gap for a value that a row lacks
"""
_FEATURES = """\
[features]
# A number's gap is its difference divided by `scale`, here about two standard deviations, so that it weighs
# about as much as a category. A smaller scale gives a feature more weight.
# A point must lie in each `range`, and a synopsis clips the rows to it. Widen any that a real value could pass.
# Declare codes for an unknown value, as in `missing = [0]`. Remove columns that give the label away.
# Declare each category's spellings, as in `values = { male = ["M", "m"], female = ["F"] }`. Otherwise a site or
# a query that spells it differently never matches, and nothing says so."""


def draft_schema(
    source: Source, label: str, only: Sequence[str] = (), exclude: Sequence[str] = (), *, listed: bool = False
) -> tuple[str, list[str]]:
    """The schema as commented TOML, and notices about what was left out or needs a look.

    With `listed`, each category gets its `values` if none is rare, as a synopsis needs.
    """
    target = source.column(label)
    chosen, excluded = _positions(source, only), _positions(source, exclude)
    if clash := chosen & (excluded | {target.position}):
        raise InputError(f"--features names {source.names[min(clash)]!r}, which is the label or under --exclude.")
    if not source.rows:
        raise InputError(f"{source.origin} has no rows. A draft needs a sample that shows the values.")
    told = [f"{source.origin}: {notice}." for notice in source.notices.lines()]
    sample = labelled_sample(target)
    outcomes = Cells(sample, target.position)
    label_kind, label_lines, notices = _label(target, outcomes)
    notices[:0] = told
    truth = as_numbers(outcomes, label_kind)
    features, left_out, id_line = [], [], ""
    for position, found in _guesses(sample, (chosen or set(range(len(source.names)))) - excluded, target, bool(chosen)):
        name = bare(source.names[position])
        if not name:
            notices.append(f"Left out column {position + 1}: it has no name.")
        elif found.kind is None:
            if chosen:
                raise InputError(f"--features names {name!r}, which cannot be a feature: {found.remark}.")
            left_out.append(f"# {_key(name)} is left out: {found.remark}.")
            notices.append(f"Left out {name!r}: {found.remark}.")
            if found.remark == IDENTIFIER and not id_line:
                id_line = f"# id = {_string(name)}  # if every site has it; it never leaves the site\n"
        else:
            found = _doubted(found, Cells(sample, position), truth, label_kind)
            features.append(
                _feature(name, found, _limits(found, Cells(source, position), Cells(sample, position), listed))
            )
            notices += [f"Check {name!r}: {found.remark}."] if found.remark else []
    if not features:
        raise InputError(f"{source.origin} has no column that can be a feature. {' '.join(notices[:5])}".strip())
    text = "\n".join([_TOP + id_line, *label_lines, "", _FEATURES, *features, *left_out, ""])
    if Schema.from_tables(tomllib.loads(text)).categorical:
        notices.append("Declare `values` for each category. Until then, sites that spell one differently never match.")
    return text, notices


def _positions(source: Source, lists: Sequence[str]) -> set[int]:
    """The columns in lists such as `a,b`. A column's own name may hold a comma."""
    names = (name for given in lists for name in ([given] if matches(given, source.names) else given.split(",")))
    return {source.column(name.strip()).position for name in names if name.strip()}


def _guesses(sample: Source, positions: set[int], target: Cells, insist: bool) -> Iterator[tuple[int, Guess]]:
    repeats, dimensions = Counter(map(fold, sample.names)), 0
    for position in sorted(positions - {target.position}):
        once = repeats[fold(sample.names[position])] == 1
        found = guess(Cells(sample, position), insist=insist) if once else Guess(None, "it is there twice")
        if found.kind and dimensions + (found.size or 1) > limits.MAX_DIMENSIONS:
            found = Guess(None, f"a schema has at most {limits.MAX_DIMENSIONS} dimensions")
        dimensions += (found.size or 1) if found.kind else 0
        yield position, found


def _doubted(found: Guess, cells: Cells, truth: Floats, label_kind: str) -> Guess:
    if found.kind not in ("number", "category"):
        return found
    values = as_numbers(cells, found.kind)
    reason = giveaway(values, truth, amounts=found.kind == "number", number_label=label_kind == "number")
    if reason is None:
        return found
    doubt = f"{reason}. If it is known only after the outcome, drop it with --exclude"
    return replace(found, remark=f"{found.remark}; also, {doubt}" if found.remark else doubt)


def _label(whole: Cells, sample: Cells) -> tuple[str, list[str], list[str]]:
    """Its kind, its lines and notices."""
    name = bare(whole.name)
    lines = ["[label]", f"name = {_string(name)}"]
    counts = count_texts(sample)
    if not counts:
        raise InputError(f"{whole.source.origin}: the label {name!r} is empty. Give a sample that has labels.")
    numbers = [text for text in counts if fold(text) not in PERHAPS_MISSING]
    if numbers and all(map(is_number, numbers)) and not (are_codes(name, numbers) or is_labelled(sample, counts)):
        distinct = np.unique(numbers_in(sample))
        scattered = len(distinct) == counts.total() > 2
        if len(distinct) > _MOST_NUMBERED_CLASSES or scattered or (distinct != np.trunc(distinct)).any():
            notice = f'The label {name!r} is taken for a number. For classes, set kind = "category".'
            return (
                "number",
                [*lines, 'kind = "number"  # a prediction is the mean of the neighbours', *_range(distinct)],
                [notice],
            )
    lines.append('kind = "category"  # a prediction is the commonest class among the neighbours')
    classes = _classes(whole)
    names = sorted(spellings.most_common(1)[0][0] for spellings in classes.values())
    if (
        not 0 < len(classes) <= _MOST_CLASSES
        or min(spellings.total() for spellings in classes.values()) < _LEAST_ROWS_PER_CLASS
    ):
        notice = f"The label {name!r} has many or rare values, so they are not listed. Add `values` if you can."
        return "category", [*lines, "# values = [...]  # every class; private votes need them"], [notice]
    listed = f"[{', '.join(map(_string, names))}]"
    if labels := whole.source.value_labels.get(whole.position):  # other sites may hold either
        codes = {
            each: [code for code, label in labels.items() if fold(label) == fold(each)] or [each] for each in names
        }
        pairs = (f"{_key(each)} = [{', '.join(map(_string, codes[each]))}]" for each in names)
        listed = f"{{ {', '.join(pairs)} }}"
    return "category", [*lines, f"values = {listed}  # add any that the sample lacks: a site refuses others"], []


def _classes(cells: Cells) -> dict[str, Counter[str]]:
    """How often each class is spelled each way, as a site would read them. Nothing, if one is too long for a class."""
    if max(len(text.encode()) for text in count_texts(cells)) > limits.MAX_TEXT_BYTES:
        return {}
    found = Categories(cells, Column(cells.name, "category"), ColumnMapping(), "")
    classes: dict[str, Counter[str]] = {}
    for meaning, count in zip(found.meanings, found.counts, strict=True):
        if meaning:
            spelling = meaning.value if is_number(meaning.spelling) else meaning.spelling
            classes.setdefault(meaning.value, Counter())[spelling] += count
    return classes


def _limits(found: Guess, whole: Cells, sample: Cells, listed: bool) -> list[str]:
    if found.kind == "number":
        return _range(numbers_in(sample))
    classes = _classes(whole) if found.kind == "category" and listed else {}
    if not 0 < len(classes) <= _MOST_CLASSES or min(each.total() for each in classes.values()) < _LEAST_ROWS_PER_CLASS:
        return []
    return [f"values = [{', '.join(sorted(_string(each.most_common(1)[0][0]) for each in classes.values()))}]"]


def _range(numbers: Floats) -> list[str]:
    """Half as wide again on each side, and rounded so far that neither end tells of the patient nearest to it."""
    if len(numbers := numbers[np.isfinite(numbers)]) < 20 or not 1e-40 < (span := float(np.ptp(numbers))) < 1e40:
        return []
    low, high, step = float(numbers.min()), float(numbers.max()), 10.0 ** math.floor(math.log10(span))
    start = max(low - span / 2, 0) if low >= 0 else low - span / 2
    return [f"range = [{math.floor(start / step) * step:.12g}, {math.ceil((high + span / 2) / step) * step:.12g}]"]


def _feature(name: str, found: Guess, limits_of: list[str]) -> str:
    settings = [f'kind = "{found.kind}"']
    if found.size:
        settings.append(f"size = {found.size}")
    if found.spread:
        # The spread of a few rows says much about each of them, so it keeps one digit only.
        scale = float(f"{2 * found.spread:.{2 if found.present >= 20 else 1}g}")
        settings.append(f"scale = {min(max(scale, limits.MIN_SCALE), limits.MAX_SCALE):g}")
    return f"{_key(name)} = {{ {', '.join(settings + limits_of)} }}" + (f"  # {found.remark}" if found.remark else "")


def _string(text: str) -> str:
    """A TOML string on one line and without control characters, which a comment could not hold."""
    quoted = tomli_w.dumps({"s": text}).removeprefix("s = ").removesuffix("\n")
    return "".join(c if printable(c) == c else f"\\U{ord(c):08x}" for c in quoted)


def _key(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else _string(name)
