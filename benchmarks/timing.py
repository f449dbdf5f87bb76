"""Side-by-side timing, and Markdown tables of the results."""

import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from itertools import zip_longest

_SETTLE_SECONDS = 0.2


def side_by_side(
    *works: Callable[[], object],
    rounds: int = 5,
    turn_seconds: float = 0.2,
    settings: Sequence[Callable[[], AbstractContextManager[object]]] = (),
) -> list[float]:
    """Each work's seconds a call: the median within a turn, and the best of its `rounds` turns.

    The works take turns so that a busy machine slows them alike. A turn is at least one call. The first works
    take their turns inside their `settings`.
    """
    turns: list[list[float]] = [[] for _ in works]
    for _ in range(rounds):
        for work, medians, setting in zip_longest(works, turns, settings, fillvalue=nullcontext):
            # OpenMP and BLAS threads spin for a while after their work, and would slow the next turn.
            time.sleep(_SETTLE_SECONDS)
            calls: list[float] = []
            with setting():
                end = time.perf_counter() + turn_seconds
                while (start := time.perf_counter()) < end or not calls:
                    work()
                    calls.append(time.perf_counter() - start)
            medians.append(statistics.median(calls))
    return [min(medians) for medians in turns]


@dataclass(frozen=True)
class Comparison:
    work: str
    seconds: float
    peer_seconds: float
    target: float | None
    """How many times faster than the peer fedknn should be; 0.5 allows twice the peer's time."""

    @property
    def ratio(self) -> float:
        """Our time over the peer's, as in every table of the manual."""
        return self.seconds / self.peer_seconds

    @property
    def verdict(self) -> list[str]:
        if self.target is None:
            return ["none", ""]
        most = 1 / self.target
        return [f"{most:.3g}", "met" if self.ratio <= most else "missed"]


def comparison_table(comparisons: Iterable[Comparison]) -> str:
    return markdown_table(
        ["work", "fedknn ms", "peer ms", "ours over peer", "target", "result"],
        [
            [
                c.work,
                milliseconds(c.seconds),
                milliseconds(c.peer_seconds),
                f"{c.ratio:.2f}",
                *c.verdict,
            ]
            for c in comparisons
        ],
    )


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def milliseconds(seconds: float) -> str:
    return f"{seconds * 1000:,.0f}" if seconds >= 0.1 else f"{seconds * 1000:.3g}"
