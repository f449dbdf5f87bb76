"""An asker without the calls that Windows lacks, and a site with an old SQLite."""

import ast
import csv
import json
import re
import subprocess
import sys

import pytest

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
    trees = [ast.parse(path.read_text()) for path in sources if path.stem not in ("postgres", "duck")]
    texts = [each.value for tree in trees for each in ast.walk(tree) if isinstance(each, ast.Constant)]
    assert any("ON CONFLICT" in str(text) for text in texts)
    assert not [text for text in texts if isinstance(text, str) and NEWER_SQL.search(text)]
