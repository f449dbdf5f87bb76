"""What a site's steward has agreed to for one client, beyond what the client needs in order to ask."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Agreement:
    until: str | None = None
    """The last day of access."""
    synopsis_share: float = 0.0
    epsilon: float | None = None
    """None if the client gets no private answers."""
    delta: float | None = None
    epsilon_if_all_collude: float | None = None
    """Set if the site shares its noise."""
