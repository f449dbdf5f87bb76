"""An outcome with competing events, on the page and by the API."""

import pyarrow as pa
import pytest
from playwright.sync_api import expect

from tests.coordinator.web.browsing import ask, field, look
from tests.coordinator.web.serving import conforms, serving
from tests.support import rivals
from tests.support.harness import Trial

pytestmark = pytest.mark.slow


def test_the_page_reads_out_and_draws_the_incidence(tmp_path, visit):
    with Trial(tmp_path, rivals.SCHEMA, {"north": pa.table(rivals.patients(2000, 0))}) as trial:
        trial.allow(by=["arm"])
        with serving(trial.start().config) as server:
            body = {"point": {"size": 0.8, "arm": None}, "k": 100, "outcome": "relapse", "at": [180]}
            (point,) = conforms(server, "/v1/query", server("/v1/query", body), body)["survival"]
            page = visit(server)
            field(page, "size").fill("0.8")
            field(page, "Outcome").select_option("relapse")
            page.get_by_label("Patients to compare").fill("100")
            answer = ask(page, "the risk of")
            page.get_by_label("Give the risk within").select_option(label="180 days")
            expect(answer).to_contain_text(f"the risk of “relapse” within 180 days is {point['incidence']:.0%}")
            expect(answer).to_contain_text(f"{point['incidence_low']:.0%} to {point['incidence_high']:.0%}")
            expect(answer).to_contain_text(f"Another {1 - point['probability'] - point['incidence']:.0%} have a compet")
            corners = page.locator("polyline.curve").get_attribute("points").split()
            depths = [float(corner.split(",")[1]) for corner in corners]
            assert depths == sorted(depths, reverse=True) and depths[0] > depths[-1]
            look(page, "incidence")

            field(page, "Compare groups by").select_option("arm")
            expect(ask(page, "where arm is “new”").locator(".headline")).to_have_count(1)
            look(page, "incidence-groups")
