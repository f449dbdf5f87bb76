"""How sure an answer is: 95% intervals that treat the neighbours as a sample of patients like the one asked about."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from statistics import NormalDist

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
    every = {**votes, **{name: 0 for name in declared if name not in votes}}
    worth = 1.0 if voters is None else voters / total
    return {name: list(wilson(count * worth, total * worth, noise, len(every))) for name, count in every.items()}


@functools.lru_cache(maxsize=4096)
def wilson(count: float, total: float, noise: float = 0.0, classes: int = 2) -> tuple[float, float]:
    """The shares p from which `count - p * total` is within Z standard errors. Without noise that is Wilson's interval.

    Its variance is total * p(1 - p) from sampling, and noise² * ((1 - p)² + (classes - 1) * p²) from the noisy counts.
    """
    if total <= 0:
        return 0.0, 1.0
    count, blur = min(max(count, 0), total), (Z * noise) ** 2
    a, b, c = total**2 + Z**2 * total - classes * blur, count * total + Z**2 * total / 2 - blur, count**2 - blur
    root = b + math.copysign(math.sqrt(max(b * b - a * c, 0)), b)  # of a p² - 2 b p + c, without cancellation
    ends = [count / total]
    if b * b >= a * c:
        ends += [above / below for above, below in ((root, a), (c, root)) if below and 0 <= above / below <= 1]
    return 0.0 if c <= 0 else min(ends), 1.0 if (total - count) ** 2 <= (classes - 1) * blur else max(ends)


def of_mean(numbers: Sequence[float], weights: Sequence[float], mean: float) -> list[float] | None:
    """Student's. None for a single neighbour, or if one carries nearly all the weight."""
    if (voters := effective_size(weights)) < 2 - 1e-9:
        return None
    unit = max(abs(number - mean) for number in numbers) or 1.0
    squares = math.fsum(weight * ((number - mean) / unit) ** 2 for number, weight in zip(numbers, weights, strict=True))
    margin = _student(int(voters + 1e-9) - 1) * unit * math.sqrt(squares / math.fsum(weights) / (voters - 1))
    return [mean - margin, mean + margin]


def effective_size(weights: Sequence[float]) -> float:
    """Kish's: how many equal votes would be as steady."""
    largest = max(weights)
    return math.fsum(each / largest for each in weights) ** 2 / math.fsum((each / largest) ** 2 for each in weights)


def _student(freedom: int) -> float:
    if freedom <= len(_STUDENT):
        return _STUDENT[freedom - 1]
    terms = (  # Cornish and Fisher's expansion
        (Z**3 + Z) / 4,
        (5 * Z**5 + 16 * Z**3 + 3 * Z) / 96,
        (3 * Z**7 + 19 * Z**5 + 17 * Z**3 - 15 * Z) / 384,
        (79 * Z**9 + 776 * Z**7 + 1482 * Z**5 - 1920 * Z**3 - 945 * Z) / 92160,
    )
    return Z + sum(term / float(freedom) ** power for power, term in enumerate(terms, 1))
