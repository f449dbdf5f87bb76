"""Pooled figures and warnings, with the sites in this process."""

import re

import numpy as np
import pandas as pd
import pytest

from coordinator.statistics import terminal
from fedknn.errors import ProtocolError
from fedknn.schema import Schema
from fedknn.statistics import wire
from fedknn.statistics.messages import Wanted
from fedknn.v1 import statistics_pb2 as pb
from tests.support import public
from tests.support.aggregates import Site, describe, schema_for, sites_of

USUAL = {("switzerland", "chol"), ("switzerland", "fbs")}


def heart(zero_is_missing=True, **changes):
    """The warnings about single columns, by site and column."""
    features = {name: dict(table) for name, table in public.HEART_SCHEMA["features"].items()}
    if not zero_is_missing:
        del features["chol"]["missing"]
    names = public.HEART_HEADER.split(",")
    frames = {
        site: pd.read_csv(public.need(path), names=names, na_values="?") for site, path in public.HEART_FILES.items()
    }
    frames["hungary"] = frames["hungary"].assign(**changes)
    found = describe(sites_of(Schema.from_tables(public.HEART_SCHEMA | {"features": features}), frames))
    odd = [match.groups() for each in found.warnings if (match := re.match(r"At (\w+), (\w+) (.*)", each))]
    assert len({each[:2] for each in odd}) == len(odd)
    return {(site, column): text for site, column, text in odd}


def test_the_heart_hospitals_missing_or_zero_cholesterol_is_shown_and_their_ages_are_not_faulted():
    found = heart()
    assert found.keys() == USUAL
    assert "0 of 123" in found["switzerland", "chol"]
    found = heart(zero_is_missing=False)
    assert found.keys() == USUAL | {("va", "chol")}
    assert "zero in every row" in found["switzerland", "chol"] and "zero in about" in found["va", "chol"]


@pytest.mark.parametrize(
    ("column", "change", "words"),
    [
        ("chol", lambda t: t.chol / 38.67, "factor of 38.67"),
        ("age", lambda t: t.age * 12, "times larger"),
        ("trestbps", lambda t: t.trestbps / 7.5, "mmHg and kPa"),
        ("thalach", lambda t: t.thalach * 2.2, "another unit"),
        ("oldpeak", lambda t: t.oldpeak / 10, "times smaller"),
        ("age", lambda t: 1988 - t.age, "another origin"),
        ("exang", lambda t: t.exang.map({0: "N", 1: "Y"}), "other category codes"),
        ("exang", lambda t: t.exang + 1, "other category codes"),
        ("fbs", lambda t: t.fbs + 1, "other category codes"),
        ("num", lambda t: 1 * (t.index % 20 == 0), "very different rate"),
    ],
)
def test_only_the_site_that_was_changed_is_named(column, change, words):
    found = {place: text for place, text in heart(**{column: change}).items() if place not in USUAL}
    assert list(found) == [("hungary", column)] and words in found["hungary", column]


def test_support2_dealt_at_random_has_no_site_that_stands_apart():
    frame = pd.read_csv(public.need(public.SUPPORT2)).reset_index(drop=True).sample(1200, random_state=0)
    frame = frame.loc[:, frame.count() > 700]
    found = describe(sites_of(schema_for(frame, "hospdead"), {site: frame[site::6] for site in range(6)}))
    assert [each for each in found.warnings if each.startswith("At ")] == []


def test_the_result_says_what_was_withheld():
    frame = pd.DataFrame({"c": ["rare"] * 2 + ["a"] * 20 + ["b"] * 38, "y": ["no", "yes"] * 30})
    found = describe(sites_of(schema_for(frame), {"north": frame, "south": frame[2:]}))
    assert found.features["c"] == {"present": 118, "counts": {"b": 76, "a": 20}, "withheld": True}
    assert len(found.warnings) == 1 and "withheld" in found.warnings[0] and "rare" not in str(found.to_dict())


def test_a_share_is_not_rounded_to_all():
    frame = pd.DataFrame({"x": [np.nan, *range(399)], "z": range(400), "y": ["no", "yes"] * 200})
    text = terminal.described(describe(sites_of(schema_for(frame), {"north": frame})), "y")
    assert "399 (99%)" in text and "400 (100%)" in text


def test_vectors_and_survival_are_pooled_too():
    rng = np.random.default_rng(0)
    vectors, time, event = rng.normal(size=(90, 2)), rng.exponential(9, 90), np.arange(90) % 3 == 0
    frame = pd.DataFrame({"v": list(vectors), "y": time, "t": time, "e": event})
    tables = {"label": {"name": "y", "kind": "number"}, "features": {"v": {"kind": "vector", "size": 2}}}
    schema = Schema.from_tables(tables | {"outcomes": {"death": {"kind": "survival", "time": "t", "event": "e"}}})
    found = describe(sites_of(schema, {"a": frame[:40], "b": frame[40:]}))
    assert found.features["v"]["sd"] == pytest.approx(vectors.std(axis=0, ddof=1), abs=0.1)
    assert found.outcomes["death"]["counts"] == {"censored": 60, "event": 30}
    assert (
        found.outcomes["death"]["mean"] == found.label["mean"] == pytest.approx(time.mean(), abs=time.std() / 90**0.5)
    )


@pytest.mark.parametrize(
    "spoil",
    [
        lambda reply: setattr(reply, "rows", 0),
        lambda reply: reply.products.sums.pop(),
        lambda reply: reply.products.bends.pop(),
        lambda reply: reply.products.curved.append(99),
        lambda reply: reply.products.means.__setitem__(0, np.nan),
        lambda reply: setattr(reply.products.terms[2], "name", "unknown"),
        lambda reply: reply.features["x"].mean.append(1),
        lambda reply: reply.features["x"].counts.update(a=5),
    ],
)
def test_impossible_figures_are_a_protocol_error(spoil):
    frame = pd.DataFrame({"x": np.arange(40.0), "y": ["a", "b"] * 20})
    site = Site(schema_for(frame), frame)
    reply = pb.DescribeResponse.FromString(wire.encode_reply(site.answer(products=True)))
    spoil(reply)
    with pytest.raises(ProtocolError):
        wire.decode_reply(reply.SerializeToString(), Wanted(("y",), True), site.schema)
