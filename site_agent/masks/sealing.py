"""Sums that only the sites of a roster can open, though the caller carries every message.

Each site draws an AES key for the stream. With its first message it sends that key to each other site, wrapped under a
key that only those two can derive. It masks each round's numbers and seals them with AES-GCM. So the caller sees
ciphertext, and another site sees masked numbers, of which only the sum over the whole roster means anything.

The nonce is the round's number, and no key outlives its stream. The associated data is the sender's place and a digest
of all that came before: the request, every signed key, and every message of every earlier round. A message that was
altered, or that comes from another place, round, stream or history, therefore does not open. The masks are bound to the
same digest, so sites that have seen different messages give a sum that is uniform.
"""

import secrets
from collections.abc import Sequence

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.keywrap import InvalidUnwrap, aes_key_unwrap, aes_key_wrap

from fedknn.sums.tallies import added
from site_agent.masks.pairwise import Masks
from site_agent.masks.roster import Declined

_KEY_BYTES = 32
_WRAPPED_BYTES = _KEY_BYTES + 8
_NONCE_BYTES = 12


class SealedSums:
    """One site's part. `seal` and `open` take turns, and after a Declined the stream must end."""

    def __init__(self, masks: Masks) -> None:
        self._masks = masks
        key = secrets.token_bytes(_KEY_BYTES)
        self._ciphers = {masks.place: AESGCM(key)}
        others = [place for place in range(masks.members) if place != masks.place]
        self._wrapped = b"".join(aes_key_wrap(masks.pair_key(masks.place, other), key) for other in others)
        self._round = 0
        self._sent = b""
        self._masked = b""

    def seal(self, numbers: bytes) -> bytes:
        """This site's message for the next round."""
        self._round += 1
        place = self._masks.place
        self._masked = self._masks.hide_bytes(numbers)
        sealed = self._ciphers[place].encrypt(self._nonce, self._masked, self._context(place))
        self._sent = self._wrapped + sealed if self._round == 1 else sealed
        return self._sent

    def open(self, messages: Sequence[bytes]) -> bytes:
        """The sum of this round's numbers, given every member's message in the roster's order."""
        masks = self._masks
        if len(messages) != masks.members or messages[masks.place] != self._sent:
            raise Declined("it was not sent one message from each site, its own among them")
        if any(len(message) != len(self._sent) for message in messages):
            raise Declined("the sites' messages differ in length")
        try:
            others = [self._opened(place, message) for place, message in enumerate(messages) if place != masks.place]
        except (InvalidTag, InvalidUnwrap):
            raise Declined("a site's message was changed on its way, or belongs to another round") from None
        masks.bind(b"".join(messages))
        return added([self._masked, *others])

    def _opened(self, sender: int, message: bytes) -> bytes:
        place = self._masks.place
        if self._round == 1:
            slot = place if place < sender else place - 1  # a sender wraps no key for itself
            wrapped = message[slot * _WRAPPED_BYTES : (slot + 1) * _WRAPPED_BYTES]
            self._ciphers[sender] = AESGCM(aes_key_unwrap(self._masks.pair_key(sender, place), wrapped))
            message = message[len(self._wrapped) :]
        return self._ciphers[sender].decrypt(self._nonce, message, self._context(sender))

    @property
    def _nonce(self) -> bytes:
        return self._round.to_bytes(_NONCE_BYTES, "little")

    def _context(self, sender: int) -> bytes:
        return self._masks.history + sender.to_bytes(4, "little")
