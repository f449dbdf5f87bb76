"""Whether a synopsis survives each fault in each round, through real processes: `python -m benchmarks.interruptions`.

Two sites share the noise. The fault comes just after one of them has committed that round's sum, and before its reply.
A case passes if the command, run again if it failed, writes a synopsis, and each site has been charged exactly once.
"""

import asyncio
import json
import signal
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import closing, suppress
from pathlib import Path

import pyarrow as pa

from coordinator import Synopsis
from tests.support import ward
from tests.support.harness import Trial, command, edit_toml, environment, eventually
from tests.support.pair import call

SHARE = 0.01
EVERY_ROUND = range(5)  # 0 is before the payment


class Cable:
    """Passes TCP on to a site on this machine, until it is pulled."""

    def __init__(self, address):
        self._target = address.split(":")
        self._ends = []
        self._loop = asyncio.new_event_loop()
        server = self._loop.run_until_complete(asyncio.start_server(self._join, "127.0.0.1"))
        self.address = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
        threading.Thread(target=self._loop.run_forever, daemon=True).start()

    def pull(self):
        for end in self._ends:
            self._loop.call_soon_threadsafe(end.transport.abort)

    async def _join(self, reader, writer):
        with suppress(OSError), closing(writer):
            far_reader, far_writer = await asyncio.open_connection(*self._target)
            self._ends += [writer, far_writer]
            await asyncio.gather(self._copy(reader, far_writer), self._copy(far_reader, writer))

    async def _copy(self, reader, writer):
        with closing(writer):
            while data := await reader.read(2**16):
                writer.write(data)


def sums_drawn(site):
    with closing(sqlite3.connect(site.folder / "state.sqlite")) as db:
        return db.execute("SELECT count(*) FROM noisy_sums").fetchone()[0]


def spent(trial):
    reports = [call("site-agent", "privacy", "--json", cwd=site.folder).stdout for site in trial.sites.values()]
    return [json.loads(report)["synopsis_share_spent"] for report in reports]


def survives(trial, analyst, round_number, fault, flags=()):
    """How many runs of the command it took, or None if the synopsis was lost or paid for twice."""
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
    return runs if out.exists() and Synopsis.open(out).privacy and charged == [SHARE, SHARE] else None


def cases(trial, cable):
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
        yield f"{way}: a site is killed and restarted", analyst, EVERY_ROUND, lambda _: south.restart(), ()
        yield f"{way}: the asker is killed", analyst, EVERY_ROUND, lambda asker: asker.kill(), ()
        yield f"{way}: Ctrl-C", analyst, [2], lambda asker: asker.send_signal(signal.SIGINT), ()
        yield f"{way}: a site freezes for 12 seconds", analyst, [2], freeze, ()
        yield f"{way}: a reload changes deadline_factor", analyst, [1], reload, ()
        yield f"{way}: the timeout is short", analyst, [1], lambda _: None, ("--timeout", "1.3")
    yield "direct: a connection drops", None, EVERY_ROUND, lambda _: cable.pull(), ()
    yield "a hub is killed, and another leads", "ana", EVERY_ROUND, lose_hub, ()
    trial.keep("hubs", ["a"], analyst="ana")
    yield "the only hub is killed and restarted", "ana", EVERY_ROUND, lambda _: hub.restart(), ()


def main():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # or a background job's children would ignore Ctrl-C
    tables = {name: pa.table(ward.patients(1000, seed)) for seed, name in enumerate(["north", "south"])}
    with (
        tempfile.TemporaryDirectory() as folder,
        Trial(Path(folder), ward.SCHEMA, tables, hubs=["a", "b"], analysts=["ana"]) as trial,
    ):
        shown = {name: call("site-agent", "cert", "show", cwd=site.folder).stdout for name, site in trial.sites.items()}
        shared = {"honest": 2, "sites": {name: text.split()[6] for name, text in shown.items()}}
        for site in trial.sites.values():
            site.edit(lambda tables: tables.update(privacy={"epsilon": 8, "delta": 1e-6, "deadline_factor": 4.0}))
            site.edit(lambda tables: tables["privacy"].update(shared=shared))
        trial.allow(synopsis_share=1.0)
        cable = Cable(trial["south"].address)
        edit_toml(trial.config, lambda tables: tables["sites"]["south"].update(address=cable.address))
        trial.start()
        lost = 0
        for name, analyst, round_numbers, fault, flags in cases(trial, cable):
            runs = {number: survives(trial, analyst, number, fault, flags) for number in round_numbers}
            print(f"{name}. Runs of the command, by round: {runs}", flush=True)
            lost += list(runs.values()).count(None)
    sys.exit(f"{lost} were lost." if lost else 0)


if __name__ == "__main__":
    main()
