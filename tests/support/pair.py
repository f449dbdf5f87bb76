"""Two running agents whose schema and rows each test replaces, which is far cheaper than starting new ones."""

import io
import os
from contextlib import chdir, redirect_stderr, redirect_stdout
from types import SimpleNamespace
from unittest.mock import patch

import pytest
import tomli_w

import coordinator.cli
import site_agent.cli
from tests.support.harness import Trial, environment

NUMBER, CATEGORY = {"kind": "number"}, {"kind": "category"}
_MAINS = {"coordinator": coordinator.cli.main, "site-agent": site_agent.cli.main}


def schema_of(label=None, /, *, settings=None, **features):
    """Parsed TOML, with a label named y."""
    return {**(settings or {}), "label": {"name": "y", **(label or {})}, "features": features}


def call(program, *arguments, cwd, status=0):
    """As `harness.run`, but in this process, which saves a second of imports."""
    stdout, stderr = io.StringIO(), io.StringIO()
    with (
        chdir(cwd),
        patch.dict(os.environ, environment(), clear=True),
        patch("sys.argv", [program, *map(str, arguments)]),
        redirect_stdout(stdout),
        redirect_stderr(stderr),
        pytest.raises(SystemExit) as ended,
    ):
        _MAINS[program]()
    assert ended.value.code == status, stdout.getvalue() + stderr.getvalue()
    return SimpleNamespace(stdout=stdout.getvalue(), stderr=stderr.getvalue())


class Pair(Trial):
    def __init__(self, folder):
        super().__init__(folder, schema_of(x=NUMBER), {name: [{"x": 0, "y": "a"}] for name in ("north", "south")})

    def serve(self, schema, north, south, *, columns=None, **rules):
        """A site's rows are CSV text, a file's bytes, or what `Member.hold` takes. `columns` maps the south's."""
        text = schema if isinstance(schema, str) else tomli_w.dumps(schema)
        (self.folder / "schema.toml").write_text(text)
        usual = {"queries_per_day": 10**9, "max_k": 1000, "filters": True, "scales": True, "statistics": True}
        for site in self.sites.values():  # test files share these sites, so no earlier rule may remain
            site.edit(lambda tables: tables["clients"].update(coordinator={"access": "neighbors"} | usual | rules))
        self["south"].edit(lambda site: site.update(columns=columns or {}))
        for site, table in zip(self.sites.values(), (north, south), strict=True):
            (site.folder / "schema.toml").write_text(text)
            if isinstance(table, str | bytes):
                (site.folder / "export").write_bytes(table.encode() if isinstance(table, str) else table)
                table = site.folder / "export"
            site.hold(table)
            assert site.reload(), site.log()

    def ask(self, point, k, **options):
        with self.open() as federation:
            return federation.query(point, k, **options)

    def ask_many(self, rows, k, **options):
        with self.open() as federation:
            return federation.query_many(rows, k, **options)

    def call(self, *arguments, **options):
        return call("coordinator", *arguments, cwd=self.folder, **options)


def found(result):
    """A result's distances and labels. Tied rows are put in the order of their labels."""
    return sorted((neighbor.distance, neighbor.label) for neighbor in result.neighbors)
