"""The tutorial's and the heart example's commands run, and print what the pages say."""

import re
import shutil

import pytest

from tests.support import manual, public
from tests.support.harness import ROOT, own_port

pytestmark = [pytest.mark.slow, pytest.mark.timeout(400)]

TUTORIAL = ROOT / "docs/tutorial.md"
HEART = ROOT / "examples/heart/README.md"
DOWNLOADS = "https://archive.ics.uci.edu/ml/machine-learning-databases/heart-disease"
STOP = "kill $(cat agents.pid) && rm agents.pid"
FIGURE = re.compile(r"\d\.\d{3}")


def follow(page, folder):
    for file in public.HEART_FILES.values():
        public.need(file)
    shutil.copytree(ROOT / "examples", folder / "examples")
    (folder / "support2.csv").symlink_to(public.need(public.SUPPORT2).resolve())
    replace = {f"127.0.0.1:{usual}": f"127.0.0.1:{own_port()}" for usual in range(7001, 7005)}
    replace[DOWNLOADS] = (public.FOLDER / "heart").resolve().as_uri()
    replace[STOP] = f"{STOP}\nwait"  # which returns only if that stopped every agent
    return manual.run_page(page, folder, replace, timeout=380)


def assert_quoted(page, output):
    """Every line of a `text` block was printed, in order. An ellipsis stands for any text."""
    printed = iter(output.splitlines())
    quoted = [
        (line, "Brier" in text) for kind, text in manual.blocks(page) if kind == "text" for line in text.split("\n")
    ]
    assert quoted
    for line, has_scores in quoted:
        if line.strip("…"):
            assert any(fits(line, each, has_scores) for each in printed), f"{line!r} is not in:\n{output}"


def fits(quoted, printed, has_scores):
    if not has_scores or FIGURE.sub("#", quoted) != FIGURE.sub("#", printed):
        return re.fullmatch(".*".join(map(re.escape, quoted.split("…"))), printed)
    # A tie moves a Brier score by up to 0.002.
    pairs = zip(FIGURE.findall(quoted), FIGURE.findall(printed), strict=True)
    return all(abs(float(a) - float(b)) < 0.0025 for a, b in pairs)


def test_the_tutorial(tmp_path):
    output = follow(TUTORIAL, tmp_path)
    assert_quoted(TUTORIAL, output)
    assert "Data about individual patients leaves" in (tmp_path / "support2/ethics.html").read_text()
    assert all((tmp_path / f"support2/{name}.html").exists() for name in ("table1", "data", "validation", "west"))


def test_the_heart_example_and_the_reference_pages_on_its_federation(tmp_path):
    start, heading, rest = HEART.read_text().partition("## Ask them")
    page = tmp_path / "page.md"
    references = (ROOT / "docs/python.md").read_text() + (ROOT / "docs/evaluate.md").read_text()
    page.write_text(f"{start}{references}```sh\necho {heading!r}\n```\n{rest}")
    of_references, _, output = follow(page, tmp_path).partition(heading)
    assert "{'n_neighbors': 15}" in of_references and "gain from federating" in of_references
    prose = " ".join(HEART.read_text().split())
    assert_quoted(HEART, output)
    accuracy = float(re.search(r"^51 .*\] +(\d\.\d+) \[[^[]*$", output, re.MULTILINE)[1])
    together = float(re.search(r"^all sites +\d+ +(\d\.\d+)", output, re.MULTILINE)[1])
    gains = {site: float(gain) for site, gain in re.findall(r"^(\w+) .*\] +([-+]\d\.\d+) \[", output, re.MULTILINE)}
    assert f"right for {accuracy:.0%} of" in prose
    assert f"Switzerland alone has {1 + gains['switzerland'] / together:.0f} times their error" in prose
    assert 0.6 < gains["va"] / together < 1 and "the VA alone nearly twice" in prose
    assert (tmp_path / "heart/report.html").exists()

    served = {row for site in gains for row in (tmp_path / f"heart/{site}.csv").read_text().split()[1:]}
    held_out = set((tmp_path / "heart/held-out.csv").read_text().split()[1:])
    assert len(served) + len(held_out) == len(served | held_out) == 918


def test_the_page_on_synopses(tmp_path):
    steps = TUTORIAL.read_text().partition("## 1.")[2]
    prepare = steps[: steps.index("```\n\n## 2.")]
    start = steps[steps.index("coordinator init safe") : steps.index("coordinator synopsis")]
    page = tmp_path / "page.md"
    page.write_text(f"{prepare}{start}export FEDKNN_CONFIG=safe/federation.toml\n```\n")
    page.write_text(page.read_text() + (ROOT / "docs/synopsis.md").read_text())
    output = follow(page, tmp_path)
    assert "Nothing was spent" in output and "alike in predicted outcome" in output and "{'" in output
