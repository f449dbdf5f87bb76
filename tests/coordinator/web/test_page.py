"""The page in Chromium, against real agents. Set SCREENSHOTS to a folder to keep a picture of each state."""

import os
import re
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.coordinator.web.serving import MARKUP, POINT, serving, write_table
from tests.support.harness import Trial
from tests.support.pair import call

pytestmark = pytest.mark.slow
expect.set_options(timeout=30_000)

DESKTOP, PHONE = {"width": 1240, "height": 800}, {"width": 360, "height": 740}
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium")):
        pytest.skip("needs chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=[*QUIET, "--disable-gpu", "--no-first-run"])


@pytest.fixture(scope="module")
def servers(study):
    for site in study.sites.values():
        site.edit(lambda config: config.update(privacy={"epsilon": 20.0, "delta": 1e-6, "votes_per_record": 10}))
    study.start()
    with serving(study.config) as own, serving(study.home("ana") / "federation.toml") as analyst:
        yield {None: own, "ana": analyst}


@pytest.fixture
def visit(browser, servers):
    """Opens the link. Afterwards, checks that the page had no fault, and asked only its own server, by bare paths."""
    context, faults, origins = browser.new_context(viewport=DESKTOP), [], set()

    def open_page(server=servers[None]):
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda line: "status of" in line.text or faults.append(line.text))
        page.goto(f"{server.origin}/?token={server.token}")
        expect(page.locator("#sites li").first).to_be_visible()
        assert page.url == f"{server.origin}/"
        origins.add(server.origin)
        return page

    asked = []
    context.on("request", lambda request: asked.append(request.url))
    yield open_page
    stored = context.storage_state()["origins"]
    context.close()
    own = rf"({'|'.join(map(re.escape, origins))})/(\?token=[\w-]+|[\w/.]*)"
    assert not faults and not stored and not [url for url in asked if not re.fullmatch(own, url)]


def field(page, label):
    return page.get_by_label(label, exact=True)


def fill(page, outcome="Diagnosis", k=50):
    field(page, "Age (years)").fill("71.5")
    field(page, "Pressure (mmHg)").fill("140")
    field(page, "Stage").select_option(label="1")
    field(page, "Ward <i>name</i>").fill("a")
    field(page, "Outcome").select_option(label=outcome)
    page.get_by_label("Patients to compare").fill(str(k))


def ask(page, text=None):
    page.get_by_label("Patients to compare").press("Enter")
    expect(page.locator("#answer:not(.stale) .headline") if text is None else page.locator("#answer")).to_contain_text(
        text or "similar"
    )
    return page.locator("#answer")


def look(page, name):
    """At a phone's width, nothing may stick out."""
    for size, kind in ((PHONE, "phone"), (DESKTOP, "desktop")):
        page.set_viewport_size(size)
        page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
        assert page.evaluate("document.documentElement.scrollWidth") <= size["width"]
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=Path(folder) / f"{name}-{kind}.png", full_page=True)


def expected(study, analyst=None, point=POINT, k=50, **options):
    with study.open(analyst) as federation:
        return federation.query(point, k, **options)


def between(low, high):
    return f"{low:.0%} to {high:.0%}"


def test_a_category_by_keyboard_alone(study, visit):
    page = visit()
    expect(page.get_by_text("not a diagnosis")).to_be_visible()
    expect(page.get_by_text("18 to 110")).to_be_visible()
    for key in ["Tab", "Tab", *"71.5", "Tab", "Tab", "Tab", "Space", "Tab", "1", "Tab", "a", "Shift+Tab", "Enter"]:
        page.keyboard.press(key)
    result, answer = expected(study, point=POINT | {"pressure": None}), page.locator("#answer")
    expect(answer).to_contain_text(f"{result.votes['ill']} of 50 similar patients had the outcome ill")
    expect(answer).to_contain_text(f"95% interval of {between(*result.intervals['ill'])}")
    expect(answer).to_contain_text("Pressure: unknown")
    north = sum(each.site == "north" for each in result.neighbors)
    expect(answer).to_contain_text(f"of 50 patients ({north} from north, {50 - north} from south)")
    expect(answer).to_contain_text(f"{result.cost.other_distances} other distance")
    bar, track = (page.locator(each).first.bounding_box()["width"] for each in (".bar", ".track"))
    assert bar / track == pytest.approx(result.votes["ill"] / 50, abs=0.01)
    expect(page.locator("#sites li")).to_have_text(["north up", "south up"])
    look(page, "category")
    field(page, "Age (years)").fill("30")
    expect(answer).to_have_class(re.compile("stale"))


def test_a_number_and_survival(study, visit):
    fill(page := visit(), "Stay")
    result = expected(study, outcome="stay")
    low, high = result.interval
    expect(ask(page)).to_contain_text(
        f"was {result.prediction:.3g} days.The mean's 95% interval is {low:.3g} to {high:.3g}"
    )
    expect(page.locator(".bin")).to_have_count(len({each.label for each in result.neighbors}))
    look(page, "number")

    fill(page, "Survival")
    answer = ask(page, "free of the event")
    for point in expected(study, outcome="death", at=[90, 365]).survival:
        page.get_by_label("Read the curve at").select_option(f"{point.time:g}")
        expect(answer).to_contain_text(f"{point.probability:.0%} were free of the event at {point.time:g} days")
        expect(answer).to_contain_text(f"{between(point.low, point.high)}; {point.at_risk} patients")
    expect(page.locator(".band")).to_be_visible()
    shown = page.locator(".at-risk").evaluate_all("all => all.map(n => [n.previousSibling.textContent, n.textContent])")
    curve = expected(study, outcome="death", at=[float(time.replace(",", "")) for time, _ in shown]).survival
    assert len(shown) > 2 and [int(count) for _, count in shown] == [point.at_risk for point in curve]
    look(page, "survival")


def test_private_votes(visit):
    fill(page := visit(), k=200)
    page.get_by_text("More options").click()
    field(page, "Private votes").check()
    with page.expect_response("**/v1/query") as reply:
        answer = ask(page, "These counts are noisy")
    result = reply.value.json()
    expect(answer).to_contain_text(f"About {result['votes']['ill']} of {sum(result['votes'].values())} similar")
    expect(answer).to_contain_text(f"off by about {result['standard_error']:.3g}")
    expect(answer).to_contain_text("north (ε 20, δ 0.000001)")
    look(page, "private")

    swamped = {"votes": {"ill": 3, "well": -4}, "conclusive": False, "intervals": {"ill": [0, 1], "well": [0, 1]}}
    swamped["warnings"] = ["These votes cannot be told from noise."]
    page.route("**/v1/query", lambda route: route.fulfill(json=result | swamped))
    expect(ask(page, "No outcome stands out").locator(".notice")).to_have_count(2)
    expect(answer).not_to_contain_text("similar patients had")
    look(page, "swamped")


def test_an_analyst(study, servers, visit):
    fill(page := visit(servers["ana"]))
    answer = ask(page)
    expect(answer).to_contain_text(f"{expected(study, 'ana').votes['ill']} of 50 similar patients")
    expect(answer).to_contain_text("The hub main saw")
    assert "north" not in page.content()
    fill(page, "Stay")
    ask(page, f"the mean was {expected(study, 'ana', outcome='stay').prediction:.3g} days")
    look(page, "analyst-number")
    fill(page, "Survival")
    curve = expected(study, "ana", outcome="death").survival
    ask(page, "free of the event").get_by_label("Read the curve at").select_option("365")
    expect(answer).to_contain_text(f"{curve[3].probability:.0%} were free of the event at 365 days")
    expect(page.locator(".point")).to_have_count(len(curve))
    look(page, "analyst-survival")
    fill(page, k=2)
    ask(page, "below the minimum of 5")
    expect(page.get_by_label("Patients to compare")).to_have_attribute("aria-invalid", "true")


def test_mistakes_are_shown_beside_their_fields(visit):
    fill(page := visit())
    age, pressure = field(page, "Age (years)"), field(page, "Pressure (mmHg)")
    age.fill("710")
    pressure.fill("14o")
    ask(page, "Check the marked fields")
    expect(age).to_have_accessible_description(re.compile("This is 710, outside its range of 18 to 110 years"))
    expect(pressure).to_have_accessible_description("This is not a number.")
    expect(age).to_be_focused()
    expect(age).to_have_value("710")
    expect(pressure).to_have_value("14o")
    look(page, "mistake")
    age.fill("71")
    pressure.fill("")
    ask(page, "1 empty field").get_by_role("button").click()
    expect(page.locator("#answer")).to_contain_text("Age: 71 years · Pressure: unknown")
    pressure.locator("../..").get_by_role("checkbox").uncheck()
    pressure.fill("14000")
    expect(ask(page, "Nobody is similar").locator("h2 + .notice")).to_be_visible()


def test_a_label_that_holds_html_stays_text(visit):
    fill(page := visit(), "Remark")
    expect(ask(page).locator(".headline")).to_contain_text(MARKUP)
    expect(page.locator(".votes .name")).to_have_text([MARKUP, "__proto__"])
    assert page.locator("#answer img, #answer b, main i").count() == 0 and page.title() != "run"
    look(page, "markup")


def test_an_upload(study, visit, tmp_path):
    page, table = visit(), write_table(tmp_path / "ward.csv", 600)
    page.get_by_text("A table", exact=True).click()
    (tmp_path / "bad.csv").write_text(table.read_text() + "p,old,1,1,a\n")
    field(page, "Table of patients").set_input_files(tmp_path / "bad.csv")
    ask(page, "Check the marked fields")
    expect(page.locator("#table-mistake")).to_contain_text("row 601")
    field(page, "Table of patients").set_input_files(table)
    field(page, "Outcome").select_option(label="Survival")
    field(page, "Survival at these times").fill("90, 365")
    page.evaluate("""() => {
        window.seen = new Set();
        const note = (changes) => changes.forEach((c) => c.addedNodes.forEach((node) => seen.add(node.textContent)));
        new MutationObserver(note).observe(document.getElementById("answer"), { childList: true, subtree: true });
    }""")
    answer = ask(page, "Predictions for 600 rows of ward.csv")
    assert {"256 of 600 rows…", "512 of 600 rows…"} <= set(page.evaluate("[...seen]"))
    with page.expect_download() as download:
        answer.get_by_role("link").click()
    flags = ["--points", table, "--k", 50, "--outcome", "death", "--at", "90,365"]
    assert download.value.suggested_filename == "ward-predictions.csv"
    assert download.value.path().read_text() == call("coordinator", "predict", *flags, cwd=study.folder).stdout
    look(page, "upload")


def test_an_upload_that_is_refused_half_way_keeps_its_rows(study, servers, visit, tmp_path):
    study["north"].edit(lambda site: site["clients"]["main"].update(queries_per_day=300))
    assert study["north"].reload()
    page = visit(servers["ana"])
    page.get_by_text("A table", exact=True).click()
    field(page, "Table of patients").set_input_files(write_table(tmp_path / "ward.csv", 600))
    expect(answer := ask(page, "of 600 rows of")).to_contain_text("an allowance has run out")
    with page.expect_download() as download:
        answer.get_by_role("link").click()
    assert len(download.value.path().read_text().splitlines()) > 290
    look(page, "unfinished")


def test_vectors_and_an_unknown_under_cosine(visit, tmp_path):
    features = {"v": {"kind": "vector", "size": 2}, "x": {"kind": "number"}}
    schema = {"metric": "cosine", "label": {"name": "y"}, "features": features}
    table = [{"v": [1.0, 0.0], "x": 90, "y": "along"}, {"v": [1.0, 1.0], "x": 0, "y": "across"}]
    with Trial(tmp_path, schema, {"north": table}) as trial, serving(trial.start().config) as server:
        page = visit(server)
        field(page, "v").fill("[2, -0.1]")
        field(page, "x is unknown").check()
        page.get_by_label("Patients to compare").fill("1")
        expect(ask(page)).to_contain_text("1 of 1 similar patient had the outcome along")
        expect(page.locator("#answer")).to_contain_text("1 from north")


def test_a_site_that_is_down(study, visit):
    fill(page := visit())
    study["south"].kill()  # this is the module's last test
    answer = ask(page, "Site south is unavailable")
    expect(page.locator("#sites .down")).to_contain_text("south down")
    look(page, "down")
    answer.get_by_role("button", name="Ask the 1 site that is up").click()
    expect(answer.locator("h2 + .notice")).to_contain_text("Incomplete: without south")
    expect(answer).to_contain_text(f"{expected(study, min_sites=1).votes['ill']} of 50 similar patients")
    look(page, "incomplete")
