"""The estimators, through real agents, against scikit-learn's own on the pooled rows."""

import asyncio
import pickle
import signal
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import tomli_w
from scipy import sparse
from sklearn import datasets
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score, train_test_split
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from coordinator import InputError, UnavailableError
from coordinator.remote import RemoteEngine
from coordinator.sklearn import FederatedKNeighborsClassifier as Classifier
from coordinator.sklearn import FederatedKNeighborsRegressor as Regressor
from coordinator.sklearn.classes import Classes
from fedknn.schema import Schema
from tests.support.harness import Trial

pytestmark = pytest.mark.slow


def load(name):
    """Two sites share a bundled data set, but for the 54 rows in X and y."""
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True, as_frame=True)
    pooled_X, X, pooled_y, y = train_test_split(X, y, test_size=54, random_state=0)
    table = pa.Table.from_pandas(pooled_X.assign(target=pooled_y), preserve_index=False)
    schema = {
        "label": {"name": "target", "kind": "number" if name == "diabetes" else "category"},
        "features": {column: {"kind": "number"} for column in X.columns},
    }
    tables = {"north": table[: len(table) // 3], "south": table[len(table) // 3 :]}
    return SimpleNamespace(name=name, schema=schema, tables=tables, pooled=(pooled_X, pooled_y), X=X, y=y)


@pytest.fixture(scope="module")
def serve(tmp_path_factory):
    """One pair of agents serves each data set in turn, since a reload is far cheaper than a start."""
    data = load("wine")

    def switch(name):
        nonlocal data
        if name != data.name:
            data = load(name)
            for folder in (trial.folder, *(site.folder for site in trial.sites.values())):
                (folder / "schema.toml").write_text(tomli_w.dumps(data.schema))
            for site, table in data.tables.items():
                trial[site].hold(table)
                assert trial[site].reload()
        return SimpleNamespace(**vars(data), trial=trial, config=trial.config)

    with Trial(tmp_path_factory.mktemp("sklearn"), data.schema, data.tables, hubs=["main"], analysts=["ana"]) as trial:
        trial.start()
        yield switch


@pytest.fixture
def wine(serve):
    return serve("wine")


@pytest.fixture
def fitted(wine):
    return Classifier(wine.config).fit(wine.X, wine.y)


@pytest.fixture
def expected(wine):
    """The reference's probabilities, which unlike its predictions do not depend on how tied votes are settled."""
    return KNeighborsClassifier().fit(*wine.pooled).predict_proba(wine.X)


@pytest.mark.parametrize(("k", "weights"), [(1, "uniform"), (8, "uniform"), (15, "distance")])
@pytest.mark.parametrize("name", ["iris", "breast_cancer", "digits", "diabetes", "wine"])
def test_equal_to_scikit_learn_on_the_pooled_rows(serve, name, k, weights):
    bundled = serve(name)
    X, y, number = bundled.X, bundled.y, name == "diabetes"
    ours = (Regressor if number else Classifier)(bundled.config, k, weights=weights).fit(X, y)
    theirs = (KNeighborsRegressor if number else KNeighborsClassifier)(k, weights=weights, algorithm="kd_tree")
    reach, _ = theirs.fit(*bundled.pooled).kneighbors(X, k + 1)
    distances, ids = ours.kneighbors(X)
    np.testing.assert_allclose(distances, reach[:, :k], rtol=1e-12)
    assert ids.shape == distances.shape and all(len(set(row)) == k for row in ids)

    clear = ~np.isclose(reach[:, k - 1], reach[:, k], rtol=1e-12)
    if not number:
        shares = theirs.predict_proba(X[clear])
        np.testing.assert_allclose(ours.predict_proba(X[clear]), shares, atol=1e-12)
        np.testing.assert_array_equal(ours.classes_, theirs.classes_, strict=True)
        clear[clear] = np.diff(np.sort(shares)[:, -2:]).ravel() > 1e-12
    assert clear.mean() > 0.7
    np.testing.assert_allclose(ours.predict(X[clear]), theirs.predict(X[clear]), rtol=1e-12, strict=True)
    assert ours.score(X[clear], y[clear]) == pytest.approx(theirs.score(X[clear], y[clear]))


def test_fit_sends_no_point(wine):
    site = wine.trial["north"]
    before = site.audit()
    model = Classifier(wine.config).fit(wine.X, wine.y)
    assert site.audit() == before
    model.predict(wine.X[:1])
    assert len(site.audit()) > len(before)


def test_a_clone_is_unfitted_and_a_pickle_answers(wine, fitted, expected):
    assert is_classifier(fitted) and is_regressor(Regressor(wine.config))
    assert clone(fitted).get_params() == fitted.get_params()
    for method in ("predict", "predict_proba", "kneighbors"):
        with pytest.raises(NotFittedError):
            getattr(pickle.loads(pickle.dumps(clone(fitted))), method)(wine.X)
    fitted.predict(wine.X)
    stored = pickle.dumps(fitted)
    assert b"PRIVATE KEY" not in stored and len(stored) < 3000
    np.testing.assert_allclose(pickle.loads(stored).predict_proba(wine.X), expected)


def test_model_selection_scores_each_fold_against_the_sites_rows(wine):
    def reference(k):
        model = KNeighborsClassifier(k, weights="distance").fit(*wine.pooled)
        return [model.score(wine.X.iloc[test], wine.y.iloc[test]) for _, test in KFold(2).split(wine.X)]

    model = Classifier(wine.config, weights="distance")
    search = GridSearchCV(model, {"n_neighbors": [1, 25]}, cv=KFold(2), error_score="raise").fit(wine.X, wine.y)
    means = [np.mean(reference(k)) for k in (1, 25)]
    assert means[0] != means[1]
    np.testing.assert_allclose(search.cv_results_["mean_test_score"], means)
    pipeline = make_pipeline(FunctionTransformer(lambda doubled: doubled / 2), model)
    scores = cross_val_score(pipeline, wine.X * 2, wine.y, cv=KFold(2), scoring="accuracy", error_score="raise")
    np.testing.assert_allclose(scores, reference(5))


@pytest.mark.parametrize(
    "form",
    [
        lambda X: X[X.columns[::-1]].assign(note="ignored"),
        lambda X: pl.from_pandas(X[X.columns[::-1]]),
        lambda X: pa.Table.from_pandas(X[X.columns[::-1]]),
        lambda X: X.to_dict("records"),
        lambda X: X[X.columns[::-1]].to_records(index=False),
        lambda X: X.to_numpy(),
        lambda X: X.to_numpy().tolist(),
        lambda X: pd.DataFrame(X.to_numpy()),
        lambda X: sparse.csr_matrix(X.to_numpy()),
    ],
)
def test_named_columns_go_by_name_and_others_by_schema_order(wine, expected, form):
    X = form(wine.X)
    np.testing.assert_allclose(Classifier(wine.config).fit(X, wine.y).predict_proba(X), expected)


def test_an_array_follows_the_columns_that_fit_saw(wine, expected):
    backwards = wine.X[wine.X.columns[::-1]]
    model = Classifier(wine.config).fit(backwards, wine.y)
    np.testing.assert_allclose(model.predict_proba(backwards.to_numpy()), expected)
    np.testing.assert_allclose(model.fit(y=wine.y).predict_proba(wine.X.to_numpy()), expected)


def test_it_works_inside_a_running_event_loop(wine, expected):
    async def cell():
        return Classifier(wine.config).fit(wine.X, wine.y).predict_proba(wine.X)

    np.testing.assert_allclose(asyncio.run(cell()), expected)


def test_without_y_it_predicts_and_scores(wine, fitted):
    model = Classifier(wine.config).fit()
    np.testing.assert_array_equal(model.predict(wine.X), fitted.predict(wine.X), strict=True)
    assert model.score(wine.X, wine.y) == model.score(wine.X, wine.y.astype(str)) == fitted.score(wine.X, wine.y)
    with pytest.raises(InputError, match=r"classes are not known.*declare"):
        model.predict_proba(wine.X)


def test_a_class_that_y_lacked_is_predicted_but_has_no_column(wine, fitted):
    model = Classifier(wine.config).fit(y=[0, 1])
    assert 2 in model.predict(wine.X)
    np.testing.assert_array_equal(model.predict(wine.X), fitted.predict(wine.X), strict=True)
    with pytest.raises(InputError, match="hold the class '2'"):
        model.predict_proba(wine.X)


def test_an_analyst_gets_votes_but_no_neighbours(wine, expected):
    model = Classifier(wine.trial.home("ana") / "federation.toml").fit(wine.X, wine.y)
    np.testing.assert_allclose(model.predict_proba(wine.X), expected)
    with pytest.raises(InputError, match="shows no neighbours"):
        model.kneighbors(wine.X)


@pytest.mark.parametrize("stalled", ["north", "main"])
def test_an_analyst_s_fit_outlasts_a_stall_within_its_timeout(wine, expected, monkeypatch, stalled):
    """The member goes on only once a look at the statuses has given up on it."""
    member = wine.trial[stalled]
    status_of = RemoteEngine._status_of
    states = []

    def look_and_resume(*arguments, **keywords):
        statuses = status_of(*arguments, **keywords)
        states.append(statuses[0].state)
        member.signal(signal.SIGCONT)
        return statuses

    monkeypatch.setattr(RemoteEngine, "_status_of", look_and_resume)
    member.signal(signal.SIGSTOP)
    try:
        model = Classifier(wine.trial.home("ana") / "federation.toml").fit(wine.X, wine.y)
    finally:
        member.signal(signal.SIGCONT)
    assert states[0] != "ok"
    np.testing.assert_allclose(model.predict_proba(wine.X), expected)


def test_too_few_rows_warn_in_predict_and_fail_in_kneighbors(wine):
    model = Classifier(wine.config, 500).fit()
    with pytest.warns(UserWarning, match="Only 124 of the 500"):
        model.predict(wine.X[:1])
    with pytest.warns(UserWarning), pytest.raises(InputError, match="only 124 rows"):
        model.kneighbors(wine.X[:1])
    assert model.kneighbors(wine.X[:2], 3, return_distance=False).shape == (2, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda w: Regressor(w.config).fit(), "Use FederatedKNeighborsClassifier"),
        (lambda w: Classifier(w.config, 2.5).fit(), "whole number"),
        (lambda w: Classifier(w.config, weights="near").fit(), "uniform or distance"),
        (lambda w: Classifier("absent.toml").fit(), "There is no absent.toml"),
        (lambda w: Classifier(w.config).fit(w.X.rename(columns={"hue": "hues"})), "Did you mean 'hues'"),
        (lambda w: Classifier(w.config).fit(w.X.to_numpy()[:, 1:]), "12 values"),
        (lambda w: Classifier(w.config).fit().predict(w.X.iloc[0]), r"pass \[point\]"),
        (lambda w: Classifier(w.config).fit().kneighbors(None), "X must be a table"),
    ],
)
def test_misuse_is_explained(wine, call, message):
    with pytest.raises(InputError, match=message):
        call(wine)


def test_fit_names_a_site_that_is_down_unless_it_can_be_spared(wine):
    config = wine.config.with_name("moved.toml")
    config.write_text(wine.config.read_text() + "\n[sites.east]\n")
    with pytest.raises(UnavailableError, match="Site east is unavailable"):
        Classifier(config).fit()
    with pytest.warns(UserWarning, match="Incomplete answer. Site east"):
        Classifier(config, min_sites=2).fit().predict(wine.X[:1])


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    monkeypatch.delitem(sys.modules, "coordinator.sklearn")
    with pytest.raises(InputError, match=r"pip install '\.\[sklearn\]'"):
        __import__("coordinator.sklearn")


def label(values):
    declared = {} if values is None else {"values": values}
    return Schema.from_tables({"label": {"name": "y", **declared}, "features": {"x": {"kind": "number"}}}).label


HEART = {"healthy": [0], "disease": [1, 2, 3, 4]}


@pytest.mark.parametrize(
    ("values", "y", "names", "given", "known"),
    [
        (HEART, None, ["healthy"], ["healthy"], ["disease", "healthy"]),
        (HEART, [1, 0], ["healthy", "disease"], [0, 1], [0, 1]),
        (HEART, [0], ["disease"], [1], [0, 1]),
        (HEART, [True], ["healthy"], [False], [False, True]),
        (HEART, pd.Series(["Healthy"], dtype="category"), ["healthy"], ["Healthy"], ["Healthy", "disease"]),
        ([10, 9], None, ["10"], [10], [9, 10]),
        (["01", "2"], None, ["2"], ["2"], ["01", "2"]),
        (None, [[2.0], [1.0]], ["1", "3.0"], [1.0, 3.0], [1.0, 2.0]),
        (None, ["1", "2"], ["1.0"], ["1"], ["1", "2"]),
        (None, ["yes", "no"], ["YES", "Maybe"], ["yes", "Maybe"], ["no", "yes"]),
    ],
)
def test_classes_come_back_as_the_caller_writes_them(values, y, names, given, known):
    classes = Classes(label(values), y)
    assert repr(classes.as_given(names).tolist()) == repr(given)
    assert repr(classes.known.tolist()) == repr(known)
    assert [classes.positions[key] for key in classes.keys(known)] == list(range(len(known)))


@pytest.mark.parametrize(
    ("values", "y", "message"),
    [
        (HEART, [0, 1, 2], "both 1 and 2"),
        (HEART, [7], "not one of the `values`"),
        (None, [1.0, np.nan], "missing label"),
        (None, pd.Series(["a", None], dtype="string"), "missing label"),
        (None, [[1, 2]], "one label a row"),
        ([1, "other"], [1], "'other' is no int"),
    ],
)
def test_labels_that_cannot_be_matched_are_refused(values, y, message):
    with pytest.raises(InputError, match=message):
        Classes(label(values), y)
