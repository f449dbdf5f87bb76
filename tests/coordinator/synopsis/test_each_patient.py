"""A synopsis against known truths, for the patients whom it once got wrong. Its noise is seeded, at epsilon 1."""

import json

import numpy as np
import pyarrow as pa
import pytest

from coordinator import InputError, Synopsis
from coordinator.asker import engine_of
from coordinator.options import Options
from coordinator.synopsis import content, making
from fedknn.protocol import supports
from fedknn.schema import Schema
from tests.support import inprocess, known_risks, rivals, simulated, treated, ward

WARD = Schema.from_tables(ward.SCHEMA)


@pytest.fixture(scope="module")
def ward_rows():
    return inprocess.table(WARD, ward.patients(6000))


def test_the_sickest_hundredth_get_their_risk():
    rows, columns, risks = known_risks.heart_attacks(40_000, 0)
    sickest = np.argsort(risks)[-400:]
    answers = simulated.synopsis(rows, 0).query_many(pa.table(columns).take(sickest)).to_pandas()
    assert risks[sickest].mean() > 0.65
    assert answers.share_dead.mean() == pytest.approx(risks[sickest].mean(), abs=0.05)
    assert answers.share_dead.max() > 0.9
    assert np.mean((answers.share_dead_low < risks[sickest]) & (risks[sickest] < answers.share_dead_high)) > 0.88


def test_intervals_hold_each_patients_own_risk(ward_rows):
    points = ward.patients(200, 9)
    risks = ward.risk(points.age, points.smoker)
    held = []
    widths = []
    for seed in range(5):
        answers = simulated.synopsis(ward_rows, seed).query_many(points).to_pandas()
        held.append((answers.share_ill_low <= risks) & (risks <= answers.share_ill_high))
        widths.append(answers.share_ill_high - answers.share_ill_low)
    assert np.mean(held) > 0.88 and np.mean(widths) < 0.14


def test_an_unknown_value_is_filled_in_from_one_that_goes_with_it_and_the_interval_widens():
    table = ward.patients(6000)
    rng = np.random.default_rng(1)
    table["noise"] = (table.age - 60) / 15 * 0.9 + rng.normal(0, 0.44, len(table))
    synopsis = simulated.synopsis(inprocess.table(WARD, table), 0)
    known, unknown = synopsis.query_many([ward.OLD | {"noise": 1.5}, ward.OLD | {"noise": 1.5, "age": None}])
    alike = table[(table.noise - 1.5).abs() < 0.2]
    own_risks = ward.risk(alike.age, "yes")
    assert unknown.shares["ill"] == pytest.approx(own_risks.mean(), abs=0.04) and own_risks.mean() > 0.8
    low, high = unknown.intervals["ill"]
    assert np.mean((low < own_risks) & (own_risks < high)) > 0.9
    assert high - low > 1.5 * np.ptp(known.intervals["ill"]) and "age" not in unknown.synopsis["moved_by"]


@pytest.mark.parametrize("file_format", [1, 2])
def test_a_feature_that_no_row_has_changes_no_answer(file_format):
    rows = known_risks.nobody_has_lactate()
    for seed in range(3):
        synopsis = simulated.synopsis(rows, seed, file_format=file_format)
        if file_format == 1:  # version 0.3.0 gave such a feature a weight
            written = json.loads(engine_of(synopsis).encoded())
            written["score"]["weights"] = [weight or 0.8 for weight in written["score"]["weights"]]
            synopsis = Synopsis(content.decode(json.dumps(written).encode(), "The file"))
        with_null, *with_values = synopsis.query_many([[60, None, None], [60, 0, "a"], [60, 30, "b"]])
        assert with_values == [with_null] * 2 and with_null.shares["dead"] == pytest.approx(0.5, abs=0.05)
        assert "No answer depends on lactate, ward" in with_null.warnings[0]


def test_absence_is_a_sign_only_where_the_schema_says_so():
    synopsis = simulated.synopsis(known_risks.lactate_only_for_the_sick(), 0)
    untested, tested = synopsis.query_many([[60, None], [60, 4]])
    assert (untested.shares["dead"], tested.shares["dead"]) == pytest.approx((0.05, 0.8), abs=0.03)
    assert untested.synopsis["known"] == 1 and untested.synopsis["moved_by"]["lactate"] < 0

    left_out = synopsis.query({"age": 60}, features="age")
    low, high = left_out.intervals["dead"]
    assert left_out.shares["dead"] == pytest.approx(0.425, abs=0.06) and low < 0.05 and high > 0.8
    assert synopsis.describe().features["lactate"]["present"] == pytest.approx(2000, abs=150)

    plain = simulated.synopsis(known_risks.lactate_only_for_the_sick(informative_missing=False), 0)
    assert plain.query([60, None]).shares["dead"] > 0.2


def test_only_a_plan_that_uses_absence_needs_members_that_know_it():
    schema = known_risks.lactate_only_for_the_sick(10).dataset.schema
    assert schema.fingerprint == known_risks.lactate_only_for_the_sick(10, False).dataset.schema.fingerprint
    for features, needed in [("age", False), ("age,lactate", True)]:
        plan = making.plan(schema, Options.of(schema, 1, {"features": features}), 1.0, False)
        assert (supports.INFORMATIVE_MISSING in supports.needed_for(plan)) == needed


def test_a_list_of_codes_cannot_have_informative_missing():
    with pytest.raises(InputError, match="takes no `informative_missing`"):
        Schema.from_tables(ward.SCHEMA | {"features": {"dx": {"kind": "codes", "informative_missing": True}}})


def test_what_moved_it_points_the_right_way_however_noisy_the_cells_are():
    rows = inprocess.table(WARD, ward.patients(600))
    for seed in range(8):
        about = simulated.synopsis(rows, seed, features="age").query(ward.OLD).synopsis
        assert (about["moved_by"]["age"] > 0) == (about["higher_means"] == "more ill")


@pytest.mark.parametrize("options", [{}, {"outcome": "stay"}, {"outcome": "death", "at": [90, 365]}])
def test_a_group_with_nobody_like_the_patient_gets_no_estimate(options):
    table = treated.patients(7000, chance=lambda severity: 0.5 * (severity > 0))
    rows = inprocess.table(Schema.from_tables(treated.SCHEMA), table)
    synopsis = simulated.synopsis(rows, 0, by="arm", features="severity,age", **options)
    results = synopsis.query_many([[-1, 0], [0.8, 0]], by="arm")
    never_treated, often_treated = results
    drug = never_treated.groups["drug"]
    assert not (drug.prediction or drug.votes or drug.survival or drug.conclusive)
    assert not never_treated.comparable and never_treated.differences == []
    assert (
        "too few patients in the group “drug”" in never_treated.warnings[0] and never_treated.groups["none"].conclusive
    )
    assert often_treated.comparable and all(group.conclusive for group in often_treated.groups.values())
    assert results.to_arrow()["comparable"].to_pylist() == [False, True]


def test_a_comparison_from_too_small_a_table_is_not_comparable():
    rows = inprocess.table(Schema.from_tables(treated.SCHEMA), treated.patients(250))
    assert not simulated.synopsis(rows, 0, by="arm").query(treated.POINT, by="arm", features="severity,age").comparable


def test_with_competing_events_it_gives_the_incidence():
    rows = inprocess.table(Schema.from_tables(rivals.SCHEMA), rivals.patients(8000, 0))
    synopsis = simulated.synopsis(rows, 0, outcome="relapse", at=[90, 365, 730], features="size")
    for size in (0.1, 0.9):
        result = synopsis.query([size])
        assert "competing event" in result.warnings[0]
        for point in result.survival:
            assert point.incidence_low < rivals.incidence(size, point.time) < point.incidence_high
            assert point.incidence_high - point.incidence_low < 0.2 and point.incidence + point.probability < 1


def test_a_patient_with_a_rare_value_is_told_that_its_effect_may_be_lost():
    table = ward.patients(6000)
    is_rare = np.arange(len(table)) < 80
    rows = inprocess.table(WARD, table.assign(smoker=np.where(is_rare, "yes", "no")))
    for seed in range(5):
        rare, usual, unknown = simulated.synopsis(rows, seed).query_many(
            [ward.OLD | {"smoker": smoker} for smoker in ("yes", "no", None)]
        )
        assert "value of smoker is too rare" in str(rare.warnings)
        assert "smoker" not in str(usual.warnings + unknown.warnings)


@pytest.mark.parametrize(("sign", "cut"), [(1, "higher than 30 as 30"), (-1, "lower than -30 as -30")])
def test_only_those_near_the_end_of_the_range_are_told_that_their_mean_is_cut(sign, cut):
    table = treated.patients(6000)
    stays = np.random.default_rng(0).gamma(4, 2 * np.exp(0.5 * table.severity))
    outcomes = {"stay": {"kind": "number", "range": sorted([0, 30 * sign])}}
    rows = inprocess.table(Schema.from_tables(treated.SCHEMA | {"outcomes": outcomes}), table.assign(stay=sign * stays))
    for seed in range(3):
        mild, sick = simulated.synopsis(rows, seed, outcome="stay").query_many([[-0.5, 0, None], [2.5, 0, None]])
        assert abs(sick.prediction) < 8 * np.exp(1.25) - 2 and cut in str(sick.warnings)
        assert not mild.warnings


def test_a_comparison_says_that_it_is_an_average_in_its_table_too(ward_rows):
    answers = simulated.synopsis(ward_rows, 0, by="smoker").query_many([ward.OLD], by="smoker")
    assert "cannot show who gains" in answers[0].caveat
    assert "cannot show who gains" in answers.to_pandas().warnings[0]


def test_an_extreme_value_gets_a_warning_only_if_its_feature_matters():
    features = {name: {"kind": "number", "scale": 2, "range": [-9, 9]} for name in ("severity", "age")}
    schema = Schema.from_tables(treated.SCHEMA | {"features": features})
    synopsis = simulated.synopsis(inprocess.table(schema, treated.patients(6000)), 0)
    usual, severe, old = synopsis.query_many([[2, 0], [5, 0], [2, 4]])
    assert "severity is so unusual" in str(severe.warnings)
    assert not usual.warnings and not old.warnings
