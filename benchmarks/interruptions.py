"""Whether a synopsis survives each fault in each round, through real processes: `python -m benchmarks.interruptions`.

Two sites share the noise. The fault comes just after one of them has committed that round's sum, and before its reply.
A case passes if the command, run again if it failed, writes a synopsis, and each site has been charged exactly once.
The synopsis must also give an old smoker the higher risk, and count about as many rows as the sites hold.
"""

import argparse
import json
import signal
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import pyarrow as pa

from coordinator import Synopsis
from tests.support import ward
from tests.support.harness import Trial, command, edit_toml, environment, eventually
from tests.support.pair import call
from tests.support.proxies import Proxy

SHARE = 0.01
ROWS_AT_A_SITE = 1000
EVERY_ROUND = range(5)  # 0 is before the payment


def sums_drawn(site):
    with closing(sqlite3.connect(site.folder / "state.sqlite")) as db:
        return db.execute("SELECT count(*) FROM noisy_sums").fetchone()[0]


def spent(trial):
    reports = [call("site-agent", "privacy", "--json", cwd=site.folder).stdout for site in trial.sites.values()]
    return [json.loads(report)["synopsis_share_spent"] for report in reports]


def is_sound(synopsis):
    """Masks that fail to cancel, or a round that is added twice, would spoil these."""
    old, young = synopsis.query_many([ward.OLD, ward.YOUNG])
    described = synopsis.describe()
    is_count_near = abs(described.rows - 2 * ROWS_AT_A_SITE) < 5 * described.rows_error
    return is_count_near and old.shares["ill"] > young.shares["ill"]


def survives(trial, analyst, round_number, fault, flags=()):
    """How many runs of the command it took, or None if the synopsis was lost, spoilt or paid for twice."""
    home = trial.home(analyst)
    out = home / "made.synopsis"
    out.unlink(missing_ok=True)
    spent_before = spent(trial)
    drawn_before = sums_drawn(trial["south"])
    arguments = command("coordinator", "synopsis", "--share", str(SHARE), "--out", out.name)
    quietly = {"cwd": home, "env": environment(), "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    asker = subprocess.Popen([*arguments, *flags], **quietly)
    if round_number:
        eventually(lambda: sums_drawn(trial["south"]) >= drawn_before + round_number, 60)
    else:
        eventually(lambda: any(home.glob("unfinished/*")), 60)
    fault(asker)
    asker.communicate(timeout=120)
    runs = 1
    if asker.returncode:
        subprocess.run(arguments, timeout=120, **quietly)
        runs = 2
    charged = [round(after - before, 6) for before, after in zip(spent_before, spent(trial), strict=True)]
    return runs if out.exists() and is_sound(Synopsis.open(out)) and charged == [SHARE, SHARE] else None


def cases(trial, cable, every_round):
    south = trial["south"]
    hub = trial["a"]

    def freeze(_):
        south.signal(signal.SIGSTOP)
        time.sleep(12)
        south.signal(signal.SIGCONT)

    def reload(_):
        south.edit(lambda site: site["privacy"].update(deadline_factor=site["privacy"]["deadline_factor"] + 0.1))
        south.reload()

    def lose_hub(asker):
        hub.kill()
        asker.wait(120)
        hub.start()

    for analyst, way in [(None, "direct"), ("ana", "through a hub")]:
        yield f"{way}: a site is killed and restarted", analyst, every_round, lambda _: south.restart(), ()
        yield f"{way}: the asker is killed", analyst, every_round, lambda asker: asker.kill(), ()
        yield f"{way}: Ctrl-C", analyst, [2], lambda asker: asker.send_signal(signal.SIGINT), ()
        yield f"{way}: a site freezes for 12 seconds", analyst, [2], freeze, ()
        yield f"{way}: a reload changes deadline_factor", analyst, [1], reload, ()
        yield f"{way}: the timeout is short", analyst, [1], lambda _: None, ("--timeout", "1.3")
    yield "direct: a connection drops", None, every_round, lambda _: cable.drop(), ()
    yield "a hub is killed, and another leads", "ana", every_round, lose_hub, ()
    trial.keep("hubs", ["a"], analyst="ana")
    yield "the only hub is killed and restarted", "ana", every_round, lambda _: hub.restart(), ()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, nargs="+", choices=EVERY_ROUND, default=EVERY_ROUND)
    options = parser.parse_args()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # or a background job's children would ignore Ctrl-C
    tables = {name: pa.table(ward.patients(ROWS_AT_A_SITE, seed)) for seed, name in enumerate(["north", "south"])}
    with (
        tempfile.TemporaryDirectory() as folder,
        Trial(Path(folder), ward.SCHEMA, tables, hubs=["a", "b"], analysts=["ana"]) as trial,
        Proxy(trial["south"].address) as cable,
    ):
        shown = {name: call("site-agent", "cert", "show", cwd=site.folder).stdout for name, site in trial.sites.items()}
        shared = {"honest": 2, "sites": {name: text.split()[6] for name, text in shown.items()}}
        for site in trial.sites.values():
            site.edit(lambda tables: tables.update(privacy={"epsilon": 8, "delta": 1e-6, "deadline_factor": 4.0}))
            site.edit(lambda tables: tables["privacy"].update(shared=shared))
        trial.allow(synopsis_share=1.0)
        edit_toml(trial.config, lambda tables: tables["sites"]["south"].update(address=cable.address))
        trial.start()
        lost = 0
        for name, analyst, round_numbers, fault, flags in cases(trial, cable, options.rounds):
            runs = {number: survives(trial, analyst, number, fault, flags) for number in round_numbers}
            print(f"{name}. Runs of the command, by round: {runs}", flush=True)
            lost += list(runs.values()).count(None)
    sys.exit(f"{lost} were lost." if lost else 0)


if __name__ == "__main__":
    main()
