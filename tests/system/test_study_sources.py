"""Outcomes, features and scales at sites that are served from PostgreSQL and from Ray."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import tomli_w

from tests.support import rivals, study, ward
from tests.support.harness import Trial
from tests.support.postgres import postgres  # noqa: F401 (a fixture)

pytestmark = pytest.mark.slow


def test_a_synopsis_and_a_model_are_made_from_postgresql(tmp_path, postgres):  # noqa: F811
    rows = pa.table(ward.patients(300, 0))
    others = {"patient": "text", "smoker": "text", "grade": "text", "scan": "float8[]"}
    kinds = ", ".join(f"{name} {others.get(name, 'float8')}" for name in rows.column_names)
    cells = (("NULL" if cell is None else f"'{cell}'" for cell in row.values()) for row in rows.to_pylist())
    values = ", ".join(f"({', '.join(row)})" for row in cells).replace("[", "{").replace("]", "}")
    postgres.execute(f"CREATE TABLE ward ({kinds}); INSERT INTO ward VALUES {values}")
    with Trial(tmp_path, ward.SCHEMA, {"database": postgres.url}) as trial:
        trial["database"].command += ["--table", "ward"]
        trial["database"].environment = {"PGPASSWORD": postgres.password}
        trial["database"].edit(lambda site: site.update(privacy={"epsilon": 20.0, "delta": 1e-6}))
        trial["database"].edit(lambda site: site["clients"]["coordinator"].update(synopsis_share=1))
        with trial.start().open() as federation:
            assert abs(federation.synopsis(share=1).describe().rows - 300) < 30
            model = federation.fit()
            assert model.rows == 300 and federation.query(rows.to_pylist()[0], 50, adjust=model).adjusted


def test_each_outcome_is_exact(tmp_path, postgres):  # noqa: F811
    pytest.importorskip("ray", reason="the extra 'ray' is not installed")
    from tests.support.ray_cluster import ray_cluster

    tables = {name: study.rows(name) for name in ("database", "cluster")}
    for rows in tables.values():
        for place, row in enumerate(rows):
            row["status"] = None if row["dead"] is None else place % 3
    schema = study.SCHEMA | {"outcomes": study.SCHEMA["outcomes"] | {"relapse": rivals.RELAPSE}}
    (tmp_path / "rows").mkdir()
    for part in range(2):
        pq.write_table(pa.Table.from_pylist(tables["cluster"][part::2]), tmp_path / f"rows/{part}.parquet")
    kinds = {"patient": "text", "ward": "text", "outcome": "text", "discharge": "text", "scan": "float8[]"}
    kinds |= {"age": "float8", "dose": "float8", "stay": "float8", "days": "float8", "dead": "boolean", "status": "int"}
    cells = (("NULL" if row[n] is None else f"'{row[n]}'" for n in kinds) for row in tables["database"])
    values = ", ".join(f"({', '.join(row)})" for row in cells).replace("[", "{").replace("]", "}")
    columns = ", ".join(map(" ".join, kinds.items()))
    postgres.execute(f"CREATE TABLE study ({columns}); INSERT INTO study VALUES {values}")
    sources = {"database": postgres.url, "cluster": tmp_path / "rows"}
    with ray_cluster(2) as cluster, Trial(tmp_path / "trial", schema, sources) as trial:
        trial["database"].command += ["--table", "study"]
        trial["database"].environment = {"PGPASSWORD": postgres.password}
        trial["cluster"].command += ["--ray", cluster.address]
        trial["cluster"].environment = cluster.environment
        with trial.start().open() as federation:
            point, scales = {"age": 50, "dose": 2}, {"age": 4}
            check_that_older_questions_keep_their_answers(trial, schema)
            for outcome in study.COLUMNS:
                result = federation.query(point, 25, outcome=outcome, features=list(point), scales=scales)
                study.assert_exact(result, tables.values(), point, 25, outcome, scales=scales)
            neighbors = federation.query(point, 25, outcome="relapse", features=list(point), scales=scales).neighbors
            statuses = [row["status"] for _, row in study.nearest(tables.values(), point, 25, "death", scales)]
            assert [neighbor.event + 2 * neighbor.competing for neighbor in neighbors] == statuses
            check_a_cohort(federation, [row for rows in tables.values() for row in rows])


def check_a_cohort(federation, rows):
    chosen = [row for row in rows if row["age"] >= 40]
    assert federation.count("age>=40", timeout=120).rows == len(chosen)
    age = federation.describe(where="age>=40", timeout=120).features["age"]
    ages = sorted(row["age"] for row in chosen)
    middle, off = len(ages) // 2, age["rank_error"] + 1
    assert ages[middle - off] - age["rounded_to"] <= age["median"] <= ages[middle + off] + age["rounded_to"]


def check_that_older_questions_keep_their_answers(trial, schema):
    """The sites begin with a schema of two features and no further outcome, and are then given the whole one."""
    first_two = dict(list(schema["features"].items())[:2])
    older = {"id": schema["id"], "label": schema["label"], "features": first_two}
    point = {name: study.POINT[name] for name in first_two}
    (trial.folder / "schema.toml").write_text(tomli_w.dumps(older))
    answers = []
    with trial.open() as federation:
        for held in (older, schema):
            for site in trial.sites.values():
                (site.folder / "schema.toml").write_text(tomli_w.dumps(held))
                assert site.reload()
            answers.append(federation.query(point, 25, timeout=120).neighbors)
    assert answers[0] == answers[1] and {neighbor.site for neighbor in answers[0]} == set(trial.sites)
