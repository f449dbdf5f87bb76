"""`coordinator predict`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from coordinator.cli import flags
from fedknn.cli import example, group
from fedknn.cli import flags as shared

app = group("")


@app.command(
    epilog=example("""
    coordinator predict --points queries.csv --k 10 --out predictions.csv
    coordinator predict --points queries.parquet --id-column case --json
    """)
)
@flags.asking(without=["explain"])
@shared.reading
def predict(
    points: Annotated[Path, typer.Option(metavar="FILE", help="A table with a column for each feature. - is stdin.")],
    k: flags.K = 10,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help=".csv, .tsv, .parquet, .xlsx or .jsonl. A failed run resumes.")
    ] = None,
    id_column: Annotated[
        str | None, typer.Option(help="A column to copy to the results, never sent. By default the schema's id.")
    ] = None,
    from_row: Annotated[int, typer.Option(min=1, metavar="N", help="Start at this row of the table.")] = 1,
    *,
    options: dict[str, Any],
    dry_run: flags.DryRun = False,
    yes: flags.Yes = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print one result a line, in input order.")] = False,
    synopsis: flags.Synopsis = None,
    config: flags.Config = flags.DEFAULT,
    reading: dict[str, Any],
) -> None:
    """Predict for every row of a table. Prints CSV unless --out or --json is given."""
    from coordinator.cli import spending
    from coordinator.predicting.output import Output
    from fedknn.tables.formats.streams import STDIN
    from fedknn.tables.options import TableOptions

    with flags.asker(config, synopsis) as asker:
        table = STDIN if str(points) == "-" else points
        output = Output(asker, table, TableOptions(**reading), id_column, from_row, k, options)
        if not spending.agreed(asker, output.unanswered(out), output.options, dry_run=dry_run, yes=yes):
            return
        if out is None:
            output.to_stdout(as_json)
        else:
            output.to_file(out, as_json)
