"""`coordinator status`."""

import dataclasses
import json
import time
from typing import TYPE_CHECKING, Annotated

import typer

from coordinator.cli import flags
from fedknn.cli import example, group, note, warn
from fedknn.cli import flags as shared
from fedknn.text import columns

if TYPE_CHECKING:
    from coordinator.results import Status

app = group("")

_MAY_RECOVER = ("down", "busy", "failing")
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
        statuses = federation.status()
        while any(member.state in _MAY_RECOVER for member in statuses) and time.monotonic() < deadline:
            time.sleep(0.2)
            statuses = federation.status()
        warn(*engine_of(federation).credentials.warnings("Your"))
    if as_json:
        print(json.dumps([dataclasses.asdict(member) for member in statuses]))
    else:
        print(_table(statuses))
    if troubled := [member for member in statuses if member.state != "ok"]:
        names = ", ".join(f"{member.name} ({member.state})" for member in troubled)
        note(f"Not ready: {names}.")
        raise typer.Exit(min(_EXIT_STATUS.get(member.state, 4) for member in troubled))
    if any(member.detail for member in statuses):
        note("All are up, and the schemas agree on the label and on your features.")
    else:
        note("All are up, and the schemas agree.")


def _table(statuses: "list[Status]") -> str:
    """A row for each member. The column of private questions is there only if some member answers them."""
    any_private = any(member.private for member in statuses)
    heading = ["name", "address", "state", "latency", "access", "certificate until"]
    if any_private:
        heading.append("private questions asked")
    rows = []
    for member in statuses:
        row = [
            member.name,
            member.address or "dials out",
            member.state,
            "-" if member.latency_ms is None else f"{member.latency_ms:.1f} ms",
            member.access or "-",
            member.certificate_expires or "-",
        ]
        if any_private:
            row.append(f"{member.private.questions:,}" if member.private else "-")
        rows.append([*row, member.detail])
    return columns([[*heading, ""], *rows])
