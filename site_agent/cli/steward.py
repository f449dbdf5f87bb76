"""The steward's commands: `policy`, `privacy` and `lookup`."""

import json
from typing import Annotated

import typer

from fedknn.cli import example, flags, group, note
from fedknn.cli.audit import Archives, warn_of_absent
from fedknn.errors import InputError
from fedknn.text import columns
from site_agent.cli.folder import DEFAULT, Config, open_state, read_settings

app = group("")


@app.command()
def policy(as_json: flags.Json = False, config: Config = DEFAULT) -> None:
    """Say in plain words what each client can learn at worst, how fast, until when, and what is left unset."""
    from site_agent.cli import statement

    facts = statement.facts(read_settings(config), open_state(config))
    print(json.dumps(facts) if as_json else statement.text(facts))


@app.command(epilog=example("site-agent lookup 9f3c0b6e1d2a4c5e8b7a6f5e4d3c2b1a"))
def lookup(
    row_id: Annotated[str, typer.Argument(metavar="ID", help="A neighbour's ID from a result.")],
    moved: Archives = None,
    as_json: flags.Json = False,
    config: Config = DEFAULT,
) -> None:
    """Say which patient a winning ID was, from the audit log."""
    from fedknn.access.audit import AuditLog
    from fedknn.access.reports import disclosed

    wanted = row_id.strip().lower()
    if len(wanted) != 32 or wanted.strip("0123456789abcdef"):
        raise InputError("An ID is 32 hex digits, as `coordinator query` prints it.")
    log = AuditLog(open_state(config), moved or ())
    found = [
        {
            "patient": won["patient"],
            "row": won["row"],
            **{key: entry.get(key) for key in ("time", "client", "analyst")},
        }
        for entry in log.entries(wanted)
        for won in disclosed(entry, "winners")
        if won["id"] == wanted
    ]
    warn_of_absent(log)
    if not found:
        raise InputError("No winner at this site had that ID. Check which site the result names.")
    rows = [["-" if cell is None else cell for cell in each.values()] for each in found]
    print("\n".join(map(json.dumps, found)) if as_json else columns([list(found[0]), *rows]))
    if len({each["patient"] for each in found}) > 1:
        note("Warning: the table changed between these queries, and the ID went to another patient. Go by the time.")
    elif found[0]["patient"] is None:
        note("There is no `id` for this row, so go by its number in the table as it was at that time.")


@app.command()
def privacy(as_json: flags.Json = False, config: Config = DEFAULT) -> None:
    """Show the differential-privacy guarantee, the records that have used up their votes, and late replies."""
    from site_agent.private import restoring, votes

    settings = read_settings(config)
    if settings.privacy is None:
        raise InputError(f"{config} has no [privacy] table, so this site serves no private votes.")
    facts = votes.describe(settings.privacy, open_state(config))
    shown = [
        [name.replace("_", " "), f"{value:.6g}" if isinstance(value, float) else value] for name, value in facts.items()
    ]
    print(json.dumps(facts) if as_json else columns(shown))
    if facts["epsilon"] > settings.privacy.epsilon:
        note("Epsilon is above the one in site.toml, because votes were given under a larger budget, or were lost.")
    if time := restoring.held_since(open_state(config)):
        note(f"Private votes are off, since this site was restored from a backup of {time}. See `resume-votes`.")
    if trusted := [name for name, client in settings.clients.items() if client.access == "neighbors"]:
        note(f"The guarantee does not cover what these clients see: {', '.join(trusted)}.")
