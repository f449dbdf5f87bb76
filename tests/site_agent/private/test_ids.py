"""No new export refunds a budget unnoticed."""

import random
from contextlib import closing

import pyarrow as pa
import pytest

from fedknn.access.audit import TamperedError
from fedknn.access.policy import Refusal
from fedknn.errors import InputError
from fedknn.schema import Schema
from fedknn.schema.marks import MISSING
from fedknn.schema.patient_ids import patient_key
from fedknn.schema.values import id_token
from fedknn.tables.cells.identifiers import patient_keys
from site_agent.config import Privacy
from site_agent.private import ledger, seal, turnover
from site_agent.private.budget import Budget
from site_agent.private.stating import guarantee
from site_agent.private.votes import PrivateVotes
from tests.support import inprocess
from tests.support.pair import call
from tests.support.sites import site_config

TABLES = {"id": "id", "label": {"name": "y", "values": ["a", "b"]}, "features": {"x": {"kind": "number"}}}
SETTINGS = {"epsilon": 1.0, "delta": 1e-6}
PRIVACY = Privacy(**SETTINGS)
BUDGET = Budget.of(PRIVACY)
IDS = [f"{number:05}" for number in range(8000, 8040)]
RENAMED = [f"N-{patient}" for patient in IDS]


class Site:
    def __init__(self, folder, state):
        self.folder = folder
        self.state = state
        self.schema = Schema.load(site_config(folder, TABLES, {"path": "t.csv"}, privacy=SETTINGS).schema)

    def load(self, ids):
        columns = {"id": ids, "x": [0] * len(ids), "y": ["a"] * len(ids)}
        return PrivateVotes(inprocess.table(self.schema, columns), PRIVACY, self.state)

    def spend_as_an_older_release(self, keys):
        """It kept whatever its own rule made of an id, and no list of ids."""
        with self.state.transaction() as db:
            db.executemany("INSERT INTO ledger VALUES (?, ?)", [(key, BUDGET.total) for key in keys])
            db.executemany("INSERT INTO ledger_shares VALUES ('ada', ?, ?)", [(key, BUDGET.total) for key in keys])
            db.execute("INSERT INTO facts VALUES ('largest budget', ?)", [BUDGET.total])
            seal.write(self.state, db, seal.check(self.state, db))

    def run(self, *arguments, status=0):
        return call("site-agent", *arguments, cwd=self.folder, status=status)


@pytest.fixture
def site(tmp_path):
    with closing(inprocess.new_state(tmp_path)) as state:
        yield Site(tmp_path, state)


def spend_all(votes):
    """How many records paid a whole budget."""
    return int(votes.charge("ada", BUDGET.total, BUDGET.total, None, None, lambda db, payers: None).sum())


def assert_held(votes):
    with pytest.raises(Refusal, match="on hold") as refusal:
        votes.check_open()
    assert not any(character.isdigit() for character in str(refusal.value))
    with pytest.raises(Refusal, match="on hold"):
        spend_all(votes)


def test_keys_of_older_releases_and_of_whole_columns_agree_with_the_rule():
    def older_key(text):
        text = id_token(text)
        return (text.lstrip("0") or "0") if text.isdecimal() else text

    pieces = [*"007aPß İ'\"=-_./", "\u200b", ".0", "e+05", "E+11", '=T("', '")', "b'", "TRUE", "_x000D_", "Decimal("]
    rng = random.Random(0)
    texts = ["".join(rng.choices(pieces, k=rng.randint(1, 5))) for _ in range(5000)]
    keys = [patient_key(text) for text in texts]
    assert [patient_key(older_key(text)) for text in texts] == keys == [patient_key(key) for key in keys]
    for key, in_column in zip(keys, patient_keys(pa.array(texts)).to_pylist(), strict=True):
        assert in_column == key or (in_column is None and key in MISSING)
    assert patient_key("1e+05") == "100000" and patient_key("412-1") != patient_key("41-21")


@pytest.mark.parametrize("form", ["'{}", '="{}"', '=T("{}")', "\u200e{}", "b'{}'", '"{}.0"', "Decimal('{}')"])
def test_a_wrapped_id_pays_nothing_again(site, form):
    assert spend_all(site.load(IDS)) == 40
    assert spend_all(site.load([form.format(patient) for patient in IDS])) == 0


def test_stored_entries_of_one_patient_are_added_up_and_the_stated_epsilon_grows(site):
    site.spend_as_an_older_release(["8000", "'08000", '="08001"'])
    assert spend_all(site.load(IDS[:3])) == 1
    with site.state.reader() as db:
        expected = [("8000", 2 * BUDGET.total), ("8001", BUDGET.total), ("8002", BUDGET.total)]
        for table in ("ledger", "ledger_shares"):
            assert db.execute(f"SELECT patient, spent FROM {table} ORDER BY 1").fetchall() == expected
    site.load(IDS[:3])
    seal.verify(site.state)
    assert ledger.largest_budget(site.state) == 2 * BUDGET.total
    assert guarantee(PRIVACY, site.state).epsilon == pytest.approx(1.45, abs=0.01)


def test_adding_up_does_not_seal_a_ledger_that_was_lowered(site):
    site.spend_as_an_older_release(["8000", "'08000", "8001"])
    with site.state.transaction() as db:
        db.execute("DELETE FROM ledger WHERE patient = '8001'")
    for _ in range(2):
        with pytest.raises(TamperedError):
            site.load(IDS)


def test_new_ids_are_held_at_each_load_until_the_export_is_corrected(site):
    spend_all(site.load(IDS))
    for _ in range(2):
        assert_held(site.load(IDS[:20] + RENAMED[20:]))
    assert "20 ids that have spent" in site.run("privacy").stderr
    assert spend_all(site.load(IDS)) == 0 and turnover.open_doubt(site.state) is None
    with pytest.raises(InputError, match="nothing to confirm"):
        turnover.decide(site.state, PRIVACY, same_patients=False)


@pytest.mark.parametrize(("flag", "epsilon"), [("--other-patients", 1), ("--same-patients", 1.45)])
def test_the_steward_decides_once_and_without_a_reload(site, flag, epsilon):
    spend_all(site.load(IDS))
    votes = site.load(RENAMED)
    assert "correct it and reload" in site.run("confirm-ids", status=2).stderr
    assert_held(votes)
    site.run("confirm-ids", flag)
    assert spend_all(votes) == 40
    assert guarantee(PRIVACY, site.state).epsilon == pytest.approx(epsilon, abs=0.01)
    assert spend_all(site.load(RENAMED + [f"later-{patient}" for patient in IDS])) == 40
    assert "40 are new" in " ".join(site.run("audit", "show", "--json").stdout.split())
    site.run("audit", "verify")
    assert_held(site.load([f"third-{patient}" for patient in IDS]))


@pytest.mark.parametrize("between", [IDS[:1], IDS + RENAMED, IDS[9:] + RENAMED[:9]])
def test_a_change_in_two_steps_adds_up(site, between):
    spend_all(site.load(IDS))
    site.load(between).check_open()
    assert_held(site.load(IDS[18:] + RENAMED[:18]))


def test_patients_who_never_paid_may_come_and_go(site):
    spend_all(site.load(IDS))
    site.load(IDS + RENAMED)
    assert spend_all(site.load(IDS + [f"later-{patient}" for patient in IDS])) == 40


@pytest.mark.parametrize("first", [0, 1])
def test_a_stream_that_outlives_a_reload_cannot_spend_under_both_ids(site, first):
    tables = [site.load(IDS), site.load(RENAMED)]
    assert spend_all(tables[first]) == 40
    with pytest.raises(Refusal, match="on hold"):
        spend_all(tables[1 - first])


def test_ids_that_change_together_with_the_upgrade_are_held(site):
    site.spend_as_an_older_release([patient.lstrip("0") for patient in IDS])
    assert_held(site.load(RENAMED))
