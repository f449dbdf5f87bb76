"""`coordinator status`."""

import dataclasses
import json
import time
from typing import Annotated

import typer

from coordinator.cli import flags
from fedknn.cli import example, group, note, warn
from fedknn.cli import flags as shared
from fedknn.text import columns

app = group("")

_EXIT_STATUS = {"different schema": 2, "refused": 3}


@app.command(epilog=example("coordinator status --wait 30"))
def status(
    wait: Annotated[float, typer.Option(min=0, metavar="SECONDS", help="Keep trying for this long.")] = 0,
    as_json: shared.Json = False,
    config: flags.Config = flags.DEFAULT,
) -> None:
    """Show who is up, whether the schemas agree, and each round trip's time."""
    from coordinator.asker import engine_of
    from coordinator.federation import Federation

    deadline = time.monotonic() + wait
    with Federation.open(config) as federation:
        found = federation.status()
        while any(each.state in ("down", "busy", "failing") for each in found) and time.monotonic() < deadline:
            time.sleep(0.2)
            found = federation.status()
        warn(*engine_of(federation).credentials.warnings("Your"))
    if as_json:
        print(json.dumps([dataclasses.asdict(each) for each in found]))
    else:
        private = any(each.private for each in found)
        rows = [
            [
                each.name,
                each.address or "dials out",
                each.state,
                "-" if each.latency_ms is None else f"{each.latency_ms:.1f} ms",
                each.access or "-",
                each.certificate_expires or "-",
                *([f"{each.private.questions:,}" if each.private else "-"] * private),
                each.detail,
            ]
            for each in found
        ]
        heading = ["name", "address", "state", "latency", "access", "certificate until"]
        print(columns([[*heading, *["private questions asked"] * private, ""], *rows]))
    if troubled := [each for each in found if each.state != "ok"]:
        note(f"Not ready: {', '.join(f'{each.name} ({each.state})' for each in troubled)}.")
        raise typer.Exit(min(_EXIT_STATUS.get(each.state, 4) for each in troubled))
    note("All are up, and the schemas agree.")
