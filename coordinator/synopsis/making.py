"""Asking the sites, or an analyst's hub, for a synopsis."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import msgspec

from coordinator.client import private, shells
from coordinator.client.attempt import Attempt
from coordinator.client.direct import SiteClient
from coordinator.client.election import HubClient
from coordinator.client.faults import Fault, Faults
from coordinator.client.link import Link
from coordinator.client.retries import Retries
from coordinator.model import fitting
from coordinator.model.sums import Noise
from coordinator.options import Options
from coordinator.selection.batch import Rounds
from coordinator.synopsis import content
from coordinator.synopsis.content import Content, Provenance, Stated
from fedknn.errors import FedknnError, InputError, ProtocolError
from fedknn.protocol import messages as m
from fedknn.protocol import supports, wire
from fedknn.protocol.private import encode_plan
from fedknn.schema import Schema
from fedknn.sums.layout import Layout
from fedknn.sums.plan import FOUR_ROUNDS, Plan
from fedknn.sums.scope import Scope, is_span
from fedknn.sums.vectors import ONE
from fedknn.text import some
from fedknn.v1 import hub_pb2 as pb

TIMEOUT = 600.0
"""Long, since a synopsis that times out has been paid for."""
LEFT_OUT = "Earlier questions or synopses may have used up some records' budgets. Leaving them out can bias this one."
_DOUBT = "The share may have been spent. If the hub finished, its audit log holds the synopsis."
_LARGEST_COUNT = 2**58


def plan(schema: Schema, options: Options, share: float, new_rows: bool) -> Plan:
    """Raises InputError, with all that the schema lacks, before anything is asked."""
    if isinstance(share, bool) or not isinstance(share, numbers.Real):
        raise InputError(f"The share must be a number, not {share!r:.60}.", option="share")
    features = [feature for feature in options.used(schema) if feature not in schema.coded]
    scope = Scope(
        outcome=schema.outcome(options.outcome).name,
        features=tuple(feature.name for feature in features),
        informative_missing=tuple(feature.name for feature in features if feature.informative_missing),
        at=options.at or options.kind(schema).usual_times(),
        by=options.by,
    )
    _check_declared(schema, scope)
    scope = replace(scope, ranges=tuple(end for column in scope.ranged(schema) for end in column.range or ()))
    planned = Plan(**vars(scope), share=float(share), new_rows=bool(new_rows), rounds=fitting.ROUNDS).checked(schema)
    content.check_writable(schema, planned)
    return planned


def _check_declared(schema: Schema, scope: Scope) -> None:
    needs = []
    without_range = [column.name for column in scope.ranged(schema) if not is_span(*column.range or (0, 0))]
    if without_range:
        needs.append(f"a `range = [low, high]` for {', '.join(without_range)}")
    columns = (*map(schema.feature, scope.features), schema.outcome(scope.outcome).column)
    without_values = [column.name for column in columns if not (column.form.is_numeric or column.values)]
    if without_values:
        needs.append(f"`values` for {', '.join(without_values)}")
    if needs:
        raise InputError(
            f"A synopsis needs {', and '.join(needs)}. Add them to the schema without looking at the patients, or "
            "leave those features out with --features. Nothing was spent."
        )


@dataclass(frozen=True)
class SynopsisJob:
    """It gives the JSON of the `Content`, or for a dry run of the `Provenance`."""

    plan: Plan
    options: Options
    dry_run: bool = False

    async def ask_sites(self, sites: SiteClient) -> bytes:
        synopsis = await from_sites(
            sites.links, self.plan, sites.schema, self.options, dry_run=self.dry_run, for_analyst=sites.for_analysts
        )
        return msgspec.json.encode(synopsis)

    async def ask_hubs(self, hubs: HubClient) -> bytes:
        asked = replace(self.plan, rounds=FOUR_ROUNDS)  # a hub leads the rounds, and so chooses them
        request = pb.SynopsisRequest(
            plan=encode_plan(asked, hubs.schema), min_sites=self.options.min_sites or 0, dry_run=self.dry_run
        )

        async def ask(hub: Link, seconds: float) -> bytes:
            request.timeout_seconds = seconds - min(0.5, seconds / 10)
            needs = supports.needed_for(asked)
            try:
                return await hub.call("Synopsis", request.SerializeToString(), _content, seconds, needs)
            except Fault as fault:  # another hub would pay again
                doubt = "" if self.dry_run or fault.state not in ("down", "misbehaving") else _DOUBT
                raise Faults([fault]).error().followed_by(doubt) from None

        reply = await hubs.through_leader(ask, self.options.timeout)
        return reply if self.dry_run else _under_our_schema(reply, self.plan, hubs.schema)


def _content(reply: bytes) -> bytes:
    return wire.parse(pb.SynopsisResponse, reply, ProtocolError).content


def _under_our_schema(reply: bytes, asked: Plan, schema: Schema) -> bytes:
    """A hub's schema may have other titles and ranges than ours, and spell names in another case."""
    synopsis = content.decode(reply, "The hub's reply")
    our_names = dict(zip(synopsis.plan.features, asked.features, strict=False))
    synopsis.score.effects = {our_names.get(name, name): effect for name, effect in synopsis.score.effects.items()}
    heading = content.heading(schema, replace(asked, rounds=synopsis.plan.rounds))
    return msgspec.json.encode(msgspec.structs.replace(synopsis, **heading))


async def from_sites(
    links: Mapping[str, Link],
    asked: Plan,
    schema: Schema,
    options: Options,
    *,
    dry_run: bool,
    for_analyst: bool = False,
    file_format: int = content.FORMAT,
) -> Content | Provenance:
    """Sites that fail before the first sum can be waited for or left out. After it, nothing is tried again."""
    if for_analyst:  # who may run version 0.3.0
        file_format = content.FIRST_FORMAT
    retries = Retries(links, schema, options, for_analyst)

    async def work(attempt: Attempt) -> Content | Provenance:
        try:
            steps = rounds(attempt.sites, asked, schema, links, dry_run=dry_run, file_format=file_format)
            return await attempt.run(steps, supports.needed_for(asked))
        except (Faults, ProtocolError) as failure:
            if attempt.rounds < 2:
                raise
            error: FedknnError = failure.error() if isinstance(failure, Faults) else failure
            error.facts["spent"] = asked.share
            raise error.followed_by(spent(asked.share, sure=attempt.rounds > 2)) from None

    outcome, _ = await retries.run(work)
    provenance = outcome.provenance if isinstance(outcome, Content) else outcome
    if retries.dropped:  # the file may be published, so it gets no address or other detail
        provenance.complete = False
        provenance.warnings.append(f"Incomplete answer. It is without {some(retries.dropped)}.")
    return outcome


def spent(share: float, *, sure: bool) -> str:
    who = "Every site has spent" if sure else "The other sites, and perhaps this one, have spent"
    return f"{who} a share of {share:g} of each record's budget, and there is no synopsis to show for it."


def rounds(
    sites: Sequence[str],
    asked: Plan,
    schema: Schema,
    links: Mapping[str, Link],
    *,
    dry_run: bool = False,
    file_format: int = content.FORMAT,
) -> Rounds[Content | Provenance]:
    """The opening spends nothing, so no site pays unless all have agreed."""
    replies = yield dict.fromkeys(sites, m.OpenSynopsis(asked, tuple(sites)))
    noise = shells.noise_of({site: replies[site] for site in sites}, invited=True)
    provenance = _provenance(noise, schema, {site: links[site] for site in sites if site in links})
    if dry_run:
        return provenance

    layout = Layout(schema, asked)
    steps = fitting.fit(layout, Noise.of(asked, provenance.noise), even_bands=file_format == content.FIRST_FORMAT)
    request = m.Sums(next(steps), noise.keys)
    while True:
        replies = yield dict.fromkeys(sites, request)
        counts = shells.sums_of(replies, request.asked.length(layout), masked=bool(noise.keys), most=_LARGEST_COUNT)
        may_leave_out = any(any(getattr(reply, "may_have_retired", ())) for reply in replies.values())
        if may_leave_out and LEFT_OUT not in provenance.warnings:  # someone has spent since the opening
            provenance.warnings.append(LEFT_OUT)
        try:
            request = m.Sums(steps.send(counts))
        except StopIteration as finished:
            return content.new(schema, asked, provenance, finished.value, file_format)


def _provenance(noise: shells.Noise, schema: Schema, links: Mapping[str, Link]) -> Provenance:
    """Raises InputError if a file could not hold it."""
    guarantees = {}
    for site, guarantee in noise.guarantees.items():
        for_life: dict[str, Any] = private.stated(guarantee, shared=bool(noise.keys))
        guarantees[site] = Stated(**for_life, synopsis_epsilon=guarantee.synopsis_epsilon)
    warnings = [note[:1000] for note in private.noise_notes(noise, links) + schema.unsummed_notices]
    if any(guarantee.may_leave_out for guarantee in noise.guarantees.values()):
        warnings.append(LEFT_OUT)
    provenance = Provenance(guarantees, float(f"{noise.sigma / ONE:.6g}"), warnings=warnings)
    return content.decode_provenance(msgspec.json.encode(provenance))
