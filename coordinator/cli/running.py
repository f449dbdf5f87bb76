"""`coordinator status` and `coordinator serve`."""

import dataclasses
import json
import signal
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from coordinator.cli import flags
from fedknn.cli import columns, example, group, joining, note
from fedknn.cli import flags as shared
from fedknn.cli.cert import warn

if TYPE_CHECKING:
    from fedknn.access.state import State

app = group("")

_EXIT_STATUS = {"different schema": 2, "refused": 3}


@app.command(epilog=example("coordinator status --wait 30"))
def status(
    wait: Annotated[float, typer.Option(min=0, metavar="SECONDS", help="Keep trying for this long.")] = 0,
    as_json: shared.Json = False,
    config: flags.Config = flags.DEFAULT,
) -> None:
    """Show who is up, whether the schemas agree, and each round trip's time."""
    from coordinator.federation import Federation

    deadline = time.monotonic() + wait
    with Federation.open(config) as federation:
        found = federation.status()
        while any(each.state in ("down", "busy", "failing") for each in found) and time.monotonic() < deadline:
            time.sleep(0.2)
            found = federation.status()
        warn(federation._credentials.warnings("Your"))
    if as_json:
        print(json.dumps([dataclasses.asdict(each) for each in found]))
    else:
        rows = [
            [
                each.name,
                each.address or "dials out",
                each.state,
                "-" if each.latency_ms is None else f"{each.latency_ms:.1f} ms",
                each.access or "-",
                each.certificate_expires or "-",
                each.detail,
            ]
            for each in found
        ]
        print(columns([["name", "address", "state", "latency", "access", "certificate until", ""], *rows]))
    if troubled := [each for each in found if each.state != "ok"]:
        note(f"Not ready: {', '.join(f'{each.name} ({each.state})' for each in troubled)}.")
        raise typer.Exit(min(_EXIT_STATUS.get(each.state, 4) for each in troubled))
    note("All are up, and the schemas agree.")


@app.command(epilog=example("coordinator serve --config trial/hubs/main/federation.toml"))
def serve(listen: shared.Listen = None, metrics: shared.Metrics = None, config: flags.Config = flags.DEFAULT) -> None:
    """Run a hub, which answers analysts and takes calls from sites that dial out."""
    joining.require_server(config, "coordinator")
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until the hub is serving
    import asyncio

    from coordinator.hub import server
    from fedknn.rpc.server import log_as_json

    log_as_json()
    asyncio.run(server.serve(config, listen, metrics))


def hub_state(config: Path) -> "State":
    from coordinator.hub.server import hub_settings
    from fedknn.access.state import State

    hub = hub_settings(flags.settings(config), config)
    return State(hub.state, hub.secret)
