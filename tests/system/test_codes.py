"""Lists of codes through real agents and a hub."""

import json
import random
from collections import Counter

import pyarrow as pa
import pytest

from coordinator import InputError
from fedknn.protocol import messages as m
from fedknn.protocol import questions
from fedknn.schema import Schema, points
from site_agent.config import Privacy
from site_agent.private.reach import Reach
from site_agent.private.votes import PrivateSession
from tests.support import inprocess, oracle
from tests.support.harness import Trial
from tests.support.pair import call

SCHEMA = {
    "id": "mrn",
    "label": {"name": "outcome", "values": ["ill", "well"]},
    "features": {
        "dx": {"kind": "codes", "prefixes": [1, 3], "scale": 0.5},
        "age": {"kind": "number", "scale": 30, "range": [0, 100]},
        "sex": {"kind": "category", "values": ["f", "m"]},
    },
}
CODES = [f"{group}.{digit}" for group in ("I50", "I21", "E78", "E11", "J18") for digit in "159"]
POINTS = [{"dx": dx, "age": 61.5, "sex": "f"} for dx in (["I50.9", "e785"], ["I50.7", "Z99"], [], None)]


def patients(site):
    draw = random.Random(site)
    for n in range(400):
        dx, age = draw.choice([None, *(draw.sample(CODES, size) for size in range(5))]), draw.uniform(20, 90)
        outcome = "ill" if draw.uniform(20, 90) < age else "well"
        yield {"mrn": n, "dx": dx, "age": age, "sex": draw.choice("fm"), "outcome": outcome, "site": site}


TABLES = {site: list(patients(site)) for site in ("lists", "text")}
POOLED = TABLES["lists"] + TABLES["text"]


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    text = [row | {"dx": row["dx"] if row["dx"] is None else ";".join(row["dx"]) or "[]"} for row in TABLES["text"]]
    members = {"hubs": ["hub"], "analysts": ["ana"]}
    with Trial(tmp_path_factory.mktemp("codes"), SCHEMA, TABLES | {"text": text}, **members) as trial:
        trial.allow(statistics=True, scales=True, synopsis_share=0.5)
        for site in trial.sites.values():
            site.edit(lambda tables: tables.update(privacy={"epsilon": 100, "delta": 1e-6, "votes_per_record": 4}))
        yield trial.start()


def nearest(point, k):
    return oracle.neighbors(SCHEMA, POOLED, point, k)


@pytest.mark.slow
def test_a_coordinator_and_an_analyst_get_the_pooled_answer(trial):
    with trial.open() as federation, trial.open("ana") as analyst:
        answers = zip(POINTS, federation.query_many(POINTS, 15), analyst.query_many(POINTS, 15), strict=True)
        for point, direct, through_hub in answers:
            oracle.assert_neighbors(direct.neighbors, nearest(point, 800), 15, "outcome")
            assert Counter(through_hub.votes) == Counter(row["outcome"] for _, row in nearest(point, 15))
        assert (
            federation.query(POINTS[0] | {"dx": "E78.5 I509"}, 15).neighbors
            == federation.query(POINTS[0], 15).neighbors
        )
        with pytest.raises(InputError, match="cannot be filtered"):
            federation.query(POINTS[0], 15, where="dx=I50")


@pytest.mark.slow
def test_the_command_takes_a_list_and_a_table(trial):
    (trial.folder / "q.json").write_text(json.dumps(POINTS[0]))
    (trial.folder / "q.csv").write_text("dx,age,sex\nI50.9|E78.5,61.5,f\n")
    one = json.loads(call("coordinator", "query", "--point", "q.json", "--k", 15, "--json", cwd=trial.folder).stdout)
    call("coordinator", "predict", "--points", "q.csv", "--k", 15, "--out", "out.jsonl", cwd=trial.folder)
    ill = sum(row["outcome"] == "ill" for _, row in nearest(POINTS[0], 15))
    assert one["votes"]["ill"] == json.loads((trial.folder / "out.jsonl").read_text())["votes"]["ill"] == ill


@pytest.mark.slow
def test_private_votes_count_the_rows_in_reach(trial):
    with trial.open() as federation:
        votes = federation.query(POINTS[0], 1000, private=True, radii=[1.4321]).votes
    due = Counter(row["outcome"] for distance, row in nearest(POINTS[0], 800) if distance <= 1.4321)
    assert 40 < due.total() < 400
    assert votes == pytest.approx(due, abs=3)


@pytest.mark.slow
@pytest.mark.parametrize("analyst", [None, "ana"])
def test_statistics_leave_codes_out_and_say_so(trial, analyst):
    with trial.open(analyst) as federation:
        if analyst:
            trial["hub"].edit(lambda tables: tables["analysts"]["ana"].update(statistics=True))
            assert trial["hub"].reload()
        described, tuned = federation.describe(), federation.tune()
    assert list(described.features) == ["age", "sex"] and tuned.scales["dx"] == 0.5
    for found in (described, tuned):
        assert found.warnings == ["Statistics and synopses leave out lists of codes: dx."]


@pytest.mark.slow
def test_a_synopsis_leaves_codes_out_and_says_so(trial):
    with trial.open() as federation:
        with pytest.raises(InputError, match="Codes do not count"):
            federation.synopsis(share=0.2, features="dx")
        federation.synopsis(share=0.2, out=trial.folder / "s")
    (trial.folder / "old.json").write_text(json.dumps(POINTS[0] | {"age": 88}))
    said = call("coordinator", "query", "--synopsis", "s", "--point", "old.json", "--json", cwd=trial.folder).stdout
    assert json.loads(said)["prediction"] == "ill" and "leave out lists of codes: dx" in said
    assert "I50" not in (trial.folder / "s").read_text()


@pytest.mark.parametrize("text", ["I509", "[I509,]", "[I50 9]", f"[{'X' * 33}]", f"[{','.join('A' * 1001)}]"])
def test_a_site_refuses_a_malformed_list(text):
    schema = Schema.from_tables(SCHEMA)
    message = questions.encode_question(m.Question(points.from_rows(POINTS[:1], schema)), schema)
    assert questions.decode_question(message, schema, 1).points.categories == [("f", "[E785,I509]")]
    message.categories[1] = text
    with pytest.raises(InputError, match="malformed or too long"):
        questions.decode_question(message, schema, 1)


def test_a_full_batch_of_the_longest_lists_fits_a_request():
    schema = Schema.from_tables(SCHEMA)
    longest = points.from_rows([POINTS[0] | {"dx": [f"{n:032}" for n in range(1000)]}], schema)
    message = questions.encode_question(m.Question(longest.take([0] * questions.batch_limit(schema, 1))), schema)
    assert 3 * 2**20 < message.ByteSize() < 4 * 2**20


def test_questions_with_similar_lists_are_not_taken_to_be_far_apart():
    schema = Schema.from_tables(SCHEMA)
    asked = [POINTS[0] | other for other in ({"dx": CODES}, {"dx": CODES[1:]}, {"age": 20})]
    reach = Reach(schema)
    places = reach.remember(m.Question(points.from_rows(asked, schema)))
    assert oracle.distance(SCHEMA, asked[0], asked[1]) < 0.1
    unasked = [2, 1, 0]  # which have reached nowhere yet
    assert [reach.extend(place, 0.1) - unasked[place] for place in places] == [0, 0, 2]


def test_a_private_reply_is_given_time_for_the_codes_asked_and_not_for_those_held(tmp_path):
    schema, times = Schema.from_tables(SCHEMA), []
    with inprocess.sites(tmp_path, ["site"]) as sites:
        for rows in (POOLED[:400], [row | {"dx": ["Z99"]} for row in POOLED[:400]]):
            sites["site"].serve(inprocess.table(schema, pa.Table.from_pylist(rows)), Privacy(epsilon=1, delta=1e-6))
            asked = m.Question(points.from_rows([POINTS[0], POINTS[0] | {"dx": CODES}], schema))
            session = PrivateSession(sites["site"].votes, m.OpenPrivate(asked, [1.0]))
            times.append([session.deadline(m.Shell([point])) for point in (0, 1)])
    assert times[0] == times[1] and times[0][0] < times[0][1]
