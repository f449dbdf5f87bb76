"""The steward's commands: `policy`, `privacy`, `set-privacy` and `lookup`."""

import json
from dataclasses import asdict
from typing import Annotated

import typer

from fedknn.cli import example, flags, group, joining, note, warn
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
    print(json.dumps(asdict(facts)) if as_json else statement.text(facts))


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
    from fedknn.schema.patient_ids import patient_key

    wanted = row_id.strip().lower()
    if len(wanted) != 32 or wanted.strip("0123456789abcdef"):
        raise InputError("An ID is 32 hex digits, as `coordinator query` prints it.")
    log = AuditLog(open_state(config), moved or ())
    matches = [
        {"patient": won["patient"], "row": won["row"], **{key: entry.get(key) for key in ("time", "client", "analyst")}}
        for entry in log.entries(wanted)
        for won in disclosed(entry, "winners")
        if won["id"] == wanted
    ]
    warn_of_absent(log)
    if not matches:
        raise InputError("No winner at this site had that ID. Check which site the result names.")
    if as_json:
        print("\n".join(map(json.dumps, matches)))
    else:
        rows = [["-" if cell is None else cell for cell in match.values()] for match in matches]
        print(columns([list(matches[0]), *rows]))
    if len({patient_key(match["patient"]) for match in matches}) > 1:
        warn("the table changed between these queries, and the ID went to another patient. Go by the time.")
    elif matches[0]["patient"] is None:
        note("There is no `id` for this row, so go by its number in the table as it was at that time.")


@app.command()
def privacy(as_json: flags.Json = False, config: Config = DEFAULT) -> None:
    """Show the differential-privacy guarantee, the records that have used up their votes, and late replies."""
    from site_agent.private import restoring, stating, turnover

    settings = read_settings(config)
    if settings.privacy is None:
        raise InputError(f"{config} has no [privacy] table, so this site serves no private votes.")
    facts = stating.describe(settings.privacy, open_state(config))
    shown = {name: f"{value:.6g}" if isinstance(value, float) else value for name, value in facts.items()}
    print(json.dumps(facts) if as_json else columns([[name.replace("_", " "), cell] for name, cell in shown.items()]))
    if facts["epsilon"] > settings.privacy.epsilon:
        note(
            "Epsilon is above the one in site.toml, because votes were given under a larger budget, or were lost, "
            "or because patients have had more than one id."
        )
    if doubt := turnover.open_doubt(open_state(config)):
        note(f"Private answers are on hold: {doubt}. See `confirm-ids`.")
    if time := restoring.held_since(open_state(config)):
        note(f"Private votes are off, since this site was restored from a backup of {time}. See `resume-votes`.")
    if trusted := [name for name, client in settings.clients.items() if client.access != "private"]:
        note(f"The guarantee does not cover what these clients see: {', '.join(trusted)}.")


@app.command(
    epilog=example("""
    site-agent set-privacy --epsilon 1
    site-agent set-privacy --share-with south=f6c7... --share-with west=cd5b...
    site-agent set-privacy --share-with south=f6c7... --share-with west=cd5b... --honest 2
    """)
)
def set_privacy(
    epsilon: Annotated[float | None, typer.Option(help="Each record's budget, for life.")] = None,
    delta: Annotated[float | None, typer.Option(help="At first 1e-6.")] = None,
    votes_per_record: Annotated[int | None, typer.Option(help="At first 10.")] = None,
    max_radius: Annotated[float | None, typer.Option(help="The widest shell for private votes.")] = None,
    share_with: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=FINGERPRINT", help="Put this site on the roster. Give it for each other site."),
    ] = None,
    honest: Annotated[int | None, typer.Option(help="How many of them, this one included, you trust.")] = None,
    own_noise: Annotated[bool, typer.Option("--own-noise", help="Remove the roster.")] = False,
    dry_run: joining.DryRun = False,
    config: Config = DEFAULT,
) -> None:
    """Turn on differential privacy, or set the roster for totals and shared noise. `admit` says who may use them."""
    from fedknn.access.editing import Edit
    from fedknn.pki import certificates
    from site_agent.cli import statement
    from site_agent.config import SiteConfig

    site = read_settings(config)
    edit = Edit(config, SiteConfig)
    has_budget = site.privacy is not None or epsilon is not None
    flagged = {"epsilon": epsilon, "delta": delta, "votes_per_record": votes_per_record, "max_radius": max_radius}
    settings = {name: value for name, value in flagged.items() if value is not None}
    if not has_budget and (settings or not (share_with or (own_noise and site.roster))):
        raise InputError("Give --epsilon, such as 1. For totals alone, give only --share-with.")
    starts_to_share = share_with or (site.roster and site.privacy is None and not own_noise)
    if has_budget and starts_to_share and honest is None:
        raise InputError("Give --honest: how many of these sites, this one included, you trust to add their share.")
    if has_budget:
        defaults = {} if site.privacy else {"delta": 1e-6, "votes_per_record": 10}
        edit.set(["privacy"], defaults | settings)
    if share_with:
        sites = {site.name: certificates.key_fingerprint(certificates.read_key(site.tls.key).public_key())}
        for pair in share_with:
            name, _, fingerprint = pair.partition("=")
            sites[name] = fingerprint
        edit.set(["privacy", "shared"], {"sites": sites})
    if honest is not None:
        edit.set(["privacy", "shared"], {"honest": honest})
    if own_noise:
        edit.set(["privacy"], {"shared": None})
    if own_noise and not has_budget:
        edit.set([], {"privacy": None})
    print(statement.text(statement.facts(edit.check(), open_state(config))))
    if not dry_run:
        edit.save()
    note("Nothing was written." if dry_run else f"Wrote {config}. {joining.RELOAD}")
