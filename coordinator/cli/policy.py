"""`coordinator policy`."""

from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from coordinator.cli import flags
from fedknn import files
from fedknn.cli import example, group, note
from fedknn.errors import InputError

if TYPE_CHECKING:
    from coordinator.policy.document import Facts

app = group("")


@app.command(epilog=example("coordinator policy --report ethics.html"))
def policy(
    report: Annotated[Path | None, typer.Option(metavar="FILE", help="Write it as a page to print.")] = None,
    config: flags.Config = flags.DEFAULT,
) -> None:
    """Say what leaves each hospital and who gets it, from the rules that the hospitals state now."""
    from coordinator.policy import document, layout
    from coordinator.reports.html import check_path

    if report is not None:
        check_path(report)
    facts = _facts(config)
    title = document.title(facts)
    sections = document.sections(facts)
    if report is None:
        print(layout.text(title, sections))
    else:
        files.replace(report, layout.page(title, sections))
        note(f"Wrote {report}.")


def _facts(config: Path) -> "Facts":
    """Every site must state its rules, since a report that left one out would understate what leaves."""
    from coordinator.asker import engine_of
    from coordinator.client.faults import Fault, Faults
    from coordinator.federation import Federation
    from coordinator.policy.document import Facts
    from fedknn.names import name_in
    from fedknn.pki import certificates

    with Federation.open(config) as federation:
        engine = engine_of(federation)
        settings = engine.config
        if settings.hubs:
            raise InputError(
                "A hub does not tell its analysts what each hospital allows. Ask the hub's operator to run "
                "`coordinator policy` in the hub's folder."
            )
        sites = federation.status()
        certificate = engine.credentials.current()[0].chain[0]
        schema = federation.schema
    if silent := [site for site in sites if site.access is None]:
        raise Faults([Fault("site", site.name, site.state, site.detail) for site in silent]).error()
    return Facts(
        asker=settings.hub.name if settings.hub else name_in(min(certificates.dns_names(certificate))),
        analysts=settings.analysts if settings.hub else None,
        sites=sites,
        schema=schema,
        today=datetime.now(UTC).date(),
    )
