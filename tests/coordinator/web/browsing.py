"""Driving the page in Chromium. Set SCREENSHOTS to a folder to keep a picture of each state."""

import csv
import os
import re
from pathlib import Path

from playwright.sync_api import expect

expect.set_options(timeout=30_000)

DESKTOP, PHONE = {"width": 1240, "height": 800}, {"width": 360, "height": 740}
_FLAG = re.compile(r"--[a-z]|`coordinator|\(rule:")


def field(page, label):
    return page.get_by_label(label, exact=True)


def fill(page, outcome="Diagnosis", k=50):
    field(page, "Age (years)").fill("71.5")
    field(page, "Pressure (mmHg)").fill("140")
    field(page, "Stage").select_option(label="1")
    field(page, "Ward <i>name</i>").fill("a")
    field(page, "Outcome").select_option(label=outcome)
    page.get_by_label("Patients to compare").fill(str(k))


def choose(page, table):
    page.get_by_text("A table", exact=True).click()
    field(page, "Table of patients").set_input_files(table)


def ask(page, text=None, button=None):
    """By keyboard. What comes must have the focus and be in view, unless it is a mistake, and must name no flag."""
    (page.get_by_role("button", name=button) if button else page.locator("#submit")).press("Enter")
    answer = page.locator("#answer")
    expect(answer.locator(".headline") if text is None else answer).to_contain_text(text or " is ")
    expect(page.locator("form[inert]")).to_have_count(0)
    if not page.locator('[aria-invalid="true"]:focus').count():
        expect(answer).to_be_focused()
        expect(answer.locator("> *").first).to_be_in_viewport(ratio=0.99)
    assert not _FLAG.search(page.locator("body").inner_text())
    return answer


def download(page, button="Download as CSV"):
    with page.expect_download() as file:
        page.get_by_role("button", name=button).first.press("Enter")
    return file.value


def downloaded(page):
    return list(csv.DictReader(download(page).path().read_text().splitlines()))


def sheets(page, name):
    """How many sheets of paper the page takes."""
    pdf = page.pdf(prefer_css_page_size=True)
    if folder := os.environ.get("SCREENSHOTS"):
        (Path(folder) / f"{name}.pdf").write_bytes(pdf)
    return len(re.findall(rb"/Type /Page\b", pdf))


def look(page, name):
    """At a phone's width, nothing may stick out."""
    for size, kind in ((DESKTOP, "desktop"), (PHONE, "phone")):
        page.set_viewport_size(size)
        page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
        assert page.evaluate("document.documentElement.scrollWidth") <= size["width"]
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=Path(folder) / f"{name}-{kind}.png", full_page=True)
