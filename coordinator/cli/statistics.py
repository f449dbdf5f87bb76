"""`coordinator count`, `coordinator describe` and `coordinator tune`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from coordinator.cli import flags
from fedknn import files
from fedknn.cli import example, group, note, warn
from fedknn.cli import flags as shared
from fedknn.errors import InputError
from fedknn.text import columns

app = group("")


@app.command(epilog=example("coordinator count --where 'age>=75' --where 'Killip in III,IV'"))
@flags.asking("where", "min_sites", "timeout")
def count(*, options: dict[str, Any], as_json: shared.Json = False, config: flags.Config = flags.DEFAULT) -> None:
    """Count the patients who are left after each condition, and each outcome's events among them."""
    from coordinator import Federation
    from coordinator.cohorts import table_one

    with Federation.open(config) as federation:
        counted = federation.count(**options)
        schema = federation.schema
    text = json.dumps(counted.to_dict()) if as_json else columns(table_one.count_cells(counted, schema))
    _show(text, counted.warnings)


@app.command(
    epilog=example("""
    coordinator describe --report data.html
    coordinator describe --where 'age>=75' --by tx --out table1.xlsx
    """)
)
@flags.asking("where", "features", "min_sites", "timeout")
def describe(
    report: flags.Report = None,
    by: Annotated[str | None, typer.Option(metavar="NAME", help="A column for each group of this category.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a Table 1 as .html, .csv or .xlsx.")] = None,
    *,
    options: dict[str, Any],
    as_json: shared.Json = False,
    synopsis: flags.Synopsis = None,
    config: flags.Config = flags.DEFAULT,
) -> None:
    """Show what the sites hold, and which stand apart. With --where, --by, --features or --out, give a Table 1."""
    from coordinator.cohorts import table_one
    from coordinator.cohorts.answers import NO_COHORTS_IN_A_SYNOPSIS
    from coordinator.reports.html import check_path
    from coordinator.statistics import terminal
    from coordinator.statistics.report import page

    choices = {"where": options.pop("where"), "features": options.pop("features"), "by": by, "table_one": bool(out)}
    if any(choices.values()):
        if synopsis is not None:
            raise InputError(NO_COHORTS_IN_A_SYNOPSIS)
        options |= choices
    if report is not None:
        (table_one.check_path if any(choices.values()) else check_path)(report)
    if out is not None:
        table_one.check_path(out)
    with flags.asker(config, synopsis) as asker:
        description = asker.describe(**options)
        schema = asker.schema
    if description.where is None:
        text = terminal.described(description, schema.label.name)
        if report is not None:
            files.replace(report, page(description, schema))
    else:
        text = table_one.for_terminal(description, schema)
        for path in filter(None, (report, out)):
            table_one.write(path, description, schema)
    _show(json.dumps(description.to_dict()) if as_json else text, description.warnings, report, out)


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


def _show(text: str, warnings: list[str], *written: Path | None) -> None:
    print(text, flush=True)
    warn(*warnings)
    for path in filter(None, written):
        note(f"Wrote {path}.")
