"""Asking the sites for private votes, and the `Result` that they give."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from coordinator.client import shells
from coordinator.client.link import Link
from coordinator.client.retries import Retries
from coordinator.options import Options
from coordinator.outcomes.category import from_noisy_votes, stands_out
from coordinator.results import Cost, Result, Status
from fedknn.protocol import messages as m
from fedknn.protocol import supports
from fedknn.schema import Schema
from fedknn.text import counted, printable

CANNOT_TELL = "is too old to tell whether earlier questions have used up the votes near this point. Upgrade it."
_RETIRED = (
    "Earlier questions may have used up the votes of the records nearest to this point. Farther ones then answer in "
    "their place, which can reverse the answer, so it is not conclusive."
)


async def ask(
    question: m.Question, links: Mapping[str, Link], schema: Schema, options: Options, retries: Retries
) -> list[Result]:
    classes = sorted(schema.outcome(options.outcome).values or ())
    needs = supports.needed_for_question(question, schema)
    tallies, size = await retries.run(
        lambda attempt: attempt.run(shells.count(attempt.sites, question, options.k, classes, options.radii), needs)
    )
    asked = {site: links[site] for site in tallies[0].noise.guarantees}
    blind = [site for site, link in asked.items() if supports.RETIREMENT not in link.supports]
    notes = [f"Site {site} {CANNOT_TELL}" for site in blind] + noise_notes(tallies[0].noise, asked)
    return [_result(tally, options, size // len(tallies), notes, sure=not blind) for tally in tallies]


def noise_notes(noise: shells.Noise, links: Mapping[str, Link]) -> list[str]:
    """Why the sites do not share the noise, if some of them would like to."""
    older = [site for site, link in links.items() if supports.SHARED_NOISE not in link.supports]
    if older and any(guarantee.honest for guarantee in noise.guarantees.values()):
        return [f"Each site added the whole noise. To share it, upgrade fedknn at {', '.join(older)}."]
    return [f"Each site added the whole noise: {printable(noise.obstacle)}."] if noise.obstacle else []


def warnings(result: Result, k: int) -> list[str]:
    """Those that follow from the result alone, and so name no site."""
    cautions = [_RETIRED] if result.may_have_retired else []
    if not stands_out(result.votes, result.standard_error or 0.0):
        cautions.append("These votes cannot be told from noise.")
    if sum(result.votes.values()) < k:
        cautions.append(f"By the noisy counts, fewer than {k} patients are near enough to be counted.")
    return cautions


def retirement_warning(statuses: Sequence[Status], queries: int) -> str | None:
    """It follows from past requests alone. How many records would in fact retire is the sites' secret."""
    up = [status for status in statuses if status.state in ("ok", "failing")]
    uses = [status.private for status in up if status.private]
    left = min((use.left for use in uses), default=0)
    if not up or (len(uses) == len(up) and queries <= left):
        return None
    warning = f"{counted(queries, 'private question')} can retire most of the sites' records for good. "
    if uses:
        warning += (
            f"A record has at most {min(use.share for use in uses):,} votes for you, and may have {left:,} left. "
        )
    return warning + "Later answers, yours and others', then come from farther records."


def stated(guarantee: m.Guarantee, *, shared: bool) -> dict[str, float]:
    """One site's entry in a result's `privacy`."""
    entry = {"epsilon": guarantee.epsilon, "delta": guarantee.delta}
    if shared:
        entry |= {"honest": guarantee.honest, "epsilon_if_all_collude": guarantee.epsilon_if_all_collude}
    return entry


def guarantees(privacy: Mapping[str, Mapping[str, float]]) -> list[str]:
    """A result's `privacy` in words."""
    by_site = (f"{site} (epsilon {entry['epsilon']:g}, delta {entry['delta']:g})" for site, entry in privacy.items())
    lines = [f"Guarantees: {', '.join(by_site)}"]
    if shared := [entry for entry in privacy.values() if "honest" in entry]:
        honest = int(max(entry["honest"] for entry in shared))
        worst_epsilon = max(entry.get("epsilon_if_all_collude", 0) for entry in shared)
        lines.append(
            f"Shared noise: that assumes {counted(honest, 'honest site')}. "
            f"If all others collude with the asker, a site's epsilon is up to {worst_epsilon:g}."
        )
    return lines


def _result(tally: shells.Counted, options: Options, size: int, notes: list[str], *, sure: bool) -> Result:
    """Unless it is `sure`, some site could not say whether records may have retired."""
    estimate = from_noisy_votes(tally.votes, tally.standard_error)
    if tally.may_have_retired:
        estimate = replace(estimate, conclusive=False)
    noise = tally.noise
    trips = tally.shells + 1
    result = Result.of(
        estimate,
        may_have_retired=tally.may_have_retired if sure or tally.may_have_retired else None,
        cost=Cost(trips, 2 * trips * len(noise.guarantees), size, 0, 0),
        privacy={site: stated(guarantee, shared=bool(noise.keys)) for site, guarantee in noise.guarantees.items()},
    )
    result.warnings.extend(warnings(result, options.k) + notes)
    return result
