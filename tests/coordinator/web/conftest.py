import re
import shutil

import pytest

from tests.coordinator.web.serving import SCHEMA, rows
from tests.support.harness import Trial

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Nothing is running yet."""
    tables = {site: rows(site) for site in ("north", "south")}
    with Trial(tmp_path_factory.mktemp("study"), SCHEMA, tables, hubs=["main"], analysts=["ana"]) as trial:
        yield trial


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    if not (program := shutil.which("chromium")):
        pytest.skip("needs chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=[*QUIET, "--disable-gpu", "--no-first-run"])


@pytest.fixture
def visit(browser):
    """Opens a server's link on a phone.

    Then checks that the page had no fault, and asked only its server, by bare paths.
    """
    from tests.coordinator.web.browsing import PHONE

    context, faults, origins, asked = browser.new_context(viewport=PHONE), [], set(), []

    def open_page(server):
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda line: "status of" in line.text or faults.append(line.text))
        page.goto(f"{server.origin}/?token={server.token}")
        page.locator("#submit").wait_for()
        assert page.url == f"{server.origin}/"
        origins.add(server.origin)
        return page

    context.on("request", lambda request: asked.append(request.url))
    yield open_page
    stored = context.storage_state()["origins"]
    context.close()
    own = rf"({'|'.join(map(re.escape, origins))})/(\?token=[\w-]+|[\w/.]*)"
    assert not faults and not stored and not [url for url in asked if not re.fullmatch(own, url)]
