"""Whole queries through real agents over mutual TLS: `python -m benchmarks.federated`."""

import argparse
import compileall
import json
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from benchmarks import vectors
from benchmarks.timing import Comparison, comparison_table, markdown_table, milliseconds, side_by_side
from site_agent.search import compiling
from tests.support import clinic
from tests.support.harness import ROOT, Trial, edit_toml
from tests.support.proxies import Proxy

ROUND_TRIP = 0.040


def over_slow_links(folder: Path) -> str:
    rng = np.random.default_rng(0)
    tables = {f"site{i}": vectors.table(rng.standard_normal((20_000, 8))) for i in range(16)}
    runs: dict[str, list[tuple[float, ...]]] = {"ranks": [], "paper": [], "gather": []}
    with Trial(folder, vectors.schema(8), tables) as trial, ExitStack() as stack:
        links = {name: stack.enter_context(Proxy(site.address, ROUND_TRIP / 2)) for name, site in trial.sites.items()}
        edit_toml(trial.config, lambda c: [c["sites"][s].update(address=link.address) for s, link in links.items()])
        federation = stack.enter_context(trial.start().open())
        federation.query(np.zeros(8), 1000)
        for point in rng.standard_normal((15, 8)):
            for strategy, figures in runs.items():
                started = time.perf_counter()
                cost = federation.query(point, 1000, strategy=strategy).cost
                figures.append((time.perf_counter() - started, cost.round_trips, cost.other_distances, cost.bytes))
    means = {strategy: list(map(statistics.mean, zip(*figures, strict=True))) for strategy, figures in runs.items()}
    rows = [
        [name, milliseconds(seconds), f"{means['paper'][0] / seconds:.1f}x", f"{trips:.1f}"]
        + [f"{count:,.0f}" for count in counts]
        for name, (seconds, trips, *counts) in means.items()
    ]
    return markdown_table(["strategy", "ms", "faster than paper", "round trips", "other distances", "bytes"], rows)


def start_up(folder: Path) -> str:
    for package in ("fedknn", "coordinator"):
        compileall.compile_dir(ROOT / package, quiet=1)  # as pip does on installing
    with Trial(folder, clinic.SCHEMA, clinic.tables("north", "south", "east")) as trial:
        (folder / "q.json").write_text(json.dumps(clinic.POINT))
        trial.start()
        query = [Path(sys.executable).with_name("coordinator"), "query", "--point", "q.json"]
        times = side_by_side(
            lambda: subprocess.check_output(query, cwd=folder),
            lambda: subprocess.check_output([sys.executable, "-c", "import grpc, numpy, typer"]),
            turn_seconds=1,
        )
    return comparison_table(
        [Comparison("`coordinator query`, whole process; importing grpc, numpy, typer", *times, 1 / 3)]
    )


def main() -> None:
    parts = {"links": over_slow_links, "start": start_up}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    compiling.wait()  # so that agents start with the saved code
    for name in [only] if only else parts:
        with tempfile.TemporaryDirectory() as folder:
            print(parts[name](Path(folder)), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
