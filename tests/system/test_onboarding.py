"""From a hospital's export to a served table: `init --like`, `check` and column mapping."""

import tomllib

import pytest

from tests.support import oracle, public
from tests.support.harness import ROOT
from tests.support.manual import blocks
from tests.support.pair import CATEGORY, NUMBER, call, found, schema_of

pytestmark = pytest.mark.slow

SCHEMA = schema_of(
    {"values": ["well", "ill"]},
    age=NUMBER,
    sex=CATEGORY | {"values": ["female", "male"]},
    chol=NUMBER,
    settings={"id": "patient"},
)
ENGLISH = "patient,age,sex,chol,y\n1,63,female,200,ill\n2,41,male,,well\n"
GERMAN = "Fall;Alter;Geschlecht;Cholesterin;Befund\n1;63;w;2,5;krank\n2;41;m;k.A.;gesund\n3;50;w;2;\n"
COLUMNS = {
    "patient": {"name": "Fall"},
    "age": {"name": "Alter"},
    "sex": {"name": "Geschlecht", "values": {"w": "female", "m": "male"}},
    "chol": {"name": "Cholesterin", "factor": 80, "missing": ["k.A."]},
    "y": {"name": "Befund", "values": {"krank": "ill", "gesund": "well"}},
}


def check(site, *flags, **options):
    return call("site-agent", "check", *flags, cwd=site.folder, **options)


def test_a_site_with_its_own_names_codes_and_units_answers_like_the_others(pair):
    pair.serve(SCHEMA, ENGLISH, GERMAN, columns=COLUMNS)
    results = pair.ask_many([[63, "female", 200], [41, "male", 7]], 2)
    assert [found(result) for result in results] == [[(0, "ill")] * 2, [(1, "well")] * 2]
    assert len(pair.ask([0, None, None], 9, where=["chol=200", "sex=female"]).neighbors) == 2


def test_check_shows_the_rows_as_they_would_be_served(pair):
    pair.serve(SCHEMA, ENGLISH, GERMAN, columns=COLUMNS)
    lines = [" ".join(line.split()) for line in check(pair["south"]).stdout.splitlines()]
    assert lines[0].endswith("export: 2 of 3 rows would be served.")
    assert {"1 row left out: no label", "chol number 50.0% 200 to 200, mean 200"} < set(lines)
    assert "sex category 0% female (1), male (1)" in lines


def test_the_manual_s_example_prints_the_manual_s_report(tmp_path):
    schema, export, site, report = (text for _, text in blocks(ROOT / "docs/data.md"))
    for name, text in {"schema.toml": schema, "export.csv": export, "site.toml": f'name = "north"\n{site}'}.items():
        (tmp_path / name).write_text(text)
    assert call("site-agent", "check", cwd=tmp_path).stdout == f"{tmp_path}/{report}"


def test_check_shows_the_cell_that_would_stop_the_site(pair, tmp_path):
    pair.serve(SCHEMA, ENGLISH, ENGLISH)
    (tmp_path / "new.csv").write_text(ENGLISH.replace("200", ">500"))
    message = check(pair["north"], "--data", tmp_path / "new.csv", status=2).stderr
    assert "new.csv, row 1 (line 2), column 'chol'" in message and "The cell holds '>500'" in message


def test_check_finds_that_swiss_cholesterol_is_zero(pair):
    schema = {"label": {"name": "num"}, "features": {"age": NUMBER | {"scale": 20}, "chol": NUMBER}}
    pair.serve(schema, "age,chol,num\n", "age,chol,num\n")
    swiss = "--data", public.need(public.HEART_FILES["switzerland"])
    assert "--header" in check(pair["north"], *swiss, status=2).stderr
    assert "chol: 0 in every row" in check(pair["north"], *swiss, "--header", public.HEART_HEADER).stdout


def test_support2_is_drafted_and_served_unmodified(pair, tmp_path):
    call("coordinator", "init", "--like", public.need(public.SUPPORT2), "--label", "hospdead", cwd=tmp_path)
    draft = (tmp_path / "schema.toml").read_text()
    schema, written = tomllib.loads(draft), public.support2_rows()
    assert schema["features"]["age"]["kind"] == "number" and schema["features"]["sex"]["kind"] == "category"
    pair.serve(draft, public.SUPPORT2, ",".join([*schema["features"], "hospdead"]))
    types = {name: float if feature["kind"] == "number" else str for name, feature in schema["features"].items()}
    rows = [row | {name: kind(row[name]) if row[name] else None for name, kind in types.items()} for row in written]
    for query, result in zip(rows[::4000], pair.ask_many(written[::4000], 10), strict=True):
        oracle.assert_neighbors(result.neighbors, oracle.neighbors(schema, rows, query, 20), 10, "hospdead")


@pytest.fixture
def sample(tmp_path):
    rows = (f"P{i:03};{30 + i},5;{'wm'[i % 2]};seen on ward {i} today;{'ab'[i % 2]}\n" for i in range(20))
    (tmp_path / "sample.csv").write_text("Patient ID;age;sex;history;outcome\n" + "".join(rows), "utf-16")
    return tmp_path / "sample.csv"


def test_init_like_makes_a_federation_that_can_load_its_sample(sample, tmp_path):
    like = "init", "trial", "--like", sample, "--label", "outcome", "--site", "north=127.0.0.1:7001"
    notices = call("coordinator", *like, cwd=tmp_path).stderr
    assert "Left out 'Patient ID': it looks like an identifier" in notices
    assert "Left out 'history': it looks like free text" in notices
    report = call("site-agent", "check", "--data", sample, cwd=tmp_path / "trial/sites/north").stdout
    assert "20 of 20 rows" in report and "30.5 to 49.5" in report and "No warnings" in report
    assert "never overwritten" in call("coordinator", *like, cwd=tmp_path, status=2).stderr


@pytest.mark.parametrize(("flags", "message"), [([], "--label COLUMN"), (["--label", "outcom"], "mean 'outcome'")])
def test_init_like_needs_a_label_that_exists(sample, tmp_path, flags, message):
    assert message in call("coordinator", "init", "new", "--like", sample, *flags, cwd=tmp_path, status=2).stderr
    assert not (tmp_path / "new").exists()


def test_a_drafted_study_warns_in_the_result_of_the_point_with_a_typo(pair, tmp_path):
    text = "ward,days,died\n" + "".join(f"{('Coma', 'Cancer')[i % 2]},{i}.5,{i % 3 % 2}\n" for i in range(30))
    (tmp_path / "s.csv").write_text(text)
    call("coordinator", "init", "--like=s.csv", "--time=days", "--event=died", cwd=tmp_path)
    pair.serve(tomllib.loads((tmp_path / "schema.toml").read_text()), text, text)
    with pair.open() as federation:
        right, wrong = federation.query_many([{"ward": "coma"}, {"ward": "Comma"}], k=3)
        filtered = federation.query({"ward": "Coma"}, k=3, where="ward!=Canser")
    assert not right.warnings and "Did you mean 'Coma'?" in wrong.warnings[-1]
    assert "In a filter" in filtered.warnings[-1] and "Did you mean 'Cancer'?" in filtered.warnings[-1]
