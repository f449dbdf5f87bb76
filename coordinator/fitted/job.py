"""Asking the sites, or an analyst's hub, for a model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import msgspec

from coordinator.client import sums
from coordinator.client.attempt import Attempt
from coordinator.client.direct import SiteClient
from coordinator.client.election import HubClient
from coordinator.client.link import Link
from coordinator.client.retries import Retries
from coordinator.model import file, fitting, spans
from coordinator.model.file import ModelFile
from coordinator.model.sums import ModelSums, Noise
from coordinator.model.totals import Overview
from coordinator.options import Options
from fedknn.errors import InputError, ProtocolError
from fedknn.protocol import declared, exact_sums, supports, wire
from fedknn.schema import Column, Schema
from fedknn.sums.layout import Layout
from fedknn.sums.scope import Scope
from fedknn.text import some
from fedknn.v1 import hub_pb2 as pb

TIMEOUT = 600.0
FEWEST_ROWS = 20


def scope_of(schema: Schema, options: Options) -> Scope:
    """Without ranges, which the sums will give. Raises InputError if no model can be fitted."""
    outcome = schema.outcome(options.outcome)
    if outcome.kind == "category" and len(outcome.values or ()) < 2:
        raise InputError(
            f"A model needs the classes of {outcome.name!r}, at least two. List them in the schema, as in "
            'values = ["no", "yes"].'
        )
    features = list(filter(can_score, options.used(schema)))
    if not features:
        raise InputError("A model needs a number, or a category with `values` in the schema.", option="features")
    scope = Scope(
        outcome=outcome.name,
        features=tuple(feature.name for feature in features),
        informative_missing=tuple(feature.name for feature in features if feature.informative_missing),
        at=options.at or options.kind(schema).usual_times(),
    )
    check(scope, schema)
    return scope


def is_possible(schema: Schema, options: Options) -> bool:
    try:
        scope_of(schema, options)
    except InputError:
        return False
    return True


def check(scope: Scope, schema: Schema) -> None:
    """For a scope that has no ranges yet."""
    any_ranges = (0.0, 1.0) * len(scope.ranged(schema))
    try:
        replace(scope, ranges=any_ranges).check(schema)
    except InputError as error:
        raise InputError(f"A model has the limits of a synopsis. {error}", **error.facts) from None


def can_score(feature: Column) -> bool:
    return feature.form.is_numeric or (feature.kind == "category" and bool(feature.values))


@dataclass(frozen=True)
class FitJob:
    """It gives the model, and what its maker should be told."""

    scope: Scope
    options: Options
    analyst: str = ""
    fewest_rows: int = FEWEST_ROWS

    async def ask_sites(self, sites: SiteClient) -> tuple[ModelFile, list[str]]:
        schema = sites.schema
        retries = Retries(sites.links, schema, self.options, sites.for_analysts)
        needs = [supports.EXACT_SUMS, *supports.needed_for_outcome(schema.outcome(self.scope.outcome))]

        async def work(attempt: Attempt) -> sums.Pooled[tuple[Scope, ModelSums]]:
            return await attempt.run(sums.pooled(attempt.sites, schema, self.analyst, self.steps(schema)), needs)

        pooled, _ = await retries.run(work)
        scope, model_sums = pooled.outcome
        model = file.new(schema, scope, self._features(schema), model_sums, masked=pooled.masked)
        notes = list(retries.warnings)
        if pooled.obstacle:
            notes.append(f"Each site's sums were sent without masks: {pooled.obstacle}.")
        return model, notes

    async def ask_hubs(self, hubs: HubClient) -> tuple[ModelFile, list[str]]:
        if self.options.min_sites is not None:
            raise InputError("A hub fits a model to all its sites or none, so --min-sites does not apply.")
        schema = hubs.schema
        asked = replace(self.scope, at=self.options.at)  # by default, the hub's own grid
        request = pb.FitRequest(
            schema=exact_sums.fingerprint(schema, asked),
            declared=declared.encode(schema),
            scope=msgspec.json.encode(asked),
        )

        async def ask(hub: Link, seconds: float) -> bytes:
            request.timeout_seconds = seconds - min(0.5, seconds / 10)
            return await hub.call("Fit", request.SerializeToString(), _content, seconds, [supports.EXACT_SUMS])

        model = file.decode(await hubs.through_leader(ask, self.options.timeout), "The hub's reply")
        return msgspec.structs.replace(model, features=self._features(schema)), []

    def steps(self, schema: Schema) -> sums.Steps[tuple[Scope, ModelSums]]:
        """The sums that find the ranges, and then the four of a synopsis. It does no I/O."""
        scope = yield from spans.find(schema, self.scope)
        layout = Layout(schema, scope)
        rounds = fitting.fit(layout, Noise())
        asked = next(rounds)
        counts: Sequence[int] = yield scope, asked
        if round(Overview(layout, asked.scaled(layout, counts).tolist(), 0.0).rows) < self.fewest_rows:
            raise InputError(f"A model needs at least {self.fewest_rows:,} patients who have {scope.outcome!r}.")
        while True:
            try:
                asked = rounds.send(counts)
            except StopIteration as finished:
                return scope, finished.value
            counts = yield scope, asked

    def _features(self, schema: Schema) -> tuple[str, ...]:
        return tuple(feature.name for feature in self.options.used(schema))


def unscored_notes(schema: Schema, options: Options) -> list[str]:
    names = [feature.name for feature in options.used(schema) if not can_score(feature)]
    if not names:
        return []
    return [
        f"The model leaves out {some(names)}: it takes no lists of codes, and no category without `values`. "
        "Neighbours are still matched on them."
    ]


def _content(reply: bytes) -> bytes:
    return wire.parse(pb.FitResponse, reply, ProtocolError).content
