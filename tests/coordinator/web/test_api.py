"""The API gives what the command gives, against real agents."""

import base64
import gzip
import json
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pandas as pd
import pytest

from coordinator.options import Keywords
from tests.coordinator.web.serving import POINT, SCHEMA, conforms, rows, serving, write_table
from tests.support import oracle
from tests.support.pair import call


@pytest.fixture(scope="module")
def api(study):
    study["north"].edit(lambda site: site["clients"]["main"].update(queries_per_day=25))
    study.start()
    with serving(study.config) as client:
        yield client


@pytest.fixture(scope="module")
def analyst(study, api):
    with serving(study.home("ana") / "federation.toml") as client:
        yield client


def command(study, *arguments, analyst=None, status=0):
    return call("coordinator", *arguments, cwd=study.home(analyst), status=status)


def encoded(path):
    return base64.b64encode(path.read_bytes()).decode()


@pytest.mark.parametrize(
    ("options", "flags"),
    [
        ({"k": None, "where": None, "scales": None}, ""),
        ({"k": 25, "weights": "distance", "explain": True}, "--k 25 --weights distance --explain"),
        ({"outcome": "stay", "where": ["age>=60"], "timeout": 20}, "--outcome stay --where age>=60"),
        ({"outcome": "death", "k": 40, "at": [90, 365]}, "--outcome death --k 40 --at 90,365"),
        ({"outcome": "remark", "features": ["age"], "min_sites": 1}, "--outcome remark --features age --min-sites 1"),
        ({"scales": {"age": 2.5}, "strategy": "gather"}, "--scale age=2.5 --strategy gather"),
        ({"max_distance": 0}, "--max-distance 0"),
    ],
)
def test_a_query_equals_the_command_s(study, api, options, flags):
    body = {"point": POINT} | options
    found = conforms(api, "/v1/query", api("/v1/query", body), body)
    assert found == json.loads(command(study, "query", "--point", json.dumps(POINT), "--json", *flags.split()).stdout)


@pytest.mark.parametrize("outcome", ["outcome", "stay", "death"])
def test_an_analyst_learns_what_the_command_tells_an_analyst(study, analyst, outcome):
    found = conforms(analyst, "/v1/query", analyst("/v1/query", {"point": POINT, "outcome": outcome}))
    printed = command(study, "query", "--point", json.dumps(POINT), "--json", "--outcome", outcome, analyst="ana")
    assert found == json.loads(printed.stdout) and not {"neighbors", "sites"} & set(found)


def test_a_description_equals_the_command_s(study, api, analyst):
    for client, name in ((api, None), (analyst, "ana")):
        found = conforms(client, "/v1/describe", client("/v1/describe?timeout=20.5"))
        assert found == json.loads(command(study, "describe", "--json", analyst=name).stdout)
        assert found["rows"] == 600 and bool(found["sites"]) == (name is None)
    assert "`min_sites` is not valid" in api("/v1/describe?min_sites=some", status=400).json["error"]


def test_a_count_and_a_table_one_equal_the_commands(study, api):
    body = {"where": ["age>=60"]}
    counted = conforms(api, "/v1/count", api("/v1/count", body), body)
    assert counted == json.loads(command(study, "count", "--where", "age>=60", "--json").stdout)
    described = conforms(api, "/v1/describe", api("/v1/describe", body), body)
    assert described == json.loads(command(study, "describe", "--where", "age>=60", "--json").stdout)
    assert 0 < counted["rows"] == described["rows"] < 600
    assert api("/page/cohort", body).json["cells"][-1][:2] == ["age>=60", str(counted["rows"])]
    assert api("/page/cohort", body | {"table": True}).json["cells"][1] == ["Patients", str(counted["rows"])]
    assert "not a condition" in api("/v1/count", {"where": "age"}, status=400).json["error"]


def test_every_keyword_is_an_option(api):
    document = api("/openapi.json").json
    for path in ("/v1/query", "/v1/predict"):
        body = document["paths"][path]["post"]["requestBody"]["content"]["application/json"]["schema"]
        assert set(body["properties"]) > set(Keywords.__annotations__)


def test_a_point_is_read_as_the_command_reads_it(api):
    expected = api("/v1/query", {"point": POINT}).json
    boxed = {name: [value] for name, value in POINT.items()}
    for point in (list(POINT.values()), [POINT], boxed, {name.upper(): str(value) for name, value in POINT.items()}):
        assert api("/v1/query", {"point": point, "k": None, "where": None}).json == expected
    assert api("/v1/query", json.dumps({"point": POINT}).encode("utf-16")).json == expected


def test_predictions_equal_the_command_s(study, api, tmp_path):
    table = write_table(tmp_path / "points.csv", 260)
    flags = ["predict", "--points", table, "--k", 3]
    expected = list(map(json.loads, command(study, *flags, "--json").stdout.splitlines()))
    assert api("/v1/predict", {"points": pd.read_csv(table).to_dict("records"), "k": 3}).json == expected
    body = {"table": base64.encodebytes(table.read_bytes()).decode(), "points": None, "k": 3, "sheet": None}
    assert conforms(api, "/v1/predict", api("/v1/predict", body), body) == expected
    steps = list(
        map(
            json.loads,
            api("/page/predict", {"table": encoded(table), "k": 3, "id_column": "patient"}).text.splitlines(),
        )
    )
    assert [step["done"] for step in steps] == [0, 256, 4] and steps[0]["rows"] == 260
    lines = "".join(step["csv"] for step in steps).splitlines()
    assert [line.partition(",")[2] for line in lines] == command(study, *flags).stdout.splitlines()


@pytest.mark.slow
def test_a_table_in_any_format(api, tmp_path):
    frame = pd.read_csv(write_table(tmp_path / "points.csv", 3)).assign(patient=["a", "b", "c"])
    body = {"points": frame.to_dict("records")}
    expected = conforms(api, "/v1/predict", api("/v1/predict", body), body)
    frame.to_parquet(tmp_path / "t.parquet")
    frame.to_excel(tmp_path / "t.xlsx", index=False)
    frame.to_stata(tmp_path / "t.dta", write_index=False)
    frame.to_json(tmp_path / "t.jsonl", orient="records", lines=True)
    (tmp_path / "t.gz").write_bytes(gzip.compress(frame.to_csv(index=False, sep=";", decimal=",").encode()))
    for path in tmp_path.glob("t.*"):
        assert api("/v1/predict", {"table": encoded(path)}).json == expected, path
    frame.to_csv(tmp_path / "bare", index=False, header=False)
    assert api("/v1/predict", {"table": encoded(tmp_path / "bare"), "header": list(frame)}).json == expected


def test_rows_that_were_paid_for_outlast_a_refusal(study, analyst):
    left = 25 - study["north"].usage("main").get("queries", 0)
    body = {"points": [POINT] * 50, "k": 5}
    refused = conforms(analyst, "/v1/predict", analyst("/v1/predict", body, status=403))
    assert len(refused["results"]) == left > 1 and f"The first {left} rows are done" in refused["error"]


@pytest.mark.parametrize(
    ("options", "flags", "status", "exit_status"),
    [
        ({"point": POINT | {"age": 200}}, "", 400, 2),
        ({"point": {"age": 50}}, "", 400, 2),
        ({"k": 0}, "--k 0", 400, 2),
        ({"outcome": "none"}, "--outcome none", 400, 2),
        ({"k": 1001}, "--k 1001", 403, 3),
        ({"private": True}, "--private", 403, 3),
    ],
)
def test_an_error_has_the_command_s_message(study, api, options, flags, status, exit_status):
    body = {"point": POINT} | options
    error = conforms(api, "/v1/query", api("/v1/query", body, status=status))["error"]
    printed = command(study, "query", "--point", json.dumps(body["point"]), *flags.split(), status=exit_status).stderr
    assert error.split(". ")[-1] in printed  # sites that both refuse are named as they reply
    assert status == 403 or printed == f"Error: {error}\n"


def test_every_faulty_field_is_named(api):
    body = {"point": {"age": 17, "pressure": "1,5", "stage": 3, "ward": None}, "k": 0}
    found = api("/v1/query", body, status=400).json
    assert list(found["features"]) == ["age", "pressure", "stage"] and list(found["options"]) == ["k"]
    assert found["features"]["age"] == "is 17, outside its range of 18 to 110 years."


@pytest.mark.parametrize(
    ("path", "body", "complaint"),
    [
        ("query", b"", "one JSON object"),
        ("query", b"[1]", "one JSON object"),
        ("query", b'{"point": ' + b"[" * 100_000, "one JSON object"),
        ("query", b'{"point": {"age": 50, "age": 60}}', "two values"),
        ("query", {"k": 5}, "needs a point"),
        ("query", {"point": POINT, "wieghts": "distance"}, "Did you mean 'weights'"),
        ("query", {"point": POINT, "private": "false"}, "`private` is not valid"),
        ("query", {"point": POINT, "k": True}, "`k` is not valid"),
        ("query", {"point": POINT, "timeout": 10**400}, "`timeout` is not valid"),
        ("query", {"point": POINT, "where": "\ud800"}, "one JSON object"),
        ("predict", {}, "either"),
        ("predict", {"points": POINT}, "must be a list"),
        ("predict", {"points": [POINT, POINT | {"age": "old"}]}, "Query row 2: 'age' is not a number"),
        ("predict", {"points": [POINT], "id_column": "case"}, "No point has the key 'case'"),
        ("predict", {"points": [POINT | {"tie": 1}], "id_column": "tie"}, "has its own 'tie'"),
        ("predict", {"points": [POINT], "sheet": "a"}, "does not apply"),
        ("predict", {"table": base64.b64encode(b"age,ward\n1,a\n").decode()}, "The table has no column 'pressure'"),
        ("predict", {"table": base64.b64encode(b"PK\x03\x04").decode()}, "The table is not"),
        ("predict", {"table": ""}, "The table"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_input(api, path, body, complaint):
    assert complaint in api(f"/v1/{path}", body, status=400).json["error"]


def test_nothing_names_a_file(api, tmp_path):
    (scales := tmp_path / "scales.toml").write_text("age = 3")
    (point := tmp_path / "q.json").write_text(json.dumps(POINT))
    table = write_table(tmp_path / "points.csv", 1)
    api("/v1/query", {"point": POINT, "scales": {"age": 3}})
    for path, body in [
        ("query", {"point": POINT, "scales": str(scales)}),
        ("query", {"point": str(point)}),
        ("query", {"point": POINT, "config": str(point)}),
        ("predict", {"points": [POINT], "scales": str(scales)}),
        ("predict", {"points": str(table)}),
        ("predict", {"table": str(table)}),
        ("predict", {"table": base64.b64encode(bytes(table)).decode()}),
        ("predict", {"points": [POINT], "out": str(tmp_path / "out.csv")}),
    ]:
        api(f"/v1/{path}", body, status=400)


def test_schema_and_status(study, api, analyst):
    schema = api("/v1/schema").json
    assert (schema["asker"], analyst("/v1/schema").json["asker"]) == ("coordinator", "analyst")
    age, _, stage, _ = schema["features"]
    assert age.items() >= SCHEMA["features"]["age"].items() and stage["values"] == ["1", "2"]
    kinds = [(each["name"], each["kind"], each["private"]) for each in schema["outcomes"]]
    assert kinds[:3] == [("outcome", "category", True), ("stay", "number", False), ("death", "survival", False)]
    both = conforms(api, "/v1/status", api("/v1/status")), json.loads(command(study, "status", "--json").stdout)
    ours, printed = ([each | {"latency_ms": 0} for each in found] for found in both)
    assert ours == printed


def test_twenty_callers_at_once_get_their_own_answers(api):
    pooled, start = rows("north") + rows("south"), Barrier(20)
    plain = SCHEMA | {"features": SCHEMA["features"] | {"stage": {"kind": "category"}}}

    def ask(k, point):
        start.wait()
        found = api("/v1/query", {"point": point, "k": k}).json["neighbors"]
        many = api("/v1/predict", {"points": [point], "k": k}).json[0]["neighbors"]
        expected = oracle.neighbors(plain, pooled, point, k)
        assert [each["distance"] for each in found] == pytest.approx([distance for distance, _ in expected])
        assert [each["label"] for each in found] == [row["outcome"] for _, row in expected] and many == found
        return len(found)

    with ThreadPoolExecutor(20) as callers:
        assert list(callers.map(ask, range(1, 21), rows("callers", 20))) == list(range(1, 21))


def test_a_site_that_is_down(study, api):
    study["south"].kill()  # this is the module's last test
    assert "Site south is unavailable" in api("/v1/query", {"point": POINT, "timeout": 0.5}, status=503).json["error"]
    assert api("/v1/query", {"point": POINT, "min_sites": 1}).json["sites"] == {"north": "ok", "south": "down"}
    api("/v1/describe?timeout=0.5", status=503)
    assert api("/v1/describe?min_sites=1").json["rows"] == 300
