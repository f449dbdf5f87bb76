"""Where a running agent stands with its reloads. It keeps this in a file beside its state, for `health` to read."""

import hashlib
import logging
from pathlib import Path

import msgspec

from fedknn import files
from fedknn.errors import FedknnError
from site_agent.config import SiteConfig

log = logging.getLogger("fedknn")


class Standing(msgspec.Struct):
    rules: str
    """A digest of the rules that are in force."""
    loaded: str
    """When the table that is served was loaded."""
    reading_since: str | None = None
    """When the reload that is under way began."""
    failed: bool = False
    """Whether the latest reload failed."""

    def publish(self, state: Path) -> None:
        """A full disk must not hold up a change of rules, so a failure is only logged."""
        try:
            files.replace(_path(state), msgspec.json.encode(self))
        except (FedknnError, OSError) as error:
            log.warning("`health` cannot be told of reloads. %s", error)


def rules_digest(config: SiteConfig) -> str:
    return hashlib.sha256(msgspec.json.encode([config.clients, config.privacy_table], order="sorted")).hexdigest()


def warnings(config: SiteConfig) -> list[str]:
    """How the agent that serves differs from what its folder says."""
    try:
        standing = msgspec.json.decode(_path(config.state).read_bytes(), type=Standing)
    except FileNotFoundError:  # an agent of an earlier release writes none
        return []
    except (OSError, msgspec.DecodeError):
        return [f"{_path(config.state)} cannot be read, so see the agent's log for how its last reload went."]
    sentences = []
    if standing.rules != rules_digest(config):
        sentences.append("the rules in the configuration are not in force yet. Reload the agent.")
    old_table = f"The table that was loaded at {standing.loaded} keeps serving."
    if standing.reading_since:
        sentences.append(f"a reload has been reading the table since {standing.reading_since}. {old_table}")
    if standing.failed:
        sentences.append(f"the last reload failed, and the agent's log says why. {old_table}")
    return sentences


def _path(state: Path) -> Path:
    return state.with_name(f"{state.name}-reloads")
