"""The `site-agent` command."""

from fedknn import cli
from fedknn.cli import audit, cert
from site_agent.cli import joining, recovery, serving, steward
from site_agent.cli.folder import DEFAULT, open_state, read_settings, verify_ledger

app = cli.application(
    "Serve one hospital's table to a fedknn federation. `site-agent policy` says what can leave about its patients.",
    """
    site-agent check --data patients.parquet
    site-agent serve --data patients.parquet
    site-agent audit show
    """,
)
for part in (serving, joining, steward, recovery):
    app.add_typer(part.app)
app.add_typer(audit.commands("site-agent", DEFAULT, open_state, verify_ledger), name="audit")
app.add_typer(cert.commands("site-agent", DEFAULT, lambda path: read_settings(path).tls), name="cert")


def main() -> None:
    cli.run(app, "site-agent")
