"""What a run of many queries can spend, said before it starts."""

import sys

import typer

from coordinator.asker import Asker
from coordinator.options import Options
from fedknn.cli import note
from fedknn.errors import InputError
from fedknn.text import counted


def agreed(asker: Asker, queries: int, options: Options, *, dry_run: bool, yes: bool) -> bool:
    """Whether to go ahead. A run that can use up private votes gets a warning, and at a terminal a question."""
    if asker._role == "synopsis":
        if dry_run:
            print("Answers from a synopsis spend nothing.")
        return not dry_run
    warning = _private_warning(asker, queries) if options.private and queries else None
    if dry_run:
        each = (
            "one vote, for life, from every record in its reach" if options.private else f"up to {options.k:,} outcomes"
        )
        print(f"This run would make {queries:,} queries. Each counts against today's allowance, and takes {each}.")
        print(warning or "", end="\n" * bool(warning))
        note("Nothing was asked.")
    elif warning:
        note(f"Warning: {warning}")
        if not yes and sys.stdin.isatty() and sys.stderr.isatty() and not typer.confirm("Go on?", err=True):
            raise InputError("Nothing was asked.")
    return not dry_run


def _private_warning(asker: Asker, queries: int) -> str | None:
    """It follows from past requests alone. How many records would in fact retire is the sites' secret."""
    up = [each for each in asker.status() if each.state in ("ok", "failing")]
    uses = [each.private for each in up if each.private]
    left = min((use.left for use in uses), default=0)
    if not up or (len(uses) == len(up) and queries <= left):
        return None
    warning = f"{counted(queries, 'private question')} can retire most of the sites' records for good. "
    if uses:
        warning += (
            f"A record has at most {min(use.share for use in uses):,} votes for you, and may have {left:,} left. "
        )
    return warning + "Later answers, yours and others', then come from farther records."
