"""A reload keeps the old table when the new one looks unfinished."""

import os
import signal
import threading

import psutil
import pytest

from tests.support.harness import Trial, eventually
from tests.support.pair import NUMBER, call, schema_of

LINES = ["x,y\n", *(f"{number},a\n" for number in range(100))]


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reloading")
    (folder / "rows.csv").write_text("".join(LINES))
    with Trial(folder, schema_of(x=NUMBER), {"north": folder / "rows.csv"}) as trial:
        site = trial["north"]
        site.start(wait=False)
        eventually(
            lambda: any(
                "typer" in each or "msgspec" in each
                for each in (m.path for m in psutil.Process(site.process.pid).memory_maps())
            )
        )
        site.signal(signal.SIGHUP)  # long before it serves
        site.wait()
        eventually(lambda: "Reloaded" in site.log())
        yield trial


def reloaded(trial, content):
    (trial.folder / "rows.csv").write_text(content)
    os.utime(trial.folder / "rows.csv", (0, 0))
    return trial["north"].reload(confirm=False)


def served(trial):
    with trial.open() as federation:
        return len(federation.query([0], 200).neighbors)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("".join(LINES[:80]), "79 rows, where it had 100"),
        (LINES[0], "0 rows"),
        ("".join(LINES[:96]) + "\0" * 30, "NUL"),
    ],
    ids=["cut at a line's end", "header alone", "zeros"],
)
def test_an_unfinished_export_is_not_served(trial, content, cause):
    assert not reloaded(trial, content) and cause in trial["north"].log().splitlines()[-1]
    assert served(trial) == 100


def test_nor_is_one_that_is_still_being_written(trial):
    done = threading.Event()

    def write():
        with (trial.folder / "rows.csv").open("a", buffering=1) as file:
            while not done.wait(0.05):
                file.write(LINES[1])

    (trial.folder / "rows.csv").write_text("".join(LINES))
    writer = threading.Thread(target=write)
    writer.start()
    try:
        assert not trial["north"].reload() and "still being written" in trial["north"].log()
    finally:
        done.set()
        writer.join()


def test_a_small_loss_is_logged_and_a_large_one_is_confirmed_once(trial):
    site = trial["north"]
    assert reloaded(trial, "".join(LINES[:81])) and '"rows_before": 100, "rows": 80' in site.log()
    call("site-agent", "confirm-rows", 10, cwd=site.folder)
    assert not reloaded(trial, "".join(LINES[:6])) and reloaded(trial, "".join(LINES[:11])) and served(trial) == 10
    assert reloaded(trial, "".join(LINES)) and not reloaded(trial, "".join(LINES[:11]))
