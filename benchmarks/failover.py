"""How long the loss of a hub or the return of a site takes to get over: `python -m benchmarks.failover`."""

import argparse
import csv
import functools
import json
import signal
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import markdown_table
from coordinator.client.pacing import USUAL_POINTS
from coordinator.setup import trial as setup
from tests.support import clinic, harness
from tests.support.harness import Trial, eventually

POINTS = 12_000
"""More than the first two flights can hold, so that some are left for the next hub."""
BLOWS = {"killed": signal.SIGKILL, "frozen": signal.SIGSTOP}


def next_answer(trial: Trial, blow: signal.Signals) -> float:
    """Seconds from the blow to the next hub's answer about one point, on a `Federation` left open."""
    with trial.open("ana") as federation:
        eventually(lambda: all(status.state == "ok" for status in federation.status()))
        before = federation.query(clinic.POINT)
        trial["alpha"].signal(blow)
        struck = time.perf_counter()
        after = federation.query(clinic.POINT)
        seconds = time.perf_counter() - struck
    assert (before.leader, after.leader, after.votes) == ("alpha", "beta", before.votes)
    trial["alpha"].restart()
    return seconds


def lose_leader(trial: Trial, blow: signal.Signals, flags: list[str], due_shares: list[float]) -> float:
    """Seconds from the blow, during a `predict`, to the end of the first flight that the next hub has answered."""
    with trial.open("ana") as federation:
        eventually(lambda: all(status.state == "ok" for status in federation.status()))
    leader = trial["alpha"]
    charged_before = leader.usage("ana").get("queries", 0)
    command = harness.command("coordinator", "predict", "--points", trial.folder / "points.csv", "--json", *flags)
    rows = []
    taken = []
    with subprocess.Popen(command, cwd=trial.home("ana"), stdout=subprocess.PIPE) as job:
        assert job.stdout
        rows += [json.loads(job.stdout.readline()) for _ in range(USUAL_POINTS)]
        eventually(lambda: leader.usage("ana")["queries"] > charged_before + USUAL_POINTS)  # the second flight is out
        leader.signal(blow)
        struck = time.perf_counter()
        for line in job.stdout:
            rows.append(json.loads(line))
            if rows[-1]["leader"] == "beta":
                taken.append(time.perf_counter() - struck)
    assert [int(row["patient"]) for row in rows] == list(range(POINTS))
    assert np.allclose([row["shares"]["ill"] for row in rows], due_shares, rtol=0, atol=1e-6)
    leader.restart()
    return taken[0]


def losses_of_leader(trial: Trial, repeats: int) -> dict[str, list[float]]:
    """Each run's answers must be those of a run that nothing disturbs."""
    model = trial.folder / "outcome.model"
    modes: dict[str, tuple[dict[str, Any], list[str]]] = {
        "table": ({}, []),
        "table of adjusted totals": ({"totals": True, "adjust": model}, ["--totals", "--adjust", str(model)]),
    }
    times = {}
    for event, blow in BLOWS.items():
        times[f"leader {event}, one point"] = [next_answer(trial, blow) for _ in range(repeats)]
    with trial.open("ana") as federation:
        federation.fit(out=model)
        for mode, (keywords, flags) in modes.items():
            due = federation.query_many(clinic.points(POINTS), **keywords).to_arrow()["share_ill"].to_pylist()
            for event, blow in BLOWS.items():
                times[f"leader {event}, {mode}"] = [lose_leader(trial, blow, flags, due) for _ in range(repeats)]
    return times


def return_of_site(trial: Trial) -> float:
    """Seconds from a site's serving again, after 10 seconds away, to its next answer on a `Federation` left open."""
    with trial.open() as federation:
        assert federation.query(clinic.POINT, min_sites=1).sites["north"] == "ok"
        trial["north"].kill()
        back = time.monotonic() + 10
        while time.monotonic() < back:
            assert federation.query(clinic.POINT, min_sites=1).sites["north"] == "down"
            time.sleep(0.2)
        trial["north"].start()
        started = time.perf_counter()
        eventually(lambda: federation.query(clinic.POINT, min_sites=1).sites["north"] == "ok")
        return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    create = functools.partial(setup.create, roster=True)
    members = {"hubs": ["alpha", "beta"], "analysts": ["ana"], "dial_out": ["east"], "create": create}
    tables = clinic.tables("north", "south", "east")
    with tempfile.TemporaryDirectory() as folder, Trial(Path(folder), clinic.SCHEMA, tables, **members) as trial:
        trial.allow(queries_per_day=10**9)
        for hub in trial.hubs.values():
            hub.edit(lambda config: config["analysts"]["ana"].update(queries_per_day=10**9))
        with (trial.folder / "points.csv").open("w", newline="") as file:
            numbered = ([i, *point.values()] for i, point in enumerate(clinic.points(POINTS)))
            csv.writer(file).writerows([["patient", *clinic.POINT], *numbered])
        trial.start()
        times = losses_of_leader(trial, repeats)
        times["site back after 10 s"] = [return_of_site(trial) for _ in range(repeats)]
    rows = [[event, f"{min(seconds):.2f}", f"{max(seconds):.2f}"] for event, seconds in times.items()]
    print(markdown_table(["event", "least s", "most s"], rows))


if __name__ == "__main__":
    main()
