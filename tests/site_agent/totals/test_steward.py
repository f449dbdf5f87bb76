"""What a steward types to give totals, and is told about them."""

import tomllib

import pytest

from tests.support import clinic
from tests.support.harness import Trial
from tests.support.pair import call

OTHERS = ["--share-with", f"south={'ab' * 32}", "--share-with", f"west={'cd' * 32}"]


@pytest.fixture
def site(tmp_path):
    return Trial(tmp_path, clinic.SCHEMA, {"north": []})["north"]


def said(site, *arguments, status=0):
    done = call("site-agent", *arguments, cwd=site.folder, status=status)
    return " ".join((done.stdout + done.stderr).split())


def test_totals_take_a_roster_and_no_budget(site):
    admitted = said(site, "admit", "alpha", "--key-fingerprint", "ef" * 32, "--rule", "access=totals")
    assert "It gets no totals" in admitted and "set-privacy --share-with" in admitted

    said(site, "set-privacy", *OTHERS)
    settings = tomllib.loads(site.config.read_text())
    assert list(settings["privacy"]) == ["shared"]
    assert list(settings["privacy"]["shared"]["sites"]) == ["north", "south", "west"]
    assert "at least 10 patients" in said(site, "policy")

    said(site, "admit", "alpha", "--rule", "min_k=25")
    policy = said(site, "policy")
    for words in (
        "at least 25 patients",
        "This is not differential privacy",
        "Two chosen queries can differ by one patient, and so give that patient's outcome",
        "a site that is also the asker",
        "subtract their part",
        "how many rounds each point takes",
        "this site's own wherever no other site has such patients",
    ):
        assert words in policy
    assert "a group that is withheld" not in policy
    said(site, "admit", "alpha", "--rule", "by=sex")
    assert "one patient of a group that is withheld" in said(site, "policy")


def test_a_budget_that_comes_later_asks_whom_to_trust_with_the_noise(site):
    said(site, "set-privacy", *OTHERS)
    assert "Give --honest" in said(site, "set-privacy", "--epsilon", "1", status=2)
    said(site, "set-privacy", "--own-noise")
    assert "privacy" not in tomllib.loads(site.config.read_text())


def test_a_trial_of_two_sites_is_refused_before_anything_is_written(site, tmp_path):
    sites = ["--site", "a=127.0.0.1:7001", "--site", "b=127.0.0.1:7002"]
    done = call("coordinator", "init", "pair", "--schema", "schema.toml", *sites, "--totals", cwd=tmp_path, status=2)
    assert "at least 3 sites" in done.stderr
    assert not (tmp_path / "pair").exists()
