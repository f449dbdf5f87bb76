"""A site answers a caller with another schema exactly as one with that schema would, or names what differs."""

import copy
import json
import zlib
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fedknn.errors import InputError
from fedknn.protocol import declared, older, questions, wire
from fedknn.protocol import messages as m
from fedknn.schema import Schema, matching, points
from fedknn.schema.filters import Filter
from fedknn.schema.matching import Difference, Match
from fedknn.sums.kinds import kind_named
from fedknn.sums.layout import Layout
from fedknn.sums.scope import Scope
from site_agent import sums
from tests.support import inprocess

OLD = {
    "label": {"name": "y", "values": ["ill", "well"]},
    "features": {
        "ward": {"kind": "category", "values": ["b", "c"]},
        "age": {"kind": "number", "scale": 3},
        "dx": {"kind": "codes"},
        "scan": {"kind": "vector", "size": 2},
    },
}
POINT = {"ward": "b", "age": 2, "dx": "I10", "scan": [1, 0]}
ROWS = 300


def changed(*changes, base=OLD):
    tables = copy.deepcopy(base)
    for change in changes:
        change(tables)
    return Schema.from_tables(tables)


def new_features(tables):
    tables["features"] |= {"bmi": {"kind": "number"}, "smoker": {"kind": "category", "values": ["no", "yes"]}}


def new_value(tables):
    tables["features"]["ward"]["values"].insert(0, "a")


def new_outcome(tables):
    tables["outcomes"] = {"stay": {"kind": "number"}}


def in_capitals(tables):
    tables["features"] = {name.upper(): table for name, table in tables["features"].items()}
    tables["label"]["name"] = "Y"


def columns(wards="bc"):
    """Few distinct values, so that many rows tie."""
    rng = np.random.default_rng(1)
    return {
        "y": rng.choice(["ill", "well"], ROWS),
        "ward": rng.choice(list(wards), ROWS),
        "age": np.where(rng.random(ROWS) < 0.1, np.nan, rng.integers(0, 4, ROWS)),
        "dx": rng.choice(["I10", "I10;E11"], ROWS),
        "scan": rng.integers(0, 2, (ROWS, 2)).tolist(),
        "bmi": np.where(rng.random(ROWS) < 0.5, np.nan, rng.random(ROWS)),
        "smoker": rng.choice(["no", "yes"], ROWS),
        "stay": rng.random(ROWS),
    }


def received(asked, held, point=POINT, where=(), **options):
    filters = tuple(Filter.parse(condition, asked) for condition in where)
    question = m.Question(points.from_rows([point], asked), filters, **options)
    return questions.decode_question(questions.encode_question(question, asked), held, 25)


def nearest(asked, held, *arguments, **options):
    question = received(asked, held, *arguments, **options)
    lists = inprocess.table(held, columns()).shortlists(question, 25, np.inf, b"secret")
    return lists.keys.distances.tolist(), lists.keys.ids.tolist(), lists.labels.tolist()


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "chebyshev", "hamming"])
@pytest.mark.parametrize(
    "options", [{}, {"where": ["ward!=c", "age>0"]}, {"by": "ward", "group": "c"}, {"scales": (0.3, 7.0, 1.1, 2.0)}]
)
def test_a_site_that_is_ahead_gives_the_same_distances_ids_and_ties(metric, options):
    base = OLD | {"metric": metric}
    old = changed(base=base)
    new = changed(new_features, new_value, new_outcome, in_capitals, base=base)
    assert nearest(old, new, **options) == nearest(old, old, **options)


def test_a_site_that_is_behind_answers_a_question_without_the_new_things():
    new = changed(new_features, new_value, new_outcome)
    assert nearest(new, changed(), POINT | {"bmi": None, "smoker": None}) == nearest(changed(), changed())


def test_a_caller_cannot_link_ids_by_giving_one_value_to_another_feature():
    held = changed(new_features)
    age, bmi = (Schema.from_tables(OLD | {"features": {name: table}}) for name, table in [
        ("age", OLD["features"]["age"]), ("bmi", {"kind": "number"})
    ])  # fmt: skip
    first = received(age, held, {"age": 2}).points_for_ids
    second = received(bmi, held, {"bmi": 2}).points_for_ids
    assert first.canonical != second.canonical


NOTHING_NEW = POINT | {"bmi": None, "smoker": None}


@pytest.mark.parametrize(
    ("point", "options", "words"),
    [
        (NOTHING_NEW | {"bmi": 1}, {}, "is behind the caller's, and lacks the feature 'bmi'"),
        (NOTHING_NEW | {"ward": "a"}, {}, "lacks the value 'a' of 'ward'"),
        (NOTHING_NEW, {"where": ["smoker=yes"]}, "lacks the feature 'smoker'"),
        (NOTHING_NEW, {"where": ["ward!=a"]}, "lacks the value 'a' of 'ward'"),
        (NOTHING_NEW, {"by": "ward", "group": "b"}, "lacks the value 'a' of 'ward'"),
        (NOTHING_NEW, {"outcome": "stay"}, "lacks the outcome 'stay'"),
    ],
)
def test_a_site_that_is_behind_names_what_it_lacks(point, options, words):
    with pytest.raises(InputError, match=words) as caught:
        received(changed(new_features, new_value, new_outcome), changed(), point, **options)
    assert caught.value.code == "schema"


@pytest.mark.parametrize(
    ("change", "words", "without"),
    [
        (lambda t: t["features"]["age"].update(scale=4), "`scale` of the feature 'age'", "age"),
        (lambda t: t["features"]["age"].update(missing=[0]), "`missing` of the feature 'age'", "age"),
        (lambda t: t["features"]["age"].update(kind="category"), "`kind` of the feature 'age'", "age"),
        (lambda t: t["features"]["ward"].update(values={"b": ["c"], "c": ["b"]}), "`values` of the feature", "ward"),
        (lambda t: t["features"]["ward"].pop("values"), "`values` of the feature 'ward'", "ward"),
        (lambda t: t["features"]["dx"].update(prefixes=[2]), "`prefixes` of the feature 'dx'", "dx"),
        (lambda t: t["label"]["values"].append("dead"), "`values` of the outcome 'y'", None),
        (lambda t: t["label"].update(name="smoker"), "the label's name", None),
        (lambda t: t.update(metric="manhattan"), "the metric", None),
        (lambda t: t.update(missing_cost=2), "the missing_cost", None),
        (lambda t: t.update(features=dict(reversed(t["features"].items()))), "the order of the features", None),
    ],
)
def test_what_is_declared_differently_stops_only_the_questions_that_use_it(change, words, without):
    old = changed()
    with pytest.raises(InputError, match=words):
        received(old, changed(change))
    if without:
        point = POINT | {without: None}
        assert nearest(old, changed(change), point)[0] == nearest(old, old, point)[0]


def test_cosine_uses_every_feature_since_a_row_that_lacks_one_is_left_out():
    base = {"metric": "cosine", "label": OLD["label"], "features": {"age": {"kind": "number"}}}
    wider = changed(lambda t: t["features"].update(bmi={"kind": "number"}), base=base)
    with pytest.raises(InputError, match="all of which cosine uses"):
        received(changed(base=base), wider, {"age": 1})


@pytest.mark.parametrize(
    "sent",
    [
        b"",
        b"not zlib",
        zlib.compress(b"[" * 100_000),
        zlib.compress(b" " * 2**26),
        zlib.compress(json.dumps({"label": 1, "features": [], "outcomes": None}).encode()),
        changed(new_value).packed,  # which is not the schema that the fingerprint is of
    ],
    ids=range(6),
)
def test_without_the_caller_s_true_schema_the_two_must_be_the_same(sent):
    old = changed()
    message = questions.encode_question(m.Question(points.from_rows([POINT], old)), old)
    message.declared = sent
    assert len(questions.decode_question(message, old, 5).points) == 1
    with pytest.raises(InputError) as caught:
        questions.decode_question(message, changed(new_features), 5)
    assert str(caught.value) == older.DIFFERENT_SCHEMA


def totals(asked, held, table, scope):
    request = wire.decode_request(wire.encode_request(m.ExactSum(scope, kind_named("totals")()), asked), held)
    layout = Layout(request.schema, request.scope)
    return sums.add_up(request.asked, layout, inprocess.table(held, table).dataset)


def test_sums_are_laid_out_by_the_caller_s_schema_and_take_a_new_value_as_unknown():
    old = changed()
    new = changed(new_features, new_value, in_capitals)
    table = columns("abc")
    as_unknown = table | {"ward": np.where(table["ward"] == "a", None, table["ward"]).tolist()}
    scope = Scope(outcome="y", features=("ward", "age"), ranges=(0, 4))
    for asked in (scope, replace(scope, features=("age",), by="ward")):
        assert_array_equal(totals(old, new, table, asked), totals(old, old, as_unknown, asked))
    with pytest.raises(InputError, match="lacks the value 'a'"):
        totals(changed(new_value), old, as_unknown, scope)


def test_an_analyst_hears_only_words_from_its_own_schema():
    asked = changed(new_features)
    reported = [
        *Match(asked, changed(new_outcome)).differences,
        Difference("feature", "at St Mary's", "member"),
        Difference("feature", "age", "", "at St Mary's"),
        Difference("setting", "at St Mary's"),
    ]
    told = matching.for_analyst(declared.decode_differences(declared.encode_differences(reported)), asked)
    assert matching.in_words(told, "a site's") == (
        "a site's schema is behind the caller's, and lacks the feature 'bmi', the feature 'smoker'; "
        "a site's schema differs from the caller's in the feature 'age'"
    )
