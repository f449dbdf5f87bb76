"""The labelled points of a study, read from the user's table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from coordinator.evaluation import leaving_out
from coordinator.evaluation.answers import Spellings
from coordinator.options import Options
from fedknn.errors import InputError
from fedknn.protocol.messages import Label
from fedknn.schema import Outcome, Schema
from fedknn.schema.points import Points
from fedknn.schema.values import first_spelling, spell
from fedknn.tables.base import Source
from fedknn.tables.cells.queries import read_column, read_points

_MAX_GROUPS = 100


@dataclass(frozen=True)
class HeldOut:
    origin: str
    outcome: Outcome
    spelling: Spellings
    """It gives a class one spelling, in the table and in the answers."""
    points: Points
    truth: list[Label]
    """Each point's true outcome."""
    group: str | None
    groups: list[str]
    """Each point's value in the column `group`, if one was named."""
    unlabelled: int
    """How many rows were left out for having no outcome."""
    blank: int
    """How many others were left out for having no feature's value."""
    notices: list[str]

    @staticmethod
    def read(
        open_source: Callable[[list[str]], Source], schema: Schema, options: Options, group: str | None
    ) -> "HeldOut":
        """`open_source` takes the columns that will be read."""
        outcome = schema.outcome(options.outcome)
        features = options.used(schema)
        wanted = [column.name for column in (*features, *outcome.columns)]
        if group:
            wanted.append(group)
        source = open_source(wanted)
        spelling = Spellings(outcome)
        labels = _read_labels(source, schema, options, spelling)
        labelled_rows = [row for row, label in enumerate(labels) if label is not None]
        if not labelled_rows:
            column = outcome.column.name
            raise InputError(f"{source.origin} has no row with a label. Put the true ones in the column {column!r}.")
        points = read_points(source, schema, features, allow_blank=True)
        is_blank = points.blank(features, schema)
        scored_rows = [row for row in labelled_rows if not is_blank[row]]
        if not scored_rows:
            raise InputError(f"{source.origin} has no row with both a label and a feature's value.")
        return HeldOut(
            origin=source.origin,
            outcome=outcome,
            spelling=spelling,
            points=points.take(scored_rows),
            truth=[label for label, blank in zip(labels, is_blank, strict=True) if label is not None and not blank],
            group=group,
            groups=_read_groups(source, group, scored_rows) if group else [],
            unlabelled=len(labels) - len(labelled_rows),
            blank=len(labelled_rows) - len(scored_rows),
            notices=[f"{source.origin}: {notice}." for notice in source.notices.lines()],
        )

    def by_site(self, sites: Sequence[str]) -> "HeldOut":
        """The same points, with each group named as its site is, and each site's points together."""
        site_of = {
            value: leaving_out.site_named(value, self.group or "", sites) for value in dict.fromkeys(self.groups)
        }
        order = sorted(range(len(self.truth)), key=lambda row: site_of[self.groups[row]])
        return replace(
            self,
            points=self.points.take(order),
            truth=[self.truth[row] for row in order],
            groups=[site_of[self.groups[row]] for row in order],
        )


def _read_labels(source: Source, schema: Schema, options: Options, spelling: Spellings) -> list[Label | None]:
    feature_names = [feature.name for feature in schema.features]
    for column in schema.outcome(options.outcome).columns:
        source.column(column.name, "evaluate needs the true labels; `predict` does not.", feature_names)
    labels = options.kind(schema).read_truth(source, schema)
    return [spelling(label) if isinstance(label, str) else label for label in labels]


def _read_groups(source: Source, column: str, rows: Sequence[int]) -> list[str]:
    source.column(column, "--group and --leave-out take a column of the points.", [])
    cells = read_column(source, column)
    spellings: dict[str, str] = {}
    names = []
    for row in rows:
        if cells[row] in (None, ""):
            names.append("(missing)")
        else:
            names.append(first_spelling(spell(cells[row]), spellings))
    count = len(set(names))
    if count > _MAX_GROUPS:
        raise InputError(f"{column!r} has {count:,} values. At most {_MAX_GROUPS} can be scored apart.", option="group")
    return names
