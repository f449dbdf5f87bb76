"""`coordinator evaluate`."""

import functools
import json
from pathlib import Path
from typing import Annotated, Any

import typer

from coordinator.cli import flags
from fedknn import cli
from fedknn.cli import example, note, warn
from fedknn.cli import flags as shared
from fedknn.errors import InputError

app = cli.group("")
_KS = "The values to compare. By default 1,5,15,51, or for survival 25,50,100, and more for a rare outcome."


@app.command(
    epilog=example("""
    coordinator evaluate --points labelled.csv --k 1,5,15,51
    coordinator evaluate --points labelled.csv --each-site --report out.html
    coordinator evaluate --points labelled.csv --outcome death --at 180
    coordinator evaluate --points labelled.csv --leave-out hospital
    """)
)
@flags.asking(without=["explain", "by"])
@shared.reading
def evaluate(
    points: Annotated[Path, typer.Option(metavar="FILE", help="Held-out points, with their true outcome too.")],
    k: Annotated[str | None, typer.Option("--k", "-k", metavar="K1,K2,...", help=_KS)] = None,
    each_site: Annotated[
        bool, typer.Option("--each-site", help="Also ask each site alone, which doubles its queries.")
    ] = False,
    group: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Also score each value of this column of the points.")
    ] = None,
    leave_out: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Score each point without the site that this column names.")
    ] = None,
    report: flags.Report = None,
    *,
    options: dict[str, Any],
    dry_run: flags.DryRun = False,
    yes: flags.Yes = False,
    as_json: shared.Json = False,
    synopsis: flags.Synopsis = None,
    config: flags.Config = flags.DEFAULT,
    reading: dict[str, Any],
) -> None:
    """Score labelled points: are the risks right, which k, and is federating worth it?"""
    from coordinator.asker import engine_of
    from coordinator.cli import spending
    from coordinator.evaluation import terminal
    from coordinator.evaluation.report import page
    from coordinator.evaluation.study import Study
    from coordinator.reports.html import check_path
    from fedknn import files
    from fedknn.cli.progress import progress
    from fedknn.tables.opening import open_table
    from fedknn.tables.options import TableOptions

    try:
        ks = None if k is None else [int(number) for number in k.split(",")]
    except ValueError:
        raise InputError(f"--k takes whole numbers such as 1,5,15,51, not {k!r:.60}.") from None
    if report is not None:
        check_path(report)
    with flags.asker(config, synopsis) as asker:
        read = functools.partial(open_table, points, TableOptions(**reading))
        study = Study(engine_of(asker), read, ks, options, each_site, group, leave_out)
        for notice in study.notices:
            note(notice)
        if not spending.agreed(asker, study.queries_at_a_site, study.largest, study.mean_k, dry_run=dry_run, yes=yes):
            return
        with progress(study.queries) as advance:
            evaluation = study.run(advance)
    try:
        print(json.dumps(evaluation.to_dict()) if as_json else terminal.text(evaluation), flush=True)
    finally:  # a closed pipe must not lose a report that cost an allowance
        warn(*evaluation.warnings)
        if report is not None:
            files.replace(report, page(evaluation))
            note(f"Wrote {report}.")
