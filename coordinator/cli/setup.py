"""`coordinator init`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from coordinator.cli.flags import Names, NewHubs, NewSites
from fedknn.cli import example, flags, group, note
from fedknn.errors import InputError

app = group("")


@app.command(
    epilog=example("""
    coordinator init trial --schema schema.toml --site north=127.0.0.1:7001 --site south=127.0.0.1:7002
    coordinator init trial --like sample.csv --label outcome --exclude discharge,days
    coordinator init trial --like sample.csv --time days --event died
    coordinator init trial --schema schema.toml --site north --site south --hub main=127.0.0.1:7100 --analyst ana
    coordinator init trial --schema schema.toml --site a=127.0.0.1:7001 --site b=127.0.0.1:7002 --private 1
    coordinator init trial --schema schema.toml --site a --site b --site c --hub main=127.0.0.1:7100 --totals
    """)
)
@flags.reading
def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write. Nothing is overwritten.")] = Path(),
    schema: Annotated[Path | None, typer.Option(help="The agreed schema.")] = None,
    like: Annotated[Path | None, typer.Option(help="Draft the schema from this table instead.")] = None,
    label: Annotated[str | None, typer.Option(metavar="COLUMN", help="With --like: the column to predict.")] = None,
    time: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="With --like and --event: the length of follow-up.")
    ] = None,
    event: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="With --time: whether it ended in the event. The default label."),
    ] = None,
    features: Annotated[
        list[str] | None, typer.Option(metavar="A,B,...", help="With --like: these columns and no others.")
    ] = None,
    exclude: Annotated[
        list[str] | None, typer.Option(metavar="A,B,...", help="With --like: columns to leave out.")
    ] = None,
    site: NewSites = None,
    hub: NewHubs = None,
    analyst: Names = None,
    private: Annotated[
        float | None,
        typer.Option(metavar="EPSILON", help="Sites give only synopses and private votes, under this budget."),
    ] = None,
    shared_noise: Annotated[
        bool, typer.Option("--shared-noise", help="With --private: each site adds a share, and trusts all the others.")
    ] = False,
    totals: Annotated[bool, typer.Option("--totals", help="Sites give only totals. It takes three or more.")] = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Set up a trial federation with a private CA. With --like and no site, only draft the schema."""
    from coordinator.setup import trial
    from fedknn import files, limits, text
    from fedknn.addresses import named_addresses
    from fedknn.schema import Schema

    sites = named_addresses(site or [], "--site", optional=True)
    hubs = named_addresses(hub or [], "--hub")
    if (features or exclude) and like is None:
        raise InputError("--features and --exclude choose among the columns of --like TABLE.")
    survival = [name for name in (time, event) if name is not None]
    if len(survival) == 1 or (survival and like is None):
        raise InputError("--time and --event go together, and name columns of --like TABLE.")
    label = event if label is None else label
    if shared_noise and private is None:
        raise InputError("--shared-noise is for private votes. Add --private EPSILON.")
    privacy = None if private is None else trial.Private(private, shared_noise)
    if schema is not None and like is None and label is None:
        Schema.load(schema)
        content = text.read_bytes(schema, limits.MAX_CONFIG_BYTES)
    elif schema is None and like is not None and label is not None:
        from coordinator.setup.draft import draft_schema
        from fedknn.tables.opening import open_table
        from fedknn.tables.options import TableOptions

        source = open_table(like, TableOptions(**reading))
        draft, notices = draft_schema(
            source, label, features or [], exclude or [], listed=bool(privacy or totals), survival=survival
        )
        for notice in notices:
            note(notice)
        content = draft.encode()
        if not (sites or hubs or analyst or privacy or totals):
            files.create(folder / "schema.toml", content)
            note(f"Drafted {folder / 'schema.toml'}. Review it, then run init with --schema and each --site.")
            return
    else:
        raise InputError("Give either --schema FILE, or --like TABLE with --label COLUMN.")
    trial.create(folder, content, sites, hubs, analyst or [], privacy, totals=totals)
    _say_next_steps(folder, list(sites), list(hubs), analyst or [])
    if totals:
        note("These sites give totals, for a k that is a multiple of 10.")
    if privacy and totals:
        note("They need the extra `private`, and give a `synopsis` too.")
    elif privacy:
        note("These sites need the extra `private`. Ask them for a `synopsis`, or for a few votes with --private.")


def _say_next_steps(folder: Path, sites: list[str], hubs: list[str], analysts: list[str]) -> None:
    note(f"Wrote a trial federation to {'this folder' if folder == Path() else folder}.")
    note("Each member has its own schema.toml, so copy any change to all. Start each in a terminal of its own:")
    for name in sites:
        note(f"  site-agent serve --config {folder / 'sites' / name / 'site.toml'} --data TABLE")
    for name in hubs:
        note(f"  coordinator serve --config {folder / 'hubs' / name / 'federation.toml'}")
    asker = folder / "analysts" / analysts[0] if analysts else folder
    note(f"Then: coordinator status --config {asker / 'federation.toml'}")
    note("Every private key was made here. For real patients, follow docs/deploy.md, where none travels.")
