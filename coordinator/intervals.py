"""How sure an answer is: 95% intervals that treat the neighbours as a sample of patients like the one asked about."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from fedknn.protocol import runs
from fedknn.protocol.runs import Ints

Floats = NDArray[np.float64]

Z = NormalDist().inv_cdf(0.975)

# SciPy takes longer to import than a query does. These are Student's 97.5% points, for
# the degrees of freedom at which the series below is not yet good to five digits.
_STUDENT = (12.706205, 4.302653, 3.182446, 2.776445, 2.570582, 2.446912, 2.364624, 2.306004, 2.262157)


def of_shares(
    votes: Mapping[str, float], declared: Iterable[str], *, voters: float | None = None, noise: float = 0.0
) -> dict[str, list[float]]:
    """For each class. Weighted votes count as `voters` equal ones. `noise` is each count's standard error."""
    total = sum(votes.values())
    if not (total or noise):
        return {}
    counts = dict(votes)
    for name in declared:
        counts.setdefault(name, 0)
    worth = 1.0 if voters is None else voters / total
    return {name: list(wilson(count * worth, total * worth, noise, len(counts))) for name, count in counts.items()}


@functools.lru_cache(maxsize=4096)
def wilson(count: float, total: float, noise: float = 0.0, classes: int = 2) -> tuple[float, float]:
    """The shares p from which `count - p * total` is within Z standard errors. Without noise that is Wilson's interval.

    Its variance is total * p(1 - p) from sampling, and noise² * ((1 - p)² + (classes - 1) * p²) from the noisy counts.
    """
    if total <= 0:
        return 0.0, 1.0
    count = min(max(count, 0), total)
    blur = (Z * noise) ** 2
    # The ends are the roots of a p² - 2 b p + c.
    a = total**2 + Z**2 * total - classes * blur
    b = count * total + Z**2 * total / 2 - blur
    c = count**2 - blur
    ends = [count / total]
    if b * b >= a * c:
        larger = b + math.copysign(math.sqrt(b * b - a * c), b)  # so that neither root suffers from cancellation
        for numerator, denominator in ((larger, a), (c, larger)):
            if denominator and 0 <= numerator / denominator <= 1:
                ends.append(numerator / denominator)
    could_be_none = c <= 0
    could_be_all = (total - count) ** 2 <= (classes - 1) * blur
    low = 0.0 if could_be_none else min(ends)
    high = 1.0 if could_be_all else max(ends)
    return low, high


def wilson_of_many(counts: Ints, totals: Ints) -> tuple[Floats, Floats]:
    """The low and the high ends of `wilson`, which is called once for each distinct count and total."""
    base = int(totals.max()) + 1
    pairs, places = np.unique(counts * base + totals, return_inverse=True)
    ends = np.array([wilson(*map(float, divmod(pair, base))) for pair in pairs.tolist()])
    return ends[places, 0], ends[places, 1]


def with_band(chance: float, low: float | None, high: float | None, patients: int) -> tuple[float, float, float]:
    """Where a curve is 1 or 0 it has no band, and Wilson's interval for the patients that it rests on stands in."""
    if low is None or high is None:
        low, high = wilson(chance * patients, patients)
    return chance, low, high


def of_mean(numbers: Sequence[float], weights: Sequence[float], mean: float) -> list[float] | None:
    """Student's. None for a single neighbour, or if one carries nearly all the weight."""
    voters = effective_size(weights)
    if voters < 2 - 1e-9:
        return None
    unit = max(abs(number - mean) for number in numbers) or 1.0  # so that no square overflows
    gaps = [(number - mean) / unit for number in numbers]
    squares = math.fsum(weight * (gap * gap) for gap, weight in zip(gaps, weights, strict=True))
    margin = student(int(voters + 1e-9) - 1) * unit * math.sqrt(squares / math.fsum(weights) / (voters - 1))
    return [mean - margin, mean + margin]


def of_many_means(numbers: Floats, lengths: Ints, means: Floats) -> tuple[Floats, Floats]:
    """`of_mean` with equal weights, to the last digit, for lists that lie end to end. NaN where it gives None."""
    gaps = numbers - means.repeat(lengths)
    units = np.maximum.reduceat(np.abs(gaps), runs.starts(lengths))
    units[units == 0] = 1.0
    gaps /= units.repeat(lengths)
    squares = np.array(list(map(math.fsum, runs.split((gaps * gaps).tolist(), lengths))))
    freedoms = np.maximum(lengths - 1, 1)
    quantiles = np.array(list(map(student, freedoms.tolist())))
    margins = np.where(lengths > 1, quantiles * units * np.sqrt(squares / lengths / freedoms), np.nan)
    return means - margins, means + margins


def effective_size(weights: Sequence[float]) -> float:
    """Kish's: how many equal votes would be as steady."""
    largest = max(weights)
    relative = [weight / largest for weight in weights]
    return math.fsum(relative) ** 2 / math.fsum(weight**2 for weight in relative)


@functools.lru_cache(maxsize=4096)
def student(freedom: int) -> float:
    """The 97.5% point of Student's t."""
    if freedom <= len(_STUDENT):
        return _STUDENT[freedom - 1]
    terms = (  # Cornish and Fisher's expansion
        (Z**3 + Z) / 4,
        (5 * Z**5 + 16 * Z**3 + 3 * Z) / 96,
        (3 * Z**7 + 19 * Z**5 + 17 * Z**3 - 15 * Z) / 384,
        (79 * Z**9 + 776 * Z**7 + 1482 * Z**5 - 1920 * Z**3 - 945 * Z) / 92160,
    )
    return Z + sum(term / float(freedom) ** power for power, term in enumerate(terms, 1))
