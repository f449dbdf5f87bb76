"""`coordinator synopsis`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from coordinator.cli import flags
from fedknn.cli import example, group, note, warn
from fedknn.cli.flags import Json
from fedknn.errors import InputError

app = group("")


@app.command(
    epilog=example("""
    coordinator synopsis --outcome hospdead --share 0.5 --dry-run
    coordinator synopsis --outcome hospdead --share 0.5 --out hospdead.synopsis
    coordinator query --synopsis hospdead.synopsis --point q.json
    """)
)
@flags.asking("outcome", "features", "at", "by", "sites", "min_sites")
def synopsis(
    share: Annotated[
        float, typer.Option(help="The part of each record's lifetime budget to spend, up to 1. For good.")
    ],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="The new synopsis. Nothing is overwritten.")] = None,
    new_rows: Annotated[bool, typer.Option("--new-rows", help="Use only the records that can still pay.")] = False,
    timeout: Annotated[float, typer.Option(metavar="SECONDS", help="For all its rounds.")] = 600,
    *,
    options: dict[str, Any],
    dry_run: flags.DryRun = False,
    as_json: Json = False,
    config: flags.Config = flags.DEFAULT,
) -> None:
    """Make a private summary of the sites, once, from which any number of points can be answered here."""
    import math

    import msgspec

    from coordinator.asker import engine_of
    from coordinator.client.private import guarantees
    from coordinator.federation import Federation
    from coordinator.model.totals import rows_needed
    from coordinator.synopsis import content, making
    from fedknn.sums.cells import Cells
    from fedknn.sums.layout import Layout
    from fedknn.text import printable

    if out is None and not dry_run:
        raise InputError("Give --out FILE, or --dry-run to see what it would cost.")
    options["timeout"] = timeout
    with Federation.open(config) as federation:
        if dry_run:
            engine = engine_of(federation)
            checked = engine.options(1, options)
            plan = making.plan(engine.schema, checked, share, new_rows)
            made = None
            layout = Layout(engine.schema, plan)
            provenance = content.decode_provenance(engine.run(making.SynopsisJob(plan, checked, dry_run=True), checked))
        else:
            made = federation.synopsis(share=share, new_rows=new_rows, out=out, **options)
            layout = engine_of(made).layout
            plan = engine_of(made).content.plan
            provenance = engine_of(made).content.provenance
    facts: dict[str, Any] = {
        "share": share,
        "epsilon": max(each.synopsis_epsilon for each in provenance.guarantee.values()),
        "noise": provenance.noise / math.sqrt(plan.portion(Cells)),
        "rows_needed": rows_needed(layout, provenance.noise),
        "rows": made and made.describe().rows,
        "privacy": msgspec.to_builtins(provenance.guarantee),
        "warnings": made.warnings if made else provenance.warnings,
    }
    lines = [
        f"A share of {share:g} {'cost' if made else 'would cost'} each record an epsilon of {facts['epsilon']:g}.",
        f"Each count has noise of {facts['noise']:.3g}. It takes about {facts['rows_needed']:,} rows in all to be "
        "useful" + (f", and there are about {facts['rows']:,}." if made else "."),
        *guarantees(facts["privacy"]),
    ]
    print(json.dumps(facts) if as_json else "\n".join(map(printable, lines)), flush=True)
    warn(*facts["warnings"])
    if made:
        note(
            f"Wrote {out}. Keep it, since it cannot be made again for free. Besides noisy sums, it holds the schema's "
            "ranges and values for its columns, which are only as public as whoever chose them made them."
        )
    else:
        note("Nothing was spent.")
