"""When a member may answer a caller whose schema is not its own.

The rule: they must agree on what the question uses. Every question uses the metric, the label's name and the order of
the features. It uses its outcome whole. It uses a feature that a point gives, a filter names or a sum takes, but of a
category only the values that it names: a row with a value that the caller lacks simply matches no point. Cosine leaves
out every row that lacks any feature, so under it a question uses them all.

Nothing here looks at a row.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fedknn.errors import InputError
from fedknn.schema.columns import Column, Outcome
from fedknn.schema.definition import Schema
from fedknn.schema.points import Points
from fedknn.schema.scales import Scales
from fedknn.text import fold, printable

SETTING = "setting"
FEATURE = "feature"
VALUE = "value"
OUTCOME = "outcome"

MEMBER = "member"
CALLER = "caller"

_METRIC = "metric"
_COSINE = "features, all of which cosine uses"
_MISSING_COST = "missing_cost"
_LABEL = "label's name"
_ORDER = "order of the features"
_MOST_NAMED = 5
_FOR_DISPLAY = ("title", "unit", "range")


class Difference(NamedTuple):
    part: str
    """SETTING, FEATURE, VALUE or OUTCOME."""
    name: str
    """The setting's, the feature's or the outcome's."""
    behind: str = ""
    """Who lacks it, MEMBER or CALLER. It is empty if both have it, and declare it differently."""
    detail: str = ""
    """The value that is lacked, or the key that is declared differently."""

    @property
    def thing(self) -> str:
        if self.part == SETTING:
            return f"the {self.name}"
        if self.part == VALUE:
            return f"the value {self.detail!r:.60} of {self.name!r:.60}"
        if self.detail:
            return f"`{self.detail:.60}` of the {self.part} {self.name!r:.60}"
        return f"the {self.part} {self.name!r:.60}"

    def hinders(self) -> bool:
        """Whether it stops some question that the caller could ask."""
        return self.behind != CALLER


def is_well_formed(difference: Difference) -> bool:
    """For one that another member reports."""
    if difference.part == SETTING:
        return difference[1:] in [(name, "", "") for name in (_METRIC, _COSINE, _MISSING_COST, _LABEL, _ORDER)]
    return difference.part in (FEATURE, VALUE, OUTCOME) and difference.behind in (MEMBER, CALLER, "")


def for_analyst(differences: Iterable[Difference], asked: Schema) -> list[Difference]:
    """Those of the sites that hinder, in words from the analyst's own schema alone. They are in no site's order."""
    values = {(fold(feature.name), value) for feature in asked.features for value in feature.values or ()}
    features = {name: feature.name for name, feature in _features(asked).items()}
    names = features | {name: outcome.name for name, outcome in _outcomes(asked).items()}
    told = set()
    for difference in differences:
        if not (is_well_formed(difference) and difference.hinders()):
            continue
        name = fold(difference.name)
        if difference.part == SETTING:
            told.add(difference)
        elif difference.part != VALUE and name in names:
            told.add(difference._replace(name=names[name], detail=""))
        elif difference.part == VALUE and (name, difference.detail) in values:
            told.add(difference._replace(name=names[name]))
    return sorted(told)


def in_words(differences: Sequence[Difference], whose: str = "its") -> str:
    """What differs and who is behind, as the caller is told. `whose` stands for the member."""
    openings = {
        MEMBER: f"{whose} schema is behind the caller's, and lacks",
        "": f"{whose} schema differs from the caller's in",
        CALLER: f"{whose} schema is ahead of the caller's, and adds",
    }
    clauses = []
    for behind, opening in openings.items():
        things = [difference.thing for difference in differences if difference.behind == behind]
        if len(things) > _MOST_NAMED:
            things[_MOST_NAMED:] = [f"{len(things) - _MOST_NAMED} more"]
        if things:
            clauses.append(f"{opening} {', '.join(things)}")
    return printable("; ".join(clauses))


class Match:
    """The schema that a question is `asked` under, beside the one that is `held` by the member who answers."""

    def __init__(self, asked: Schema, held: Schema) -> None:
        self.asked = asked
        self.held = held
        self.differences: list[Difference] = []
        if asked is not held:
            self.differences += _of_settings(asked, held)
            self.differences += _of_features(asked, held)
            self.differences += _of_outcomes(asked, held)

    def require(
        self,
        *,
        features: Iterable[str] = (),
        values: Mapping[str, set[Any]] | None = None,
        outcomes: Iterable[str] = (),
        by: str = "",
    ) -> None:
        """Raises unless the two agree on these. `features` are used whole, and the rest only for their `values`."""
        whole = {fold(name) for name in (*features, by) if name}
        named = {fold(name): used for name, used in (values or {}).items()}
        used_outcomes = {fold(name or self.asked.label.name) for name in outcomes} | {fold(by)}

        def is_used(difference: Difference) -> bool:
            name = fold(difference.name)
            if difference.part == OUTCOME:
                return name in used_outcomes and difference.hinders()
            if difference.part == FEATURE:
                return name in whole or name in named
            if difference.part == VALUE:
                return difference.hinders() and (name in whole or difference.detail in named.get(name, ()))
            return True

        if blocking := list(filter(is_used, self.differences)):
            raise InputError(f"{in_words(blocking)}. {advice(blocking)}", code="schema", difference=list(blocking[0]))

    def values_in(self, points: Points) -> dict[str, set[Any]]:
        """The features that any of the caller's points gives. A category comes with the values that they name."""
        used: dict[str, set[Any]] = {}
        for feature in self.asked.numeric:
            if not np.isnan(points.numbers[:, _dimensions(self.asked, feature)]).all():
                used[feature.name] = set()
        for place, feature in enumerate(self.asked.categorical):
            if named := {row[place] for row in points.categories} - {None}:
                used[feature.name] = named
        return used

    def points(self, points: Points) -> Points:
        """The caller's points in the member's layout. They leave out its other features, which changes no distance."""
        agreed = self._agreed_features()
        numbers = np.full((len(points), self.held.dimensions - len(self.held.categorical)), np.nan)
        for feature in self.held.numeric:
            if theirs := agreed.get(fold(feature.name)):
                numbers[:, _dimensions(self.held, feature)] = points.numbers[:, _dimensions(self.asked, theirs)]
        places = {fold(feature.name): place for place, feature in enumerate(self.asked.categorical)}
        names = [fold(feature.name) for feature in self.held.categorical]
        sources = [places[name] if name in agreed else None for name in names]
        categories = [tuple(None if place is None else row[place] for place in sources) for row in points.categories]
        return Points(numbers, categories)

    def scales(self, scales: Scales) -> Scales:
        """The caller's own scales in the member's layout."""
        if not scales:
            return ()
        agreed = self._agreed_features()
        pairs = zip(self.asked.features, scales, strict=True)
        chosen = {fold(feature.name): scale for feature, scale in pairs if fold(feature.name) in agreed}
        return tuple(chosen.get(fold(feature.name), feature.scale) for feature in self.held.features)

    @property
    def only_appends(self) -> bool:
        """Whether the member's features begin with the caller's. The caller's layout then says which each one is."""
        first = self.held.features[: len(self.asked.features)]
        return list(map(_apart_from_values, first)) == list(map(_apart_from_values, self.asked.features))

    def _agreed_features(self) -> dict[str, Column]:
        """The caller's, by folded name."""
        disputed = {fold(difference.name) for difference in self.differences if difference.part == FEATURE}
        return {name: feature for name, feature in _features(self.asked).items() if name not in disputed}


def advice(blocking: Sequence[Difference]) -> str:
    if all(difference.behind == MEMBER for difference in blocking):
        return "Ask without that, or retry once it has the new schema.toml"
    return "Copy the same schema.toml to both"


def _of_settings(asked: Schema, held: Schema) -> Iterator[Difference]:
    theirs = _features(asked)
    ours = _features(held)
    if (asked.metric, asked.p) != (held.metric, held.p):
        yield Difference(SETTING, _METRIC)
    elif held.metric == "cosine" and _meanings(asked.features) != _meanings(held.features):
        yield Difference(SETTING, _COSINE)
    if asked.missing_cost != held.missing_cost:
        yield Difference(SETTING, _MISSING_COST)
    if fold(asked.label.name) != fold(held.label.name):
        yield Difference(SETTING, _LABEL)
    # Gaps are added up in this order, and another would move the last bits of a distance.
    if [name for name in theirs if name in ours] != [name for name in ours if name in theirs]:
        yield Difference(SETTING, _ORDER)


def _of_features(asked: Schema, held: Schema) -> Iterator[Difference]:
    theirs = _features(asked)
    ours = _features(held)
    for name, feature in (ours | theirs).items():
        if name not in ours:
            yield Difference(FEATURE, feature.name, MEMBER)
        elif name not in theirs:
            yield Difference(FEATURE, feature.name, CALLER)
        elif _apart_from_values(feature) != _apart_from_values(ours[name]):
            yield Difference(FEATURE, feature.name, detail=_differing_key(_table(feature), _table(ours[name])))
        else:
            yield from _of_values(feature, ours[name])


def _of_values(asked: Column, held: Column) -> Iterator[Difference]:
    theirs = asked.values or {}
    ours = held.values or {}
    is_respelled = any(sorted(theirs[value]) != sorted(ours[value]) for value in theirs if value in ours)
    if is_respelled or bool(theirs) != bool(ours):
        yield Difference(FEATURE, held.name, detail="values")
        return
    yield from (Difference(VALUE, held.name, MEMBER, value) for value in theirs if value not in ours)
    yield from (Difference(VALUE, held.name, CALLER, value) for value in ours if value not in theirs)


def _of_outcomes(asked: Schema, held: Schema) -> Iterator[Difference]:
    theirs = _outcomes(asked)
    ours = _outcomes(held)
    for name, outcome in (ours | theirs).items():
        if name not in ours:
            yield Difference(OUTCOME, outcome.name, MEMBER)
        elif name not in theirs:
            yield Difference(OUTCOME, outcome.name, CALLER)
        elif _meanings(outcome.columns) != _meanings(ours[name].columns):
            yield Difference(OUTCOME, outcome.name, detail=_differing_key(outcome.to_table(), ours[name].to_table()))


def _features(schema: Schema) -> dict[str, Column]:
    return {fold(feature.name): feature for feature in schema.features}


def _outcomes(schema: Schema) -> dict[str, Outcome]:
    return {fold(outcome.name): outcome for outcome in schema.outcomes}


def _meanings(columns: Sequence[Column]) -> list[object]:
    return [column.meaning for column in columns]


def _apart_from_values(feature: Column) -> list[object]:
    return replace(feature, values=None).meaning


def _table(feature: Column) -> dict[str, Any]:
    return feature.to_table() | {"scale": feature.scale, "size": feature.size}


def _differing_key(theirs: Mapping[str, Any], ours: Mapping[str, Any]) -> str:
    keys = [key for key in {**theirs, **ours} if key not in _FOR_DISPLAY]
    return next((key for key in keys if theirs.get(key) != ours.get(key)), "")


def _dimensions(schema: Schema, feature: Column) -> slice:
    first = schema.offsets[feature.name]
    return slice(first, first + feature.size)
