"""A soak: queries while members are killed, frozen, cut off and reloaded at random: `python -m benchmarks.faults`.

Points are asked alone and in tables, in every way: directly and through a hub, as neighbours and as totals, plain and
adjusted. A table is long enough for several batches to be in flight, and one that fails goes on from its first
unanswered row. `benchmarks.pooled_answers` says what a right answer is. At the end, the queries that each site has
charged are compared with the answers that it took part in.
"""

import argparse
import functools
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

from benchmarks.pooled_answers import SITES, VERSIONS, Asked, Row, is_right
from benchmarks.timing import markdown_table
from coordinator import Federation, FittedModel, UnavailableError
from coordinator.asker import engine_of
from coordinator.batches import Batch, Joined
from coordinator.setup import trial as setup
from tests.support import clinic
from tests.support.harness import Member, Trial, edit_toml
from tests.support.proxies import Proxy

SHORT_TIMEOUT = 3.0
LONG_TIMEOUT = 40.0
DELAY = 0.04
"""Each link's seconds one way. Flights grow to several batches over slow links, if the timeout is long."""
GRACE = 3
"""A flight has hung if it takes this many seconds more than its timeouts allow."""
THREADS = 4
WAYS = list(itertools.product([False, True], repeat=3))
"""Whether through the hub, whether as totals, and whether adjusted."""
MUST_NOT_HAPPEN = ("wrong", "hung", "failures that name nobody", "answered but not charged")


def batch_sizes(answers: Batch) -> list[int]:
    if isinstance(answers, Joined):
        return [size for part in answers.parts for size in batch_sizes(part)]
    return [len(answers)]


def judge(flight: Joined, points: Sequence[Row], asked: Asked) -> Counter[str]:
    """How a flight's answers count. A site may reload between two batches, so each is judged alone."""
    counts = Counter({"flights of several batches": int(len(flight.parts) > 1)})
    results = list(flight)
    start = 0
    for size in batch_sizes(flight):
        batch = slice(start, start + size)
        start += size
        if not is_right(results[batch], points[batch], asked):
            counts["wrong"] += size
            continue
        first = results[batch][0]
        kinds = {
            "answers": True,
            "through the hub": asked.hub,
            "totals": asked.totals,
            "adjusted": asked.adjuster is not None,
            "marked incomplete": not first.complete,
        }
        kinds |= {f"with {site}": asked.hub or first.sites[site] == "ok" for site in SITES}
        counts.update({kind: size for kind, applies in kinds.items() if applies})
    return counts


def ask(
    federation: Federation, points: Sequence[Row], rng: random.Random, totals: bool, model: FittedModel | None
) -> Counter[str]:
    """How these points ended, up to the first flight that failed."""
    engine = engine_of(federation)
    hub = engine.role == "analyst"
    keywords: dict[str, Any] = {"totals": totals, "adjust": model or False}
    keywords["timeout"] = rng.choice([SHORT_TIMEOUT, LONG_TIMEOUT, LONG_TIMEOUT])
    ks = [10, 40]
    if not hub and not totals:
        ks.append(1)
        keywords["min_sites"] = rng.choice([2, len(SITES)])
        keywords["strategy"] = rng.choice(["ranks", "ranks", "gather"] + ["paper"] * (len(points) == 1))  # it is slow
    options = engine.options(rng.choice(ks), keywords)
    asked = Asked(options.k, options.min_sites or len(SITES), hub, totals, options.adjust)
    # A flight may begin with a status call, and may ask about a batch again to fill a gap.
    allowed_seconds = options.timeout * (1 if len(points) == 1 else 2.2) + GRACE

    counts = Counter[str]()
    flights = engine.batches(engine.points(points, options), options, whole=True)
    while (done := counts["answers"] + counts["wrong"]) < len(points):
        started = time.monotonic()
        try:
            flight = next(flights)
        except UnavailableError as error:
            is_named = re.search("(?i)hub" if hub else f"Site ({'|'.join(SITES)}) ", str(error))
            counts["failures that name the member" if is_named else "failures that name nobody"] += 1
            break
        finally:
            counts["hung"] += time.monotonic() - started > allowed_seconds
        counts += judge(flight, points[done : done + len(flight)], asked)
    return counts


def harm(
    name: str, member: Member, link: Proxy, rng: random.Random, stop: threading.Event, pace: float
) -> Counter[str]:
    """One member's faults, which overlap those of the others."""
    done: Counter[str] = Counter()
    while not stop.wait(rng.expovariate(1 / pace)):
        fault, seconds = rng.choice(["kills", "freezes", "cuts", "reloads"]), rng.uniform(0.05, 1.5 * SHORT_TIMEOUT)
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


def charged(site: Member) -> int:
    return sum(site.usage(client).get("queries", 0) for client in ("coordinator", "hub"))


def run(
    folder: Path, table_count: int, table_rows: int, seed: int, pace: float, seconds: float
) -> tuple[Counter[str], Counter[str]]:
    """How the points ended, and the faults dealt. `pace` is the mean seconds between one member's faults.

    Of each table, one row is asked alone. It stops after `seconds`, even if answers are still due.
    """
    tables = {site: VERSIONS[site][0] for site in SITES}
    create = functools.partial(setup.create, roster=True)
    with ExitStack() as stack:
        trial = stack.enter_context(Trial(folder, clinic.SCHEMA, tables, hubs=["hub"], analysts=["ana"], create=create))
        trial.allow(queries_per_day=10**9)
        trial["hub"].edit(lambda hub: hub["analysts"]["ana"].update(queries_per_day=10**9))
        links = {name: stack.enter_context(Proxy(member.address, DELAY)) for name, member in trial.members.items()}
        route(trial.config, "sites", links)
        route(trial["hub"].config, "sites", links)
        route(trial.home("ana") / "federation.toml", "hubs", links)
        trial.start()
        direct, analyst = stack.enter_context(trial.open()), stack.enter_context(trial.open("ana"))
        model = direct.fit()
        charged_before = {site: charged(trial[site]) for site in SITES}
        pool, stop = stack.enter_context(ThreadPoolExecutor(len(links) + THREADS)), threading.Event()
        stack.callback(stop.set)
        harms = [pool.submit(harm, n, trial[n], links[n], random.Random(f"{seed} {n}"), stop, pace) for n in links]
        end = time.monotonic() + seconds

        def ask_table(number: int) -> Counter[str]:
            rng = random.Random(f"{seed} {number}")
            hub, totals, adjusted = WAYS[number % len(WAYS)]
            points = [clinic.point(rng) for _ in range(table_rows)] if time.monotonic() < end else []
            counts = Counter[str]()
            while (done := counts["answers"] + counts["wrong"]) < len(points):
                if time.monotonic() > end or stop.wait(0.1 if done else 0.02):
                    break
                due = points[done:] if done else points[:1]
                counts += ask(analyst if hub else direct, due, rng, totals, model if adjusted else None)
            return counts

        outcomes = sum(pool.map(ask_table, range(table_count)), Counter[str]())
        stop.set()
        dealt = sum((harmed.result() for harmed in harms), Counter[str]())
        unanswered = [charged(trial[site]) - charged_before[site] - outcomes.pop(f"with {site}", 0) for site in SITES]
        outcomes["answered but not charged"] = max(-min(unanswered), 0)
        outcomes["charged but not answered, at the worst site"] = max(unanswered)
        return outcomes, dealt


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=200)
    parser.add_argument("--rows", type=int, default=5000, help="in each table")
    parser.add_argument("--minutes", type=float, default=45, help="stop then, even if answers are still due")
    parser.add_argument("--pace", type=float, default=20, help="mean seconds between one member's faults")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    started = time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        seconds = 60 * options.minutes
        outcomes, faults = run(Path(folder), options.tables, options.rows, options.seed, options.pace, seconds)
        logged = sum(file.stat().st_size for file in Path(folder).rglob("state.sqlite*"))
    counts = dict(outcomes.most_common()) | {kind: outcomes[kind] for kind in MUST_NOT_HAPPEN} | dict(faults)
    counts |= {"seconds": round(time.monotonic() - started), "MB of logs": logged // 10**6}
    print(markdown_table(["what", "count"], [[kind, f"{count:,}"] for kind, count in counts.items()]))
    if outcomes["answers"] + outcomes["wrong"] < options.tables * options.rows:
        sys.exit("The time ran out before every table was answered.")
    sys.exit(any(outcomes[kind] for kind in MUST_NOT_HAPPEN))


if __name__ == "__main__":
    main()
