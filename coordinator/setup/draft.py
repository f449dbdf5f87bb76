"""A first schema from a sample table, for `init --like`. It goes to every site, so it holds no rare value."""

import math
import re
import tomllib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import tomli_w

from coordinator.setup.cohort import patient_column, survival_doubt
from coordinator.setup.leaks import Floats, giveaway
from fedknn import limits
from fedknn.errors import InputError
from fedknn.schema import Column, Schema
from fedknn.schema.marks import PERHAPS_MISSING, bare
from fedknn.schema.values import token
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
_MOST_USUAL = 500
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
# Declare each category's spellings, as in `values = { male = ["M", "m"], female = ["F"] }`. Otherwise a site that
# spells it differently never matches. `usual` restricts nothing: a point outside that list only gets a warning."""


def draft_schema(
    source: Source,
    label: str,
    only: Sequence[str] = (),
    exclude: Sequence[str] = (),
    *,
    listed: bool = False,
    survival: Sequence[str] = (),
) -> tuple[str, list[str]]:
    """The schema as commented TOML, and notices about what was left out or needs a look.

    With `listed`, each category gets its `values` if none is rare, as a synopsis needs. `survival` names the columns
    of a time and its event.
    """
    target, followed = source.column(label), [source.column(name) for name in survival]
    chosen, excluded = _positions(source, only), _positions(source, exclude)
    excluded |= {cells.position for cells in (target, *followed)}
    if clash := chosen & excluded:
        name = source.names[min(clash)]
        raise InputError(f"--features names {name!r}, which is the label, the time, the event or under --exclude.")
    if not source.rows:
        raise InputError(f"{source.origin} has no rows. A draft needs a sample that shows the values.")
    notices = [f"{source.origin}: {notice}." for notice in source.notices.lines()]
    sample = labelled_sample(target)
    outcomes = Cells(sample, target.position)
    label_kind, outcome_lines, told = _label(target, outcomes)
    if followed:
        lines, doubts = _survival(*followed, label=target.name)
        outcome_lines, told = outcome_lines + lines, told + doubts
    notices += told
    truth = as_numbers(outcomes, label_kind)

    others = set(range(len(source.names))) - excluded - chosen
    guesses = dict(_guesses(sample, others, insist=False))
    named = [Cells(source, i) for i, found in guesses.items() if found.remark == IDENTIFIER and bare(source.names[i])]
    patient, told = patient_column(named)
    id_line = f"id = {_string(patient)}  # names each patient; it never leaves the site\n" if patient else ""
    if patient:
        notices += [f"Left out {patient!r}: {IDENTIFIER}. It is declared as `id`, so every site needs it.", *told]
    features, left_out = [], []
    for position, found in _guesses(sample, chosen, insist=True) if chosen else guesses.items():
        name = bare(source.names[position])
        if not name:
            notices.append(f"Left out column {position + 1}: it has no name.")
        elif found.kind is None and name != patient:
            if chosen:
                raise InputError(f"--features names {name!r}, which cannot be a feature: {found.remark}.")
            left_out.append(f"# {_key(name)} is left out: {found.remark}.")
            notices.append(f"Left out {name!r}: {found.remark}.")
        elif found.kind:
            found = _doubted(found, Cells(sample, position), truth, label_kind)
            bounds = _limits(found, Cells(source, position), Cells(sample, position), listed)
            features.append(_feature(name, found, bounds))
            notices += [f"Check {name!r}: {found.remark}."] if found.remark else []
    if source.redcap_advice and not told:
        notices.append(f"Check {source.origin}. {source.redcap_advice}")
    if not features:
        raise InputError(f"{source.origin} has no column that can be a feature. {' '.join(notices[:5])}".strip())
    text = "\n".join([_TOP + id_line, *outcome_lines, "", _FEATURES, *features, *left_out, ""])
    if any(each.kind == "category" and not each.values for each in Schema.from_tables(tomllib.loads(text)).features):
        notices.append("Declare `values` for each category. Until then, sites that spell one differently never match.")
    return text, notices


def _survival(time: Cells, event: Cells, *, label: str) -> tuple[list[str], list[str]]:
    """The lines of the outcome, and notices."""
    if time == event:
        raise InputError("--time and --event must name two columns: the length of follow-up, and how it ended.")
    name = "time_to_event" if fold(label) == "survival" else "survival"
    lines = ["", f"[outcomes.{name}]  # ask for it with --outcome {name}", 'kind = "survival"']
    lines += [f"time = {_string(bare(time.name))}", f"event = {_string(bare(event.name))}"]
    lines.append('# unit = "days"  # or weeks, months, years')
    if (doubt := survival_doubt(time, event)) is None:
        return [*lines, "# 1 is the event, and 0 is censoring."], []
    lines.append("# values = { event = [...], censored = [...] }  # say which code is which; no site starts without")
    return lines, [f"Check {bare(event.name)!r}: {doubt}. Fill in `values` under [outcomes.{name}]."]


def _positions(source: Source, lists: Sequence[str]) -> set[int]:
    """The columns in lists such as `a,b`. A column's own name may hold a comma."""
    names = (name for given in lists for name in ([given] if matches(given, source.names) else given.split(",")))
    return {source.column(name.strip()).position for name in names if name.strip()}


def _guesses(sample: Source, positions: set[int], *, insist: bool) -> Iterator[tuple[int, Guess]]:
    repeats, dimensions = Counter(map(fold, sample.names)), 0
    for position in sorted(positions):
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
            lines.append('kind = "number"  # a prediction is the mean of the neighbours')
            return "number", lines + _range(distinct), [notice]
    lines.append('kind = "category"  # a prediction is the commonest class among the neighbours')
    classes = _classes(whole)
    names = sorted(spellings.most_common(1)[0][0] for spellings in classes.values())
    rare = any(spellings.total() < _LEAST_ROWS_PER_CLASS for spellings in classes.values())
    if rare or not 0 < len(classes) <= _MOST_CLASSES:
        notice = f"The label {name!r} has many or rare values, so they are not listed. Add `values` if you can."
        return "category", [*lines, "# values = [...]  # every class; private votes need them"], [notice]
    listed = _array(names)
    if labels := whole.source.value_labels.get(whole.position):  # other sites may hold either
        codes = {each: [code for code, label in labels.items() if fold(label) == fold(each)] for each in names}
        listed = _table({each: codes[each] or [each] for each in names})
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
    if found.kind != "category":
        return [f"prefixes = {list(found.prefixes)}"] if found.prefixes else []
    labels = whole.source.value_labels.get(whole.position, {})
    if labels and count_texts(whole).keys() <= labels.keys():
        return _codebook(labels)
    try:
        classes = {} if labels else _classes(whole)
    except InputError:  # in a row outside the sample; the site's own check will name it
        return []
    common = [each.most_common(1)[0][0] for each in classes.values() if each.total() >= _LEAST_ROWS_PER_CLASS]
    key = "values" if listed and len(common) == len(classes) <= _MOST_CLASSES else "usual"
    return [f"{key} = {_array(sorted(common))}"] if 0 < len(common) <= _MOST_USUAL else []


def _codebook(labels: Mapping[str, str]) -> list[str]:
    """A file's value labels as `values`, since other sites may hold either the codes or the labels."""
    codes: dict[str, list[str]] = {}
    for code, label in labels.items():
        codes.setdefault(label.strip(), []).append(code)
    unfit = any(labels.get(name, name) != name or len(name.encode()) > limits.MAX_TEXT_BYTES for name in codes)
    if unfit or len(codes) > _MOST_USUAL or len(set(map(token, codes))) < len(codes):
        return []
    return [f"values = {_table(codes)}"]


def _range(numbers: Floats) -> list[str]:
    """A `range` with half the sample's span added on each side, and rounded so that no end reveals a patient."""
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


def _array(texts: Sequence[str]) -> str:
    return f"[{', '.join(map(_string, texts))}]"


def _table(codes: Mapping[str, Sequence[str]]) -> str:
    return "{ " + ", ".join(f"{_key(name)} = {_array(own)}" for name, own in codes.items()) + " }"


def _key(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else _string(name)
