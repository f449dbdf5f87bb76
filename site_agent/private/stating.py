"""The guarantee that a site states to its callers, and the ledger's figures for its own steward."""

import math

from fedknn.access.state import State
from fedknn.protocol import messages as m
from site_agent.config import Privacy
from site_agent.private import demand, ledger, pacing, trust
from site_agent.private.budget import UNITS, Budget, epsilon_of


def guarantee(privacy: Privacy, state: State) -> m.Guarantee:
    """A budget or a trust that was once larger may have been spent, so the largest ever used is what holds."""
    budget = Budget.of(privacy)
    largest = ledger.largest_budget(state)
    epsilon = privacy.epsilon
    if largest > budget.total:
        epsilon = max(epsilon, rounded_epsilon(largest, privacy.delta))
    honest = max((listed.honest for listed in trusted(privacy, state)), default=0)
    if not honest:
        return m.Guarantee(epsilon, privacy.delta, budget.sigma)
    # This site's share alone has at least 1 / honest of the variance.
    alone = rounded_epsilon(honest * max(largest, budget.total), privacy.delta) if honest > 1 else epsilon
    return m.Guarantee(epsilon, privacy.delta, budget.sigma, honest, alone)


def trusted(privacy: Privacy, state: State) -> list[trust.Trust]:
    """The lists that the guarantee rests on: each that was ever used, and the one in force."""
    with state.reader() as db:
        lists = trust.used(db)
    if privacy.shared and trust.Trust.of(privacy.shared) not in lists:
        lists.append(trust.Trust.of(privacy.shared))
    return lists


def rounded_epsilon(units: int, delta: float) -> float:
    return math.ceil(epsilon_of(units, delta) * 1e4) / 1e4


def synopses_spent(privacy: Privacy, state: State) -> dict[str, float]:
    """By client, the shares of today's budget that its synopses have asked for."""
    with state.reader() as db:
        spent = demand.read(db).units
    prefix = demand.synopsis_account("")
    total = Budget.of(privacy).total
    return {name.removeprefix(prefix): units / total for name, units in spent.items() if name.startswith(prefix)}


def describe(privacy: Privacy, state: State) -> dict[str, float | int]:
    """The guarantee and the ledger's totals."""
    budget = Budget.of(privacy)
    stated = guarantee(privacy, state)
    assumed = {"honest": stated.honest, "epsilon_if_all_collude": stated.epsilon_if_all_collude}
    voted, retired = ledger.records(state, budget)
    return {
        "epsilon": stated.epsilon,
        "delta": privacy.delta,
        **(assumed if stated.honest else {}),
        "rho": max(budget.total, ledger.largest_budget(state)) / UNITS,
        "sigma": budget.sigma,
        "votes_per_record": privacy.votes_per_record,
        "records_that_voted": voted,
        "records_retired": retired,
        "synopsis_share_spent": round(sum(synopses_spent(privacy, state).values()), 6),
        "overruns": pacing.overruns(state),
    }
