"""`coordinator fit`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from coordinator.cli import flags
from fedknn.cli import example, group, note, warn
from fedknn.cli.flags import Json

app = group("")


@app.command(
    epilog=example("""
    coordinator fit --outcome hospdead --out hospdead.model
    coordinator query --point q.json --k 100 --adjust hospdead.model
    """)
)
@flags.asking("outcome", "features", "at", "sites", "min_sites")
def fit(
    out: Annotated[Path, typer.Option(metavar="FILE", help="The model. Only an earlier model is replaced.")],
    timeout: Annotated[float, typer.Option(metavar="SECONDS", help="For all its rounds.")] = 600,
    *,
    options: dict[str, Any],
    as_json: Json = False,
    config: flags.Config = flags.DEFAULT,
) -> None:
    """Fit a model to the sites' exact sums, with which --adjust turns the neighbours' rate into a patient's risk."""
    from coordinator.federation import Federation
    from fedknn.text import counted, printable

    with Federation.open(config) as federation:
        model = federation.fit(out=out, timeout=timeout, **options)
    if as_json:
        print(json.dumps({name: value for name, value in vars(model).items() if not name.startswith("_")}), flush=True)
    else:
        features = counted(len(model.features), "feature")
        print(printable(f"Fitted a model of {model.outcome} to {model.rows:,} patients, with {features}."))
        if model.masked:
            print("The sites masked their sums, so only the pooled ones could be read.", flush=True)
    warn(*model.warnings)
    note(f"Wrote {out}, for --adjust. It holds exact sums over patients, so it is not for publishing.")
