"""`describe` and `tune` through real agents and a hub."""

import json
import math
import tomllib

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from typer.testing import CliRunner

from coordinator import InputError, RefusedError, UnavailableError
from coordinator.cli import app
from coordinator.sklearn import FederatedKNeighborsClassifier
from tests.support.harness import Trial
from tests.support.rules import changed  # noqa: F401 (a fixture)

MARKUP = "<b>x</b>"
SCHEMA = {
    "label": {"name": "y"},
    "outcomes": {"stay": {"kind": "number"}},
    "features": {name: {"kind": "number"} for name in ("clock", "real", "noise", "chol")}
    | {"ward": {"kind": "category"}},
}


def draw(seed, size):
    rng = np.random.default_rng(seed)
    real, noise = rng.normal(size=(2, size))
    return pd.DataFrame(
        {
            "clock": 1e9 + rng.normal(seed / 10, 0.5, size),
            "real": real,
            "noise": 50 * noise,
            "chol": np.where(rng.random(size) < 0.2, np.nan, rng.normal(240, 50, size)),
            "ward": rng.choice(["a", "b", MARKUP], size),
            "y": np.where(real + rng.normal(0, 0.5, size) > 0, "Ill", "Well"),
            "stay": noise + rng.normal(9, 1, size),
        }
    )


ROWS = {"north": draw(1, 400), "south": draw(2, 300).assign(chol=lambda table: table.chol / 38.67)}
POOLED = pd.concat(ROWS.values())


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    served = {"north": ROWS["north"], "south": ROWS["south"].replace("Ill", "ILL")}
    tables = {name: pa.Table.from_pandas(table) for name, table in served.items()}
    with Trial(tmp_path_factory.mktemp("trial"), SCHEMA, tables, hubs=["main"], analysts=["ana"]) as trial:
        trial.allow(adjust=False)  # or `tune` would turn to a model's sums where statistics are withheld
        yield trial.start()


def invoke(trial, *arguments):
    return CliRunner().invoke(app, [*map(str, arguments), "--config", str(trial.config)], catch_exceptions=False)


def test_figures_equal_pandas_pooled_and_by_site(trial):
    found = json.loads(invoke(trial, "describe", "--json").stdout)
    for figures, rows in [(found, POOLED), *((found["sites"][name], ROWS[name]) for name in ROWS)]:
        assert figures["rows"] == len(rows)
        for name, given in (figures["features"] | figures["outcomes"] | {"y": figures["label"]}).items():
            column = rows[name]
            if name in ("ward", "y"):
                assert given == {"present": column.count(), "counts": column.value_counts().to_dict()}
            else:
                assert given["present"] == column.count()
                assert given["mean"] == pytest.approx(column.mean(), abs=column.sem())
                assert given["sd"] == pytest.approx(column.std(), abs=column.sem())
    assert any(each.startswith("At south, chol") and "38.67" in each for each in found["warnings"])


def test_the_command_prints_a_table_and_a_page_in_which_categories_stay_text(trial, tmp_path):
    done = invoke(trial, "describe", "--report", tmp_path / "data.html")
    page = (tmp_path / "data.html").read_text()
    assert "all sites" in done.stdout and MARKUP in done.stdout and "Warning: At south" in done.stderr
    assert page.count("<figure>") == 7 and MARKUP not in page and "&lt;b&gt;x" in page
    assert ">south</text>" in page and 'class="under"' in page and "The sites agree" not in page


def test_tuned_scales_go_into_queries_and_estimators(trial, tmp_path):
    out, points = tmp_path / "scales.toml", draw(3, 100)
    done = invoke(trial, "tune", "--out", out)
    assert [name for name, scale in tomllib.loads(out.read_text()).items() if math.isfinite(scale)] == ["real"]
    assert (
        "dropped: its effect could be chance" in done.stdout and "At south, chol may be in another unit" in done.stderr
    )
    X = points[list(SCHEMA["features"])]
    plain, tuned = (
        FederatedKNeighborsClassifier(trial.config, 15, scales=each).fit(X, points.y) for each in (None, out)
    )
    assert tuned.score(X, points.y) > plain.score(X, points.y) + 0.15
    assert (
        json.loads(invoke(trial, "tune", "--outcome", "stay", "--json", "--out", out).stdout)["scales"]["real"] is None
    )
    with pytest.raises(InputError, match="something other than scales"):
        invoke(trial, "tune", "--out", trial.folder / "schema.toml")


def test_an_analyst_gets_the_pooled_figures_and_no_site_s_name(trial):
    with trial.open("ana") as hub, trial.open() as sites:
        found, direct = hub.describe().to_dict(), sites.describe().to_dict()
        assert found == direct | {"sites": {}, "warnings": []}
        assert hub.tune().to_dict() == sites.tune().to_dict() | {"warnings": []}
        with pytest.raises(InputError, match="all its sites or none"):
            hub.describe(min_sites=1)


def test_each_request_is_charged_and_logged_at_the_hub_and_the_sites(trial):
    before = trial["north"].usage("main").get("queries", 0), trial["main"].usage("ana").get("queries", 0)
    with trial.open("ana") as hub:
        hub.tune(outcome="stay")
    assert (trial["north"].usage("main")["queries"] - 2, trial["main"].usage("ana")["queries"] - 2) == before
    logged = [(e["analyst"], e["statistics"], e["outcomes"]) for e in trial["north"].audit()[-2:]]
    assert logged == [("ana", "cross-products", ["stay"]), ("ana", "summaries", [])]


@pytest.mark.parametrize(
    ("member", "rules", "analyst", "message"),
    [
        ("south", {"statistics": False}, None, "south refused.*rule: statistics"),
        ("south", {"statistics": False}, "ana", "a site refused"),
        ("main", {"statistics": False}, "ana", "rule: statistics"),
        ("south", {"deny_analysts": ["ana"]}, "ana", "barred"),
        ("south", {"queries_per_day": 0}, None, "rule: queries_per_day"),
    ],
)
def test_each_rule_is_enforced(trial, changed, member, rules, analyst, message):  # noqa: F811
    changed(trial[member], **rules)
    with trial.open(analyst) as federation:
        for ask in (federation.describe, federation.tune):
            with pytest.raises(RefusedError, match=message) as refusal:
                ask()
            assert not analyst or "south" not in str(refusal.value)


@pytest.mark.parametrize(("members", "analyst"), [(["north", "south"], None), (["main"], "ana")])
def test_an_outcome_that_is_not_listed_stays_home(trial, changed, members, analyst):  # noqa: F811
    for member in members:
        changed(trial[member], outcomes=["y"])
    with trial.open(analyst) as federation:
        found = federation.describe()
        assert found.outcomes == {} and found.label["present"] == 700
        with pytest.raises(RefusedError, match="rule: outcomes"):
            federation.tune(outcome="stay")


def test_a_site_s_min_cell_holds_and_is_reported(trial, changed):  # noqa: F811
    changed(trial["south"], min_cell=301)
    with trial.open() as sites, trial.open("ana") as hub:
        found = sites.describe()
        assert (found.rows, found.sites["south"]["rows"], sites.tune().rows) == (400, None, 400)
        assert found.warnings == ["Site south withheld all its figures: it has too few rows."]
        assert hub.describe().warnings == ["At least one site withheld all its figures: it has too few rows."]


def test_a_private_client_is_refused_and_a_lost_site_is_named_or_gone_without(trial):
    south = trial["south"]
    south.edit(lambda site: site["clients"]["coordinator"].update(access="private"))
    south.edit(lambda site: site.update(privacy={"epsilon": 1.0, "delta": 1e-6, "votes_per_record": 10}))
    south.reload()  # the policy holds even though this schema, having no id, cannot serve private votes
    with trial.open() as federation:
        with pytest.raises(RefusedError, match="rule: access"):
            federation.describe()
        south.kill()
        with pytest.raises(UnavailableError, match="Site south is unavailable"):
            federation.describe(timeout=0.5)
        found = federation.describe(min_sites=1)
    assert found.rows == 400 and found.warnings[0].startswith("Incomplete answer. Site south")
