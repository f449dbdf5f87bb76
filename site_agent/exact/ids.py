"""Row IDs: stable for one query point, and unlinkable between points."""

import hmac
from collections.abc import Sequence

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray

from fedknn.schema.points import short_digests

_BLOCK = np.dtype([("point", "V12"), ("row", ">u4")])


class IdMaker:
    """An ID is AES of one block: 96 bits of the point's HMAC, then the row's position. It is not thread-safe."""

    def __init__(self, secret: bytes) -> None:
        self._point_key = hmac.digest(secret, b"point", "sha256")
        # Blocks never repeat for different inputs, so ECB here is AES as a pseudorandom permutation.
        self._cipher = Cipher(algorithms.AES(hmac.digest(secret, b"row", "sha256")), modes.ECB()).encryptor()

    def make(self, points: Sequence[bytes], counts: NDArray[np.integer], rows: NDArray[np.integer]) -> NDArray[np.void]:
        """`rows` holds `counts[0]` rows for the first point, then those for the next, and so on."""
        blocks = np.empty(len(rows), _BLOCK)
        blocks["point"] = np.frombuffer(b"".join(short_digests(self._point_key, points)), "V12").repeat(counts)
        blocks["row"] = rows
        return np.frombuffer(self._cipher.update(blocks.tobytes()), "V16")


def best(distances: NDArray[np.float64], ids: NDArray[np.void], k: int) -> NDArray[np.intp]:
    """Positions of the k smallest keys, in order."""
    words = ids.view(">u8")
    high = words[0::2]
    low = words[1::2]
    if len(distances) <= 2 * k + 64:
        return np.lexsort((low, high, distances))[:k]
    # Mass ties: sort only the rows that can make it.
    tied = distances == distances.max()
    room = k - (len(distances) - np.count_nonzero(tied))
    keep = np.arange(len(distances))
    if room > 0:
        keep = np.flatnonzero(~tied | (high <= np.partition(high[tied], room - 1)[room - 1]))
    return keep[np.lexsort((low[keep], high[keep], distances[keep]))[:k]]
