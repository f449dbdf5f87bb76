"""Asking the sites, or an analyst's hub, for a synopsis."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

import msgspec
import numpy as np

from coordinator.client import private, shells
from coordinator.client.attempt import Attempt
from coordinator.client.direct import SiteClient
from coordinator.client.election import HubClient
from coordinator.client.faults import Fault, Faults
from coordinator.client.link import Link
from coordinator.client.retries import Retries
from coordinator.options import Options
from coordinator.outcomes import kind_of
from coordinator.selection.batch import Rounds
from coordinator.synopsis import content, fitting
from coordinator.synopsis.content import Content, Stated, Terms
from fedknn.errors import FedknnError, InputError, ProtocolError
from fedknn.protocol import messages as m
from fedknn.protocol import supports, wire
from fedknn.protocol.private import encode_plan
from fedknn.schema import Schema
from fedknn.synopsis.layout import Layout, sum_length
from fedknn.synopsis.plan import ONE, PORTIONS, Plan, is_span
from fedknn.text import some
from fedknn.v1 import hub_pb2 as pb

TIMEOUT = 600.0
"""Long, since a synopsis that times out has been paid for."""
LEFT_OUT = "Earlier questions or synopses may have used up some records' budgets. Leaving them out can bias this one."


def plan(schema: Schema, options: Options, share: float, new_rows: bool) -> Plan:
    """Raises InputError, with all that the schema lacks, before anything is asked."""
    if isinstance(share, bool) or not isinstance(share, numbers.Real):
        raise InputError(f"The share must be a number, not {share!r:.60}.", option="share")
    outcome = schema.outcome(options.outcome)
    features = [each for each in options.used(schema) if each not in schema.coded]
    at = options.at or options.kind(schema).usual_times()
    draft = Plan(
        outcome.name, tuple(each.name for each in features), (), at, float(share), bool(new_rows), by=options.by
    )
    lacking = {
        "a `range = [low, high]`": [each.name for each in draft.ranged(schema) if not is_span(*each.range or (0, 0))],
        "`values`": [each.name for each in (*features, outcome.column) if not (each.form.is_numeric or each.values)],
    }
    if needs := [f"{what} for {', '.join(names)}" for what, names in lacking.items() if names]:
        raise InputError(
            f"A synopsis needs {', and '.join(needs)}. Add them to the schema without looking at the patients, or "
            "leave those features out with --features. Nothing was spent."
        )
    return replace(draft, ranges=tuple(end for each in draft.ranged(schema) for end in each.range or ())).checked(
        schema
    )


@dataclass(frozen=True)
class SynopsisJob:
    """It gives the JSON of the `Content`, or for a dry run of the `Terms`."""

    plan: Plan
    options: Options
    dry_run: bool = False

    async def ask_sites(self, sites: SiteClient) -> bytes:
        synopsis = await from_sites(
            sites.links, self.plan, sites.schema, self.options, dry_run=self.dry_run, for_analyst=sites.for_analysts
        )
        return msgspec.json.encode(synopsis)

    async def ask_hubs(self, hubs: HubClient) -> bytes:
        plan = encode_plan(self.plan, hubs.schema)
        request = pb.SynopsisRequest(plan=plan, min_sites=self.options.min_sites or 0, dry_run=self.dry_run)

        async def ask(hub: Link, seconds: float) -> bytes:
            request.timeout_seconds = seconds - min(0.5, seconds / 10)
            try:
                return await hub.call("Synopsis", request.SerializeToString(), _content, seconds, [supports.SYNOPSIS])
            except Fault as fault:  # another hub would pay again
                doubt = "" if self.dry_run or fault.state not in ("down", "misbehaving") else _DOUBT
                raise Faults([fault]).error().followed_by(doubt) from None

        reply = await hubs.through_leader(ask, self.options.timeout)
        if self.dry_run:
            return reply
        synopsis = content.decode(reply, "The hub's reply")  # its schema may have other titles and ranges than ours
        our_names = dict(zip(synopsis.plan.features, self.plan.features, strict=False))
        synopsis.schema = _tables(hubs.schema, self.plan)
        synopsis.plan = self.plan
        synopsis.score.effects = {our_names.get(name, name): effect for name, effect in synopsis.score.effects.items()}
        return msgspec.json.encode(synopsis)


_DOUBT = "The share may have been spent. If the hub finished, its audit log holds the synopsis."


def _tables(schema: Schema, asked: Plan) -> dict[str, Any]:
    tables = schema.to_tables(asked.outcome)
    return tables | {"outcomes": tables["outcomes"] | schema.to_tables(asked.by)["outcomes"]}


def _content(reply: bytes) -> bytes:
    return wire.parse(pb.SynopsisResponse, reply, ProtocolError).content


async def from_sites(
    links: Mapping[str, Link],
    asked: Plan,
    schema: Schema,
    options: Options,
    *,
    dry_run: bool,
    for_analyst: bool = False,
) -> Content | Terms:
    """Sites that fail before the first sum can be waited for or left out. After it, nothing is tried again."""
    retries = Retries(links, schema, options, for_analyst)

    async def work(attempt: Attempt) -> Content | Terms:
        try:
            return await attempt.run(rounds(attempt.sites, asked, schema, links, dry_run=dry_run), [supports.SYNOPSIS])
        except (Faults, ProtocolError) as failure:
            if attempt.rounds < 2:
                raise
            error: FedknnError = failure.error() if isinstance(failure, Faults) else failure
            error.facts["spent"] = asked.share
            raise error.followed_by(spent(asked.share, sure=attempt.rounds > 2)) from None

    made, _ = await retries.run(work)
    terms = made.terms if isinstance(made, Content) else made
    terms.complete = not retries.dropped  # the file may be published, so it gets no address or other detail
    terms.warnings += [] if terms.complete else [f"Incomplete answer. It is without {some(retries.dropped)}."]
    return made


def spent(share: float, *, sure: bool) -> str:
    who = "Every site has spent" if sure else "The other sites, and perhaps this one, have spent"
    return f"{who} a share of {share:g} of each record's budget, and there is no synopsis to show for it."


def rounds(
    sites: Sequence[str], asked: Plan, schema: Schema, links: Mapping[str, Link], *, dry_run: bool = False
) -> Rounds[Content | Terms]:
    """The opening spends nothing, so no site pays unless all have agreed."""
    replies = yield dict.fromkeys(sites, m.OpenSynopsis(asked, tuple(sites)))
    noise = shells.noise_of({site: replies[site] for site in sites}, invited=True)
    stated = {
        site: Stated(**private.stated(each, shared=bool(noise.keys)), synopsis_epsilon=each.synopsis_epsilon)  # type: ignore[arg-type]
        for site, each in noise.guarantees.items()
    }
    notes = private.noise_notes(noise, {site: links[site] for site in sites if site in links})
    terms = Terms(stated, float(f"{noise.sigma / ONE:.6g}"), warnings=notes + schema.unsummed_notices)
    terms.warnings = [each[:1000] for each in terms.warnings]
    terms.warnings += [LEFT_OUT] * any(each.may_leave_out for each in noise.guarantees.values())
    if dry_run:
        return terms
    layout = Layout(schema, asked)
    steps = fitting.fit(layout, kind_of(layout.outcome, at=asked.at), terms.noise)
    given = next(steps)
    try:
        for number in range(len(PORTIONS)):
            replies = yield dict.fromkeys(sites, m.Sums(given, () if number else noise.keys))
            sums = shells.sums_of(replies, sum_length(layout, number, given), masked=bool(noise.keys), most=2**58)
            if any(any(getattr(reply, "may_have_retired", ())) for reply in replies.values()):
                terms.warnings = list(dict.fromkeys([*terms.warnings, LEFT_OUT]))  # someone has spent since the opening
            given = steps.send(np.array(sums) / ONE)
    except StopIteration as finished:
        tables, day = _tables(schema, asked), datetime.now(UTC).date()
        return Content(content.FORMAT, day, tables, replace(asked, analyst=""), terms, *finished.value)
    raise AssertionError("fitting takes as many rounds as there are")
