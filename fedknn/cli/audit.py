"""`audit show`, `summary`, `verify`, `archive` and `reset-day`, for sites and hubs."""

import json
import re
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedknn.cli import example, flags, group, note, warn
from fedknn.cli.flags import Config
from fedknn.errors import InputError
from fedknn.text import columns

if TYPE_CHECKING:
    from fedknn.access.audit import AuditLog
    from fedknn.access.state import State

Day = Annotated[datetime | None, typer.Option(formats=["%Y-%m-%d"], metavar="YYYY-MM-DD", help="In UTC, inclusive.")]
Client = Annotated[str | None, typer.Option(help="Only this client, hub or analyst.")]
Archives = Annotated[
    list[Path] | None, typer.Option("--archive", metavar="FILE", help="An archive that has been moved. Repeatable.")
]


def commands(
    program: str,
    default: Path,
    open_state: Callable[[Path], "State"],
    also_verify: Callable[["State"], None] | None = None,
) -> typer.Typer:
    app = group("Read and check the audit log.")

    def open_log(config: Path, moved: list[Path] | None = None) -> "AuditLog":
        from fedknn.access.audit import AuditLog

        return AuditLog(open_state(config), moved or ())

    @app.command(epilog=example(f"{program} audit show --client coordinator --since 2026-01-01 --out audit.xlsx"))
    def show(
        client: Client = None,
        since: Day = None,
        until: Day = None,
        patient: Annotated[str | None, typer.Option(help="Only where this patient's distance or label left.")] = None,
        out: Annotated[
            Path | None, typer.Option(help="Export a row for each patient disclosed: .csv, .xlsx, .parquet or .jsonl.")
        ] = None,
        moved: Archives = None,
        as_json: flags.Json = False,
        config: Config = default,
    ) -> None:
        """List who asked what, and how much was disclosed, one batch a line."""
        from fedknn.access import reports
        from fedknn.cli import audit_display

        log = open_log(config, moved)
        batches = reports.queries(log, client, since and since.date(), until and until.date(), patient)
        audit_display.show(batches, out, as_json)
        warn_of_absent(log)

    @app.command(epilog=example(f"{program} audit summary --since 2026-01-01"))
    def summary(
        client: Client = None,
        since: Day = None,
        until: Day = None,
        moved: Archives = None,
        as_json: flags.Json = False,
        config: Config = default,
    ) -> None:
        """By month and client: queries, distinct patients disclosed, and refusals."""
        from fedknn.access import reports

        log = open_log(config, moved)
        rows = reports.summary(reports.queries(log, client, since and since.date(), until and until.date()))
        if as_json:
            print(json.dumps(rows))
        elif rows:
            print(columns([list(rows[0]), *(list(row.values()) for row in rows)]))
        else:
            note("No entries.")
        warn_of_absent(log)

    @app.command(epilog=example(f"{program} audit verify --head 1042:9c1e..."))
    def verify(
        head: Annotated[str | None, typer.Option(help="A head printed earlier, which the log must still hold.")] = None,
        moved: Archives = None,
        config: Config = default,
    ) -> None:
        """Check that nothing was changed or removed, and print the head to keep elsewhere."""
        if head is not None and not re.fullmatch(r"0:|\d+:[0-9a-f]{64}", head.strip()):
            raise InputError("Give --head whole, as `audit verify` printed it: a number, a colon and 64 hex digits.")
        log = open_log(config, moved)
        latest = log.verify(head and head.strip())
        if also_verify:
            also_verify(log.state)
        warn_of_absent(log)
        note("The log is intact. Keep this head elsewhere: with --head it shows if the log is later cut short.")
        print(latest)

    @app.command(epilog=example(f"{program} audit archive --before 2026-01-01 --out audit-2025.sqlite"))
    def archive(
        out: Annotated[Path, typer.Option(metavar="FILE", help="The new archive. Nothing is overwritten.")],
        before: Annotated[
            datetime | None, typer.Option(formats=["%Y-%m-%d"], metavar="YYYY-MM-DD", help="In UTC. By default today.")
        ] = None,
        config: Config = default,
    ) -> None:
        """Move the entries from before a day to a file. The other commands go on reading them there."""
        from fedknn.access.archive import archive

        day = (before or datetime.now(UTC)).date()
        if moved := archive(open_log(config), out, day):
            note(f"Moved {moved:,} entries to {out}. It may name patients, so guard it as you do the log.")
        else:
            note(f"The log has no entries from before {day}, so nothing was written.")

    @app.command()
    def reset_day(config: Config = default) -> None:
        """After the clock was wrongly ahead: let allowances and access go by the clock again. This is logged."""
        from fedknn.access import calendar
        from fedknn.access.audit import by_steward

        log = open_log(config)
        with log.state.transaction() as db:
            log.append(db, by_steward("day reset", flags=[f"day reset from {calendar.latest_day(db)}"]))
            calendar.reset(db)
        note("The day now follows the clock again. Restart the server for that to take effect.")

    return app


def warn_of_absent(log: "AuditLog") -> None:
    for path in log.absent:
        warn(f"the archive {path} is not there, so its entries were left out. Give it with --archive.")
