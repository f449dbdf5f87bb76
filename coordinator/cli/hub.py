"""Running a hub: `serve`, `unit`, `backup` and `restore`."""

from pathlib import Path
from typing import TYPE_CHECKING

from coordinator.cli import flags
from fedknn.cli import backup, example, group, joining
from fedknn.cli import flags as shared
from fedknn.cli.unit import User, print_unit

if TYPE_CHECKING:
    from fedknn.access.backup import Kind
    from fedknn.access.state import State


def _kind() -> "Kind":
    from coordinator.setup.listing import Forming
    from fedknn.access.backup import Kind

    return Kind("coordinator", flags.DEFAULT.name, Forming, ("hub",), "hub.secret")


app = group("")
app.add_typer(backup.commands("coordinator", flags.DEFAULT, _kind))


@app.command(epilog=example("coordinator unit > /etc/systemd/system/fedknn-hub.service"))
def unit(user: User = "fedknn", config: flags.Config = flags.DEFAULT) -> None:
    """Print a hardened systemd unit that runs the hub in this folder."""
    from coordinator.hub.server import hub_settings

    hub = hub_settings(flags.settings(config), config)
    print_unit("hub", hub.name, user, config, hub.state, [hub.listen, hub.metrics])


@app.command(epilog=example("coordinator serve --config trial/hubs/main/federation.toml"))
def serve(listen: shared.Listen = None, metrics: shared.Metrics = None, config: flags.Config = flags.DEFAULT) -> None:
    """Run a hub, which answers analysts and takes calls from sites that dial out."""
    joining.require_server(config, "coordinator")
    import asyncio

    from coordinator.hub import server
    from fedknn.rpc.server import log_as_json

    log_as_json()
    asyncio.run(server.serve(config, listen, metrics))


def hub_state(config: Path) -> "State":
    from coordinator.hub.server import hub_settings
    from fedknn.access.state import State

    hub = hub_settings(flags.settings(config), config)
    return State(hub.state, hub.secret, upgrade=False)
