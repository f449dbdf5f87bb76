"""The asker's part in totals. It carries the sites' sealed counts between them, and adds up their masked totals."""

import io
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from coordinator.batches import Batch, Listed
from coordinator.client import adjusted, similarity
from coordinator.model.adjusting import margins
from coordinator.options import Options
from coordinator.outcomes import comparison
from coordinator.outcomes import totals as from_totals
from coordinator.results import Cost, Extra, Result
from coordinator.selection.batch import Rounds
from coordinator.selection.known import Misbehaviour
from fedknn import limits
from fedknn.errors import ProtocolError
from fedknn.protocol import messages as m
from fedknn.protocol import totals
from fedknn.schema import Schema, scales
from fedknn.schema.groups import group_names
from fedknn.sums.tallies import added

T = TypeVar("T")

LONELY = (
    "Nobody is similar, or too few are: these patients reach far away by the schema's scales. Check the point's units."
)
WITHHELD = "Fewer rows are in reach than the sites' min_k, so they withhold the totals."


@dataclass(frozen=True)
class Reach(Extra):
    reach: tuple[float, float | None]
    """For totals: the two steps of a fixed scale between which the farthest patient lies. The last has no upper end."""

    @staticmethod
    def at(place: int) -> "Reach":
        high = totals.REACHES[place]
        return Reach((totals.REACHES[place - 1] if place else 0.0, high if high < math.inf else None))

    def lines(self) -> list[str]:
        low, high = self.reach
        farthest = f"more than {low:g}" if high is None else f"between {low:g} and {high:g}"
        return [f"These are totals over all sites. The farthest of the patients is {farthest} away."]


@dataclass(frozen=True)
class Opened:
    """A batch's totals. A set is one point's winners, or with `by` one group of them."""

    lines: list[NDArray[Any]]
    """For each of the opening's tallies, a line for each set."""
    pooled: totals.Pooled
    round_trips: int


def opening_for(question: m.Question, options: Options, sites: Sequence[str], schema: Schema) -> totals.OpenTotals:
    group_limit = 0
    if question.by:
        group_limit = max((options.list_length - 1) // options.k, 1) * options.k
    grid = options.adjust.scope.at if options.adjust else from_totals.grid_for(options.kind(schema))
    return totals.OpenTotals(question, options.k, tuple(sites), grid, group_limit)


def rounds(opening: totals.OpenTotals, schema: Schema) -> Rounds[Opened]:
    """Every site is sent the same, in every round."""
    sites = opening.roster
    offers = _all_of(totals.TotalsOffer, sites, (yield dict.fromkeys(sites, opening)))
    relay = totals.Relay(keys=[offer.key for offer in offers])
    for round_trips in range(2, limits.MAX_ROUNDS + 1):
        replies = yield dict.fromkeys(sites, relay)
        if 2 * sum(isinstance(reply, totals.MaskedTotals) for reply in replies.values()) > len(sites):
            lines, pooled = _opened(_all_of(totals.MaskedTotals, sites, replies), opening, schema)
            return Opened(lines, pooled, round_trips)
        relay = totals.Relay(sealed=[reply.sealed for reply in _all_of(totals.SealedCounts, sites, replies)])
    raise ProtocolError("The sites did not come to an end of their counts.")


def _all_of(expected: type[T], sites: Sequence[str], replies: Mapping[str, m.Reply]) -> list[T]:
    in_order: list[T] = []
    for site in sites:
        reply = replies[site]
        if not isinstance(reply, expected):
            raise Misbehaviour(site, "its reply is not of the kind that this round of totals takes")
        in_order.append(reply)
    return in_order


def _opened(
    replies: Sequence[totals.MaskedTotals], opening: totals.OpenTotals, schema: Schema
) -> tuple[list[NDArray[Any]], totals.Pooled]:
    """Masks that do not cancel leave uniform numbers, which do not add up to the patients that the sites counted."""
    tallies = opening.tallies(schema)
    points = len(opening.question.points)
    sets = points * len(opening.groups(schema))
    sizes = [sets * tally.size for tally in tallies]
    for site, reply in zip(opening.roster, replies, strict=True):
        pooled = reply.pooled
        lengths = (len(reply.masked), len(pooled.patients), len(pooled.reaches), len(pooled.unlike))
        if lengths != (sum(sizes), sets, points, sets if opening.question.by else 0):
            raise Misbehaviour(site, "it sent too many or too few totals")
        if max(pooled.reaches) >= len(totals.REACHES) or max(pooled.patients) > opening.longest_list:
            raise Misbehaviour(site, "it sent an impossible reach or number of patients")
    opened = io.BytesIO(added(reply.masked for reply in replies))
    lines = [tally.read(opened.read(size)) for tally, size in zip(tallies, sizes, strict=True)]
    pooled = replies[0].pooled
    counted = [tuple(tally.patients(of_tally)) for tally, of_tally in zip(tallies, lines, strict=True)]
    if any(reply.pooled != pooled for reply in replies) or set(counted) != {pooled.patients}:
        raise ProtocolError("The sites' totals do not add up. One of them misbehaves, and the masks hide which.")
    return lines, pooled


def answers(opened: Opened, opening: totals.OpenTotals, options: Options, schema: Schema, size: int) -> Batch:
    """`size` is the batch's bytes."""
    question = opening.question
    trips = opened.round_trips
    cost = Cost(trips, 2 * trips * len(opening.roster), size // len(question.points), 0, 0)
    names = opening.groups(schema)
    batches: dict[str, Batch] = {}
    for place, name in enumerate(names):
        of_group = slice(place, None, len(names))
        batches[name] = _Group(opened, of_group, opening, options, schema, cost)
        if options.adjust:
            outcome_lines, band_counts = opened.lines
            cells = margins.cells_from(options.adjust.model, band_counts[of_group], outcome_lines[of_group])
            batches[name] = adjusted.AdjustedBatch(batches[name], cells, question.points, schema, options)
    batch = Listed(_compared(batches, opened.pooled, opening, options, schema)) if question.by else batches[""]

    shrink, _ = scales.stretch(options.scales, schema)
    at_least = np.append(0, totals.REACHES)[list(opened.pooled.reaches)] * shrink
    batch.warn(LONELY, similarity.far_for_totals(at_least, np.array(question.points.dimensions()), schema))
    return batch


class _Group(Batch):
    """The answers from one set for each point."""

    def __init__(
        self, opened: Opened, sets: slice, opening: totals.OpenTotals, options: Options, schema: Schema, cost: Cost
    ) -> None:
        super().__init__(len(opening.question.points))
        self._opening = opening
        self._kind = options.kind(schema)
        self._tally = opening.tallies(schema)[0]
        self._lines = opened.lines[0][sets]
        self._patients = opened.pooled.patients[sets]
        self._reaches = opened.pooled.reaches
        self._cost = cost

    def _result(self, position: int) -> Result:
        k = self._opening.k
        patients = self._patients[position]
        sites = dict.fromkeys(self._opening.roster, "ok")
        if not patients:
            return Result.of(replace(self._kind.estimate([], []), warnings=(WITHHELD,)), sites=sites, cost=self._cost)
        estimate = from_totals.estimate(self._kind, self._tally, self._lines[position])
        extras: tuple[Extra, ...] = (comparison.Patients(patients),)
        if self._opening.question.by:
            too_few = f"Fewer than {k} rows are in reach."
        else:
            too_few = f"Only {patients} of the {k} neighbours asked for are in reach."
            extras += (Reach.at(self._reaches[position]),)
        result = Result.of(estimate, sites=sites, cost=self._cost, extras=extras)
        if patients < k:
            result.warnings.append(too_few)
        return result


def _compared(
    batches: Mapping[str, Batch], pooled: totals.Pooled, opening: totals.OpenTotals, options: Options, schema: Schema
) -> list[Result]:
    by = opening.question.by
    kind = options.kind(schema)
    results = []
    for position, reach in enumerate(pooled.reaches):
        sets = slice(position * len(batches), (position + 1) * len(batches))
        patients = dict(zip(batches, pooled.patients[sets], strict=True))
        obstacles = comparison.too_few(patients, opening.k)
        far = list(itertools.compress(batches, pooled.unlike[sets]))
        if far and not obstacles:
            obstacles = [comparison.unlike(far)]
        groups = {name: batches[name].result(position) for name in group_names(schema, by)}
        result = comparison.compare(by, groups, kind, obstacles).with_extra(comparison.SameReach(True))
        results.append(result.with_extra(Reach.at(reach)) if any(patients.values()) else result)
    return results
