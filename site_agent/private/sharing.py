"""What sites agree on before they share the noise. docs/guarantee.md gives the argument that this file must keep."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass

from fedknn.access.policy import Refusal
from fedknn.errors import InputError
from fedknn.names import is_name
from fedknn.protocol import messages as m
from fedknn.schema import Schema
from fedknn.text import fold
from site_agent.config import SharedNoise
from site_agent.private import budget, masks, noise

_MAX_SHARE = 1e12  # far above what any settings need, and far below what would wrap around


class Declined(Exception):
    """Why a site shares no noise with a roster."""


@dataclass(frozen=True)
class Agreement:
    """What one stream's replies go through, in place of the whole noise."""

    roster: Sequence[str]
    trusted: SharedNoise
    """The settings under which it was made."""
    add_share: noise.Adder
    masks: masks.Masks


class Proposal:
    """A site's terms for one stream. Nothing in them depends on its rows."""

    def __init__(
        self, settings: SharedNoise, sigma: float, request: m.OpenPrivate, schema: Schema, signer_pem: bytes
    ) -> None:
        self._settings, self._roster = settings, _roster(request.roster, settings)
        # Each member that is left out may be one of the honest.
        honest = max(settings.honest - (len(settings.sites) - len(self._roster)), 1)
        terms = _terms(request, schema, self._roster)
        self._own = masks.OneOffKey(signer_pem, terms, budget.share_of_noise(sigma, honest))
        self.key = self._own.signed
        if masks.fingerprint(self.key) not in self._roster.values():
            raise Declined("its own key is not among those that it lists for these sites")

    def accept(self, keys: Sequence[m.SignedKey]) -> Agreement:
        if len(keys) != len(self._roster):
            raise _refusal(f"it was sent {len(keys)} keys for {len(self._roster)} sites")
        if self.key not in keys:
            raise _refusal("the key that it made for this query is not among those sent")
        for (name, fingerprint), key in zip(self._roster.items(), keys, strict=True):
            if masks.fingerprint(key) != fingerprint or not (key == self.key or masks.is_signed(key)):
                raise _refusal(f"the key sent for site {name} is not signed by that site")
            if key.terms != self.key.terms:
                raise _refusal(f"site {name} was asked something else")
            if not 0 < key.share < _MAX_SHARE:
                raise _refusal(f"site {name} asks for an impossible share")
        try:
            agreed = masks.Masks(self._own, keys)
        except ValueError:
            raise _refusal("a site has signed a key that is no P-256 point") from None
        # The largest share meets every member's need, whatever its budget and however many it trusts.
        return Agreement(list(self._roster), self._settings, noise.gaussian(max(key.share for key in keys)), agreed)


def _roster(names: Sequence[str], settings: SharedNoise) -> dict[str, str]:
    """Each member's key fingerprint, from the site's own list."""
    listed, members = settings.fingerprints, [name.lower() for name in names]
    if len(set(members)) < len(members) or not all(map(is_name, names)):
        raise InputError("the roster names a site twice, or holds something that is no name")
    if strangers := [name for name in members if name not in listed]:
        raise Declined(f"it does not list site {strangers[0]} under [privacy.shared]")
    return {name: listed[name] for name in members}


def _terms(request: m.OpenPrivate, schema: Schema, roster: dict[str, str]) -> bytes:
    """A digest of all that bears on the counts. Not of the request's bytes, which protobuf does not make canonical."""
    question = request.question
    described = {
        "roster": list(roster.items()),
        "schema": schema.fingerprint.hex(),
        "outcome": [column.meaning for column in schema.outcome(question.outcome).columns],
        "terms": question.terms() | {"outcome": "", "filters": [fold(str(each)) for each in question.filters]},
        "radii": request.radii,
        "points": [point.hex() for point in question.points.canonical],
        "analyst": question.analyst,
        "batch": question.retry_token.hex(),
    }
    return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).digest()


def _refusal(reason: str) -> Refusal:
    return Refusal("shared", f"{reason}, so it shares no noise")
