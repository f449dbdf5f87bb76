"""What sites agree on before they share the noise. docs/guarantee.md gives the argument that this file must keep."""

import hashlib
import json
from collections.abc import Sequence

from fedknn.access.policy import Refusal
from fedknn.errors import InputError
from fedknn.names import is_name
from fedknn.protocol import messages as m
from fedknn.schema import Schema
from site_agent.config import Privacy, SharedNoise
from site_agent.private import budget, masks

MAX_SHARE = 1e12  # far above what any useful settings need, and far below what would wrap around


class Declined(Exception):
    """Why a site shares no noise with a roster."""


class Sharing:
    """One stream's noise: the site's own, or a share under masks. Nothing here depends on the rows."""

    def __init__(self, privacy: Privacy, roster: Sequence[str], schema: Schema, outcome: str, request: object) -> None:
        """`request` holds all else that bears on the counts, as JSON."""
        self._settings, self._names = privacy.shared, roster
        self._request = [schema.fingerprint.hex(), [each.meaning for each in schema.outcome(outcome).columns], request]
        self._own: masks.OneOffKey | None = None
        self._masks: masks.Masks | None = None
        self.roster: dict[str, str] = {}
        self.share = 0.0
        """The scale of this site's noise once the keys are agreed, and otherwise 0."""

    @property
    def trusted(self) -> SharedNoise | None:
        return self._settings if self.share else None

    @property
    def others(self) -> int:
        return len(self.roster) - 1 if self.share else 0

    def offer(self, stated: m.Guarantee, signer_pem: bytes) -> m.Guarantee | m.Offer:
        """The reply to the opening. Whatever it offers, the caller may still ask for the site's own noise."""
        if (settings := self._settings) is None or not self._names:
            return stated
        try:
            self.roster = _roster(self._names, settings)
        except Declined as reason:
            return m.Offer(stated, None, str(reason))
        # Each member that is left out may be one of the honest.
        honest = max(settings.honest - (len(settings.sites) - len(self.roster)), 1)
        # Not of the request's bytes, which protobuf does not make canonical.
        terms = hashlib.sha256(json.dumps([list(self.roster.items()), self._request], sort_keys=True).encode()).digest()
        own = masks.OneOffKey(signer_pem, terms, budget.share_of_noise(stated.sigma, honest))
        if masks.fingerprint(own.signed) not in self.roster.values():
            return m.Offer(stated, None, "its own key is not among those that it lists for these sites")
        self._own = own
        return m.Offer(stated, own.signed)

    def agree(self, keys: Sequence[m.SignedKey]) -> None:
        """Call this for every request after the opening. An offer serves only the first, so no mask serves twice."""
        own, self._own = self._own, None
        if not keys:
            return
        if own is None:
            raise Refusal("shared", "it takes keys only with the first shell, and only after it has offered its own")
        if len(keys) != len(self.roster):
            raise _refusal(f"it was sent {len(keys)} keys for {len(self.roster)} sites")
        if own.signed not in keys:
            raise _refusal("the key that it made for this query is not among those sent")
        for (name, fingerprint), key in zip(self.roster.items(), keys, strict=True):
            if masks.fingerprint(key) != fingerprint or not (key == own.signed or masks.is_signed(key)):
                raise _refusal(f"the key sent for site {name} is not signed by that site")
            if key.terms != own.signed.terms:
                raise _refusal(f"site {name} was asked something else")
            if not 0 < key.share < MAX_SHARE:
                raise _refusal(f"site {name} asks for an impossible share")
        try:
            self._masks = masks.Masks(own, keys)
        except ValueError:
            raise _refusal("a site has signed a key that is no P-256 point") from None
        # The largest share meets every member's need, whatever its budget and however many it trusts.
        self.share = max(key.share for key in keys)

    def reply(self, noisy: list[int], asked: Sequence[int], retired: Sequence[bool]) -> m.NoisyVotes | m.MaskedVotes:
        """`asked` is what this request chose. Masks cancel only between sites that were asked the same."""
        if self._masks is None:
            return m.NoisyVotes(noisy, retired)
        return m.MaskedVotes(self._masks.hide(noisy, asked), retired)


def _roster(names: Sequence[str], settings: SharedNoise) -> dict[str, str]:
    """Each member's key fingerprint, from the site's own list."""
    listed, members = settings.fingerprints, [name.lower() for name in names]
    if len(set(members)) < len(members) or not all(map(is_name, names)):
        raise InputError("the roster names a site twice, or holds something that is no name")
    if strangers := [name for name in members if name not in listed]:
        raise Declined(f"it does not list site {strangers[0]} under [privacy.shared]")
    return {name: listed[name] for name in members}


def _refusal(reason: str) -> Refusal:
    return Refusal("shared", f"{reason}, so it shares no noise")
