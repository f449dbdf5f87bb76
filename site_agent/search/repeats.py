"""Finds rows that a table repeats many times. They all tie, so no bound can prune them; one stands for all."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from site_agent.search.distance import Floats

_SAMPLE_ROWS = 2048
_BLOCK_VALUES = 2**18
_COMMON = 4  # times in the sample
_MAX_ORIGINALS = 255


@dataclass(frozen=True, eq=False)
class Repeats:
    originals: Floats
    """Shape (dimensions, originals)."""
    tags: NDArray[np.uint8]
    """For each row, 1 + the original that it equals bit for bit, or 0."""

    @staticmethod
    def find(values: Floats) -> "Repeats | None":
        dimensions, rows = values.shape
        block = _BLOCK_VALUES // dimensions
        bits = values.view(np.uint64)
        sample = bits[:, :: 1 + rows // min(block, _SAMPLE_ROWS)]
        keys, first, counts = np.unique(_hashes(sample), return_index=True, return_counts=True)
        common = np.flatnonzero(counts >= _COMMON)
        common = np.sort(common[np.argsort(-counts[common])[:_MAX_ORIGINALS]])
        if not len(common):
            return None
        keys = keys[common]
        originals = sample[:, first[common]]
        tags = np.empty(rows, dtype=np.uint8)
        for start in range(0, rows, block):
            part = bits[:, start : start + block]
            # The hash only picks which original to compare with.
            guess = keys[:-1].searchsorted(_hashes(part))
            tags[start : start + block] = np.where((part == originals[:, guess]).all(axis=0), guess + 1, 0)
        return Repeats(originals.view(np.float64), tags)


def _hashes(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    weights = np.cumprod(np.full(len(bits), 0x9E3779B97F4A7C15, dtype=np.uint64))
    # Round numbers differ only in their high bits, which multiplying would shift out.
    return np.asarray(((bits ^ (bits >> 32)) * weights[:, None]).sum(axis=0))
