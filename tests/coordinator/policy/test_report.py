from datetime import date

import pytest

from coordinator.policy import document, layout
from coordinator.results import Status
from fedknn.schema import Schema
from tests.support.harness import Trial
from tests.support.pair import NUMBER, call, schema_of

SCHEMA = schema_of({"values": ["a", "b"]}, x=NUMBER | {"title": "<b>Age</b>"}, settings={"id": "patient"})
ROWS = [{"patient": number, "x": number, "y": "ab"[number % 2]} for number in range(12)]


def words(text):
    return " ".join(text.split())


@pytest.mark.parametrize(
    ("rules", "verdict", "absent"),
    [
        ({"distances_per_day": 2000, "labels_per_day": 0}, "up to 2,000 distances a day, and no outcomes", "noise"),
        ({}, "Data about individual patients leaves north, south.", "No value about one patient"),
        ({"distances_per_day": 0}, "rebuild a record by subtracting them", "distances of single"),
        ({"distances_per_day": 0, "filters": False}, "work out single patients' values", "No value about"),
        ({"distances_per_day": 0, "adjust": True}, "make a sum hold one patient's record", "No value about"),
        ({"queries_per_day": 0}, "Nothing about patients leaves", "is it about"),
        ({"outcomes": [], "statistics": False}, "Nothing about patients leaves", "is it about"),
        ({"until": date(2199, 1, 31)}, "until 2199-01-31", "no end date"),
    ],
)
def test_the_report_follows_the_rules_that_are_in_force(pair, rules, verdict, absent):
    pair.serve(SCHEMA, ROWS, ROWS, **rules)
    said = words(pair.call("policy").stdout)
    assert said.startswith("What 2 hospitals allow coordinator")
    assert verdict in said
    assert absent not in said


def test_the_page_keeps_text_as_text_and_has_every_part(pair, tmp_path):
    pair.serve(SCHEMA, ROWS, ROWS)
    pair.call("policy", "--report", tmp_path / "ethics.html")
    page = (tmp_path / "ethics.html").read_text()
    assert "&lt;b&gt;Age" in page
    assert "<b>" not in page
    for heading in ("The columns", "What leaves", "Who gets it", "Who sees", "What is logged", "When a patient"):
        assert f"<h2>{heading}" in page


def test_a_site_that_is_too_old_to_say_is_shown_with_the_widest_rules():
    old = Status("old", "127.0.0.1:1", "ok", access="neighbors")
    facts = document.Facts(asker="a", analysts=None, sites=[old], schema=Schema.from_tables(SCHEMA), today=date.max)
    said = words(layout.text(document.title(facts), document.sections(facts)))
    assert "Data about individual patients leaves old." in said
    assert "too old to state its rules" in said


@pytest.mark.slow
def test_a_hubs_report_covers_sites_that_dial_out_and_is_refused_without_one(tmp_path):
    tables = {"north": ROWS, "south": ROWS}
    with Trial(tmp_path, SCHEMA, tables, hubs=["main"], analysts=["ann"], dial_out=["south"]) as trial:
        for site in trial.sites.values():
            site.edit(lambda tables: tables.update(privacy={"epsilon": 2.0, "delta": 1e-6}))
        trial.allow(access="private", synopsis_share=0.5)
        trial.start()
        hub = trial["main"].folder
        call("coordinator", "status", "--wait", 30, cwd=hub)
        said = words(call("coordinator", "policy", cwd=hub).stdout)
        assert "Only sums with random noise leave" in said
        assert "north, south: ε = 2 and δ = 1e-06 for life; up to 50% of that budget." in said
        assert "ann: " in said
        assert "hub's operator" in call("coordinator", "policy", cwd=trial.home("ann"), status=2).stderr

        trial["north"].kill()
        assert "north" in call("coordinator", "policy", "--report", "p.html", cwd=hub, status=4).stderr
        assert not (hub / "p.html").exists()
