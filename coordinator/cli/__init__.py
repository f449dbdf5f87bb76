"""The `coordinator` command."""

from coordinator.cli import (
    authority,
    demo,
    evaluate,
    fit,
    hub,
    inviting,
    joining,
    policy,
    predict,
    query,
    setup,
    statistics,
    status,
    synopsis,
    web,
)
from coordinator.cli.flags import DEFAULT
from fedknn import cli
from fedknn.cli import audit, cert

app = cli.application(
    "Ask hospitals for a patient's nearest neighbours. `coordinator policy` says what leaves each of them.",
    """
    coordinator demo
    coordinator query --point q.json --k 10
    coordinator predict --points queries.csv --k 10 --out predictions.csv
    """,
)
for part in (query, predict, evaluate, fit, synopsis, statistics, web, demo, setup, joining, status, policy, hub):
    app.add_typer(part.app)
authority.app.add_typer(inviting.app)
app.add_typer(authority.app, name="ca")
app.add_typer(cert.commands("coordinator", DEFAULT, joining.tls_files), name="cert")
app.add_typer(
    audit.commands("coordinator", DEFAULT, hub.hub_state), name="audit", help="Read and check a hub's audit log."
)


def main() -> None:
    cli.run(app, "coordinator")
