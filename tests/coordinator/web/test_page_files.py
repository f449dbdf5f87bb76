"""The page answers for the file, the values and the sites as they are now. In Chromium."""

import base64
import csv
import json
import os

import pandas as pd
import pytest
from playwright.sync_api import expect

from coordinator import Federation
from coordinator.asker import engine_of
from coordinator.client.unfinished import Unfinished
from tests.coordinator.web.browsing import ask, choose, download, downloaded, field, fill, look
from tests.coordinator.web.serving import POINT, serving

pytestmark = pytest.mark.slow

HEADER = "patient,age,pressure,stage,ward\n"
ID = "Column that identifies a patient"


@pytest.fixture(scope="module")
def server(study):
    with serving(study.start().config) as server:
        yield server


def save(path, text):
    """Later than before, however coarse the file system's clock is."""
    before = path.stat().st_mtime if path.exists() else 1e9
    path.write_text(text)
    os.utime(path, (before + 5, before + 5))
    return path


def test_a_file_that_is_corrected_and_chosen_again(study, server, visit, tmp_path):
    table = save(tmp_path / "ward.csv", HEADER + "Müller,old,120,1,a\nb,300,x,1,a\nb,,,,\n")
    choose(page := visit(server), table)
    ask(page, "Check the marked fields")
    for fault in ("row 1 (line 2), column 'age'", "row 2 (line 3), column 'pressure'", "'age' is 300"):
        expect(page.locator("#table-mistake")).to_contain_text(fault)
    look(page, "faults")
    field(page, ID).select_option(label="None")

    choose(page, save(table, HEADER + "Müller,20,120,1,a\nb,30,n/a,1,a\nb,,,,\n"))
    answer = ask(page, "Predictions for 3 rows")
    expect(answer).to_contain_text("No value is known")
    expect(answer).to_contain_text("taken as missing: n/a")
    young = downloaded(page)
    assert "patient" not in young[0] and (young[0]["prediction"], young[2]["prediction"]) == ("well", "")

    save(table, HEADER + "Müller,94,120,1,a\nb,30,n/a,1,a\nb,,,,\n")
    ask(page, "Check the marked fields")
    expect(page.locator("#table-mistake")).to_contain_text("has changed")
    choose(page, table)
    field(page, ID).select_option("patient")
    expect(ask(page, "2 rows had been answered before")).to_contain_text("an ID that another row has too")
    look(page, "corrected")
    content = download(page).path().read_bytes()
    first = next(csv.DictReader(content.decode("utf-8-sig").splitlines()))
    assert content.startswith(b"\xef\xbb\xbf") and (first["patient"], first["prediction"]) == ("Müller", "ill")
    assert study["north"].usage()["queries"] == 3


def test_a_file_of_scales_that_is_chosen_again_and_a_value_that_means_unknown(server, visit, tmp_path):
    fill(page := visit(server))
    page.get_by_text("More options").press("Enter")
    field(page, "File of scales").set_input_files(save(tmp_path / "scales.toml", "pressure = inf"))
    expect(field(page, "Pressure (mmHg)")).to_be_hidden()
    field(page, "File of scales").set_input_files(save(tmp_path / "scales.toml", "pressure = 3"))
    field(page, "Pressure (mmHg)").fill("n/a")
    answer = ask(page, "unknown")
    assert "n/a" not in answer.inner_text()


def test_the_sheet_is_chosen_and_named(server, visit, tmp_path):
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        pd.DataFrame([POINT | {"patient": "x"}]).to_excel(book, sheet_name="Example", index=False)
        pd.DataFrame([POINT] * 2).to_excel(book, sheet_name="Patients", index=False)
    choose(page := visit(server), tmp_path / "two.xlsx")
    expect(page.locator("#sheet-mistake")).to_contain_text("Choose the one with your patients")
    field(page, "Sheet").select_option("Patients")
    ask(page, "Predictions for 2 rows of two.xlsx, sheet “Patients”")
    about = pd.read_excel(download(page, "Download for Excel").path(), "about", header=None)
    assert about.iloc[1].tolist() == ["Table", "two.xlsx, sheet 'Patients': 2 rows"]


def test_what_0_3_0_kept_of_a_run_is_not_paid_for_again(study, server):
    with Federation.open(study.config) as federation:
        engine = engine_of(federation)
        options = engine.options(7, {})
        older = Unfinished(study.folder, federation.schema, [*engine.member_names, "without neighbours"])
        list(older.results(lambda points: engine.results(points, options), engine.points([POINT], options), options))
    table = base64.b64encode(pd.DataFrame([POINT]).to_csv(index=False).encode()).decode()
    before = study["north"].usage()
    steps = list(map(json.loads, server("/page/predict", {"table": table, "k": 7}).text.splitlines()))
    assert (steps[0]["kept"], steps[1]["done"]) == (1, 1) and study["north"].usage() == before


def test_a_tab_from_before_a_restart(study, server, browser, tmp_path):
    with browser.new_context() as context:
        page = context.new_page()
        with serving(study.config) as first:
            page.goto(first.origin)
            expect(page.locator("body")).to_contain_text("You are not signed in.")
            page.goto(first.link)
            page.locator("#submit").wait_for()
        with serving(study.config, port=first.port) as second:
            choose(page, save(tmp_path / "ward.csv", HEADER + "a,61,120,1,a\n"))
            expect(page.locator("#table-mistake")).to_contain_text("has printed a new link")
            context.new_page().goto(second.link)
            ask(page, "Predictions for 1 row")
            expect(page.locator("#table-mistake")).to_be_empty()


def test_a_site_that_is_back_is_asked_again(study, server, visit, tmp_path):
    choose(page := visit(server), save(tmp_path / "ward.csv", HEADER + "a,62,120,1,a\n"))
    study["south"].kill()
    ask(page, "Site south is unavailable")
    ask(page, "Predictions for 1 row", button="Ask the other site")
    assert downloaded(page)[0]["complete"] == "false"
    expect(field(page, "Fewest sites to accept")).to_have_value("")
    study["south"].start()
    page.get_by_text("More options").press("Enter")
    field(page, "Fewest sites to accept").fill("1")
    answer = ask(page, "1 row had been answered without some sites")
    assert downloaded(page)[0]["complete"] == "true" and "unavailable" not in answer.inner_text()
