"""An answer's sentences, from results that are made by hand."""

from dataclasses import replace

import pytest

from coordinator.estimates import CurvePoint, SurvivalEstimate
from coordinator.model.links.category import NO_LEAD
from coordinator.options import Options
from coordinator.outcomes import comparison
from coordinator.outcomes.category import from_noisy_votes
from coordinator.results import Adjusted, Result, Shares
from coordinator.wording.account import account
from fedknn.protocol.messages import FollowUp
from fedknn.schema import Schema
from tests.support import rivals

SCHEMA = Schema.from_tables(
    {
        "label": {"name": "hospdead", "title": "Hospital outcome", "values": {"survived": [0], "died": [1]}},
        "features": {
            "age": {"kind": "number", "title": "Age"},
            "bp": {"kind": "number", "title": "Pressure"},
            "smk": {"kind": "category", "title": "Smoker", "values": ["no", "yes"]},
        },
        "outcomes": {
            "los": {"kind": "number", "title": "Stay", "unit": "days"},
            "death": {"kind": "survival", "time": "t", "event": "d", "title": "Survival", "unit": "days"},
            "relapse": rivals.RELAPSE,
            "side": {"kind": "category", "title": "Side", "values": ["left", "right"]},
        },
    }
)
PRIVACY = {"north": {"epsilon": 1.0, "delta": 1e-6}}


def answered(labels, options):
    kind = options.kind(SCHEMA)
    distances = [0.1] * len(labels)
    neighbors = kind.neighbors(["id"] * len(labels), ["north"] * len(labels), distances, labels)
    return Result.of(kind.estimate(distances, labels), neighbors=neighbors)


def compared(no, yes, **keywords):
    options = Options(5, by="smk", **keywords)
    groups = {"no": answered(no, options), "yes": answered(yes, options)}
    return account(comparison.of_neighbors("smk", groups, options.kind(SCHEMA), 5, "euclidean"), SCHEMA, options)


def said(words):
    (finding,) = words.passages[words.lead].findings
    return f"{finding.headline} {finding.detail}"


def lives(events, patients, until=40.0):
    return [FollowUp(10.0, True)] * events + [FollowUp(until, False)] * (patients - events)


def test_the_risk_leads_though_most_survived():
    words = account(answered(["died"] * 10 + ["survived"] * 40, Options(50)), SCHEMA, Options(50))
    assert said(words) == (
        "Hospital outcome: the chance of “died” is 20%. "
        "The 95% interval is 11% to 33%. Of 50 similar patients, 10 had “died”."
    )
    assert [(bar.name, bar.stressed) for bar in words.passages[0].marks] == [("died", True), ("survived", False)]


def test_both_classes_are_given_if_neither_is_the_risk():
    options = Options(4, outcome="side")
    words = account(answered(["left", "right", "right", "right"], options), SCHEMA, options)
    assert said(words).startswith("Side: the chance of “right” is 75% and of “left” is 25%.")


def test_an_adjusted_chance_stands_beside_the_neighbours_own():
    plain = answered(["died"] * 10 + ["survived"] * 40, Options(50))
    result = plain.with_extra(Shares({"died": 0.3, "survived": 0.7})).with_extra(Adjusted(True, "Both."))
    words = account(result, SCHEMA, Options(50))
    assert [bar.value for bar in words.passages[0].marks] == [0.3, 0.2]
    assert words.passages[0].remarks == ["Adjusted: Both."]


@pytest.mark.parametrize(
    ("votes", "changes"),
    [
        ({"died": 3, "survived": -4}, {}),
        ({"died": 8, "survived": -30}, {"conclusive": True}),
        ({"died": 300, "survived": 10}, {"conclusive": False, "may_have_retired": True}),
    ],
)
def test_noise_gets_no_figure_and_no_bar(votes, changes):
    result = replace(Result.of(from_noisy_votes(votes, 9.0), privacy=PRIVACY), **changes)
    (passage,) = account(result, SCHEMA, Options(300, private=True)).passages
    assert passage.findings[0].headline == "Hospital outcome: there is no reliable estimate." and not passage.marks


def test_a_close_call_has_its_chance_unless_a_synopsis_has_other_doubts():
    close = Result.of(from_noisy_votes({"died": 301, "survived": 299}, 9.0), privacy=PRIVACY)
    assert not close.conclusive and "“died” is 50%" in said(account(close, SCHEMA, Options(600, private=True)))
    about = {"note": "", "date": "2026-01-01", "patients": 600, "higher_means": "more died", "moved_by": {}}
    for warnings, words in (([NO_LEAD], "“died” is 50%"), (["The table was too small.", NO_LEAD], "no reliable")):
        assert words in said(account(replace(close, synopsis=about, warnings=warnings), SCHEMA, Options(1)))


def test_no_risk_is_given_for_a_time_that_nobody_was_followed_to():
    options = Options(20, outcome="death", at=(30.0, 90.0))
    words = account(answered(lives(5, 20), options), SCHEMA, options)
    assert [passage.label for passage in words.passages] == ["30 days"]
    assert said(words).startswith("Survival: the risk of “death” within 30 days is 25%.")
    assert "followed for 90 days, so there is no estimate" in words.cautions[0].text

    from_a_hub = Result.of(SurvivalEstimate(None, [CurvePoint(30.0, 0.75, 0.5, 0.9, 0)]), leader="main")
    words = account(from_a_hub, SCHEMA, Options(20, outcome="death"))
    assert "no reliable estimate" in said(words) and "%" not in said(words) and not words.passages[0].marks
    assert words.disclosed.startswith("The hub main and the sites saw this patient's values.")


def test_few_patients_do_not_lead_with_a_time_before_anyone_died():
    options = Options(10, outcome="death")
    labels = [FollowUp(time, True) for time in (40.0, 50.0, 100.0, 120.0, 200.0, 210.0, 220.0, 230.0, 400.0, 410.0)]
    words = account(answered(labels, options), SCHEMA, options)
    assert said(words).startswith("Survival: the risk of “death” within 180 days is 40%.")


def test_a_short_follow_up_is_read_at_round_times_and_a_risk_of_all_is_known_for_ever():
    options = Options(20, outcome="death")
    words = account(answered(lives(5, 20, until=21.0), options), SCHEMA, options)
    assert [passage.time for passage in words.passages] == [5, 10, 15, 20]
    options = replace(options, at=(30.0,))
    assert "is 100%. The 95% interval is 84% to 100%" in said(
        account(answered(lives(20, 20), options), SCHEMA, options)
    )


def test_a_difference_in_survival_is_one_in_risk_between_named_groups():
    assert said(compared(lives(10, 100), lives(40, 100), outcome="death")) == (
        "Survival: the risk of “death” within 30 days is 40% where Smoker is “yes”, and 10% where it is “no”. "
        "That is 30 percentage points higher where Smoker is “yes”. "
        "The 95% interval is 18.2 to 41.2 percentage points higher."
    )


def test_equal_groups_are_the_same_and_a_mean_has_its_unit():
    same = ["died"] * 2 + ["survived"] * 8
    assert "That is the same in both groups. The 95% interval runs from 34.1 lower" in said(compared(same, same))
    lower = said(compared([5.0, 6.0, 7.0] * 9, [4.0, 5.0, 6.0] * 9, outcome="los"))
    assert "That is 1 day lower where Smoker is “yes”. The 95% interval is 0.5" in lower and lower.endswith(
        "days lower."
    )


def test_what_moved_a_synopsis_s_answer_goes_by_titles():
    about = {"note": "", "date": "2026-01-01", "patients": 900, "higher_means": "more died"}
    about["moved_by"] = {"bp": -0.9, "age": 0.5, "smk": 0.1}
    result = Result.of(from_noisy_votes({"died": 100, "survived": 800}, 9.0), privacy=PRIVACY, synopsis=about)
    assert account(result, SCHEMA, Options(1)).remarks == [
        "Against the average patient, the chance of “died” is raised by this patient's Age and Smoker, "
        "and lowered by this patient's Pressure. The strongest come first."
    ]


def test_a_group_that_dies_before_it_can_relapse_does_not_just_look_better():
    dead = [FollowUp(5.0, False, True)] * 30
    words = compared(lives(20, 50), dead + lives(5, 20), outcome="relapse", at=(30.0,))
    assert "30 percentage points lower where Smoker is “yes”" in said(words)
    assert "A competing event comes first for 60% where Smoker is “yes”, and 0% where it is “no”." in said(words)
    assert "competing" not in said(compared(lives(20, 50), lives(5, 20), outcome="death", at=(30.0,)))
