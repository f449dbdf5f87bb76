"""A soak: queries while members are killed, frozen, cut off and reloaded at random: `python -m benchmarks.faults`.

Points are asked alone and in batches, a tenth of them through a hub. A batch that fails is asked again. Each site swaps
between two tables on reload. A batch is right if all its answers are those of pooled search over one table of each site
that it names as ok: every neighbour's distance, label and site or, from the hub, the votes.
"""

import argparse
import itertools
import random
import re
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import markdown_table
from coordinator import Federation, Result, UnavailableError
from tests.support import clinic
from tests.support.harness import Member, Trial, edit_toml
from tests.support.proxies import Proxy

SITES = ("north", "south", "east", "west")
VERSIONS = {site: [clinic.rows(site, seed=seed) for seed in (0, 1)] for site in SITES}
TIMEOUT = 2.0
HANG = TIMEOUT + 3
"""A query that takes longer than this counts as hung."""
THREADS = 4
GROUP = 250
"""Points: one is asked alone, and the others as one batch."""
ANSWERS = ("exact and complete", "exact and marked incomplete", "exact through the hub")

Row = dict[str, Any]


def pooled(rows: Sequence[Row], points: Sequence[Row], k: int) -> tuple[np.ndarray, np.ndarray]:
    """The distances and the positions of each point's k nearest rows. Random numbers leave no ties."""
    x, y, ward = ((np.array([[p[name]] for p in points]), np.array([r[name] for r in rows])) for name in clinic.POINT)
    distances = np.sqrt((x[0] - x[1]) ** 2 + (y[0] - y[1]) ** 2 + (ward[0] != ward[1]))
    nearest = distances.argsort(axis=1)[:, :k]
    return np.take_along_axis(distances, nearest, axis=1), nearest


def agrees(results: Sequence[Result], rows: Sequence[Row], points: Sequence[Row], k: int, *, hub: bool) -> bool:
    for result, distances, nearest in zip(results, *(each.tolist() for each in pooled(rows, points, k)), strict=True):
        due = [(rows[at]["outcome"], rows[at]["site"]) for at in nearest]
        if Counter(result.votes) != Counter(label for label, _ in due):
            return False
        if not hub and (
            [(each.label, each.site) for each in result.neighbors] != due
            or any(abs(each.distance - d) > 1e-12 for each, d in zip(result.neighbors, distances, strict=True))
        ):
            return False
    return True


def is_right(results: Sequence[Result], points: Sequence[Row], k: int, least: int, *, hub: bool) -> bool:
    present = SITES if hub else [site for site, state in (results[0].sites or {}).items() if state == "ok"]
    whole = len(present) == len(SITES)
    marked = all(r.complete == whole and r.sites == results[0].sites and (whole or r.warnings) for r in results)
    if len(results) != len(points) or len(present) < least or not marked:
        return False
    choices = ([*itertools.chain(*tables)] for tables in itertools.product(*(VERSIONS[site] for site in present)))
    return any(  # a few points rule out most choices quickly
        agrees(results[:3], rows, points[:3], k, hub=hub) and agrees(results, rows, points, k, hub=hub)
        for rows in choices
    )


def ask(federation: Federation, rng: random.Random, count: int, *, hub: bool) -> Counter[str]:
    """How so many points ended. A failure counts once."""
    points, k = [clinic.point(rng) for _ in range(count)], rng.choice([10, 40] if hub else [1, 10, 40])
    least = rng.choice([2, len(SITES)])
    strategy = rng.choice(["ranks", "ranks", "gather"] + ["paper"] * (count == 1))  # which is slow in a batch
    options: dict[str, Any] = {} if hub else {"min_sites": least, "strategy": strategy}
    results, named, started = None, False, time.monotonic()
    try:
        results = federation.query_many(points, k, timeout=TIMEOUT, **options)
    except UnavailableError as error:
        named = bool(re.search("(?i)hub" if hub else f"Site ({'|'.join(SITES)}) ", str(error)))
    ended = Counter(hung=int(time.monotonic() - started > HANG))
    if results is None:
        ended["batches failed, naming the member" if named else "wrong"] += 1
    elif is_right(results, points, k, least, hub=hub):
        ended[ANSWERS[2 if hub else not results[0].complete]] += count
    else:
        ended["wrong"] += count
    return ended


def harm(
    name: str, member: Member, link: Proxy, rng: random.Random, stop: threading.Event, pace: float
) -> Counter[str]:
    """One member's faults, which overlap those of the others."""
    done: Counter[str] = Counter()
    while not stop.wait(rng.expovariate(1 / pace)):
        fault, seconds = rng.choice(["kills", "freezes", "cuts", "reloads"]), rng.uniform(0.05, 1.5 * TIMEOUT)
        done[fault] += 1
        if fault == "kills":
            member.restart()
        elif fault == "freezes":
            member.signal(signal.SIGSTOP)
            stop.wait(seconds)
            member.signal(signal.SIGCONT)
        elif fault == "cuts":
            link.cut = True
            stop.wait(seconds)
            link.cut = False
        else:
            if member.is_site:
                member.hold(VERSIONS[name][done[fault] % 2])
            assert member.reload()
    return done


def route(config: Path, table: str, links: dict[str, Proxy]) -> None:
    edit_toml(config, lambda c: [entry.update(address=links[name].address) for name, entry in c[table].items()])


def run(folder: Path, answers: int, seed: int, pace: float, seconds: float) -> tuple[Counter[str], Counter[str]]:
    """How the points ended, and the faults dealt. `pace` is the mean seconds between one member's faults.

    It stops after `seconds`, even if answers are still due.
    """
    tables = {site: VERSIONS[site][0] for site in SITES}
    with ExitStack() as stack:
        trial = stack.enter_context(Trial(folder, clinic.SCHEMA, tables, hubs=["hub"], analysts=["ana"]))
        trial.allow(queries_per_day=10**9)
        trial["hub"].edit(lambda hub: hub["analysts"]["ana"].update(queries_per_day=10**9))
        links = {name: stack.enter_context(Proxy(member.address)) for name, member in trial.members.items()}
        route(trial.config, "sites", links)
        route(trial["hub"].config, "sites", links)
        route(trial.home("ana") / "federation.toml", "hubs", links)
        trial.start()
        direct, analyst = stack.enter_context(trial.open()), stack.enter_context(trial.open("ana"))
        pool, stop = stack.enter_context(ThreadPoolExecutor(len(links) + THREADS)), threading.Event()
        stack.callback(stop.set)
        harms = [pool.submit(harm, n, trial[n], links[n], random.Random(f"{seed} {n}"), stop, pace) for n in links]
        end = time.monotonic() + seconds

        def group(number: int) -> Counter[str]:
            rng, hub, ended = random.Random(f"{seed} {number}"), number % 10 == 9, Counter[str]()
            due = [GROUP - 1, 1]
            while due and time.monotonic() < end and not stop.is_set():
                ended += (last := ask(analyst if hub else direct, rng, due[-1], hub=hub))
                if last["wrong"] or last.keys() & ANSWERS:
                    due.pop()
                else:
                    stop.wait(0.1)
            return ended

        outcomes = sum(pool.map(group, range(-(-answers // GROUP))), Counter[str]())
        stop.set()
        return outcomes, sum((each.result() for each in harms), Counter())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--answers", type=int, default=1_000_000)
    parser.add_argument("--minutes", type=float, default=45, help="stop then, even if answers are still due")
    parser.add_argument("--pace", type=float, default=20, help="mean seconds between one member's faults")
    parser.add_argument("--seed", type=int, default=0)
    options, started = parser.parse_args(), time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        outcomes, faults = run(Path(folder), options.answers, options.seed, options.pace, 60 * options.minutes)
        logged = sum(file.stat().st_size for file in Path(folder).rglob("state.sqlite*"))
    counts = {"answers": sum(map(outcomes.__getitem__, ANSWERS)), "wrong": 0, "hung": 0}
    counts |= dict(outcomes.most_common()) | dict(faults.most_common())
    counts |= {"seconds": round(time.monotonic() - started), "MB of logs": logged // 10**6}
    print(markdown_table(list(counts), [[f"{count:,}" for count in counts.values()]]))
    sys.exit(bool(outcomes["wrong"] or outcomes["hung"] or counts["answers"] < options.answers))


if __name__ == "__main__":
    main()
