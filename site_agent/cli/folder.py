"""How each command finds the site's configuration and state."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from fedknn.access.state import State
    from site_agent.config import SiteConfig

DEFAULT = Path("site.toml")
Config = Annotated[Path, typer.Option(envvar="FEDKNN_CONFIG", help="The site's configuration.")]


def read_settings(path: Path) -> "SiteConfig":
    from site_agent.config import SiteConfig

    return SiteConfig.load(path)


def open_state(path: Path) -> "State":
    from fedknn.access.state import State

    settings = read_settings(path)
    return State(settings.state, settings.secret, upgrade=False)


def verify_ledger(state: "State") -> None:
    from site_agent.private import seal

    seal.verify(state)
