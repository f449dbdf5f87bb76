"""The demonstration shows what docs/privacy.md says it does."""

import math
import random
import re
import subprocess
import sys

import pytest

from tests.support.harness import ROOT, environment
from tests.support.pair import NUMBER, schema_of

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def scenes():
    """What is printed under each heading."""
    output = subprocess.check_output(
        [sys.executable, ROOT / "examples/reconstruction.py"], env=environment(), text=True, timeout=150
    )
    return dict(re.findall(r"^(\w+(?: again)?).*\n((?: .*\n)+)", output, re.MULTILINE))


def test_six_queries_rebuild_a_whole_table_and_the_log_flags_them(scenes):
    assert "6 queries rebuilt 400 of the 400 records exactly" in scenes["north"]
    assert "0 refused, 1 flagged as a burst, 400 patients named" in scenes["north"]


def test_other_queries_in_between_hide_the_burst_but_not_the_patients(scenes):
    assert "rebuilt 400 of the 400" in scenes["north again"]
    assert "0 flagged as a burst, 400 patients named" in scenes["north again"]


def test_an_allowance_limits_how_many_records_are_rebuilt_in_a_day(scenes):
    assert re.findall(r"rule: (\w+)|rebuilt (\d+)", scenes["south"]) == [
        ("distances_per_day", ""),
        ("", "30"),
        ("distances_per_day", ""),
    ]


def test_private_votes_give_no_record_and_hardly_betray_a_known_one(scenes):
    assert "rule: access" in scenes["east"] and "rebuilt" not in scenes["east"]
    assert "rebuilt 0 of the 400" in scenes["east again"]
    right = int(re.search(r"(\d+) of 400 guesses", scenes["east again"])[1])
    assert right < 280  # 218 are expected, give or take 10


def test_the_six_queries_get_nothing_from_totals_but_probing_does(scenes):
    assert "6 queries rebuilt 0 of the 400" in scenes["totals"]
    told, right = map(int, re.search(r"for (\d+) of 50 known patients: (\d+) right", scenes["totals again"]).groups())
    assert told == right > 30
    assert int(re.search(r"numbers of (\d+) patients exactly", scenes["totals again"])[1]) > 5


def test_one_query_of_200_distances_rebuilds_200_records(pair):
    """Each feature is asked about from so far away that it fills its own digits of the squared distance."""
    rng = random.Random(0)
    rows = [{"age": rng.randrange(100), "grade": rng.randrange(10), "smoker": rng.randrange(2)} for _ in range(200)]
    schema = schema_of(age=NUMBER, grade=NUMBER, smoker=NUMBER)
    pair.serve(schema, [row | {"y": "a"} for row in rows[:100]], [row | {"y": "a"} for row in rows[100:]])
    far = {"age": 0, "grade": -50_000, "smoker": -5_000_000}
    rebuilt = []
    for neighbor in pair.ask(far, 200).neighbors:
        rest = round(neighbor.distance**2) - 50_000**2 - 5_000_000**2
        smoker, grade = rest // 10**7, rest % 10**7 // 10**5
        rebuilt.append((math.isqrt(rest % 10**5 - smoker - grade**2), grade, smoker))
    assert sorted(rebuilt) == sorted(tuple(row.values()) for row in rows)
