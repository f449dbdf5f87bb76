"""What `unit` shares between sites and hubs."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from fedknn.cli import note, warn

User = Annotated[str, typer.Option(help="The account that owns this folder and runs the server.")]


def print_unit(
    kind: str,
    name: str,
    user: str,
    config: Path,
    state: Path,
    addresses: Sequence[str | int | None],
    flags: Sequence[str] = (),
) -> None:
    from fedknn.access.storage import network_warning
    from fedknn.rpc import systemd

    config = config.absolute()
    module = "site_agent" if kind == "site" else "coordinator"
    # -P: the server can write to its folder, so it must not import from there.
    command = [sys.executable, "-P", "-m", module, "serve", "--config", str(config), *flags]
    endings = [str(address).rpartition(":")[2] for address in addresses]
    ports = [int(ending) for ending in endings if ending.isdecimal()]
    print(systemd.unit(kind, name, user, command, config.parent, state, ports), end="")
    warn(network_warning(state))
    if any(str(path).startswith(("/tmp/", "/var/tmp/")) for path in (config, state)):
        warn("the service gets a /tmp of its own, and will not see this folder. Move it, to /srv for example.")
    note(f"Save this as /etc/systemd/system/fedknn-{kind}.service, and run `systemctl enable --now fedknn-{kind}`.")
