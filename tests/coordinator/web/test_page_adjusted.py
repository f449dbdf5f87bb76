"""Adjusted answers, on the page and by the API."""

import json

import pyarrow as pa
import pytest
from playwright.sync_api import expect

from coordinator.outcomes.base import percent
from tests.coordinator.web.browsing import ask, field, look
from tests.coordinator.web.serving import conforms, serving
from tests.support import treated
from tests.support.harness import Trial, edit_toml

pytestmark = pytest.mark.slow

BODY = {"point": {"severity": 2.9, "age": 2.5, "arm": None}, "k": 100}


def test_the_models_of_the_configuration_adjust_the_page_and_the_api(tmp_path, visit):
    with Trial(tmp_path, treated.SCHEMA, {"north": pa.table(treated.patients(2000))}) as trial:
        with trial.start().open() as federation:
            for outcome in ("fate", "death"):
                federation.fit(outcome=outcome, out=tmp_path / outcome)
        edit_toml(trial.config, lambda tables: tables.update(models={"fate": "fate", "death": "death"}))
        with serving(trial.config) as server:

            def query(**options):
                return conforms(server, "/v1/query", server("/v1/query", BODY | options), BODY | options)

            adjusted = query()
            assert adjusted["adjusted"] and "adjusted" not in query(adjust=False)
            assert query(adjust=json.loads((tmp_path / "fate").read_text()))["shares"] == adjusted["shares"]
            server("/v1/query", BODY | {"adjust": str(tmp_path / "fate")}, status=400)

            page = visit(server)
            field(page, "severity").fill("2.9")
            field(page, "age").fill("2.5")
            page.get_by_label("Patients to compare").fill("100")
            answer = ask(page, f"the chance of “ill” is {percent(adjusted['shares']['ill'])}")
            own = percent(adjusted["votes"]["ill"] / 100)
            expect(answer.locator(".votes li").last).to_have_text(f"ill, among the similar patients{own}")
            expect(answer).to_contain_text(adjusted["adjustment"])
            look(page, "adjusted")

            field(page, "Outcome").select_option("death")
            answer = ask(page, "adjusted for how this patient differs")
            expect(answer).to_contain_text("Adjusted: Among the similar patients, the risk within")
            page.get_by_label("Give the risk within").select_option(label="a time of 180")
            expect(answer.locator(".headline strong").first).to_have_text("a time of 180")
            expect(answer).not_to_contain_text("Adjusted: ")  # which spoke of another time
            (point,) = query(outcome="death", at=[180])["survival"]
            expect(answer).to_contain_text(f"within a time of 180 is {percent(1 - point['probability'])}")
            (theirs,) = query(outcome="death", at=[180], adjust=False)["survival"]
            expect(answer).to_contain_text(f"Their own risk was {percent(1 - theirs['probability'])}.")
            look(page, "adjusted-survival")

            field(page, "Outcome").select_option("fate")
            field(page, "Compare groups by").select_option("arm")
            ask(page, "Each figure is adjusted")
            look(page, "adjusted-groups")
