"""An asker without what Windows or an Intel Mac lacks, and a site with an old SQLite."""

import ast
import csv
import json
import re
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement

from coordinator.options import Options
from coordinator.predicting.journal import Journal, Task
from fedknn.errors import InputError
from fedknn.pki import certificates as certs
from fedknn.schema import Schema
from fedknn.schema.points import from_rows
from tests.support import clinic
from tests.support.harness import ROOT, Trial, environment
from tests.support.pair import call


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the stand-in for Windows reads /proc")
def test_an_asker_joins_and_asks_without_posix(tmp_path):
    home = tmp_path / "ada"
    home.mkdir()

    def ada(*arguments, status=0, **options):
        command = [sys.executable, "-m", "tests.support.without_posix", *map(str, arguments)]
        env = environment(PYTHONPATH=str(ROOT))
        done = subprocess.run(command, cwd=home, env=env, capture_output=True, text=True, **options)
        assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
        return done.stderr if status else done.stdout

    with Trial(tmp_path / "trial", clinic.SCHEMA, clinic.tables("north")) as trial:
        north = trial["north"]
        call("coordinator", "ca", "invite", "--site", f"north={north.address}", "--client", "ada", cwd=trial.folder)
        fingerprint = certs.fingerprint(certs.read_certificates(trial.folder / "ca.pem")[0])
        ada("join", trial.folder / "ada.invitation", "--ca-fingerprint", fingerprint)
        call("coordinator", "ca", "sign", home / "ada.csr", "--name", "ada", cwd=trial.folder)
        admitting = ("admit", "ada", "--certificate", trial.folder / "ada.pem", "--rule", "access=neighbors")
        call("site-agent", *admitting, cwd=north.folder)
        north.start()
        ada("cert", "install", trial.folder / "ada.pem", trial.folder / "ca/revoked.pem")
        assert " ok " in ada("status")
        answer = json.loads(ada("query", "--point", "-", "--json", input=json.dumps(clinic.POINT)))
        ada("predict", "--points", "-", "--out", "out.csv", input="x,y,ward\n0.5,0.5,a\n")
    assert all("does not run on Windows" in ada(command, status=2) for command in ("serve", "demo"))
    with (home / "out.csv").open() as file:
        assert [row["prediction"] for row in csv.DictReader(file)] == [answer["prediction"]]
    assert not list(home.glob(".*")) and not list(home.glob("*.partial"))


@pytest.mark.parametrize(
    ("system", "machine"), [("darwin", "x86_64"), ("darwin", "arm64"), ("linux", "x86_64"), ("linux", "aarch64")]
)
def test_only_an_intel_mac_goes_without_the_compiler(system, machine):
    declared = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    platform = {"sys_platform": system, "platform_machine": machine}
    needed = [need for need in declared if need.marker is None or need.marker.evaluate(platform)]
    is_intel_mac = (system, machine) == ("darwin", "x86_64")
    assert {"numba", "llvmlite"} & {need.name for need in needed} == (set() if is_intel_mac else {"numba", "llvmlite"})
    assert all("49.0.0" in need.specifier for need in needed if need.name == "cryptography") != is_intel_mac


IMPORTING_THE_ASKER = """
import importlib, pkgutil, sys, coordinator, fedknn
for package in (coordinator, fedknn):
    for module in pkgutil.walk_packages(package.__path__, package.__name__ + "."):
        importlib.import_module(module.name)
print(*sys.modules)
"""


@pytest.mark.slow
def test_no_module_of_an_asker_imports_the_compiler():
    imported = subprocess.check_output([sys.executable, "-c", IMPORTING_THE_ASKER], cwd=ROOT, text=True).split()
    assert "coordinator.federation" in imported and not {"numba", "llvmlite"} & set(imported)


@pytest.mark.slow
def test_a_site_without_the_compiler_answers_and_says_what_to_do(tmp_path):
    without = "import sys; sys.modules['numba'] = None; from site_agent.__main__ import main; main()"
    with Trial(tmp_path, clinic.SCHEMA, clinic.tables("north")) as trial:
        north = trial["north"]
        checking = [sys.executable, "-c", without, "check"]
        done = subprocess.run(checking, cwd=north.folder, env=environment(), capture_output=True, text=True)
        assert done.returncode == 0 and "pip install numba" in done.stderr, done.stderr
        north.command = [sys.executable, "-c", without, "serve"]
        with trial.start().open() as federation:
            assert len(federation.query(clinic.POINT, 5).neighbors) == 5
        assert "pip install numba" in north.log()


def test_one_predict_at_a_time_writes_a_file(tmp_path):
    schema = Schema.from_tables(clinic.SCHEMA)
    task = Task(schema, [], Options(1), from_rows([clinic.POINT], schema), None, [])
    with Journal(tmp_path / "out.csv", task):
        for _ in range(2):  # a refused one must not take the lock away
            with pytest.raises(InputError, match="Another predict"):
                Journal(tmp_path / "out.csv", task)
    assert not list(tmp_path.iterdir())


NEWER_SQL = re.compile(
    r"\bRETURNING\b|ON CONFLICT DO UPDATE|DROP COLUMN|\bMATERIALIZED\b|\) *STRICT\b|->>|(RIGHT|FULL)( OUTER)? JOIN"
    r"|IS (NOT )?DISTINCT FROM|\b(unixepoch|timediff|octet_length|string_agg|concat|jsonb?(_\w+)?|ceil|floor|sqrt)\("
)


def test_no_statement_needs_more_than_sqlite_3_34():
    """Which is RHEL 9's. The pattern lists what later releases added, or made part of every build."""
    assert NEWER_SQL.search("INSERT INTO usage VALUES (?) ON CONFLICT DO UPDATE SET amount = 1")
    sources = [path for name in ("fedknn", "site_agent", "coordinator") for path in (ROOT / name).rglob("*.py")]
    trees = [ast.parse(path.read_text()) for path in sources if path.parent.name != "formats"]  # other engines
    texts = [each.value for tree in trees for each in ast.walk(tree) if isinstance(each, ast.Constant)]
    assert any("ON CONFLICT" in str(text) for text in texts)
    assert not [text for text in texts if isinstance(text, str) and NEWER_SQL.search(text)]
