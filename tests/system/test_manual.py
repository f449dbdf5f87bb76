"""The README and the pages on deployment and privacy, followed as a new user would."""

import json
import re
import tomllib
from collections import Counter

import pytest

from coordinator.setup import synthetic
from tests.support import clinic
from tests.support.harness import ROOT, Trial, own_port
from tests.support.manual import blocks, run_page

GUIDE = ROOT / "docs/deploy.md"
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("examples/*/*.md")]


def ports(*usual):
    return {port: own_port() for port in usual}


@pytest.mark.slow
def test_the_readme(tmp_path):
    for hospital in ("north", "south"):
        synthetic.write_patients(hospital, tmp_path / f"{hospital}.csv")
    (tmp_path / "q.json").write_text(json.dumps(synthetic.POINT))
    made = {"make demo": "coordinator demo", "make test": ""}
    output = run_page(ROOT / "README.md", tmp_path, ports("7001", "7002") | made)
    assert output.count("Prediction: ") == 5 and "alike in predicted outcome" in output
    assert "Unadjusted: " in output and "Adjusted: " in output and "Result(prediction=" in output


@pytest.mark.slow
def test_the_page_on_totals(tmp_path):
    for hospital in synthetic.HOSPITALS:
        synthetic.write_patients(hospital, tmp_path / f"{hospital}.csv")
    (tmp_path / "q.json").write_text(json.dumps(synthetic.POINT))
    output = run_page(ROOT / "docs/totals.md", tmp_path, ports("7001", "7002", "7003"))
    assert "These are totals over all sites" in output and "no ID, distance or single label" in output


def test_joining_takes_at_most_30_commands_five_at_a_site_and_no_hand_edit():
    """The next test runs them. `cd` stands for another person's machine, and the first block for what they have."""
    steps = GUIDE.read_text().partition("\n## 1. ")[2].partition("\n## Rules")[0]
    typed, folder = Counter(), "operator"
    for line in "".join(re.findall(r"```sh\n(.*?)```", steps, re.DOTALL)).replace("\\\n", "").splitlines():
        if moved := re.fullmatch(r"cd (?:\.\./)?(\w+)", line):
            folder = moved[1]
            continue
        command = re.sub(r"^\w+=\$\((.*) \| cut -d ' ' -f 3\)$", r"\1", line.partition("  #")[0].strip())
        assert re.fullmatch(r"(coordinator|site-agent) [^;|&>`]*( &)?", command), line
        typed[folder] += 1
    assert set(typed) == {"operator", "hub", "ana", "north", "south", "east"}
    assert typed.total() <= 30 and max(typed[site] for site in ("north", "south", "east")) <= 5


@pytest.mark.slow
def test_deployment_gives_a_working_federation_and_copies_no_key(tmp_path):
    output = run_page(GUIDE, tmp_path, ports("7001", "7002", "7100"), {"FEDKNN_CA_PASSPHRASE": "horse"})
    assert output.count("Prediction: ill") == 1 and "ill 4, well 1" in output and "Leader: alpha" in output
    assert "Nothing is left unset" in output and "Unset:" not in output
    assert "revoked" in output and "exit status 3" in output
    assert "listen" not in tomllib.loads((tmp_path / "east/site.toml").read_text())
    keys = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    keys = {path: content for path, content in keys.items() if b"PRIVATE KEY" in content}
    assert len(set(keys.values())) == len(keys) == 6
    homes = {path.relative_to(tmp_path).parts[0] for path in keys}
    assert homes == {"operator", "north", "south", "east", "hub", "ana"}


@pytest.mark.slow
def test_the_privacy_page(tmp_path):
    page = tmp_path / "page.md"
    page.write_text((ROOT / "docs/privacy.md").read_text() + (ROOT / "docs/guarantee.md").read_text())
    (settings,) = [tomllib.loads(text) for language, text in blocks(page) if language == "toml"]
    with Trial(tmp_path, clinic.SCHEMA, clinic.tables("north")) as trial:
        trial["north"].edit(lambda site: site.update(settings))
        (tmp_path / "q.json").write_text(json.dumps(clinic.POINT))
        (tmp_path / "examples").symlink_to(ROOT / "examples")
        trial.start()
        output = run_page(page, tmp_path)
    assert "rebuilt 400 of the 400" in output and "standard error" in output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
