"""Comparing groups on the page and by the API."""

import pyarrow as pa
import pytest
from playwright.sync_api import expect

from tests.coordinator.web.browsing import ask, choose, downloaded, field, look, sheets
from tests.coordinator.web.serving import conforms, serving
from tests.support import treated
from tests.support.harness import Trial

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    tables = {name: pa.table(treated.patients(4000, seed)) for seed, name in enumerate(["north", "south"])}
    with Trial(tmp_path_factory.mktemp("groups"), treated.SCHEMA, tables, hubs=["main"], analysts=["ana"]) as trial:
        for site in trial.sites.values():
            site.edit(lambda settings: settings.update(privacy={"epsilon": 20.0, "delta": 1e-6}))
        trial.allow(synopsis_share=1, by=["arm"])
        yield trial.start()


def fill(page, severity="0"):
    field(page, "severity").fill(severity)
    field(page, "age").fill("0")
    field(page, "Compare groups by").select_option("arm")


def size(difference, sign=1):
    points = round(sign * 100 * difference["estimate"], 1)
    return f"{abs(points):g} percentage points {'higher' if points > 0 else 'lower'}" if points else "the same"


@pytest.mark.parametrize("analyst", [None, "ana"])
def test_each_kind_of_outcome(trial, visit, tmp_path, analyst):
    with trial.open(analyst) as federation, serving(trial.home(analyst) / "federation.toml") as server:
        body = {"point": treated.POINT, "k": 50, "by": "arm"}
        found = conforms(server, "/v1/query", server("/v1/query", body), body)
        assert found == federation.query(treated.POINT, 50, by="arm").to_dict()
        fill(page := visit(server))
        expect(field(page, "Compare groups by").locator("option")).to_have_text(["No groups", "arm"])
        expect(field(page, "arm")).to_be_hidden()
        answer = ask(page, found["caveat"])
        for difference in found["differences"]:
            field(page, "Compare the chance of").select_option(label=difference["class"])
            expect(answer).to_contain_text(f"the chance of “{difference['class']}” is")
            expect(answer).to_contain_text(f"That is {size(difference)} where arm is “drug”")
        expect(page.locator(".votes .name")).to_have_text(["arm: none", "arm: drug"])
        look(page, f"groups-category-{analyst}")

        field(page, "Outcome").select_option("stay")
        (difference,) = federation.query(treated.POINT, 50, by="arm", outcome="stay").differences
        ask(page, f"That is {-difference['estimate']:.3g} days lower where arm is “drug”")
        look(page, f"groups-number-{analyst}")

        field(page, "Outcome").select_option("death")
        ask(page, "the risk of")
        field(page, "Give the risk within").select_option(label="a time of 365")
        (difference,) = federation.query(treated.POINT, 50, by="arm", outcome="death", at=365).differences
        expect(answer).to_contain_text(f"That is {size(difference, -1)}")
        expect(page.locator("figure > svg .curve")).to_have_count(2)
        look(page, f"groups-survival-{analyst}")
        assert sheets(page, f"print-groups-{analyst}") == 1

        fill(page, "-2.8")
        expect(ask(page, "cannot be compared")).not_to_contain_text("percentage points")

        (tmp_path / "t.csv").write_text("severity,age\n0,0\n-2.8,0\n")
        choose(page, tmp_path / "t.csv")
        expect(ask(page, "Predictions for 2 rows")).to_contain_text(found["caveat"])
        expect(answer).not_to_contain_text("Missing columns")
        near, far = downloaded(page)
        assert float(near["drug_difference_365"]) == difference["estimate"] and far["drug_difference_365"] == ""


def test_from_a_synopsis(trial, visit):
    with trial.open() as federation:
        made = federation.synopsis(share=1, by="arm")
    with serving(made) as server:
        fill(page := visit(server))
        difference = made.query(treated.POINT, by="arm").differences[0]
        ask(page, "alike in predicted outcome")
        field(page, "Compare the chance of").select_option(label=difference["class"])
        expect(page.locator(".sure")).to_contain_text(size(difference))
        look(page, "groups-synopsis")
        field(page, "Compare groups by").select_option("")
        ask(page, "for all groups together")
