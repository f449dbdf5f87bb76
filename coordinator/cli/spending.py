"""What a run of many queries can spend, said before it starts."""

import sys
from dataclasses import replace

import typer

from coordinator.asker import Asker, engine_of
from coordinator.client import pacing, private
from coordinator.options import Options
from fedknn.cli import note, warn
from fedknn.errors import InputError


def agreed(asker: Asker, queries: int, options: Options, mean_k: int = 0, *, dry_run: bool, yes: bool) -> bool:
    """Whether to go ahead. A run that will not fit, or can use up private votes, gets a question at a terminal."""
    if engine_of(asker).role == "synopsis":
        if dry_run:
            print("Answers from a synopsis spend nothing.")
        return not dry_run
    statuses = asker.status() if queries else []
    retiring = private.retirement_warning(statuses, queries) if options.private else None
    short = pacing.shortfall(statuses, queries, replace(options, k=mean_k or options.k))
    warnings = []
    if retiring:
        warnings.append(retiring)
    if short:
        warnings.append(f"{short} Otherwise the run stops there, and can go on after 00:00 UTC.")
    if dry_run:
        votes = "one vote, for life, from every record in its reach"
        cost = votes if options.private else f"up to {options.k:,} outcomes"
        print(f"This run would make {queries:,} queries. Each counts against today's allowance, and takes {cost}.")
        for warning in warnings:
            print(warning)
        note("Nothing was asked.")
        return False
    warn(*warnings)
    grave = retiring or (short and short.certain and short.most)
    must_ask = grave and not yes and sys.stdin.isatty() and sys.stderr.isatty()
    if must_ask and not typer.confirm("Go on?", err=True):
        raise InputError("Nothing was asked.")
    return True
