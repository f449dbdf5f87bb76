"""`coordinator describe` and `coordinator tune`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from coordinator.cli import flags
from fedknn import files
from fedknn.cli import example, group, note, warn
from fedknn.cli import flags as shared
from fedknn.errors import InputError

app = group("")


@app.command(epilog=example("coordinator describe --report data.html"))
@flags.asking("min_sites", "timeout")
def describe(
    report: flags.Report = None,
    *,
    options: dict[str, Any],
    as_json: shared.Json = False,
    synopsis: flags.Synopsis = None,
    config: flags.Config = flags.DEFAULT,
) -> None:
    """Show what the sites hold, and which of them stand apart."""
    from coordinator.reports.html import check_path
    from coordinator.statistics import terminal
    from coordinator.statistics.report import page

    if report is not None:
        check_path(report)
    with flags.asker(config, synopsis) as asker:
        description = asker.describe(**options)
        schema = asker.schema
    if report is not None:
        files.replace(report, page(description, schema))
    text = json.dumps(description.to_dict()) if as_json else terminal.described(description, schema.label.name)
    _show(text, description.warnings, report)


@app.command(
    epilog=example("""
    coordinator tune --out scales.toml
    coordinator evaluate --points held-out.csv --scales scales.toml
    """)
)
@flags.asking("outcome", "features", "sites", "min_sites", "timeout")
def tune(
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the scales here, for --scales.")] = None,
    *,
    options: dict[str, Any],
    as_json: shared.Json = False,
    synopsis: flags.Synopsis = None,
    config: flags.Config = flags.DEFAULT,
) -> None:
    """Learn scales for an outcome from the sites' sums, and drop features that carry nothing."""
    from coordinator.statistics import terminal

    if out is not None:
        _check_out(out)
    with flags.asker(config, synopsis) as asker:
        tuning = asker.tune(**options)
    if out is not None:
        files.replace(out, tuning.to_toml())
    _show(json.dumps(tuning.to_dict()) if as_json else terminal.tuned(tuning), tuning.warnings, out)


def _check_out(out: Path) -> None:
    from coordinator.reports.html import check_writable
    from fedknn.schema.choices import read_scales

    check_writable(out)
    try:
        if out.exists() and out.stat().st_size:
            read_scales(out)
    except InputError:
        raise InputError(f"{out} holds something other than scales, so it is not replaced. Choose another.") from None


def _show(text: str, warnings: list[str], written: Path | None) -> None:
    print(text, flush=True)
    warn(*warnings)
    if written is not None:
        note(f"Wrote {written}.")
