"""An outcome with competing events, from the sites' files to each kind of answer."""

import csv
import io
import json

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from coordinator import Result
from coordinator.outcomes.curve import Curve
from fedknn.protocol.messages import FollowUp
from fedknn.schema import Schema
from site_agent.config import Privacy
from tests.support import cmprsk, inprocess, rivals, sites
from tests.support.answers import share_nothing
from tests.support.harness import Trial
from tests.support.pair import NUMBER, call, schema_of

TABLES = {"north": rivals.patients(900, 1), "south": rivals.patients(900, 2)}
POOLED = pd.concat(TABLES.values())
POINT = {"size": 0.5, "arm": None}
ASK = ("--outcome", "relapse", "--k", 200, "--at", "90,365")


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    """The south has codes of its own."""
    south = TABLES["south"].assign(status=TABLES["south"].status.map({0: "lost", 1: "back", 2: "died"}))
    tables = {"north": pa.table(TABLES["north"]), "south": pa.table(south)}
    with Trial(tmp_path_factory.mktemp("rivals"), rivals.SCHEMA, tables, hubs=["main"], analysts=["ana"]) as trial:
        codes = {"back": "event", "died": "competing", "lost": "censored"}
        trial["south"].edit(lambda site: site.update(columns={"status": {"values": codes}}))
        trial.allow(by=["arm"], statistics=True, queries_per_day=10**6)
        (trial.folder / "q.json").write_text(json.dumps(POINT))
        rivals.patients(400, 3).to_csv(trial.folder / "held.csv", index=False)
        (trial.folder / "one.csv").write_text("size,arm\n0.5,\n")
        yield trial.start()


@pytest.fixture(scope="module")
def expected():
    nearest = POOLED.iloc[(POOLED["size"] - 0.5).abs().argsort()[:200]]
    curve = Curve(list(map(FollowUp, nearest.days, nearest.status == 1, nearest.status == 2)), competing=True)
    return [curve.at(90), curve.at(365)]


def command(trial, *arguments):
    return call("coordinator", *arguments, cwd=trial.folder).stdout


def test_the_answer_is_that_of_the_pooled_neighbours_directly_and_through_a_hub(trial, expected):
    for analyst in (None, "ana"):
        with trial.open(analyst) as federation:
            results = federation.query_many([POINT, POINT], 200, outcome="relapse", at=[90, 365])
        assert results[0].survival == expected and share_nothing(results)
        assert Result.from_dict(json.loads(json.dumps(results[0].to_dict()))) == results[0]
        assert results.to_pandas()["incidence_365_high"][0] == expected[1].incidence_high
    assert expected[1].incidence_low < rivals.incidence(0.5, 365) < expected[1].incidence_high


def test_the_terminal_and_a_workbook_lead_with_the_incidence(trial, expected):
    risk, low, high = expected[1].risk
    shown = command(trial, "query", "--point", "q.json", *ASK, "--explain")
    headline, detail, *_ = shown.splitlines()
    assert headline.endswith(f"the risk of “relapse” within 365 days is {risk:.0%}.")
    assert detail.startswith(f"The 95% interval is {low:.0%} to {high:.0%}.")
    assert "free of all events" in shown and f"{risk:.1%}" in shown and " competing event " in shown
    (row,) = csv.DictReader(io.StringIO(command(trial, "predict", "--points", "one.csv", *ASK)))
    assert (float(row["incidence_365"]), float(row["survival_365"])) == (risk, expected[1].probability)
    assert next(iter(row)) == "prediction"
    command(trial, "predict", "--points", "one.csv", *ASK, "--out", "one.xlsx")
    header, _ = openpyxl.load_workbook(trial.folder / "one.xlsx").active.values
    assert header[0] == "incidence_90" and sorted(header) == sorted(row)


def test_groups_are_compared_by_incidence_and_by_freedom_from_all_events(trial):
    answer = json.loads(command(trial, "query", "--point", "q.json", *ASK, "--by", "arm", "--json"))
    usual, new = (answer["groups"][name]["survival"][1] for name in ("usual", "new"))
    by_figure = {entry.get("figure"): entry["estimate"] for entry in answer["differences"] if entry["time"] == 365}
    assert by_figure == {
        "incidence": new["incidence"] - usual["incidence"],
        None: new["probability"] - usual["probability"],
    }
    (row,) = csv.DictReader(io.StringIO(command(trial, "predict", "--points", "one.csv", *ASK, "--by", "arm")))
    assert float(row["new_difference_incidence_365"]) == by_figure["incidence"]
    assert float(row["new_incidence_365"]) == new["incidence"]
    assert "the risk of “relapse” within 365 days is" in command(
        trial, "query", "--point", "q.json", *ASK, "--by", "arm"
    )


def test_evaluate_scores_the_incidence(trial):
    scores = json.loads(command(trial, "evaluate", "--points", "held.csv", *ASK, "--features", "size", "--json"))
    last = scores["federation"]["scores"][0]["calibration"]["times"][-1]
    expected_risk = sum(part["points"] * part["predicted"] for part in last["bins"]) / 400
    assert expected_risk == pytest.approx(rivals.incidence(POOLED["size"], 365).mean(), abs=0.03)
    assert last["observed_over_expected"]["low"] < 1 < last["observed_over_expected"]["high"]


def test_describe_and_check_count_competing_events_apart(trial):
    counts = POOLED.status.map({0: "censored", 1: "event", 2: "competing"}).value_counts().to_dict()
    with trial.open() as federation:
        assert federation.describe().outcomes["relapse"]["counts"] == counts
    competing = (TABLES["south"].status == 2).sum()
    assert f" {competing} competing, " in call("site-agent", "check", cwd=trial["south"].folder).stdout


def test_a_synopsis_gives_the_true_incidence(tmp_path):
    schema = Schema.from_tables(rivals.SCHEMA)
    rows = rivals.patients(20_000, 4)
    with inprocess.sites(tmp_path, ["north"]) as members:
        members["north"].serve(inprocess.table(schema, rows), Privacy(10, 1e-6))
        synopsis = inprocess.synopsis(members, outcome="relapse", at=[90, 180, 365, 730])
    for size in (0.15, 0.85):
        point = synopsis.query({"size": size, "arm": "new"}).survival[2]
        assert point.incidence == pytest.approx(rivals.incidence(size, 365), abs=0.06)
        assert point.incidence_low < point.incidence < point.incidence_high < 1 - point.probability
    deaths = ((rows.status == 2) & (rows.days <= 730)).sum()
    assert synopsis.describe().outcomes["relapse"]["counts"]["competing"] == pytest.approx(deaths, rel=0.03)


@pytest.mark.slow
def test_progression_in_mgus2_equals_cmprsk_on_the_same_neighbours(pair, tmp_path):
    rows = pd.read_csv(sites.from_r("mgus2", tmp_path / "mgus2.csv")).dropna(subset=["hgb", "mspike"])
    rows["months"] = rows.ptime.where(rows.pstat == 1, rows.futime)
    rows["status"] = rows.pstat.where(rows.pstat == 1, 2 * rows.death)
    rows["y"] = rows.sex
    progression = rivals.RELAPSE | {"time": "months", "unit": "months"}
    scales = {"age": 24, "hgb": 4, "mspike": 1.1}
    features = {name: NUMBER | {"scale": scale} for name, scale in scales.items()}
    schema = schema_of(settings={"outcomes": {"progression": progression}}, **features)
    pair.serve(schema, pa.table(rows[::2]), pa.table(rows[1::2]), max_k=2000, outcomes=["progression"])
    ask = {"outcome": "progression", "at": [12, 60, 120, 240]}
    results = [*pair.ask_many(rows[:20], 200, **ask), *pair.ask_many(rows[:1], len(rows), **ask)]
    tables = [result.to_pandas() for result in results]
    samples = [(table.label, table.event + 2 * table.competing) for table in tables]
    assert sorted(zip(*samples[-1], strict=True)) == sorted(zip(rows.months, rows.status, strict=True))
    cmprsk.assert_equal([result.survival for result in results], samples)
    assert results[-1].survival[-1].incidence == pytest.approx(0.10, abs=0.005)
