"""`coordinator synopsis`."""

import json
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from coordinator.cli import flags
from fedknn.cli import example, group, note, warn
from fedknn.cli.flags import Json
from fedknn.errors import InputError
from fedknn.text import printable

if TYPE_CHECKING:
    from coordinator.synopsis.content import Provenance
    from coordinator.synopsis.purchase import Purchase
    from fedknn.schema import Schema
    from fedknn.sums.plan import Plan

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
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask before spending, whatever the warnings.")] = False,
    as_json: Json = False,
    config: flags.Config = flags.DEFAULT,
) -> None:
    """Make a private summary of the sites, once, from which any number of points can be answered here.

    If it is interrupted, the same command finishes it at no further cost.
    """
    from coordinator.asker import engine_of
    from coordinator.federation import Federation
    from coordinator.synopsis.purchase import Purchase

    if out is None and not dry_run:
        raise InputError("Give --out FILE, or --dry-run to see what it would cost.")
    with Federation.open(config) as federation:
        engine = engine_of(federation)
        purchase = Purchase(
            engine, engine.options(1, options | {"timeout": timeout, "adjust": False}), share, new_rows, out
        )
        if dry_run:
            provenance = purchase.quote()
            _print(_facts(engine.schema, purchase.plan, provenance, purchase.cautions), as_json)
            warn(*purchase.cautions)
            note(
                "This synopsis has been paid for, and is not finished." if purchase.was_begun else "Nothing was spent."
            )
            return
        try:
            synopsis = purchase.make(before_spending=lambda: _confirm(purchase, yes))
        except KeyboardInterrupt as interruption:
            note(" ".join(getattr(interruption, "__notes__", ["Interrupted."])))
            raise
    content = engine_of(synopsis).content
    facts = _facts(engine.schema, content.plan, content.provenance, synopsis.warnings)
    _print(facts | {"rows": synopsis.describe().rows}, as_json)
    warn(*(warning for warning in synopsis.warnings if warning not in purchase.cautions))
    note(
        f"Wrote {out}. Keep it, since it cannot be made again for free. Besides noisy sums, it holds the schema's "
        "ranges and values for its columns, which are only as public as whoever chose them made them."
    )


def _confirm(purchase: "Purchase", yes: bool) -> None:
    """Say what bears on the decision while it can still be taken back. At a terminal, ask."""
    if purchase.was_begun:
        note("Going on with a synopsis that was begun earlier. No site pays for it twice.")
    elif purchase.cautions:
        note("Nothing has been spent yet. This will hold for the synopsis:")
    warn(*purchase.cautions)
    can_ask = sys.stdin.isatty() and sys.stderr.isatty()
    if purchase.cautions and not purchase.was_begun and can_ask and not yes and not typer.confirm("Go on?", err=True):
        raise InputError("Nothing was spent.")


def _facts(schema: "Schema", plan: "Plan", provenance: "Provenance", warnings: list[str]) -> dict[str, Any]:
    """As `--json` prints them. The number of rows is known only once the synopsis is made."""
    import msgspec

    from coordinator.model.totals import rows_needed
    from fedknn.sums.cells import Cells
    from fedknn.sums.layout import Layout

    return {
        "share": plan.share,
        "epsilon": max(stated.synopsis_epsilon for stated in provenance.guarantee.values()),
        "noise": provenance.noise / math.sqrt(plan.portion(Cells)),
        "rows_needed": rows_needed(Layout(schema, plan), provenance.noise),
        "rows": None,
        "privacy": msgspec.to_builtins(provenance.guarantee),
        "warnings": warnings,
    }


def _print(facts: dict[str, Any], as_json: bool) -> None:
    from coordinator.client.private import guarantees

    if as_json:
        print(json.dumps(facts), flush=True)
        return
    is_made = facts["rows"] is not None
    cost = "cost" if is_made else "would cost"
    rows = f", and there are about {facts['rows']:,}" if is_made else ""
    lines = [
        f"A share of {facts['share']:g} {cost} each record an epsilon of {facts['epsilon']:g}.",
        f"Each count has noise of {facts['noise']:.3g}. "
        f"It takes about {facts['rows_needed']:,} rows in all to be useful{rows}.",
        *guarantees(facts["privacy"]),
    ]
    print("\n".join(map(printable, lines)), flush=True)
