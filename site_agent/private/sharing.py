"""Noise that sites share under masks. docs/guarantee.md gives the argument that this file must keep."""

from collections.abc import Sequence

from fedknn.access.policy import Refusal
from fedknn.protocol import messages as m
from fedknn.schema import Schema
from site_agent.config import Privacy, SharedNoise
from site_agent.masks.agreement import Agreement
from site_agent.masks.pairwise import Masks
from site_agent.masks.roster import Declined, Roster, roster_of
from site_agent.private import budget

MAX_SHARE = 1e12  # far above what any useful settings need, and far below what would wrap around


class Sharing:
    """One stream's noise: the site's own, or a share under masks. Nothing here depends on the rows."""

    def __init__(
        self, privacy: Privacy, roster: Sequence[str], schema: Schema, outcome: str, request: object, epoch: bytes = b""
    ) -> None:
        """`request` holds all else that bears on the counts, as JSON. `epoch` is signed with the site's key."""
        self._settings = privacy.shared
        self._names = roster
        self._epoch = epoch
        outcome_meaning = [column.meaning for column in schema.outcome(outcome).columns]
        self.request = [schema.fingerprint.hex(), outcome_meaning, request]
        self._agreement: Agreement | None = None
        self._masks: Masks | None = None
        self.roster: Roster = {}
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
        settings = self._settings
        if settings is None or not self._names:
            return stated
        try:
            self.roster = roster_of(self._names, settings.fingerprints)
            left_out = len(settings.sites) - len(self.roster)
            honest = max(settings.honest - left_out, 1)  # each member that is left out may be one of the honest
            least_share = budget.share_of_noise(stated.sigma, honest)
            self._agreement = Agreement(self.roster, self.request, signer_pem, least_share, self._epoch)
        except Declined as reason:
            return m.Offer(stated, None, str(reason))
        return m.Offer(stated, self._agreement.offered)

    def agree(self, keys: Sequence[m.SignedKey]) -> None:
        """Call this for every request after the opening. An offer serves only the first."""
        agreement = self._agreement
        self._agreement = None
        if not keys:
            return
        if agreement is None:
            raise Refusal("shared", "it takes keys only with the first shell, and only after it has offered its own")
        try:
            masks = agreement.agree(keys)
            for name, key in zip(self.roster, keys, strict=True):
                if not 0 < key.share < MAX_SHARE:
                    raise Declined(f"site {name} asks for an impossible share")
        except Declined as reason:
            raise Refusal("shared", f"{reason}, so it shares no noise") from None
        self._masks = masks
        # The largest share meets every member's need, whatever its budget and however many it trusts.
        self.share = max(key.share for key in keys)

    def reply(self, noisy: list[int], asked: Sequence[int], retired: Sequence[bool]) -> m.NoisyVotes | m.MaskedVotes:
        """`asked` is what this request chose. Masks cancel only between sites that were asked the same."""
        if self._masks is None:
            return m.NoisyVotes(noisy, retired)
        return m.MaskedVotes(self._masks.hide(noisy, asked), retired)
