"""Asking the sites for sums without noise. Where they all have one roster, only the pooled sums can be read."""

from collections.abc import Generator, Mapping, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from coordinator.selection.batch import Rounds, expect
from coordinator.selection.known import Misbehaviour
from fedknn.errors import ProtocolError
from fedknn.protocol import messages as m
from fedknn.schema import Schema
from fedknn.sums.base import Sum
from fedknn.sums.cohort import Cohort
from fedknn.sums.layout import Layout
from fedknn.sums.scope import Scope

T = TypeVar("T")

Steps = Generator[tuple[Scope, Sum] | Cohort, Sequence[int], T]
"""Yields each sum that it wants, and is sent that sum's counts over all sites."""

_LARGEST_COUNT = 2**58


class Pooled(NamedTuple, Generic[T]):
    outcome: T
    masked: bool
    obstacle: str
    """Why the sums were not masked, although some site has a roster."""


def pooled(sites: Sequence[str], schema: Schema, analyst: str, steps: Steps[T]) -> Rounds[Pooled[T]]:
    wanted = next(steps)
    replies = yield dict.fromkeys(sites, m.OpenSums(analyst, tuple(sites), of_cohorts=isinstance(wanted, Cohort)))
    offers = {site: expect(site, replies[site], m.KeyOffer) for site in sites}
    keys, obstacle = _keys(offers)
    masked = bool(keys)
    while True:
        request, length = _request(wanted, keys, schema)
        replies = yield dict.fromkeys(sites, request)
        keys = ()
        counts = _total(replies, length, masked=masked)
        try:
            wanted = steps.send(counts)
        except StopIteration as finished:
            return Pooled(finished.value, masked, obstacle)


def _request(wanted: tuple[Scope, Sum] | Cohort, keys: Sequence[m.SignedKey], schema: Schema) -> tuple[m.Request, int]:
    """What to send for this sum, and how many counts must come back."""
    if isinstance(wanted, Cohort):
        return m.CohortSum(wanted, keys), wanted.length(schema)
    scope, asked = wanted
    return m.ExactSum(scope, asked, keys), asked.length(Layout(schema, scope))


def _keys(offers: Mapping[str, m.KeyOffer]) -> tuple[tuple[m.SignedKey, ...], str]:
    """Every site's key if they can mask their sums together. If they cannot, though some have a roster, why not."""
    has_roster = any(offer.key or offer.declined for offer in offers.values())
    if len(offers) < 2 or not has_roster:
        return (), ""
    keys = []
    for site, offer in offers.items():
        if offer.declined:
            return (), f"site {site} declines, because {offer.declined[:200]}"
        if offer.key is None:
            return (), f"site {site} has no roster"
        keys.append(offer.key)
    if len({key.digest for key in keys}) > 1:
        return (), "the sites' rosters list different key fingerprints"
    return tuple(keys), ""


def _total(replies: Mapping[str, m.Reply], length: int, *, masked: bool) -> list[int]:
    total = np.zeros(length, np.uint64)
    for site, reply in replies.items():
        counts = np.array(expect(site, reply, m.Counts).counts, np.uint64)
        if len(counts) != length:
            raise Misbehaviour(site, "it sent too many or too few counts")
        if not masked and not _is_possible(counts):
            raise Misbehaviour(site, "it sent an impossible count")
        total += counts
    if not _is_possible(total):
        raise ProtocolError("The sites' sums do not add up, so one of them misbehaves. Masks hide which.")
    return list(total.view(np.int64).tolist())


def _is_possible(counts: np.ndarray) -> bool:
    signed = counts.view(np.int64)
    return bool(((signed >= -_LARGEST_COUNT) & (signed <= _LARGEST_COUNT)).all())
