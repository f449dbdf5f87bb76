"""Finding a range for each number, for a model whose sums have no noise.

A site adds up a number's place in its range, in whole numbers. The first range is so wide that it holds any value, and
its totals give only a rough centre. Each later one is narrower, until the totals show the spread clearly.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import replace

from coordinator.model.totals import Overview
from fedknn.errors import InputError
from fedknn.schema import Schema
from fedknn.sums.base import Sum
from fedknn.sums.layout import Layout
from fedknn.sums.scope import Scope
from fedknn.sums.totals import Totals
from fedknn.sums.variables import NumberVariable
from fedknn.sums.vectors import Span

_WIDEST = 1e12
_MOST_ROUNDS = 10
_LEAST_SD = 1e-3  # of the places. A smaller one could be the rounding of the sums
_SDS = 12  # on either side of the mean
_NARROWEST = 1e-9  # of the mean


def find(schema: Schema, scope: Scope) -> Generator[tuple[Scope, Sum], Sequence[int], Scope]:
    """Yields totals to ask for, and is sent their counts. It returns the scope with its ranges."""
    spans = {column.name: (-_WIDEST, _WIDEST) for column in scope.ranged(schema)}
    for number in range(_MOST_ROUNDS if spans else 0):
        layout = Layout(schema, _with_spans(scope, spans))
        counts = yield layout.scope, Totals()
        moments = _moments(layout, Overview(layout, Totals().scaled(layout, counts).tolist(), 0.0))
        if number == 0:
            _check_sizes(moments)
        better = {name: _better(span, moments[name]) for name, span in spans.items()}
        if better == spans:
            break
        spans = better
    return _with_spans(scope, spans)


def _with_spans(scope: Scope, spans: dict[str, Span]) -> Scope:
    return replace(scope, ranges=tuple(end for span in spans.values() for end in span))


def _moments(layout: Layout, overview: Overview) -> dict[str, list[tuple[float, float]]]:
    """By column, the mean and variance of the places, for each component that some row has."""
    moments: dict[str, list[tuple[float, float]]] = {}
    for figures in overview.figures:
        if isinstance(figures.variable, NumberVariable):
            of_column = moments.setdefault(figures.variable.feature.name, [])
            if figures.present > 1.5:
                of_column.append((figures.means.item(), figures.variance))
    if layout.outcome.kind == "number":
        rows, places, rests = overview.bins.tolist()
        moments[layout.outcome.column.name] = [(places / rows, 1 - rests / rows - (places / rows) ** 2)] if rows else []
    return moments


def _check_sizes(moments: dict[str, list[tuple[float, float]]]) -> None:
    for name, components in moments.items():
        if any(abs(mean) > 0.5 for mean, _ in components):
            raise InputError(f"A model takes numbers below {_WIDEST:g}, and {name!r} has larger. Give it another unit.")


def _better(span: Span, components: list[tuple[float, float]]) -> Span:
    """The span that these places call for, or the same one if it is near enough."""
    if not components:
        return span
    lowest = min(mean - _reach(variance) for mean, variance in components)
    highest = max(mean + _reach(variance) for mean, variance in components)
    half = (span[1] - span[0]) / 2
    low = span[0] + (lowest + 1) * half
    high = span[0] + (highest + 1) * half
    is_near_enough = 0.5 <= highest - lowest <= 4
    is_constant = high - low < _NARROWEST * abs(low)
    return span if is_near_enough or is_constant else (low, high)


def _reach(variance: float) -> float:
    """How far from their mean the places can lie."""
    sd = math.sqrt(max(variance, 0))
    return _SDS * sd if sd > _LEAST_SD else 4 * _LEAST_SD
