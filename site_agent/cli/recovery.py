"""Coming back after a crash or a loss: `unit`, `backup`, `restore`, `resume-votes` and `confirm-ids`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fedknn.cli import backup, example, group, note
from fedknn.cli.unit import User, print_unit
from fedknn.errors import InputError
from site_agent.cli.folder import DEFAULT, Config, open_state, read_settings, verify_ledger
from site_agent.cli.serving import Data, TableName

if TYPE_CHECKING:
    from fedknn.access.backup import Kind
    from site_agent.config import Privacy


def _kind() -> "Kind":
    from fedknn.access.backup import Kind
    from site_agent.config import SiteConfig

    return Kind("site-agent", DEFAULT.name, SiteConfig, (), "site.secret", verify_ledger)


def _privacy_of(config: Path) -> "Privacy":
    privacy = read_settings(config).privacy
    if privacy is None:
        raise InputError(f"{config} has no [privacy] table, so this site serves no private votes.")
    return privacy


app = group("")
_AFTER_RESTORE = "Any private votes stay off until `site-agent resume-votes`."
app.add_typer(backup.commands("site-agent", DEFAULT, _kind, _AFTER_RESTORE))


@app.command(epilog=example("site-agent resume-votes --some-lost"))
def resume_votes(
    lost: Annotated[
        bool | None,
        typer.Option("--some-lost/--none-lost", help="Whether private votes may have been given after the backup."),
    ] = None,
    config: Config = DEFAULT,
) -> None:
    """After a restore, turn private votes on again. The decision is logged."""
    from site_agent.private import restoring, stating

    privacy = _privacy_of(config)
    state = open_state(config)
    if lost is None and (time := restoring.held_since(state)):
        raise InputError(
            f"The ledger knows of no private vote after {time}. If you are sure that none was given, add --none-lost. "
            "If not, add --some-lost: a record may then spend a second budget, and the stated epsilon grows to match. "
            f"First put back into {config} any larger budget or shared noise that was in force meanwhile."
        )
    restoring.resume(state, privacy, votes_lost=bool(lost))
    print(f"Private votes are on, with a guarantee of epsilon {stating.guarantee(privacy, state).epsilon:g}.")
    note("Take a new backup now: the old one does not hold this decision.")


@app.command(epilog=example("site-agent confirm-ids --other-patients"))
def confirm_ids(
    same_patients: Annotated[
        bool | None,
        typer.Option("--same-patients/--other-patients", help="Whether any new id may be an earlier patient's."),
    ] = None,
    config: Config = DEFAULT,
) -> None:
    """After many ids have changed, turn private answers on again. The decision is logged."""
    from site_agent.private import stating, turnover

    privacy = _privacy_of(config)
    state = open_state(config)
    if same_patients is None and (doubt := turnover.open_doubt(state)):
        raise InputError(
            f"Private answers are on hold: {doubt}. If the export spells the ids in a new way, correct it and reload, "
            "which costs nothing. If the new ids all belong to other people, add --other-patients. If not, or if you "
            "cannot tell, add --same-patients: they may then spend a second budget, and the stated epsilon grows."
        )
    turnover.decide(state, privacy, same_patients=bool(same_patients))
    print(f"The ids are confirmed, with a guarantee of epsilon {stating.guarantee(privacy, state).epsilon:g}.")


@app.command(epilog=example("site-agent unit --data patients.parquet > /etc/systemd/system/fedknn-site.service"))
def unit(data: Data = None, table: TableName = None, user: User = "fedknn", config: Config = DEFAULT) -> None:
    """Print a hardened systemd unit that serves this folder."""
    from site_agent.config import configure

    if data is not None and "://" in data:
        raise InputError(f"Every user can read a unit. Put a database's address in {config}, as `path` under [data].")
    settings = configure(config, {"path": data})
    flags = (["--data", str(Path(data).absolute())] if data else []) + (["--table", table] if table else [])
    print_unit("site", settings.name, user, config, settings.state, [settings.listen, settings.metrics], flags)
