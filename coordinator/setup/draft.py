"""A first schema from a sample table, for `init --like`. Every value in it has passed the `Gate`."""

import re
import tomllib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import tomli_w

from coordinator.setup import hindsight
from coordinator.setup.cohort import identifying_columns, patient_column, survival_doubt
from coordinator.setup.gate import LEAST_PATIENTS, Gate
from coordinator.setup.leaks import giveaway
from fedknn import limits
from fedknn.errors import InputError
from fedknn.schema import Schema
from fedknn.schema.marks import PERHAPS_MISSING, bare
from fedknn.schema.values import token
from fedknn.tables.base import Cells, Source, matches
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
from fedknn.text import fold, printable

_MOST_CLASSES = 50
_MOST_USUAL = 500
_MOST_NUMBERED_CLASSES = 10

_TOP = """\
# Drafted from a sample. Review it before it goes to the sites: they load these columns and no others.
metric = "euclidean"  # or manhattan, chebyshev, minkowski (with p = 3), hamming, cosine
missing_cost = 1.0  # the gap for a value that a row lacks
"""
_ROWS_AS_PATIENTS = "# No column names the patients, so each row was counted as one. Remove any value that few have."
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
    target = source.column(label)
    follow_up = [source.column(name) for name in survival]
    chosen = _positions(source, only)
    excluded = _positions(source, exclude) | {cells.position for cells in (target, *follow_up)}
    if clash := chosen & excluded:
        name = source.names[min(clash)]
        raise InputError(f"--features names {name!r}, which is the label, the time, the event or under --exclude.")
    if not source.rows:
        raise InputError(f"{source.origin} has no rows. A draft needs a sample that shows the values.")

    draft = _Draft(target, listed=listed)
    text = draft.write(follow_up, chosen, excluded)
    features = Schema.from_tables(tomllib.loads(text)).features
    if any(feature.kind == "category" and not feature.values for feature in features):
        advice = "Declare `values` for each category. Until then, sites that spell one differently never match."
        draft.notices.append(advice)
    return text, draft.notices


class _Draft:
    """Writes the lines of a schema, and gathers the notices, which stay at the terminal.

    Kinds, ranges and scales are judged on a sample of the rows. Categories are counted in all rows.
    """

    def __init__(self, label: Cells, *, listed: bool) -> None:
        self._source = label.source
        self._sample = labelled_sample(label)
        self._label = Cells(self._sample, label.position)
        self._listed = listed
        self.notices = [f"{self._source.origin}: {notice}." for notice in self._source.notices.lines()]
        if not count_texts(self._label):
            name = bare(label.name)
            raise InputError(f"{self._source.origin}: the label {name!r} is empty. Give a sample that has labels.")
        self._label_kind = "number" if _holds_amounts(self._label) else "category"
        self._label_values = as_numbers(self._label, self._label_kind)
        self._identifiers = identifying_columns(self._sample)
        self._gate = Gate(self._source, self._identifiers)
        self._sample_gate = Gate(self._sample, self._identifiers)

    def write(self, follow_up: Sequence[Cells], chosen: set[int], excluded: set[int]) -> str:
        source = self._source
        outcome_lines = self._label_lines()
        if follow_up:
            survival_lines, doubts = _survival(*follow_up, label=self._label.name)
            outcome_lines += survival_lines
            self.notices += doubts

        others = set(range(len(source.names))) - excluded - chosen
        guesses = _guesses(self._sample, others, insist=False)
        identifiers = [Cells(source, position) for position in guesses if guesses[position].remark == IDENTIFIER]
        patient, repeats = patient_column([cells for cells in identifiers if bare(cells.name)])
        top = _TOP
        if patient:
            top += f"id = {_string(patient)}  # names each patient; it never leaves the site\n"
            self.notices.append(f"Left out {patient!r}: {IDENTIFIER}. It is declared as `id`, so every site needs it.")
            self.notices += repeats
        if not self._identifiers:
            top += _ROWS_AS_PATIENTS + "\n"

        if chosen:
            guesses = _guesses(self._sample, chosen, insist=True)
        else:
            guesses = {position: self._unless_hindsight(position, guesses[position], follow_up) for position in guesses}
        features, left_out = self._feature_lines(guesses, patient, insist=bool(chosen))
        if source.redcap_advice and not repeats:
            self.notices.append(f"Check {source.origin}. {source.redcap_advice}")
        if not features:
            reasons = " ".join(self.notices[:5])
            raise InputError(f"{source.origin} has no column that can be a feature. {reasons}".strip())
        return "\n".join([top, *outcome_lines, "", _FEATURES, *features, *left_out, ""])

    def _unless_hindsight(self, position: int, column: Guess, follow_up: Sequence[Cells]) -> Guess:
        """The same guess, or one that leaves the column out because it is not known in time for a prediction."""
        if column.kind not in ("number", "category"):
            return column
        cells = Cells(self._sample, position)
        reason = None
        if follow_up:
            time, event = (Cells(self._sample, outcome.position) for outcome in follow_up)
            reason = hindsight.reason_by_values(cells, time, event, is_number=column.kind == "number")
        reason = reason or hindsight.reason_by_name(cells)
        if reason is None:
            return column
        if suspicion := self._giveaway(position, column):
            reason += f", and {suspicion}"
        return Guess(None, f"{reason}. To keep it, list it with --features")

    def _label_lines(self) -> list[str]:
        name = bare(self._label.name)
        position = self._label.position
        lines = ["[label]", f"name = {_string(name)}"]
        if self._label_kind == "number":
            self.notices.append(f'The label {name!r} is taken for a number. For classes, set kind = "category".')
            return [*lines, 'kind = "number"  # a prediction is the mean of the neighbours', *self._range(position)]

        lines.append('kind = "category"  # a prediction is the commonest class among the neighbours')
        classes = self._gate.classes(position)
        labels = self._gate.labels(position)
        if not (classes.complete and labels.complete and 0 < len(classes.names) <= _MOST_CLASSES):
            notice = f"The label {name!r} has many or rare values, so they are not listed. Add `values` if you can."
            self.notices.append(notice)
            return [*lines, "# values = [...]  # every class; private votes need them"]
        values = _array(classes.names)
        if labels.by_code:  # other sites may hold either the codes or the labels
            values = _table({name: _codes_of(name, labels.by_code) for name in classes.names})
        return [*lines, f"values = {values}  # add any that the sample lacks: a site refuses others"]

    def _feature_lines(
        self, guesses: Mapping[int, Guess], patient: str | None, *, insist: bool
    ) -> tuple[list[str], list[str]]:
        """A line for each feature, and a comment for each column that is left out."""
        features = []
        left_out = []
        for position, column in guesses.items():
            name = bare(self._source.names[position])
            if not name:
                self.notices.append(f"Left out column {position + 1}: it has no name.")
            elif column.kind:
                features.append(self._feature_line(name, position, column))
            elif name != patient:
                if insist:
                    raise InputError(f"--features names {name!r}, which cannot be a feature: {column.remark}.")
                left_out.append(f"# {_key(name)} is left out: {column.remark}.")
                self.notices.append(f"Left out {name!r}: {column.remark}.")
        return features, left_out

    def _feature_line(self, name: str, position: int, column: Guess) -> str:
        settings = [f'kind = "{column.kind}"']
        if column.size:
            settings.append(f"size = {column.size}")
        if column.spread:
            if scale := self._sample_gate.scale(position, column.size):
                settings.append(f"scale = {min(max(scale, limits.MIN_SCALE), limits.MAX_SCALE):g}")
            else:
                column = _with_remark(column, "too few patients differ in it, so choose its scale")
        if column.kind == "number":
            settings += self._range(position)
        elif column.kind == "category":
            settings += self._categories(position)
        elif column.prefixes:
            settings.append(f"prefixes = {list(column.prefixes)}")
        if reason := self._giveaway(position, column):
            column = _with_remark(column, f"{reason}. If it is known only after the outcome, drop it with --exclude")

        line = f"{_key(name)} = {{ {', '.join(settings)} }}"
        if not column.remark:
            return line
        self.notices.append(f"Check {name!r}: {column.remark}.")
        return f"{line}  # {column.remark}"

    def _giveaway(self, position: int, column: Guess) -> str | None:
        if column.kind not in ("number", "category"):
            return None
        values = as_numbers(Cells(self._sample, position), column.kind)
        number_label = self._label_kind == "number"
        return giveaway(values, self._label_values, amounts=column.kind == "number", number_label=number_label)

    def _range(self, position: int) -> list[str]:
        """A range that would refuse some of the sample's own rows is written only where a synopsis needs one."""
        bounds = self._sample_gate.range(position)
        if bounds is None:
            return []
        if not bounds.complete:
            name = bare(self._source.names[position])
            doubt = f"Check {name!r}: a few patients lie far from the rest, and a range that held them would show it."
            if not self._listed:
                self.notices.append(f"{doubt} It has no `range`; a synopsis needs one.")
                return []
            self.notices.append(f"{doubt} Its `range` leaves them out; widen it to what is possible.")
        return [f"range = [{bounds.low:.12g}, {bounds.high:.12g}]"]

    def _categories(self, position: int) -> list[str]:
        """The setting `values` or `usual`, or neither."""
        if all_labels := self._source.value_labels.get(position):
            if not count_texts(Cells(self._source, position)).keys() <= all_labels.keys():
                return []
            labels = self._gate.labels(position)
            if labels.complete:
                if len(labels.by_code) < len(all_labels):
                    name = bare(self._source.names[position])
                    self.notices.append(
                        f"Check {name!r}: value labels that fewer than {LEAST_PATIENTS} patients have are not listed. "
                        "Add those that are no secret to `values`, since a site refuses others."
                    )
                return _codebook(labels.by_code)
        try:
            classes = self._gate.classes(position)
        except InputError:  # in a row outside the sample; the site's own check will name it
            return []
        if not 0 < len(classes.names) <= _MOST_USUAL:
            return []
        closed = self._listed and classes.complete and len(classes.names) <= _MOST_CLASSES
        return [f"{'values' if closed else 'usual'} = {_array(classes.names)}"]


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
    lines.append("# Add competing = [...] to those for whatever forestalls the event, such as death.")
    return lines, [f"Check {bare(event.name)!r}: {doubt}. Fill in `values` under [outcomes.{name}]."]


def _positions(source: Source, lists: Sequence[str]) -> set[int]:
    """The columns in lists such as `a,b`. A column's own name may hold a comma."""
    names = []
    for entry in lists:
        names += [entry] if matches(entry, source.names) else entry.split(",")
    return {source.column(name.strip()).position for name in names if name.strip()}


def _guesses(sample: Source, positions: set[int], *, insist: bool) -> dict[int, Guess]:
    """What each of those columns seems to be, by position."""
    name_counts = Counter(map(fold, sample.names))
    dimensions = 0
    guesses = {}
    for position in sorted(positions):
        if name_counts[fold(sample.names[position])] > 1:
            column = Guess(None, "it is there twice")
        else:
            column = guess(Cells(sample, position), insist=insist)
        size = column.size or 1
        if column.kind and dimensions + size > limits.MAX_DIMENSIONS:
            column = Guess(None, f"a schema has at most {limits.MAX_DIMENSIONS} dimensions")
        if column.kind:
            dimensions += size
        guesses[position] = column
    return guesses


def _with_remark(column: Guess, remark: str) -> Guess:
    return replace(column, remark=f"{column.remark}; also, {remark}" if column.remark else remark)


def _holds_amounts(label: Cells) -> bool:
    """Whether a label is a number to average, and not a class."""
    counts = count_texts(label)
    texts = [text for text in counts if fold(text) not in PERHAPS_MISSING]
    if not texts or not all(map(is_number, texts)):
        return False
    if are_codes(bare(label.name), texts) or is_labelled(label, counts):
        return False
    distinct = np.unique(numbers_in(label))
    all_differ = len(distinct) == counts.total() > 2
    has_fractions = bool((distinct != np.trunc(distinct)).any())
    return len(distinct) > _MOST_NUMBERED_CLASSES or all_differ or has_fractions


def _codes_of(name: str, labels: Mapping[str, str]) -> list[str]:
    """The codes whose value label is `name`. A class without a label is its own code."""
    return [code for code, label in labels.items() if fold(label) == fold(name)] or [name]


def _codebook(labels: Mapping[str, str]) -> list[str]:
    """A file's value labels as `values`, since other sites may hold either the codes or the labels."""
    codes: dict[str, list[str]] = {}
    for code, label in labels.items():
        codes.setdefault(label.strip(), []).append(code)
    names_another_code = any(labels.get(name, name) != name for name in codes)
    too_long = any(len(name.encode()) > limits.MAX_TEXT_BYTES for name in codes)
    read_alike = len(set(map(token, codes))) < len(codes)
    if names_another_code or too_long or read_alike or len(codes) > _MOST_USUAL:
        return []
    return [f"values = {_table(codes)}"]


def _string(text: str) -> str:
    """A TOML string on one line and without control characters, which a comment could not hold."""
    quoted = tomli_w.dumps({"s": text}).removeprefix("s = ").removesuffix("\n")
    return "".join(c if printable(c) == c else f"\\U{ord(c):08x}" for c in quoted)


def _array(texts: Sequence[str]) -> str:
    return f"[{', '.join(map(_string, texts))}]"


def _table(codes: Mapping[str, Sequence[str]]) -> str:
    return "{ " + ", ".join(f"{_key(name)} = {_array(spellings)}" for name, spellings in codes.items()) + " }"


def _key(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else _string(name)
