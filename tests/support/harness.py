"""A trial federation of real processes on loopback. The benchmarks use it too."""

import json
import os
import re
import signal
import sqlite3
import subprocess
import sys
import time
import tomllib
from contextlib import ExitStack, closing
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import tomli_w

from coordinator import Federation
from coordinator.setup import trial
from fedknn.access.state import State
from fedknn.addresses import reserved_port
from fedknn.schema import Schema
from site_agent.server import reloading

ROOT = Path(__file__).parents[2]
_MODULES = {"coordinator": "coordinator", "site-agent": "site_agent"}
_PORTS = ExitStack()


def own_port():
    """A port for a server that a test starts. It stays reserved until this process ends."""
    return _PORTS.enter_context(reserved_port())


def environment(**extra):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("FEDKNN_")}
    inherited.pop("GRPC_ENABLE_FORK_SUPPORT", None)  # set for pytest alone
    return inherited | extra


def command(program, *arguments):
    return [sys.executable, "-m", _MODULES[program], *map(str, arguments)]


def run(program, *arguments, cwd, status=0, env=None, **options):
    """Run a command to its end, and check its exit status and that it shows no traceback."""
    done = subprocess.run(
        command(program, *arguments),
        cwd=cwd,
        env=environment(**env or {}),
        capture_output=True,
        text=True,
        timeout=150,
        **options,
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, f"exit status {done.returncode}\n{done.stdout}{done.stderr}"
    return done


def eventually(condition, seconds=60):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value


def edit_toml(path, change):
    """`change` edits the parsed tables in place."""
    tables = tomllib.loads(path.read_text())
    change(tables)
    draft = path.with_suffix(".draft")
    draft.write_text(tomli_w.dumps(tables))
    draft.replace(path)


class Member:
    """One site's or hub's folder and process."""

    def __init__(self, folder, address):
        self.folder, self.address = folder, address
        self.is_site = (folder / "site.toml").exists()
        self.config = folder / ("site.toml" if self.is_site else "federation.toml")
        self.program = "site-agent" if self.is_site else "coordinator"
        self.command = command(self.program, "serve")
        self.environment = {}
        self.process = None
        self._log = folder / "log.jsonl"

    def hold(self, table):
        """Serve rows as dicts, an Arrow table, or a file, folder or URL, from the next start or reload."""
        if isinstance(table, list | pa.Table):
            pq.write_table(pa.Table.from_pylist(table) if isinstance(table, list) else table, self.folder / "draft")
            table = (self.folder / "draft").replace(self.folder / "patients.parquet")
        if isinstance(table, Path) and table.is_file() and table.is_relative_to(self.folder):
            os.utime(table, (0, 0))  # so that a reload need not wait to see whether it still changes
        self.edit(lambda site: site.setdefault("data", {}).update(path=str(table)))

    def edit(self, change):
        edit_toml(self.config, change)

    def start(self, wait=True):
        self._log.unlink(missing_ok=True)
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                self.command,
                cwd=self.folder,
                env=environment(**self.environment),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        if wait:
            self.wait()

    def wait(self, seconds=120):
        eventually(lambda: '"Serving"' in self.log() or self.process.poll() is not None, seconds)
        assert self.process.poll() is None, self.log()

    def reload(self, confirm=True):
        """Send SIGHUP, and return whether the reload succeeded. A smaller table is confirmed, as its steward would."""
        before = len(self.log())
        self.signal(signal.SIGHUP)
        eventually(lambda: '"Reload' in self.log()[before:])
        if confirm and (held := re.search(r"confirm-rows (\d+)", self.log()[before:])):
            with closing(State(self.folder / "state.sqlite", self.folder / "site.secret")) as state:
                reloading.confirm(int(held[1]), state)
            return self.reload(confirm=False)
        return '"Reloaded"' in self.log()[before:]

    def signal(self, number):
        self.process.send_signal(number)

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    def restart(self):
        self.kill()
        self.start()

    def log(self):
        return self._log.read_text()

    def run(self, *arguments, **options):
        return run(self.program, *arguments, cwd=self.folder, **options)

    def usage(self, client="coordinator"):
        """What the client has been charged, by kind."""
        with closing(sqlite3.connect(self.folder / "state.sqlite")) as db:
            return dict(db.execute("SELECT kind, sum(amount) FROM usage WHERE client = ? GROUP BY kind", [client]))

    def audit(self, *filters):
        return [json.loads(line) for line in self.run("audit", "show", "--json", *filters).stdout.splitlines()]


class Trial:
    """Nothing runs before `start`, so that files can be changed first. Leaving the block kills every process.

    `schema` is parsed TOML or its text. `tables` gives each site's rows, in a form that `Member.hold` takes.
    """

    def __init__(self, folder, schema, tables, *, hubs=(), analysts=(), dial_out=(), create=trial.create):
        self.folder, self.config = folder, folder / "federation.toml"
        sites = {name: "" if name in dial_out else f"127.0.0.1:{own_port()}" for name in tables}
        hubs = {name: f"127.0.0.1:{own_port()}" for name in hubs}
        text = schema if isinstance(schema, str) else tomli_w.dumps(schema)
        create(folder, text.encode(), sites, hubs, analysts)
        self.schema = Schema.load(folder / "schema.toml")
        self.sites = {name: Member(folder / "sites" / name, address) for name, address in sites.items()}
        self.hubs = {name: Member(folder / "hubs" / name, address) for name, address in hubs.items()}
        self.members = self.hubs | self.sites
        for name, table in tables.items():
            self.sites[name].hold(table)

    def __getitem__(self, name):
        return self.members[name]

    def start(self):
        for member in self.members.values():
            member.start(wait=False)
        for member in self.members.values():
            member.wait()
        return self

    def allow(self, **rules):
        """Set these rules for every client of every site, from the next start or reload."""
        for site in self.sites.values():
            site.edit(lambda tables: [client.update(rules) for client in tables["clients"].values()])

    def keep(self, table, names, analyst=None):
        """Let the coordinator, or an analyst, know only these of its `sites` or `hubs`."""
        config = self.home(analyst) / "federation.toml"
        edit_toml(config, lambda tables: tables.update({table: {name: tables[table][name] for name in names}}))

    def home(self, analyst=None):
        return self.folder / "analysts" / analyst if analyst else self.folder

    def open(self, analyst=None):
        return Federation.open(self.home(analyst) / "federation.toml")

    def run(self, *arguments, analyst=None, **options):
        """The `coordinator` command, in the coordinator's folder or an analyst's."""
        return run("coordinator", *arguments, cwd=self.home(analyst), **options)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for member in self.members.values():
            member.kill()
