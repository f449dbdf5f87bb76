"""The names under which a member lists, in its status, what its version can do. Its policy may still refuse them."""

from collections.abc import Iterable

OUTCOMES = "outcomes"
SCALES = "scales"
STATISTICS = "statistics"
SHARED_NOISE = "shared noise"
"""With masks that are bound to their pair. Version 0.2.0's masks were not, and do not count."""
RETIREMENT = "retirement"
"""Private votes say whether earlier questions could have retired records."""

ALL = (OUTCOMES, SCALES, STATISTICS, SHARED_NOISE, RETIREMENT)


def of(listed: Iterable[str], version: str) -> frozenset[str]:
    """What a member supports. Versions 0.1.0 and 0.2.0 list nothing, so their number has to tell."""
    return frozenset(listed) or frozenset(() if version == "0.1.0" else (OUTCOMES, SCALES, STATISTICS))
