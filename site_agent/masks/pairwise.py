"""Pairwise masks that cancel only in the sum over a whole roster (Bonawitz and others, without recovery)."""

import hashlib
import struct
from collections.abc import Iterator, Sequence

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from fedknn.protocol.messages import SignedKey
from fedknn.sums.tallies import added
from site_agent.masks.keys import HASH, PURPOSE, OneOffKey, statement

_WRAPPING = b"fedknn totals, version 1: wraps one site's sealing key for one other site\0"


class Masks:
    """One site's masks for one stream. `keys` are the whole roster's, its own among them, already checked."""

    def __init__(self, site_key: OneOffKey, keys: Sequence[SignedKey]) -> None:
        self.place = keys.index(site_key.signed)
        self.members = len(keys)
        self._secrets = {other: site_key.exchange(key) for other, key in enumerate(keys) if other != self.place}
        self._agreed = hashlib.sha256(b"".join(map(statement, keys))).digest()
        self.history = self._agreed
        """A digest of all the signed keys, and of all that masks have been bound to since."""
        self._replies = 0

    def bind(self, data: bytes) -> None:
        """Later masks cancel only between sites that have been given the same data."""
        self.history = hashlib.sha256(self.history + data).digest()

    def hide(self, counts: Sequence[int], asked: Sequence[int]) -> list[int]:
        """The next reply's counts, modulo 2^64.

        Two sites' masks cancel only if they agree on what is `asked` now, and on all that came before.
        """
        hidden = np.array(counts, np.int64).view(np.uint64)
        for other, stream in self._next_streams(8 * len(counts), asked):
            mask = np.frombuffer(stream, "<u8")
            hidden = hidden + mask if self.place < other else hidden - mask
        return list(hidden.tolist())

    def hide_bytes(self, number: bytes) -> bytes:
        """Like `hide`, for a reply that is one long number, as `added` adds them."""
        streams = dict(self._next_streams(len(number), ()))
        to_add = [stream for other, stream in streams.items() if self.place < other]
        to_subtract = [stream for other, stream in streams.items() if self.place > other]
        return added([number, *to_add], to_subtract)

    def pair_key(self, sender: int, receiver: int) -> bytes:
        """A key for what one of these places sends the other. This site has one of them."""
        secret = self._secrets[receiver if sender == self.place else sender]
        places = struct.pack("<2I", sender, receiver)
        return HKDF(HASH, 32, salt=None, info=_WRAPPING + places + self._agreed).derive(secret)

    def _next_streams(self, length: int, asked: Sequence[int]) -> Iterator[tuple[int, bytes]]:
        """Each other member's place, and the bytes that this site shares with it for the next reply."""
        self._replies += 1
        self.bind(np.array([self._replies, *asked], "<u4").tobytes())
        zeros = bytes(length)
        for other, secret in self._secrets.items():
            # A mask is bound to its pair's places. Otherwise a member could sign another's key, or its negation, as its
            # own. This site would then share one secret with both, and those two masks would cancel in its reply.
            places = struct.pack("<2I", *sorted((self.place, other)))
            key = HKDF(HASH, 32, salt=None, info=PURPOSE + places + self.history).derive(secret)
            yield other, Cipher(algorithms.AES(key), modes.CTR(bytes(16))).encryptor().update(zeros)  # used once
