"""What sharing the noise gains and costs on SUPPORT2: `python -m benchmarks.shared_noise`.

Settings are chosen in this process, on the patients that are set aside. Accuracy is then measured through real agents,
with other patients as queries. Every run gives the rows new ids, and so whole budgets.
"""

import argparse
import dataclasses
import functools
import itertools
import math
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import matplotlib.pyplot as plt
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from benchmarks.support2 import BATCH, CLASSES, DELTA, EXACT_K, Deal, Patients, Setting, names, spread
from benchmarks.timing import markdown_table, milliseconds, side_by_side
from coordinator import Federation, Results
from coordinator.client import shells
from coordinator.options import Options
from coordinator.setup import trial
from site_agent.config import Privacy
from tests.support import inprocess
from tests.support.harness import Trial
from tests.support.sites import confirm_other_patients

ROWS, QUERIES = 7000, 1000
EPSILONS = (1, 3)
SITES = (1, 4, 16)
USUAL = Setting(100, 300, (0.5, 0.75, 1.1))
CANDIDATES = [
    Setting(votes, k, radii, power)
    for votes, k in [(50, 100), (100, 200), (200, 400)]
    for radii in [(0.65,), (0.4, 0.8), (0.6, 1.0), (0.5, 0.75, 1.1)]
    for power in (0, 0.5, 1)
]

Runs = NDArray[np.float64]


def tune(patients: Patients, folder: Path, epsilon: float) -> Setting:
    """One run of each candidate, and four more of the best few, since the noise alone moves a run by a point."""
    with inprocess.sites(folder, [f"tuning-{epsilon}"]) as sites:
        score = functools.partial(patients.private, sites, patients.tuning_deal(ROWS, QUERIES), epsilon)
        best = sorted(CANDIDATES, key=score)[-6:]
        scores = {each: np.mean([score(each) for _ in range(4)]) for each in [USUAL, *best]}
    for setting, found in scores.items():
        print(f"ε = {epsilon}, on the patients set aside: {found:.1f} with {setting}", file=sys.stderr)
    return max(scores, key=scores.__getitem__)


class Agents:
    def __init__(self, patients: Patients, running: Trial, federation: Federation) -> None:
        self._patients, self._trial, self._federation = patients, running, federation
        self._lives = itertools.count(1)

    def serve(self, deal: Deal, epsilon: float, votes: int) -> None:
        first_id, sites = 10**6 * next(self._lives), self._trial.sites.values()
        for site, own in zip(sites, np.array_split(deal.rows, len(sites)), strict=True):
            site.hold(pa.table(self._patients.columns(own) | {"id": own + first_id}))
            site.edit(lambda tables: tables["privacy"].update(epsilon=epsilon, votes_per_record=votes))
            assert site.reload(), site.log()
            confirm_other_patients(site)

    def ask(self, deal: Deal, setting: Setting, shared: bool, points: int = QUERIES) -> Results:
        ordinary, rows = Options.question, pa.table(self._patients.columns(deal.queries[:points]))
        with patch.object(Options, "question", lambda *a: dataclasses.replace(ordinary(*a), own_noise=not shared)):
            scales = self._patients.scales(setting.power)
            results = self._federation.query_many(rows, setting.k, private=True, radii=setting.radii, scales=scales)
        assert all(("honest" in stated) == shared for stated in (results[0].privacy or {}).values())
        return results

    def accuracy(self, deal: Deal, epsilon: float, setting: Setting, shared: bool) -> float:
        self.serve(deal, epsilon, setting.votes)
        return self._patients.accuracy(deal, [each.prediction for each in self.ask(deal, setting, shared)])

    def costs(self, deal: Deal) -> Iterator[list[object]]:
        """With a k that takes every point through every shell. Keys weigh most on one point and one shell."""
        self.serve(deal, 1, 100)
        for points, radii in [(1, USUAL.radii[:1]), (1, USUAL.radii), (BATCH, USUAL.radii)]:
            setting = USUAL._replace(k=10**5, radii=radii)
            asks = [functools.partial(self.ask, deal, setting, each, points) for each in (False, True)]
            trips = " and ".join(str(ask()[0].to_dict()["cost"]["round_trips"]) for ask in asks)
            own, shared = side_by_side(*asks)
            yield [
                len(self._trial.sites),
                points,
                trips,
                milliseconds(own),
                milliseconds(shared),
                f"{shared / own:.2f}",
            ]


@contextmanager
def agents(patients: Patients, folder: Path, count: int) -> Iterator[Agents]:
    create = functools.partial(trial.create, private=trial.Private(1, shared_noise=True))
    empty = pa.table(patients.columns(np.arange(0)))
    with Trial(folder, patients.tables, dict.fromkeys(names(count), empty), create=create) as running:
        running.allow(queries_per_day=10**9)
        with running.start().open() as federation:
            yield Agents(patients, running, federation)


def work(patients: Patients, folder: Path, count: int) -> Iterator[list[object]]:
    """Processor time and bytes for each site, with all of them in this process and no deadline."""
    deal = patients.deal(ROWS, QUERIES, 0)
    with inprocess.sites(folder, names(count)) as sites:
        patients.serve(sites, deal.rows, Privacy(1, DELTA, 100, shared=inprocess.trusting(sites)))

        def batch(points: int, shared: bool) -> tuple[float, int]:
            question, streams = patients.question(deal.queries[:points], own_noise=not shared), inprocess.streams(sites)
            started = time.process_time()
            inprocess.run(shells.count(list(sites), question, 10**5, CLASSES, USUAL.radii), streams)
            return (time.process_time() - started) / count, sum(each.bytes for each in streams.values()) // count

        for points in (1, BATCH):
            seconds, sizes = zip(*(min(batch(points, each) for _ in range(2)) for each in (False, True)), strict=True)
            yield [count, points, *map(milliseconds, seconds), *(f"{size:,}" for size in sizes)]


def plot(found: dict[tuple[float, int, bool], Runs], exact: Runs, majority: Runs, path: Path) -> None:
    figure, panels = plt.subplots(1, len(EPSILONS), figsize=(8, 3.6), sharey=True, layout="constrained")
    for panel, epsilon in zip(panels, EPSILONS, strict=True):
        for shared, label in [(True, "shared noise"), (False, "each site's own noise")]:
            runs = np.array([found[epsilon, count, shared or count == 1] for count in SITES])
            panel.errorbar(SITES, runs.mean(axis=1), runs.std(axis=1, ddof=1), marker="o", capsize=3, label=label)
        panel.axhline(exact.mean(), color="black", linestyle="--", label=f"exact, k = {EXACT_K}")
        panel.axhline(majority.mean(), color="tab:red", linestyle=":", label="the commonest class")
        panel.set(title=f"ε = {epsilon}", xscale="log", xlabel=f"sites that hold the {ROWS:,} rows")
        panel.set_xticks(SITES, map(str, SITES))
        panel.minorticks_off()
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("accuracy, % (± 1 standard deviation)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def accuracy(patients: Patients, folder: Path, runs: int, path: Path | None) -> None:
    settings = {epsilon: tune(patients, folder, epsilon) for epsilon in EPSILONS}
    deals, found = [patients.deal(ROWS, QUERIES, run) for run in range(runs)], {}
    for count in SITES:
        with agents(patients, folder / str(count), count) as running:
            for (epsilon, setting), shared in itertools.product(settings.items(), {True, count == 1}):
                scores = np.array([running.accuracy(deal, epsilon, setting, shared) for deal in deals])
                found[epsilon, count, shared] = scores
                print(f"ε = {epsilon}, {count} sites, shared: {shared}: {spread(scores)}", file=sys.stderr)
    exact, majority = np.array([[patients.exact(deal), patients.majority(deal)] for deal in deals]).T
    lines = [[e, count, "shared" if shared else "own", spread(each)] for (e, count, shared), each in found.items()]
    print(markdown_table(["ε", "sites", "noise", "per cent correct"], sorted(lines)))
    print(f"\nExact, k = {EXACT_K}: {spread(exact)}. The commonest class: {spread(majority)}.")
    for epsilon, setting in settings.items():
        lost = found[epsilon, 1, True] - found[epsilon, SITES[-1], True]
        print(
            f"ε = {epsilon}, {setting}: {SITES[-1]} sites lose {lost.mean():.2f} points against one, with a standard "
            f"error of {lost.std(ddof=1) / math.sqrt(runs):.2f}. Within 1: {'met' if lost.mean() <= 1 else 'missed'}."
        )
    if path:
        plot(found, exact, majority, path)


def cost(patients: Patients, folder: Path) -> None:
    with agents(patients, folder / "timed", SITES[-1]) as running:
        lines = list(running.costs(patients.deal(ROWS, QUERIES, 0)))
    print(markdown_table(["agents", "points", "round trips", "own noise, ms", "shared, ms", "ratio"], lines), "\n")
    lines = [line for count in (4, 16, 64) for line in work(patients, folder / f"work-{count}", count)]
    print(markdown_table(["sites", "points", "own, ms a site", "shared", "own, bytes a site", "shared"], lines))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["accuracy", "cost"])
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw accuracy against sites, as a .png or .svg")
    arguments, patients = parser.parse_args(), Patients()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.only != "cost":
            accuracy(patients, Path(folder), arguments.runs, arguments.plot)
        if arguments.only != "accuracy":
            cost(patients, Path(folder))


if __name__ == "__main__":
    main()
