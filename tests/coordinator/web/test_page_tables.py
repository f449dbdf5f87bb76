"""Tables on the page, in Chromium, under the allowances that `admit` writes."""

import base64
import csv
import re
import sqlite3
from contextlib import closing
from dataclasses import replace

import pandas as pd
import pytest
from playwright.sync_api import expect

from coordinator.client.link import Link
from coordinator.setup.listing import ANALYST_CAPS
from site_agent.cli.joining import _CAPS
from tests.coordinator.web.browsing import ask, choose, download, downloaded, field, fill, look
from tests.coordinator.web.serving import command, serving, write_table
from tests.support.pair import call

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def running(study):
    study.allow(**_CAPS, scales=False, outcomes=["outcome", "death", "remark"])
    study["main"].edit(lambda hub: hub["analysts"]["ana"].update(ANALYST_CAPS))
    for site in study.sites.values():
        site.edit(lambda config: config.update(privacy={"epsilon": 20.0, "delta": 1e-6, "max_radius": 0.6}))
    return study.start()


@pytest.fixture
def server(running):
    next_day(running)
    with serving(running.config) as server:
        yield server


def next_day(study):
    for member in study.members.values():
        with closing(sqlite3.connect(member.folder / "state.sqlite")) as db, db:
            db.execute("DELETE FROM usage")


def predicted(study, table, *flags):
    printed = call("coordinator", "predict", "--points", table, *flags, cwd=study.folder).stdout
    return list(csv.DictReader(printed.splitlines()))


def test_results_join_by_a_chosen_column_or_the_row_and_are_paid_for_once(study, server, visit, tmp_path):
    page, table = visit(server), tmp_path / "ward.csv"
    expect(field(page, "Outcome").locator("option")).to_have_text(["Diagnosis", "Survival", "Remark"])
    page.get_by_text("More options").press("Enter")
    expect(page.locator("#where, #scales").locator("visible=true")).to_have_count(0)
    table.write_text("row,MRN,age,pressure,stage,ward\n1,007,30,120,1,a\n,,,,,\n\n2,1234567890123456,90,,2,b\n")
    choose(page, table)
    expect(field(page, "Column that identifies a patient")).to_have_value("MRN")
    field(page, "Outcome").select_option(label="Survival")
    field(page, "Survival at these times").fill("90, 1,000")
    ask(page, "Check the marked fields")
    field(page, "Survival at these times").fill("90, 1000")
    ask(page, "Predictions for 2 rows of ward.csv")
    look(page, "upload")
    assert page.evaluate("!dispatchEvent(new Event('beforeunload', {cancelable: true}))")
    file, rows = download(page, "Download for Excel"), downloaded(page)
    assert page.evaluate("dispatchEvent(new Event('beforeunload', {cancelable: true}))")
    sheet = pd.read_excel(file.path(), dtype={"MRN": str})
    assert re.fullmatch(r"ward-Survival-k-50-\d{4}-\d\d-\d\d-\d{6}\.xlsx", file.suggested_filename)
    assert list(sheet)[:3] == ["source_row", "MRN", "risk_90"] and sorted(sheet) == sorted(rows[0])
    assert sheet[["source_row", "MRN"]].to_numpy().tolist() == [[2, "007"], [5, "1234567890123456"]]

    field(page, "Column that identifies a patient").select_option("row")
    expect(page.get_by_label("Earlier tables")).to_contain_text("2 rows of ward.csv")
    ask(page, "2 rows had been answered before")
    assert [row["row"] for row in downloaded(page)] == ["1", "2"] and study["north"].usage()["queries"] == 2
    printed = predicted(study, table, "--k", 50, "--outcome", "death", "--at", "90,1000", "--id-column", "MRN")
    assert rows == [{"source_row": line} | row for line, row in zip("25", printed, strict=True)]


def test_a_file_that_needs_a_choice_offers_it(server, visit, tmp_path):
    page, frame = visit(server), pd.DataFrame({"age": [50], "pressure": [120], "stage": [1]})
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        frame.to_excel(book, sheet_name="May", index=False)
        pd.concat([frame] * 2).to_excel(book, sheet_name="June", index=False)
    choose(page, tmp_path / "two.xlsx")
    ask(page, "Check the marked fields")
    expect(field(page, "Sheet")).to_be_focused()
    look(page, "sheet")
    field(page, "Sheet").select_option("June")
    field(page, "Outcome").select_option(label="Remark")
    expect(ask(page, "Predictions for 2 rows")).to_contain_text("unknown in every row: ward")
    assert re.search(r"; __proto__: \d+$", downloaded(page)[0]["votes"])

    (tmp_path / "marks.csv").write_text("age\tpressure\tstage\tward\n50,125\t120\t1\ta\n")
    choose(page, tmp_path / "marks.csv")
    ask(page, "Check the marked fields")
    expect(field(page, "Decimal mark")).to_be_focused()
    field(page, "Decimal mark").select_option(",")
    ask(page, "Predictions for 1 row")

    (tmp_path / "bad.csv").write_text("age,pressure,stage,ward\n50,1,1,a\nold,1,1,a\n")
    choose(page, tmp_path / "bad.csv")
    ask(page, "Check the marked fields")
    expect(page.locator("#table-mistake")).to_contain_text("row 2 (line 3)")


def test_a_run_that_will_not_fit_says_what_would(study, server, visit, tmp_path):
    choose(page := visit(server), write_table(tmp_path / "ward.csv", 300))
    page.get_by_label("Patients to compare").fill("100")
    ask(page, "covers between 50 and 100 of these 300 queries")
    assert study["north"].usage() == {}
    look(page, "shortfall")
    ask(page, "Predictions for 300 rows", button="Predict for all with k = 16")
    expect(page.locator("#sites li").first).to_contain_text("200 queries")


def test_an_analyst_goes_on_the_next_day_after_a_restart(study, server, visit, tmp_path):
    table, config = write_table(tmp_path / "ward.csv", 230), study.home("ana") / "federation.toml"
    with serving(config) as analyst:
        choose(page := visit(analyst), table)
        page.get_by_label("Patients to compare").fill("10")
        ask(page, "covers 200 of these 230 queries")
        ask(page, "the first 200 of 230 rows", button="as many rows as fit")
        assert len(pd.read_excel(download(page, "Download for Excel").path())) == 200
        look(page, "unfinished")
    assert b"=p1" not in next(config.with_name("unfinished").iterdir()).read_bytes()
    table.write_text(table.read_text().replace("\n=p1,", "\n=new,33,111,1,a\n=p1,"))
    next_day(study)
    with serving(config) as analyst:
        choose(page := visit(analyst), table)
        page.get_by_label("Patients to compare").fill("10")
        ask(page, "Predictions for 231 rows")
        rows = downloaded(page)
    assert study["main"].usage("ana") == {"queries": 31} and not config.with_name("unfinished").exists()
    next_day(study)
    assert [row["votes_ill"] for row in rows] == [row["votes_ill"] for row in predicted(study, table, "--k", 10)]


def test_a_site_that_is_out_of_allowance_can_be_done_without(study, server, visit):
    study["south"].edit(lambda site: site["clients"]["coordinator"].update(queries_per_day=0))
    assert study["south"].reload()
    fill(page := visit(server))
    expect(ask(page, "0 of today's 0 queries").locator(".notice")).to_be_in_viewport(ratio=0.99)
    expect(ask(page, button="Ask the other site")).to_contain_text("Incomplete: without south")


@pytest.mark.parametrize("analyst", [None, "ana"])
def test_a_private_federation_starts_in_that_mode(study, running, visit, tmp_path, analyst):
    study.allow(access="private", queries_per_day=500)  # these are the module's last tests
    assert all(site.reload() for site in study.sites.values())
    with serving(study.home(analyst) / "federation.toml") as server:
        page = visit(server)
        expect(page.get_by_label("Patients to compare")).to_have_value("100" if analyst else "300")
        field(page, "Age (years)").fill("80")
        field(page, "Pressure (mmHg)").fill("140")
        ask(page, "These counts are noisy")
        choose(page, write_table(tmp_path / "ward.csv", 2))
        ask(page, "Votes are spent for life")
        ask(page, "Predictions for 2 rows", button="Spend the votes")
        first = downloaded(page)
        ask(page, "2 rows had been answered before")
        assert downloaded(page) == first and "conclusive" in first[0]
        assert analyst is None or "north" not in page.content()


def test_with_a_hub_that_says_nothing_a_button_asks_for_private_votes(study, running, visit, monkeypatch):
    status = Link.status

    async def older(link, timeout, **keywords):
        return replace(await status(link, timeout, **keywords), permissions=None)

    monkeypatch.setattr(Link, "status", older)
    study.allow(access="private", queries_per_day=500)
    assert all(site.reload() for site in study.sites.values())
    with serving(study.home("ana") / "federation.toml") as server:
        fill(page := visit(server), k=101)
        ask(page, "above the limit of 100")
        ask(page, "private votes only", button="Ask with k = 100")
        ask(page, "does not search so far", button="Ask for private votes").get_by_role("button").press("Enter")
        expect(field(page, "Distances to search")).to_be_focused()
        page.keyboard.type("0.3, 0.5")
        ask(page, "These counts are noisy")


def test_a_finished_table_leaves_no_file_when_the_server_is_stopped(study, running, tmp_path):
    table = base64.b64encode(write_table(tmp_path / "ward.csv", 2).read_bytes()).decode()
    with command("web", cwd=study.folder) as server:
        server("/page/predict", {"table": table, "private": True, "agreed": True})
        assert (study.folder / "unfinished").exists()
    assert not (study.folder / "unfinished").exists()
