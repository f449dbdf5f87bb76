"""One patient on the page, in Chromium and against real agents."""

import re

import pandas as pd
import pytest
from playwright.sync_api import expect

from coordinator.outcomes.base import percent
from fedknn.schema import Schema
from site_agent.config import Privacy
from tests.coordinator.web.browsing import ask, choose, download, downloaded, field, fill, look, sheets
from tests.coordinator.web.serving import MARKUP, POINT, serving
from tests.support import inprocess, ward
from tests.support.harness import Trial

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def servers(study):
    for site in study.sites.values():
        site.edit(lambda config: config.update(privacy={"epsilon": 20.0, "delta": 1e-6, "votes_per_record": 10}))
    study.start()
    with serving(study.config) as own, serving(study.home("ana") / "federation.toml") as analyst:
        yield {None: own, "ana": analyst}


def expected(study, analyst=None, point=POINT, k=50, **options):
    with study.open(analyst) as federation:
        return federation.query(point, k, **options)


def between(low, high):
    return f"{percent(low)} to {percent(high)}"


def test_a_category_by_keyboard_alone(study, servers, visit):
    page = visit(servers[None])
    expect(page.get_by_text("not a diagnosis")).to_be_visible()
    expect(page.get_by_text("18 to 110")).to_be_visible()
    for key in ["Tab", "Tab", *"71.5", "Tab", "Tab", "1", "Tab", "a", "Shift+Tab", "Enter"]:
        page.keyboard.press(key)
    result, answer = expected(study, point=POINT | {"pressure": None}), page.locator("#answer")
    expect(answer).to_contain_text(f"Diagnosis: the chance of “ill” is {percent(result.shares['ill'])}.")
    expect(answer).to_contain_text(f"95% interval is {between(*result.intervals['ill'])}")
    expect(answer).to_contain_text(f"Of 50 similar patients, {result.votes['ill']} had “ill”.")
    expect(answer).to_contain_text("Pressure was unknown. Age: 71.5 years · Stage: 1 · Ward <i>name</i>: a")
    expect(answer).to_be_focused()
    north = sum(each.site == "north" for each in result.neighbors)
    expect(answer).to_contain_text(f"of 50 patients ({north} from north, {50 - north} from south)")
    expect(answer).to_contain_text(f"{result.cost.other_distances} other distance")
    bar, track = (page.locator(each).first.bounding_box()["width"] for each in (".bar", ".track"))
    assert bar / track == pytest.approx(result.votes["ill"] / 50, abs=0.01)
    expect(page.locator("#sites li")).to_have_text(
        [re.compile(rf"{site} up[\d,]+ queries left") for site in study.sites]
    )
    look(page, "category")
    field(page, "Age (years)").fill("30")
    assert "the chance of" not in page.locator("body").text_content()
    page.get_by_role("button", name="Clear").press("Enter")
    expect(field(page, "Age (years)")).to_be_focused()
    expect(field(page, "Stage")).to_have_value("")
    ask(page, "Check the marked fields")
    expect(page.locator('[aria-invalid="true"]')).to_have_accessible_description(re.compile("at least one value"))


def test_a_number_and_survival(study, servers, visit):
    fill(page := visit(servers[None]), "Stay")
    result = expected(study, outcome="stay")
    low, high = result.interval
    expect(ask(page)).to_contain_text(
        f"is {result.prediction:.3g} days.The mean's 95% interval is {low:.3g} to {high:.3g}"
    )
    expect(page.locator(".bin")).to_have_count(len({each.label for each in result.neighbors}))
    look(page, "number")

    fill(page, "Survival")
    answer = ask(page, "the risk of")
    for point in expected(study, outcome="death", at=[90, 365]).survival:
        page.get_by_label("Give the risk within").select_option(label=f"{point.time:g} days")
        risk, low, high = point.risk
        expect(answer).to_contain_text(f"the risk of “death” within {point.time:g} days is {percent(risk)}")
        expect(answer).to_contain_text(
            f"{between(low, high)}. The estimate rests on 50 similar patients, of whom {point.at_risk} "
        )
    expect(page.locator(".band")).to_be_visible()
    shown = page.locator(".at-risk").evaluate_all("all => all.map(n => [n.previousSibling.textContent, n.textContent])")
    curve = expected(study, outcome="death", at=[float(time.replace(",", "")) for time, _ in shown]).survival
    assert len(shown) > 2 and [int(count) for _, count in shown] == [point.at_risk for point in curve]
    look(page, "survival")


def test_private_votes(servers, visit):
    fill(page := visit(servers[None]), k=200)
    page.get_by_text("More options").click()
    field(page, "Private votes").check()
    with page.expect_response("**/page/answer") as reply:
        answer = ask(page, "These counts are noisy")
    result = reply.value.json()["result"]
    counts = f"Of about {sum(result['votes'].values())} similar patients, about {result['votes']['ill']} had “ill”"
    expect(answer).to_contain_text(counts)
    expect(answer).to_contain_text(f"off by about {result['standard_error']:.3g}")
    expect(answer).to_contain_text("north (ε 20, δ 1e-06)")
    look(page, "private")

    def asked_so_far():
        return [status["private"]["questions"] for status in servers[None]("/v1/status").json]

    spent = asked_so_far()
    page.reload()
    expect(answer).to_contain_text(counts)
    expect(field(page, "Private votes")).to_be_checked()
    expect(page.locator("#price")).to_contain_text("for life")
    expect(page.locator("#sites")).to_contain_text("more questions about any one patient")
    expect(field(page, "Outcome").locator("option")).to_have_text(["Diagnosis"])
    page.get_by_role("button", name="Clear").press("Enter")
    assert "71.5" not in page.evaluate("JSON.stringify(sessionStorage)")
    fill(page, k=200)
    expect(ask(page, "no more votes were spent")).to_contain_text(counts)
    assert asked_so_far() == spent

    field(page, "Distances to search").fill("0.0001")
    ask(page, "there is no reliable estimate")
    expect(page.locator(".bar")).to_have_count(0)
    look(page, "swamped")


def test_a_reload_keeps_the_form_and_no_other_patient(servers, visit):
    fill(page := visit(servers[None]), "Survival", k=40)
    page.get_by_text("More options").click()
    page.get_by_role("button", name="Add a condition").press("Enter")
    field(page, "Comparison").select_option(label="is over")
    field(page, "Value").fill("60")
    before = ask(page).locator(".findings").inner_text()
    assert "label" not in page.evaluate("JSON.stringify({ ...JSON.parse(sessionStorage.fedknn), schema: null })")
    page.reload()
    expect(field(page, "Age (years)")).to_have_value("71.5")
    expect(ask(page, "Age is over 60 years").locator(".findings")).to_have_text(before, use_inner_text=True)
    expect(field(visit(servers[None]), "Age (years)")).to_have_value("")  # another tab


def test_an_answer_prints_on_one_sheet_without_the_form(servers, visit):
    page = visit(servers[None])
    page.emulate_media(color_scheme="dark")
    for outcome in ("Diagnosis", "Stay", "Survival"):
        fill(page, outcome)
        ask(page)
        assert sheets(page, f"print-{outcome}") == 1
    page.emulate_media(media="print")
    paper = page.locator("body").inner_text()
    assert all(
        words in paper for words in ("Age: 71.5 years", "Asked on", "The records at north and south", "no diagnosis")
    )
    assert "Fill in what you know" not in paper and "left today" not in paper
    expect(page.locator(".curve")).to_be_visible()


def test_an_analyst(study, servers, visit):
    fill(page := visit(servers["ana"]))
    answer = ask(page)
    expect(answer).to_contain_text(f"Of 50 similar patients, {expected(study, 'ana').votes['ill']} had")
    expect(answer).to_contain_text("The hub main and the sites saw this patient's values")
    expect(page.locator("#price")).to_contain_text("The hub and every site see the patient's values")
    assert "north" not in page.content()
    fill(page, "Stay")
    ask(page, f"the mean is {expected(study, 'ana', outcome='stay').prediction:.3g} days")
    look(page, "analyst-number")
    fill(page, "Survival")
    curve = expected(study, "ana", outcome="death").survival
    ask(page, "the risk of").get_by_label("Give the risk within").select_option(label="365 days")
    expect(answer).to_contain_text(f"the risk of “death” within 365 days is {percent(curve[3].risk[0])}")
    expect(page.locator(".point")).to_have_count(sum(point.at_risk > 0 for point in curve))
    look(page, "analyst-survival")
    fill(page, k=2)
    ask(page, "Check the marked fields")
    expect(page.get_by_label("Patients to compare")).to_have_accessible_description(re.compile("number from 5 to"))


def test_mistakes_are_shown_beside_their_fields(servers, visit):
    fill(page := visit(servers[None]))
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
    pressure.fill("14000")
    expect(ask(page, "Nobody is similar").locator(".blank + .notice")).to_be_visible()


def test_a_label_that_holds_html_stays_text(servers, visit):
    fill(page := visit(servers[None]), "Remark")
    expect(ask(page).locator(".headline")).to_contain_text(MARKUP)
    expect(page.locator(".votes .name")).to_have_text([MARKUP, "__proto__"])
    assert page.locator("#answer img, #answer b, main i").count() == 0 and page.title() != "run"
    look(page, "markup")


def test_vectors_and_an_unknown_under_cosine(visit, tmp_path):
    features = {"v": {"kind": "vector", "size": 2}, "x": {"kind": "number"}}
    schema = {"metric": "cosine", "label": {"name": "y"}, "features": features}
    table = [{"v": [1.0, 0.0], "x": 90, "y": "along"}, {"v": [1.0, 1.0], "x": 0, "y": "across"}]
    with Trial(tmp_path, schema, {"north": table}) as trial, serving(trial.start().config) as server:
        page = visit(server)
        field(page, "v").fill("[2, -0.1]")
        page.get_by_label("Patients to compare").fill("1")
        expect(ask(page)).to_contain_text("Of 1 similar patient, 1 had “along”")
        expect(page.locator("#answer")).to_contain_text("1 from north")


def test_conditions_and_a_file_of_scales(study, servers, visit, tmp_path):
    fill(page := visit(servers[None]), "Stay")
    page.get_by_text("More options").press("Enter")
    for feature, comparison in (("Age", "is under"), ("Stage", "is")):
        page.get_by_role("button", name="Add a condition").press("Enter")
        field(page, "Feature").last.select_option(label=feature)
        field(page, "Comparison").last.select_option(label=comparison)
    field(page, "Value").first.fill("60")
    (scales := tmp_path / "scales.toml").write_text("agee = 3")
    field(page, "File of scales").set_input_files(scales)
    expect(page.locator("#scales-mistake")).to_contain_text("Did you mean 'age'")
    (scales := tmp_path / "tuned.toml").write_text("[scales]\nage = 3\npressure = inf")
    field(page, "File of scales").set_input_files(scales)
    expect(field(page, "Pressure (mmHg)")).to_be_hidden()
    result = expected(study, outcome="stay", where=["age<60", "stage=2"], scales=scales)
    answer = ask(page, f"the mean is {result.prediction:.3g} days")
    expect(answer).to_contain_text("Age is under 60 years · Stage is 1")
    look(page, "options")


def test_no_interval_reaches_below_what_is_possible(servers, visit):
    fill(page := visit(servers[None]), "Stay", k=2)
    field(page, "Age (years)").fill("50")
    with page.expect_response("**/page/answer") as reply:
        answer = ask(page, "too few for a useful interval")
    assert reply.value.json()["result"]["interval"][0] < 0 and not re.search(r"-\d", answer.inner_text())


def test_a_wide_form_with_few_values_known(visit, tmp_path):
    features = {f"x{i}": {"kind": "number"} for i in range(32)} | {"dx": {"kind": "codes"}}
    features["x31"] = {"kind": "category", "usual": ["0", "1"]}
    table = [dict.fromkeys(features, i) | {"dx": f"I5{i};E78", "y": f"class {i}"} for i in range(3)]
    schema = {"label": {"name": "y"}, "features": features}
    with Trial(tmp_path, schema, {"north": table}) as trial, serving(trial.start().config) as server:
        page = visit(server)
        page.get_by_label("Patients to compare").fill("1")
        assert field(page, "x31").evaluate("input => [...input.list.options].map(each => each.value)") == ["0", "1"]
        field(page, "dx").fill("I52; E78")
        for i in range(5):
            field(page, f"x{i}").fill("2")
        expect(page.locator("#submit")).to_be_in_viewport()
        page.keyboard.press("Enter")
        expect(headline := page.locator(".headline")).to_contain_text("the chance of “class 2” is 100%")
        expect(headline).to_be_in_viewport()
        expect(page.locator("#answer")).to_contain_text("27 of the 33 values were unknown. x0: 2")
        look(page, "wide")


def test_a_synopsis_needs_no_federation(visit, tmp_path):
    schema = Schema.from_tables(ward.SCHEMA)
    with inprocess.sites(tmp_path, ["only"]) as sites:
        made = {}
        # The noise on a count of rows is about 9. So 60 are far from none, and from the 110 that an estimate needs.
        for name, rows, outcome in (("big", 4000, None), ("curve", 4000, "death"), ("tiny", 60, "stay")):
            sites["only"].serve(inprocess.table(schema, ward.patients(rows, 1)), Privacy(4.0, 1e-6))
            made[name] = inprocess.synopsis(sites, outcome=outcome)
    for name, words in (("big", "the chance of “ill”"), ("curve", "the risk of"), ("tiny", "no reliable")):
        with serving(made[name]) as server:
            page = visit(server)
            for control, feature in zip(
                page.locator("#features .entry > :first-child").all(), schema.features, strict=True
            ):
                value = str(ward.OLD[feature.name])
                control.select_option(label=value) if feature.values else control.fill(value)
            answer = ask(page, words)
            expect(answer).to_contain_text("alike in predicted outcome")
            expect(page.locator("#price")).to_contain_text("Nothing leaves this machine")
            expect(page.locator("#members, #k, #more").locator("visible=true")).to_have_count(0)
            look(page, f"synopsis-{name}")
            if name == "big":
                expect(answer).to_contain_text("the chance of “ill” is raised by this patient's age")
                pd.DataFrame([ward.OLD | {"MRN": "007"}]).to_csv(tmp_path / "t.csv", index=False)
                choose(page, tmp_path / "t.csv")
                ask(page, "Predictions for 1 row")
                assert downloaded(page)[0].items() >= {"MRN": "007", "prediction": "ill"}.items()
                assert len(pd.read_excel(download(page, "Download for Excel").path())) == 1


def test_signing_in(study, browser, monkeypatch):
    monkeypatch.setenv("FEDKNN_WEB_TOKEN", "a+b/c=&d%41")
    with browser.new_context() as first, browser.new_context() as second:
        page, other = first.new_page(), second.new_page()
        with serving(study.config) as server:
            page.route(
                "http://localhost/",
                lambda route: route.fulfill(content_type="text/html", body=f'<a href="{server.link}">go</a>'),
            )
            page.goto("http://localhost/")  # another site than 127.0.0.1, which the line above plays
            page.get_by_role("link").press("Enter")
            fill(page)
            other.goto(server.link)
            expect(other.locator("body")).to_contain_text("works only once")
            other.get_by_label("Token").fill(server.token)
            other.keyboard.press("Enter")
            expect(other.locator("#submit")).to_be_visible()
        with serving(study.config, port=server.port):
            ask(page, "has printed a new link")
            first.new_page().goto(f"{server.origin}/?token={server.token}")
            ask(page, button="Try again")


def test_a_site_that_is_down(study, servers, visit):
    fill(page := visit(servers[None]))
    study["south"].kill()  # this is the module's last test
    answer = ask(page, "Site south is unavailable")
    expect(page.locator("#sites .down")).to_contain_text("south down")
    look(page, "down")
    ask(page, button="Ask the other site, without south")
    expect(answer.locator(".blank + .notice")).to_contain_text("Incomplete: without south")
    expect(answer).to_contain_text(f"Of 50 similar patients, {expected(study, min_sites=1).votes['ill']} had")
    look(page, "incomplete")

    fill(page := visit(servers["ana"]))
    expect(ask(page, "a site is unavailable").get_by_role("button")).to_have_text(["Try again"])  # it needs both
    study["main"].edit(lambda hub: hub["analysts"]["ana"].update(min_sites=1))
    assert study["main"].reload()
    fill(page := visit(servers["ana"]))
    ask(page, "a site is unavailable")
    expect(page.locator("#sites")).to_contain_text("Not all of its sites")
    expect(ask(page, button="Ask the sites that can answer")).to_contain_text("Incomplete: without some sites")
    assert "south" not in page.content() + servers["ana"]("/page/state").text
