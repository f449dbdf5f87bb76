"""What a newcomer does on the demo's page: totals, and a cohort's count and Table 1."""

import re

import pytest
from playwright.sync_api import expect

from coordinator import Federation
from coordinator.setup import demo, synthetic
from tests.coordinator.web.browsing import DESKTOP, ask, choose, downloaded, field, look, sheets
from tests.coordinator.web.serving import serving

pytestmark = pytest.mark.slow

LABELS = ["Age (years)", "Systolic pressure (mmHg)", "Cholesterol (mg/dl)", "Peak heart rate (per minute)"]


@pytest.fixture(scope="module")
def config():
    with demo.running() as folder:
        yield folder / "federation.toml"


def fill(page):
    for label, value in zip(LABELS, synthetic.POINT.values(), strict=False):
        field(page, label).fill(str(value))
    field(page, "Smoker").select_option(label="no")


def test_totals_give_the_same_sentence_and_no_patient(config, visit):
    with serving(config) as server, Federation.open(config) as federation:
        fill(page := visit(server))
        look(page, "demo-first")
        sentence = ask(page, "the chance of “disease”").locator(".findings").inner_text()
        page.get_by_text("More options").click()
        field(page, "Totals only").check()
        expect(field(page, "Fewest sites to accept")).to_be_hidden()
        answer = ask(page, "You got only totals over all sites")
        assert answer.locator(".findings").inner_text() == sentence

        field(page, "Outcome").select_option(label="Length of stay")
        mean = federation.query(synthetic.POINT, 50, outcome="stay").prediction
        ask(page, f"Length of stay: the mean is {mean:.3g} days.")
        look(page, "demo-totals-number")
        field(page, "Outcome").select_option(label="Survival")
        ask(page, "the risk of “death” within")
        look(page, "demo-totals-survival")
        field(page, "Compare groups by").select_option(label="Smoker")
        ask(page, "where Smoker is “yes”")
        look(page, "demo-totals-groups")
        assert sheets(page, "demo-groups") == 1


def test_a_cohort_is_counted_and_described(config, visit):
    patients = [row for hospital in synthetic.HOSPITALS for row in synthetic.patients(hospital)]
    older = [row for row in patients if row["age"] >= 60]
    with serving(config) as server:
        page = visit(server)
        page.get_by_text("A cohort", exact=True).click()
        page.get_by_role("button", name="Add a condition").press("Enter")
        field(page, "Comparison").select_option(label="is at least")
        field(page, "Value").fill("sixty")
        ask(page, "Check the marked fields")
        field(page, "Value").fill("60")
        rows = ask(page, "Age is at least 60 years").locator("tbody tr")
        assert [row.locator("td").first.inner_text() for row in rows.all()] == [f"{len(patients):,}", str(len(older))]
        expect(rows.last.locator("th")).to_have_text("Age is at least 60 years")
        look(page, "demo-count")

        field(page, "Show").select_option("table")
        field(page, "A column for each").select_option(label="Smoker")
        page.reload()
        ask(page, "Standardised difference")
        smokers = sum(row["smoker"] == "yes" for row in older)
        expect(rows.first.locator("td")).to_have_text([str(len(older)), str(len(older) - smokers), str(smokers), ""])
        look(page, "demo-table-one")
        assert sheets(page, "demo-table-one") == 1
        patients_row = downloaded(page)[0]
        assert (patients_row["All of these"], patients_row["Smoker: yes"]) == (str(len(older)), str(smokers))

        page.set_viewport_size(DESKTOP)
        field(page, "Value").fill("70")
        answer = ask(page, "those where Smoker is “no”")
        expect(answer).to_contain_text(re.compile("medians and quartiles of Length of stay, .*Systolic pressure"))
        assert answer.locator(".scrolling").evaluate("table => table.scrollWidth <= table.clientWidth")
        field(page, "Show").select_option("count")
        answer = ask(page, "those left after “Age is at least 70 years”")
        expect(answer.locator("thead th").last).to_have_text("Survival: “death”")


def test_a_download_has_no_figure_for_a_time_that_nobody_was_followed_to(config, visit, tmp_path):
    (table := tmp_path / "ward.csv").write_text("age,blood_pressure\n30,110\n")
    with serving(config) as server:
        choose(page := visit(server), table)
        field(page, "Outcome").select_option(label="Survival")
        field(page, "Survival at these times").fill("12, 500")
        ask(page, "Predictions for 1 row")
        (row,) = downloaded(page)
    assert float(row["survival_12"]) + float(row["risk_12"]) == pytest.approx(1)
    assert [row[name] for name in ("survival_500", "survival_500_low", "risk_500")] == [""] * 3
    assert row["survival_500_at_risk"] == "0"
