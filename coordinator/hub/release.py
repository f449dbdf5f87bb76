"""All that an analyst's query is charged, and all that it is told. Nothing here names a site or quotes one."""

import dataclasses
import secrets
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import msgspec

from coordinator.client import hub_wire, private, similarity, totals
from coordinator.config import AnalystPolicy, Grid
from coordinator.hub import models
from coordinator.options import Options
from coordinator.outcomes import Kind, comparison
from coordinator.results import Adjusted, Result, Status
from fedknn.access.audited_call import AuditedCall
from fedknn.access.policy import Refusal
from fedknn.errors import FedknnError, InputError, RefusedError, UnavailableError
from fedknn.protocol.messages import ID_BYTES, Question
from fedknn.protocol.permissions import COUNTED, Permissions, common, least
from fedknn.schema import Schema, matching
from fedknn.schema.matching import Difference

# Refusals that follow from a site's settings and the request alone. Others depend on how much the site has disclosed.
_ADVICE = {
    "access": "it admits this hub for totals or private votes only. Retry with --totals or --private",
    "roster": "totals need three or more sites that all list each other. The hub's operator can see more in its log",
    "min_k": "for totals, k must be a multiple of its min_k. `coordinator status --json` gives that as k_step",
    "privacy": "it does not serve private votes, or has just changed their settings",
    "shared": "the sites do not agree on how to share the noise. The hub's operator can see why in its log",
    "max_k": "it does not let one answer rest on so many patients. Retry with a smaller k",
    "max_radius": "it does not search so far from a patient. Retry with smaller --radii",
    "filters": "it allows no filters. Retry without them",
    "outcomes": "it does not give that outcome",
    "by": "it does not let patients be compared by that",
    "scales": "it allows no scales of your own. Retry without them",
    "statistics": "it gives no statistics",
    "adjust": "it does not let models be fitted or answers be adjusted",
    "synopsis_share": "too little of this hub's share for synopses is left, if any. Ask for less, or add --new-rows",
    "repeat": "it cannot go on with the synopsis that was begun. The hub's operator can see why in its log",
    "deadline": "one step would take it too long. Ask about fewer points, features, classes or times",
    "deny_analysts": "it has barred you",
}
_ALLOWANCE_ADVICE = "an allowance has run out. Ask for less, or retry after 00:00 UTC"
_OTHER_ADVICE = "it does not admit this hub or this request. Tell the hub's operator, whose log says why"


class Accepted(NamedTuple):
    """What the hub asks its sites. For survival that is its whole grid, and `kind` has the analyst's times."""

    question: Question
    options: Options
    kind: Kind
    schema: Schema
    """The analyst's. The sites are asked under it, so that the answer is the one that it would get directly."""


def permitted(
    at_hub: Permissions, policy: AnalystPolicy, grids: Mapping[str, Grid], at_sites: Sequence[Permissions | None]
) -> Permissions:
    """What both the hub and its sites allow. It shows the sites' daily caps, but never how much of them is left."""
    sites = [site for site in at_sites if site]
    caps = {kind: least(site.allowances[kind].per_day for site in sites if kind in site.allowances) for kind in COUNTED}
    hub = dataclasses.replace(
        at_hub,
        private=True,
        totals=True,
        min_k=policy.min_k,
        max_private_k=policy.max_k,
        min_sites=policy.min_sites or 1,
        times={name: grid for name, grid in grids.items() if grid},
        site_caps={kind: cap for kind, cap in caps.items() if cap is not None},
        sites=len(at_sites),
    )
    return common([hub, *sites])


def troubles(statuses: Sequence[Status]) -> dict[str, str]:
    """The state of each site that is not ok, under a number. Older analysts print the number as if it were a name."""
    states = sorted(status.state for status in statuses if status.state != "ok")
    return {f"#{number} (not named)": state for number, state in enumerate(states, 1)}


def accept(
    call: AuditedCall[AnalystPolicy], policy: AnalystPolicy, data: bytes, schema: Schema, grids: Mapping[str, Grid]
) -> Accepted:
    """Check, charge and log a query. A retry pays again, since the hub cannot tell that its answer is the same."""
    question, options = hub_wire.decode_ask(data, schema)
    question = dataclasses.replace(question, analyst="", group="", retry_token=secrets.token_bytes(ID_BYTES))
    terms = {"k": options.k, "radii": options.radii, "min_sites": options.min_sites, "totals": options.totals}
    logged = {name: value for name, value in terms.items() if value}
    call.note(question, schema, b"", **logged)
    policy.check(question, options.k, schema)
    policy.check_sites(options.min_sites)
    grid = grids.get(question.outcome, ())
    models.check_times(options.at, grid)
    if sent_model := hub_wire.decode_adjust(data):
        policy.check_adjust()
        options = models.adjusting(options, sent_model, question.as_asked(schema)[0], grid)
        assert options.adjust is not None
        grid = options.adjust.scope.at
        question = dataclasses.replace(question, scores=options.scores)
        call.note(question, schema, b"", **logged)
    with call.allowed():
        call.record("ask")
    analysts_schema, asked = dataclasses.replace(question, analyst=call.client).as_asked(schema)
    kind = dataclasses.replace(options, at=options.at or grid).kind(analysts_schema)
    # Every strategy gives one answer, and this one stays within what a site sets aside when a batch opens.
    for_sites = dataclasses.replace(options, at=grid, strategy="ranks", group_limit=policy.max_k)
    return Accepted(asked, for_sites, kind, analysts_schema)


def answer(
    call: AuditedCall[AnalystPolicy], policy: AnalystPolicy, results: list[Result], asked: Accepted, *, with_reach: bool
) -> bytes:
    """`with_reach` is for a hub that a site admits for totals. Any other tells its analysts nothing of distances."""
    verdicts = [_verdict(result, policy, asked) for result in results]
    verdicts = list(map(_with_reach, verdicts, results) if with_reach else map(_without_reach, verdicts))
    complete = all(result.complete for result in results)
    call.record("answer", complete=complete, released=list(map(_logged, verdicts)))
    return hub_wire.encode_answer(verdicts)


def _with_reach(verdict: Result, result: Result) -> Result:
    """A comparison's warnings are read as its obstacles, so only a plain answer says that nobody is similar."""
    if verdict.extra(totals.Reach) and verdict.groups is None and totals.LONELY in result.warnings:
        return dataclasses.replace(verdict, warnings=[*verdict.warnings, totals.LONELY])
    return verdict


def _without_reach(verdict: Result) -> Result:
    extras = tuple(extra for extra in verdict.extras if not isinstance(extra, totals.Reach))
    return dataclasses.replace(verdict, extras=extras)


def _logged(verdict: Result) -> dict[str, object]:
    if verdict.groups:
        groups = {name: _logged(group) for name, group in verdict.groups.items()}
        return {"groups": groups, "comparable": not verdict.warnings}
    told: tuple[str, ...] = ("prediction", "votes", "interval", "survival", "patients", "reach")
    if verdict.extra(Adjusted):
        told += ("shares", "adjustment")
    return {name: value for name, value in verdict.to_dict().items() if name in told}


def discreet(error: FedknnError, codes: Sequence[str], schema: Schema) -> FedknnError:
    """Reword a site's failure for an analyst, so that it shows neither which site failed nor in which round.

    `codes` are those of all the sites that failed, and `schema` is the one that they were asked under.
    """
    if isinstance(error, RefusedError):
        rule = next((rule for rule in _ADVICE if rule in codes), "site")
        fallback = _ALLOWANCE_ADVICE if any(code.endswith("_per_day") for code in codes) else _OTHER_ADVICE
        return Refusal("site", f"a site refused: {_ADVICE.get(rule, fallback)}", site_rule=rule)
    if isinstance(error, InputError) and "upgrade" in codes:
        return InputError("a site must be upgraded to take this request. The hub's operator can see which in its log")
    if isinstance(error, InputError) and (told := matching.for_analyst(_reported(error), schema)):
        words = matching.in_words(told, "a site's")
        return InputError(f"{words}. The hub's operator can see which site in its log", code="schema")
    if isinstance(error, InputError):
        return InputError("a site cannot take this request. The hub's operator can see why in its log")
    return UnavailableError("a site is unavailable. Retry, or see `coordinator status`")


def _reported(error: FedknnError) -> list[Difference]:
    """The difference in the schemas that a site gave as its reason, if it gave one."""
    try:
        return [msgspec.convert(error.facts.get("difference"), Difference)]
    except msgspec.ValidationError:
        return []


def _verdict(result: Result, policy: AnalystPolicy, asked: Accepted) -> Result:
    """The hub's own warnings and guarantees name sites, or rest on distances, so an analyst's are written afresh."""
    if result.groups is not None:
        return _comparison(result, result.groups, policy, asked)
    min_k = policy.min_k
    k = asked.options.k
    warnings = [] if result.complete else ["Incomplete answer: not every site took part."]
    if asked.options.private:
        warnings += private.warnings(result, k)
        if result.may_have_retired is None:
            warnings.append(f"A site {private.CANNOT_TELL}")
    elif totals.WITHHELD in result.warnings:
        return Result(None, {}, False, warnings=[totals.WITHHELD])
    elif _patients(result) < min_k:  # a narrow filter must not single a patient out
        warnings.append(f"Fewer than {min_k} rows are in reach, so the hub withholds the answer.")
        return Result(None, {}, False, complete=result.complete, warnings=warnings)
    elif _patients(result) < k:
        warnings.append(f"Fewer than {k} rows are in reach.")
    if similarity.SHARED in result.warnings:
        warnings.append(similarity.SHARED)
    guarantees = (result.privacy or {}).values()
    weakest_first = sorted(guarantees, key=lambda guarantee: list(guarantee.values()), reverse=True)
    privacy = {f"site {number}": guarantee for number, guarantee in enumerate(weakest_first, 1)}
    told = dataclasses.replace(result, warnings=warnings, privacy=privacy or None)
    return asked.kind.for_analyst(told, intervals=policy.intervals)


def _patients(result: Result) -> int:
    counted = result.extra(comparison.Patients)
    return counted.patients if counted else len(result.neighbors or ())


def _comparison(result: Result, groups: Mapping[str, Result], policy: AnalystPolicy, asked: Accepted) -> Result:
    """Its warnings are the reasons why the groups are not comparable, which name only groups."""
    verdicts = {name: _verdict(group, policy, asked) for name, group in groups.items()}
    withheld = [name for name, group in groups.items() if _patients(group) < policy.min_k]
    if withheld:
        obstacles = [comparison.too_few_in(withheld)]
    elif result.comparable:
        obstacles = []
    else:
        obstacles = result.warnings[:1]
    return Result(None, {}, False, complete=result.complete, warnings=obstacles, groups=verdicts, extras=result.extras)
