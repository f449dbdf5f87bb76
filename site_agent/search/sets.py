"""A feature's sets of codes, indexed by member, and their Jaccard distances from the sets that are asked about."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fedknn.schema.features.codes import listed, members
from fedknn.tables.cells.codes import CodeLists

_Floats = NDArray[np.float64]
_COMMON = 32  # From one set in so many, a bit for every set is smaller than a list of them, and quicker.


class Overlaps(NamedTuple):
    """Of a run of queries with a table's sets. Both kinds of size end in a NaN, which stands for a missing set."""

    shared: NDArray[np.unsignedinteger]
    """Shape (queries, sets)."""
    asked_sizes: _Floats
    sizes: _Floats

    def gaps(self, sets: _Floats, queries: _Floats) -> _Floats:
        """The share of their union that two sets do not have in common. Each is given by its position, or as NaN."""
        held = np.fmin(sets, len(self.sizes) - 1).astype(np.intp)
        asked = np.fmin(queries, len(self.asked_sizes) - 1).astype(np.intp)
        shared = self.shared.take(held + asked * self.shared.shape[1], mode="clip").astype(np.float64)
        union = self.sizes.take(held) + self.asked_sizes.take(asked) - shared
        return np.asarray((union - shared) / np.maximum(union, 1))


class CodeSets:
    """Whatever the sets hold, counting one member takes no longer than a pass or two over a byte for each set."""

    def __init__(self, lists: CodeLists, prefixes: Sequence[int]) -> None:
        self._prefixes = prefixes
        self._places = dict[str, int]()
        count = len(lists.missing)
        owners = np.arange(count, dtype=np.uint32).repeat(np.diff(lists.offsets))
        pairs = np.empty((len(prefixes) + 1) * len(owners), np.int64)
        for part, length in zip(np.split(pairs, len(prefixes) + 1), (*prefixes, None), strict=True):
            places = [self._places.setdefault(name[:length], len(self._places)) << 32 for name in lists.names]
            np.bitwise_or(np.array(places, np.int64)[lists.codes], owners, out=part)
        pairs.sort()
        ends = pairs.searchsorted(np.arange(len(self._places) + 1) << 32)
        self._sizes = np.append(np.zeros(count), np.nan)
        self._holders: list[NDArray[Any]] = []
        """For each member, the positions of its sets or, if it is common, a bit for every set."""
        for start, stop in pairwise(ends.tolist()):
            sets = pairs[start:stop].astype(np.uint32)
            sets = sets[np.append(True, sets[1:] != sets[:-1])]
            self._sizes[sets] += 1
            if len(sets) * _COMMON > count:
                self._holders.append(np.packbits(np.bincount(sets, minlength=count) > 0))
            else:
                self._holders.append(sets)

    def __len__(self) -> int:
        return len(self._sizes) - 1

    def overlaps(self, texts: Sequence[str | None]) -> Overlaps:
        """With lists as points hold them."""
        asked = [members(listed(text or ""), self._prefixes) for text in texts]
        sizes = [*map(len, asked)]
        shared = np.zeros((len(asked), len(self)), np.min_scalar_type(max(sizes)))
        for counts, wanted in zip(shared, asked, strict=True):
            for holders in (self._holders[self._places[member]] for member in wanted if member in self._places):
                if holders.dtype == np.uint8:
                    counts += np.unpackbits(holders, count=len(counts))
                else:
                    counts[holders] += 1
        return Overlaps(shared, np.array([*sizes, np.nan]), self._sizes)
