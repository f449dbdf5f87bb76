"""A whole federation on this machine, for as long as a `with` block lasts."""

import math
import os
import subprocess
import sys
import tempfile
import threading
import time
import tomllib
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import tomli_w

from coordinator.federation import Federation
from coordinator.setup import synthetic, trial
from fedknn.addresses import reserved_port
from fedknn.errors import UnavailableError

_START_SECONDS = 120


def create(folder: Path, sites: Mapping[str, str], *, private: bool) -> None:
    """A trial that gives neighbours and totals and, if it is `private`, a synopsis."""
    budget = trial.Private(1, shared_noise=True, exact_too=True) if private else None
    trial.create(folder, synthetic.study_schema().encode(), sites, private=budget, roster=True)


@contextmanager
def running(prepare: Callable[[Path], None] = lambda folder: None, *, private: bool = False) -> Iterator[Path]:
    """Start an agent process for each synthetic hospital, after `prepare` has seen the folder. Yields the folder."""
    with tempfile.TemporaryDirectory(prefix="fedknn-demo-") as scratch, ExitStack() as stack:
        folder = Path(scratch)
        sites = {}
        for name in synthetic.HOSPITALS:
            port = stack.enter_context(reserved_port())
            sites[name] = f"127.0.0.1:{port}"
        create(folder, sites, private=private)
        prepare(folder)
        agents = {}
        abandoned = threading.Event()

        def start() -> None:
            for name in sites:
                home = folder / "sites" / name
                synthetic.write_patients(name, home / "patients.csv", study=True)
                agents[home] = stack.enter_context(_agent(home))
            _wait(folder, agents, abandoned)

        # Ctrl-C interrupts only the main thread. On another thread, it cannot come between starting an agent and
        # arranging to stop it, nor leave the client's event loop half made.
        with ThreadPoolExecutor(1) as starter:
            try:
                starter.submit(start).result()
            finally:
                abandoned.set()
        yield folder


def with_models(folder: Path) -> Path:
    """Fit a model for each outcome of a running demo. Returns a second configuration, which names them."""
    config = folder / "federation.toml"
    with Federation.open(config) as federation:
        models = {outcome.name: f"{outcome.name}.model" for outcome in federation.schema.outcomes}
        for outcome, name in models.items():
            federation.fit(outcome=outcome, out=folder / name)
    adjusting = folder / "adjusting.toml"
    adjusting.write_text(tomli_w.dumps(tomllib.loads(config.read_text()) | {"models": models}))
    return adjusting


def pooled_search(point: Mapping[str, Any], k: int) -> list[tuple[float, str]]:
    """Distances and labels by brute force over all the hospitals' rows, which only a demo can pool."""
    features = tomllib.loads(synthetic.SCHEMA)["features"]

    def gap(row: Mapping[str, Any], name: str) -> float:
        if features[name]["kind"] == "category":
            return float(row[name] != point[name])
        return float((row[name] - point[name]) / features[name]["scale"])

    rows = [row for hospital in synthetic.HOSPITALS for row in synthetic.patients(hospital)]
    neighbours = []
    for row in rows:
        gaps = [gap(row, name) for name in features]
        neighbours.append((math.hypot(*gaps), row["diagnosis"]))
    return sorted(neighbours)[:k]


@contextmanager
def _agent(home: Path) -> Iterator["subprocess.Popen[bytes]"]:
    command = [sys.executable, "-m", "site_agent", "serve", "--data", "patients.csv"]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("FEDKNN_")}
    with (home / "agent.log").open("wb") as log:
        process = subprocess.Popen(command, cwd=home, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        try:
            yield process
        finally:
            process.kill()  # its folder is about to go, so there is nothing to drain
            process.wait()


def _wait(folder: Path, agents: Mapping[Path, "subprocess.Popen[bytes]"], abandoned: threading.Event) -> None:
    """Return once every agent answers, or `abandoned` is set. An agent that stops or is too slow is an error."""
    deadline = time.monotonic() + _START_SECONDS
    with Federation.open(folder / "federation.toml") as federation:
        while down := [status for status in federation.status() if status.state != "ok"]:
            for home, process in agents.items():
                if process.poll() is not None:
                    log = (home / "agent.log").read_text().strip()
                    raise UnavailableError(f"The agent for {home.name} stopped: {log}")
            if time.monotonic() > deadline:
                raise UnavailableError(f"The agent for {down[0].name} did not start: {down[0].detail}")
            if abandoned.wait(0.1):
                return
