"""Finds which of a site's listed rows win, from counts that are pooled over all sites. No I/O, and no cryptography.

Picture the rows of all sites in one line, in order of (distance, id). The winners are the rows before the first one
that passes the limit. That is row k + 1, or with groups the row at which `coordinator.selection.reach` stops.

A key is three words of 64 bits: the distance, whose bits sort as it does, and the two halves of the ID. Each round cuts
a range of one word into bands, and every site counts its rows in each band. The pooled counts show the band in which
the limit is passed. Rows in earlier bands have won, rows in later ones have lost, and that band is the next round's
range. Once a range is a single value, its rows are tied so far, and the next word is cut. A point is settled as soon as
the band's first row is sure to pass the limit, whichever row that is.

Every site gets the same pooled counts, and so makes the same cuts without being told them.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fedknn.errors import ProtocolError
from fedknn.protocol.messages import Keys
from fedknn.protocol.runs import Ints
from fedknn.protocol.totals import BANDS
from fedknn.sums.vectors import Flags

Words = NDArray[np.uint64]

_COMMON_EDGES = [octave * step for octave in (0.25, 0.5, 1, 2) for step in (1, 1.25, 1.5, 1.75)]
FIRST_EDGES = np.array([0, 1 / 16, 1 / 8, 3 / 16, *_COMMON_EDGES, 4, 5, 6, 8, 12, 16, 32, 64, 256, 4096, 65536, np.inf])
"""The greatest distance in each band of the first round. They lie closest where scaled distances are common."""

_FIRST_HIGHS = FIRST_EDGES.view(np.uint64)
_FIRST_LOWS = np.append(np.uint64(0), _FIRST_HIGHS[:-1] + np.uint64(1))
_LARGEST_WORD = np.uint64(2**64 - 1)
_WORDS = 3
_COARSE_ROUNDS = 2
_MOST_BANDS = 1024
_USUAL_COUNTS = 2**15


class Limit(NamedTuple):
    k: int
    """How many rows the rarest group should get."""
    most: int
    """How many rows any group may get. Without groups it is k."""

    def passed(self, counts: Ints) -> Flags:
        """Whether a row is out, given each group's count up to and including it. The groups are along axis 1."""
        is_out: Flags = (counts.min(axis=1) > self.k) | (counts.max(axis=1) > self.most)
        return is_out


class Listed(NamedTuple):
    """A site's nearest rows for a batch, in any order."""

    keys: Keys
    points: Ints
    groups: Ints


class Narrowing:
    """Call `counts`, pool them, and give the sum to `advance`, until it `is_done`."""

    first_counts: Ints
    """The pooled counts of the first round, by point, group and band."""

    def __init__(self, listed: Listed, points: int, groups: int, limit: Limit, most_counts: int) -> None:
        """`most_counts` is how many counts one round has room for."""
        distances = listed.keys.distances + 0.0  # this turns -0.0, whose bits would sort last, into 0.0
        self._words: Words = np.vstack([distances.view(np.uint64), listed.keys.words()])
        self._listed = listed
        self._limit = limit
        self._most_counts = min(most_counts, _USUAL_COUNTS)
        self._rounds = 0
        self.won = np.zeros(len(distances), bool)
        """Which of the listed rows have won."""
        self.winners = np.zeros((points, groups), np.int64)
        """How many rows have won at all sites, by point and group."""

        # The points that are not settled, and for each the word and the range of it that are being cut.
        self._unsettled = np.arange(points)
        self._word = np.zeros(points, np.int64)
        self._low = np.zeros(points, np.uint64)
        self._high = np.zeros(points, np.uint64)
        # The rows within those ranges, and for each its point's place among the unsettled.
        self._rows = np.arange(len(distances))
        self._places = listed.points
        self._cut()

    @property
    def is_done(self) -> bool:
        return not len(self._unsettled)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of this round's counts: unsettled points, groups and bands."""
        return len(self._unsettled), self.winners.shape[1], self._band_count

    def counts(self) -> Ints:
        points, groups, bands = self.shape
        cells = (self._places * groups + self._listed.groups[self._rows]) * bands + self._bands
        return np.bincount(cells, minlength=points * groups * bands).reshape(self.shape)

    def advance(self, pooled: Ints) -> None:
        if not self._rounds:
            self.first_counts = pooled
        points, _, bands = self.shape
        so_far = self.winners[self._unsettled]
        passed = self._limit.passed(so_far[:, :, np.newaxis] + pooled.cumsum(axis=2))
        is_passed = passed.any(axis=1)
        stop = np.where(is_passed, passed.argmax(axis=1), bands)

        before_stop = np.arange(bands) < stop[:, np.newaxis]
        so_far += (pooled * before_stop[:, np.newaxis]).sum(axis=2)
        self.winners[self._unsettled] = so_far
        self.won[self._rows[self._bands < stop[self._places]]] = True

        in_stop = pooled[np.arange(points), :, np.minimum(stop, bands - 1)]
        goes_on = is_passed & self._has_room(so_far, in_stop)
        self._narrow(goes_on, stop)
        self._rounds += 1
        self._cut()

    def _has_room(self, so_far: Ints, in_band: Ints) -> Flags:
        """For each point, whether the band's first row may still win. It may be of any group that the band has."""
        one_more = so_far[:, :, np.newaxis] + np.eye(so_far.shape[1], dtype=np.int64)
        return np.asarray((~self._limit.passed(one_more) & (in_band > 0)).any(axis=1))

    def _narrow(self, goes_on: Flags, stop: Ints) -> None:
        """Keep the points that go on, each with the band at which it stopped as its range."""
        rows_kept = goes_on[self._places] & (self._bands == stop[self._places])
        self._rows = self._rows[rows_kept]
        self._places = (goes_on.cumsum() - 1)[self._places[rows_kept]]
        self._unsettled = self._unsettled[goes_on]
        band = stop[goes_on]
        if self._rounds:
            step = self._steps()[goes_on]
            low = self._low[goes_on] + band.astype(np.uint64) * step
            high = low + np.minimum(self._high[goes_on] - low, step - np.uint64(1))
        else:
            low = _FIRST_LOWS[band]
            high = _FIRST_HIGHS[band]
        is_tied = low == high
        self._word = self._word[goes_on] + is_tied
        self._low = np.where(is_tied, np.uint64(0), low)
        self._high = np.where(is_tied, _LARGEST_WORD, high)
        if (self._word == _WORDS).any():
            raise ProtocolError("two sites gave a row the same ID. One has a copy of the other's state, or miscounts")

    def _cut(self) -> None:
        """Choose this round's bands, and find each row's."""
        self._band_count = BANDS
        if self._rounds >= _COARSE_ROUNDS and not self.is_done:
            # The few points that get this far are mostly ties, which would take a dozen rounds of so few bands.
            room = self._most_counts // (len(self._unsettled) * self.winners.shape[1])
            self._band_count = min(max(room, BANDS), _MOST_BANDS)
        words = self._words[self._word[self._places], self._rows]
        if self._rounds:
            self._bands = ((words - self._low[self._places]) // self._steps()[self._places]).astype(np.int64)
        else:
            self._bands = np.searchsorted(_FIRST_HIGHS, words).astype(np.int64)

    def _steps(self) -> Words:
        """The width of each unsettled point's bands."""
        return (self._high - self._low) // np.uint64(self._band_count) + np.uint64(1)
