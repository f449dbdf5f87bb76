"""For a workbook's second sheet: what was asked, and what each column of the results means."""

import math
from collections.abc import Iterator
from datetime import datetime

from coordinator import rows
from coordinator.engine import Engine
from coordinator.options import Options
from coordinator.outcomes import phrases
from fedknn.schema import Column, scales
from fedknn.schema.groups import group_names, grouping
from fedknn.schema.values import spell
from fedknn.tables.legend import Figure, Meaning

SOURCE_ROW = "source_row"

Meanings = dict[str, Meaning]

_WITHHELD = "It is empty where the groups are not comparable."


def question(engine: Engine, options: Options) -> Iterator[tuple[str, str]]:
    """Each term of the question, with its words."""
    schema = engine.schema
    outcome = schema.outcome(options.outcome)
    yield "Written", f"{datetime.now().astimezone():%Y-%m-%d %H:%M %Z}"
    yield "Outcome", (outcome.title or outcome.name) + (f" ({outcome.unit})" if outcome.unit else "")
    yield "Answered by", _answerers(engine, options)
    if engine.role != "synopsis":
        yield "Patients to compare (k)", str(options.k)
    yield "Alike in", ", ".join(map(_title, options.used(schema)))
    if options.by:
        first, *others = group_names(schema, options.by)
        yield "Groups", f"{_title(grouping(schema, options.by))}: {', '.join(others)}, against {first}"
    if options.filters:
        yield "Only patients with", "; ".join(map(str, options.filters))
    if options.max_distance < math.inf:
        yield "Only within the distance", spell(options.max_distance)
    if options.scales:
        yield (
            "Scales",
            ", ".join(f"{name} {scale:.4g}" for name, scale in scales.chosen(options.scales, schema).items()),
        )
    if options.weights != "uniform":
        yield "Weights", "A nearer patient counts for more, by 1 / distance."
    if options.min_sites:
        yield "Fewest sites to accept", f"{options.min_sites}. The column complete shows which rows lack a site."
    yield "Kind of answer", _kind_of_answer(engine, options)
    yield "Bear in mind", "This is no diagnosis. It rests on the values above, and on nothing else about a patient."


def meanings(engine: Engine, options: Options, id_column: str | None) -> Meanings:
    """By name, for every column that a table of these answers can have."""
    figures = _Figures(engine, options)
    columns = {
        SOURCE_ROW: Meaning("The row's number in your file. Join the results to your table by it."),
        "complete": Meaning("False if some site's patients are left out of this row's answer."),
        "warnings": Meaning("What to know before you rely on this row."),
    }
    columns |= _side_by_side(engine, options, figures) if options.by else figures.of_answer()
    if id_column:
        columns[id_column] = Meaning("Copied from your table. It was not sent.")
    return columns


def _answerers(engine: Engine, options: Options) -> str:
    if engine.role == "synopsis":
        return "A synopsis. No site was asked."
    if engine.role == "analyst":
        return f"The sites behind the hubs: {', '.join(engine.member_names)}"
    return f"The sites: {', '.join(options.sites or engine.member_names)}"


def _kind_of_answer(engine: Engine, options: Options) -> str:
    if engine.role == "synopsis":
        return "Noisy, to protect patients. They are alike in predicted outcome, and not in every feature."
    if options.private:
        return "Private votes, which are noisy to protect patients."
    source = "exact totals over the similar patients" if options.totals else "the similar patients' own outcomes"
    if options.adjust:
        return f"From {source}, adjusted by a model for how they differ from the row's patient."
    return f"From {source}. It is unadjusted, and so understates the risk of the sickest."


def _side_by_side(engine: Engine, options: Options, figures: "_Figures") -> Meanings:
    first, *others = group_names(engine.schema, options.by)
    by = _title(grouping(engine.schema, options.by))
    columns = {
        "comparable": Meaning("Whether each group has enough patients like this one. If false, do not compare them."),
        "conclusive": Meaning(
            "Whether every group's answer stands out from the noise. Trust a row only if it is true."
        ),
        "against": Meaning(f"The group of {by} that every difference is measured from."),
    }
    for group in (first, *others):
        for name, meaning in figures.of_answer().items():
            columns[f"{group}_{name}"] = Meaning(f"Where {by} is {group}. {meaning.text}", meaning.figure)
    for group in others:
        for subject in figures.kind.subjects():
            what, figure = figures.compared(subject)
            names = rows.difference_columns({"group": group} | subject)
            text = f"{what} where {by} is {group}, minus the same where it is {first}. {_WITHHELD}"
            if subject.keys() == {"time"}:
                text += " Above zero means that more are free of it, and so that the risk is lower."
            columns |= _with_interval(Meaning(text, figure), names["estimate"], names["low"], names["high"])
    return columns


class _Figures:
    """The words for the figures of one answer, or of one group's."""

    def __init__(self, engine: Engine, options: Options) -> None:
        self.kind = options.kind(engine.schema)
        self._shape = self.kind.shape()
        outcome = self.kind.outcome
        self._title = outcome.title or outcome.name
        self._in_unit = f", in {outcome.unit}" if outcome.unit else ""
        self._event = phrases.event(outcome)
        self._events = "all events (competing ones too)" if outcome.competing else self._event
        self._whose = "for this patient, as adjusted by the model" if options.adjust else "among the similar patients"
        self._noisy = options.private or engine.role == "synopsis"
        self._on_grid = bool(options.totals or options.adjust) or engine.role != "coordinator"
        self._unadjusted = " They are not adjusted." if options.adjust else ""

    def of_answer(self) -> Meanings:
        columns = {
            "tie": Meaning("Whether the leading classes had equal votes. It is false for other kinds of outcome."),
            "patients": Meaning("How many similar patients the figures rest on."),
            "standard_error": Meaning("The usual size of the noise that was added to protect patients."),
            "conclusive": Meaning("Whether the answer stands out from the noise. Trust it only if this is true."),
        }
        if self._shape.mean:
            return columns | self._of_mean()
        if self.kind.outcome.event:
            return columns | self._of_curve()
        return columns | self._of_classes()

    def compared(self, subject: dict[str, object]) -> tuple[str, Figure]:
        """What a difference between groups is of."""
        if "class" in subject:
            return f"In percentage points: the chance that {self._title} is {subject['class']}", Figure.DIFFERENCE
        if "time" not in subject:
            return f"The mean of {self._title}{self._in_unit},", Figure.PLAIN
        when = self._when(subject["time"])
        if "figure" in subject:
            return f"In percentage points: the risk of {self._event} by {when}", Figure.DIFFERENCE
        return f"In percentage points: the chance of being free of {self._events} at {when}", Figure.DIFFERENCE

    def _of_mean(self) -> Meanings:
        mean = Meaning(f"The mean of {self._title}{self._in_unit}, {self._whose}. Single patients vary more widely.")
        return _with_interval(mean, "prediction", *rows.MEAN_COLUMNS)

    def _of_classes(self) -> Meanings:
        caution = " They are noisy." if self._noisy else self._unadjusted
        columns = {
            "prediction": Meaning(f"The likeliest {self._title} {self._whose}. For a rare outcome, read the shares."),
            "votes": Meaning(f"The similar patients' votes for each class of {self._title}.{caution}"),
            "shares": Meaning(f"The chance of each class {self._whose}, from 0 to 1."),
            "intervals": Meaning("The 95% interval of each class's chance."),
        }
        for name in self._shape.voted:
            text = f"The votes of the similar patients whose {self._title} was {name}.{caution}"
            columns[f"votes_{name}"] = Meaning(text)
        for name in self._shape.classes:
            chance = Meaning(f"The chance that {self._title} is {name}, {self._whose}.", Figure.SHARE)
            columns |= _with_interval(chance, *rows.share_columns([name]))
        return columns

    def _of_curve(self) -> Meanings:
        event = "any event" if self._shape.incidence else self._event
        it_is = "It is" if self._on_grid else "If the sites give you only totals, it is"
        columns = {
            "prediction": Meaning(
                f"The median time to {event}{self._in_unit}, {self._whose}. "
                f"{it_is} rounded up to the next time of a fixed grid, so the true median can be much earlier. "
                "It is empty if the curve does not fall to a half."
            ),
            "survival": Meaning(f"The whole curve of the chance of being free of {self._events}, as JSON."),
        }
        for time in self._shape.times:
            columns |= self._at(time)
        return columns

    def _at(self, time: float) -> Meanings:
        when = self._when(time)
        curve = rows.curve_columns(time)
        free = Meaning(f"The chance of being free of {self._events} at {when}, {self._whose}.", Figure.SHARE)
        columns = _with_interval(free, curve["probability"], curve["low"], curve["high"])
        columns[curve["at_risk"]] = Meaning(
            f"How many similar patients were followed for at least {when}. With few, the figures there are rough. "
            "With none, they are empty, or only repeat those of an earlier time."
        )
        if self._shape.incidence:
            text = f"The risk of {self._event} by {when}, {self._whose}. A competing event can forestall it."
            return columns | _with_interval(Meaning(text, Figure.SHARE), *rows.incidence_columns(time).values())
        text = f"The risk of {self._event} by {when}, {self._whose}. It is empty if nobody was followed that long."
        return columns | _with_interval(Meaning(text, Figure.SHARE), *rows.risk_columns(time))

    def _when(self, time: object) -> str:
        return phrases.with_unit(spell(time), self.kind.outcome) if self.kind.outcome.unit else f"time {spell(time)}"


def _with_interval(meaning: Meaning, name: str, low: str, high: str) -> Meanings:
    return {
        name: meaning,
        low: Meaning("The lower end of the 95% interval of the figure before it.", meaning.figure),
        high: Meaning("The upper end of that interval. Both are empty if the figure has none.", meaning.figure),
    }


def _title(column: Column) -> str:
    return column.title or column.name
