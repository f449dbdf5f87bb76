"""Pairwise masks that cancel only in the sum over a whole roster (Bonawitz and others, without recovery)."""

import hashlib
import struct
from collections.abc import Sequence

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from fedknn.protocol.messages import SignedKey
from site_agent.masks.keys import HASH, PURPOSE, OneOffKey, statement


class Masks:
    """One site's masks for one stream. `keys` are the whole roster's, its own among them, already checked."""

    def __init__(self, site_key: OneOffKey, keys: Sequence[SignedKey]) -> None:
        place = keys.index(site_key.signed)
        # A mask is bound to its pair's places. Otherwise a member could sign another's key, or its negation, as its
        # own. This site would then share one secret with both, and those two masks would cancel in its reply.
        self._pairs = [
            (place < other, struct.pack("<2I", *sorted((place, other))), site_key.exchange(key))
            for other, key in enumerate(keys)
            if other != place
        ]
        self._agreed = hashlib.sha256(b"".join(map(statement, keys))).digest()
        self._replies = 0

    def hide(self, counts: Sequence[int], asked: Sequence[int]) -> list[int]:
        """The next reply's counts, modulo 2^64.

        Two sites' masks cancel only if they agree on what is `asked` now, and on all that came before.
        """
        self._replies += 1
        self._agreed = hashlib.sha256(self._agreed + np.array([self._replies, *asked], "<u4").tobytes()).digest()
        hidden = np.array(counts, np.int64).view(np.uint64)
        zeros = bytes(8 * len(counts))
        for adds, places, secret in self._pairs:
            key = HKDF(HASH, 32, salt=None, info=PURPOSE + places + self._agreed).derive(secret)
            stream = Cipher(algorithms.AES(key), modes.CTR(bytes(16))).encryptor().update(zeros)  # a key is used once
            mask = np.frombuffer(stream, "<u8")
            hidden = hidden + mask if adds else hidden - mask
        return list(hidden.tolist())
