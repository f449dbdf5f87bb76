"""The administrator's commands: `serve`, `check`, `init` and `health`."""

import atexit
import importlib.util
import logging
import os
from typing import Annotated, Any

import typer

from fedknn.cli import example, flags, group, joining, note, warn
from fedknn.errors import InputError
from site_agent.cli.folder import DEFAULT, Config, open_state, read_settings

app = group("")

Data = Annotated[
    str | None, typer.Option(metavar="TABLE", envvar="FEDKNN_DATA", help="A file, a Parquet folder or postgresql://...")
]
TableName = Annotated[str | None, typer.Option("--table", envvar="FEDKNN_TABLE", help="The PostgreSQL table or view.")]


@app.command(
    epilog=example("""
    site-agent serve --data patients.parquet
    site-agent serve --data export.csv --header age,sex,outcome
    site-agent serve --data postgresql://reader@db/clinic --table patients
    """)
)
@flags.reading
def serve(
    data: Data = None,
    config: Config = DEFAULT,
    listen: flags.Listen = None,
    metrics: flags.Metrics = None,
    ray: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS", envvar="FEDKNN_RAY", help="Spread a Parquet folder over Ray; `local` starts it."
        ),
    ] = None,
    table: TableName = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Answer queries. SIGHUP reloads data and policy; SIGTERM finishes open queries and stops."""
    joining.require_server(config, "site-agent")
    import asyncio

    from fedknn.rpc.server import log_as_json
    from site_agent.server.agent import Agent

    log_as_json()
    if advice := _compiler_advice():
        logging.getLogger("fedknn").warning(advice)
    agent = Agent(config, {"path": data, "table": table, "ray": ray, **reading}, listen, metrics)
    asyncio.run(agent.run())
    if agent.loads.running:
        # Python's own exit would wait for that thread's helpers, or abort as it tears down a library that is in use.
        atexit._run_exitfuncs()
        os._exit(0)


@app.command(epilog=example("site-agent check --data patients.parquet"))
@flags.reading
def check(data: Data = None, config: Config = DEFAULT, table: TableName = None, *, reading: dict[str, Any]) -> None:
    """Show here what would be served, and what looks wrong. Nothing is sent."""
    from fedknn.tables.errors import CellError
    from site_agent.config import configure
    from site_agent.data import check, reordering
    from site_agent.data.loading import load_dataset
    from site_agent.private import votes

    settings = configure(config, {"path": data, "table": table, **reading})
    try:
        dataset, origin = load_dataset(settings)
        order_fault = reordering.fault(settings, dataset)
    except CellError as error:
        raise InputError(error.in_full()) from None
    print(check.report(dataset, origin, [order_fault] if order_fault else []))
    warn(reordering.not_tried(settings), _compiler_advice())
    if settings.privacy:
        votes.ledger_keys(dataset)
        if order_fault:
            raise InputError("The private guarantee does not hold while the query depends on the order of its input.")


def _compiler_advice() -> str | None:
    """pip leaves Numba out where it has no wheel, so that askers can install."""
    if importlib.util.find_spec("numba"):
        return None
    return (
        "Numba is not installed, so a large table gets the same answers more slowly. For the compiled search, run "
        "`pip install numba`. An Intel Mac has no wheel of it: run the site on Linux."
    )


@app.command(
    epilog=example("site-agent init north --listen 0.0.0.0:7001\nsite-agent init north --hub main=hub.example.org:7100")
)
def init(
    name: Annotated[str, typer.Argument(help="The site's name in the federation.")],
    listen: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Where to listen.")] = None,
    hub: Annotated[list[str] | None, typer.Option(metavar="NAME=HOST:PORT", help="A hub to dial out to.")] = None,
    config: Config = DEFAULT,
) -> None:
    """Start a new site in this folder: a site.toml that admits nobody, a secret and an empty audit log."""
    from fedknn import files, templates
    from fedknn.access.state import State
    from fedknn.access.storage import network_warning
    from fedknn.addresses import named_addresses, split_address
    from fedknn.names import check_names

    if not config.exists():
        hubs = named_addresses(hub or [], "--hub")
        check_names([name])
        if listen:
            split_address(listen)
        elif not hubs:
            raise InputError("Give --listen HOST:PORT, or --hub NAME=HOST:PORT for a site that opens no port.")
        files.create(config, templates.site(name, listen, hubs))
    settings = read_settings(config)
    State.create(settings.state, settings.secret)
    warn(network_warning(settings.state))
    folder = config.absolute().parent
    note(f"Ready in {folder}. Next: put the agreed schema.toml there, and run `site-agent cert request`.")


@app.command(epilog=example("site-agent confirm-rows 4120"))
def confirm_rows(
    rows: Annotated[int, typer.Argument(min=0, help="How many the new table has, as the agent's log says.")],
    config: Config = DEFAULT,
) -> None:
    """Let the next reload take a table that has lost over a fifth of its rows. This is logged."""
    from site_agent.server import reloading

    reloading.confirm(rows, open_state(config))
    note(f"The next reload may serve {rows:,} rows. Reload the agent now.")


@app.command()
def health(listen: flags.Listen = None, config: Config = DEFAULT) -> None:
    """Exit with 0 if this site's agent is serving, and warn if its rules or its table are out of date."""
    from site_agent.server import standing
    from site_agent.server.health import check_serving

    settings = read_settings(config)
    check_serving(settings, listen)
    print("serving")
    warn(*standing.warnings(settings))
