"""From `[privacy]` to a record's budget and the size of the noise that goes with it."""

import functools
import math
from dataclasses import dataclass
from fractions import Fraction

import msgspec

from fedknn.errors import InputError
from site_agent.config import Privacy
from site_agent.private import noise

UNITS = 2**50
"""Units in a zCDP loss of rho = 1. The ledger counts whole units, so that it never rounds."""


@dataclass(frozen=True)
class Budget:
    total: int
    """Units that one record may spend in its life."""
    cost: int
    """Units that one vote spends."""
    sigma: float
    add_noise: noise.Adder

    @staticmethod
    def of(privacy: Privacy) -> "Budget":
        return Budget._of(msgspec.structs.replace(privacy, shared=None))  # which has no hash, and no bearing on it

    @staticmethod
    @functools.lru_cache(maxsize=16)
    def _of(privacy: Privacy) -> "Budget":
        low = 0
        high = math.ceil(privacy.epsilon * UNITS)
        while high - low > max(low >> 20, 1):  # the greatest rho within (epsilon, delta)
            middle = (low + high) // 2
            if epsilon_of(middle, privacy.delta) <= privacy.epsilon:
                low = middle
            else:
                high = middle
        cost = low // privacy.votes_per_record
        sigma = sigma_of(cost)
        add_noise = noise.gaussian(sigma)
        if Fraction(add_noise.map(1.0)) > Fraction(cost, UNITS):
            raise InputError("OpenDP does not confirm the noise for these [privacy] settings.")
        return Budget(cost * privacy.votes_per_record, cost, sigma, add_noise)


@functools.lru_cache(maxsize=256)
def epsilon_of(units: int, delta: float) -> float:
    """The epsilon that goes with a lifetime loss of `units`."""
    return noise.epsilon(sigma_of(units), delta)


@functools.lru_cache(maxsize=256)
def share_of_noise(sigma: float, honest: int) -> float:
    """A scale at which the noise of `honest` sites, added up, makes a vote cost no more than noise of `sigma` does.

    A sum of discrete Gaussians is not quite one. Kairouz, Liu and Steinke's Proposition 14 bounds its loss, for scales
    of a half or more. The share grows until it has paid for their correction, at most to the whole noise.
    """

    def root_of_twice_rho(share: float) -> float:
        correction = 10 * sum(math.exp(-2 * (math.pi * share) ** 2 * k / (k + 1)) for k in range(1, honest))
        return 1 / (math.sqrt(honest) * share) + correction

    share = max(sigma / math.sqrt(honest) * (1 + 1e-9), 0.5)
    while share < sigma and root_of_twice_rho(share) > 1 / sigma:
        share *= 1.001
    return min(share, sigma)


def sigma_of(units: int) -> float:
    return math.sqrt(UNITS / (2 * units)) * (1 + 1e-12)  # upward, past any rounding
