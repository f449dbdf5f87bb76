"""How the sites of a roster come to their masks. Each offers a signed key, and checks all that the caller relays."""

import hashlib
import json
from collections.abc import Sequence

from fedknn.protocol.messages import SignedKey
from site_agent.masks.keys import OneOffKey, fingerprint, is_signed
from site_agent.masks.pairwise import Masks
from site_agent.masks.roster import Declined, Roster


class Agreement:
    """One site's part, for one stream. Both steps raise Declined. Nothing here depends on the rows."""

    def __init__(
        self, roster: Roster, request: object, signer_pem: bytes, share: float = 0.0, epoch: bytes = b""
    ) -> None:
        """`request` holds, as JSON, all that bears on the replies. Those who add noise sign the last two as well."""
        # Not of the request's bytes, which protobuf does not make canonical.
        digest = hashlib.sha256(json.dumps([list(roster.items()), request], sort_keys=True).encode()).digest()
        self._roster = roster
        self._key = OneOffKey(signer_pem, digest, share, epoch)
        self._is_used = False
        if fingerprint(self.offered) not in roster.values():
            raise Declined("its own key is not among those that it lists for these sites")

    @property
    def offered(self) -> SignedKey:
        return self._key.signed

    def agree(self, keys: Sequence[SignedKey]) -> Masks:
        """`keys` are every member's, in the roster's order. It works only once, so that no mask serves twice."""
        if self._is_used:
            raise Declined("its key has been used already")
        self._is_used = True
        if len(keys) != len(self._roster):
            raise Declined(f"it was sent {len(keys)} keys for {len(self._roster)} sites")
        if self.offered not in keys:
            raise Declined("the key that it made for this query is not among those sent")
        for (name, listed), key in zip(self._roster.items(), keys, strict=True):
            if fingerprint(key) != listed or not (key == self.offered or is_signed(key)):
                raise Declined(f"the key sent for site {name} is not signed by that site")
            if key.digest != self.offered.digest:
                raise Declined(f"site {name} was asked something else")
        try:
            return Masks(self._key, keys)
        except ValueError:
            raise Declined("a site has signed a key that is no P-256 point") from None
