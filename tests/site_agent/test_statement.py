"""`site-agent policy`."""

import json
from datetime import date

from tests.support import clinic
from tests.support.harness import Trial
from tests.support.pair import call

CAPPED = {
    "access": "neighbors",
    "distances_per_day": 200,
    "labels_per_day": 50,
    "votes_per_record": 2,
    "until": date(2999, 1, 1),
    "key_fingerprint": "ab" * 32,
    "role": "hub",
    "by": ["ward"],
}


def test_it_says_what_cohorts_give_and_only_to_those_who_get_them(tmp_path):
    site = Trial(tmp_path, clinic.SCHEMA, {"north": []})["north"]
    clients = {
        "filtering": {"access": "neighbors", "statistics": True, "filters": True},
        "grouping": {"access": "neighbors", "statistics": True, "by": ["ward"]},
        "pooled": {"access": "totals", "statistics": True},
        "searching": {"access": "neighbors", "filters": True},
    }
    roster = {name: digit * 64 for name, digit in zip(("north", "south", "west"), "abc", strict=True)}
    site.edit(lambda tables: tables.update(clients=clients, privacy={"shared": {"sites": roster}}))
    printed = call("site-agent", "policy", cwd=site.folder).stdout
    filtering, grouping, pooled, searching = (" ".join(block.split()) for block in printed.split("\n\n")[1:5])
    assert "Two cohorts that differ by one patient" in filtering
    assert "each group of ward" in grouping and "give a withheld group" in grouping
    assert "under masks, and min_k does not apply" in pooled and "cross-products" not in pooled
    assert "count and describe" not in searching


def test_it_gives_each_clients_worst_case_and_what_is_unset(tmp_path):
    site = Trial(tmp_path, clinic.SCHEMA, {"north": []})["north"]
    site.edit(
        lambda tables: tables.update(privacy={"epsilon": 1.0, "delta": 1e-6, "votes_per_record": 10, "max_radius": 1})
    )
    site.edit(lambda t: t["clients"].update(main=CAPPED, firm={"access": "private", "until": date(2020, 1, 1)}))
    clients = json.loads(call("site-agent", "policy", "--json", cwd=site.folder).stdout)["clients"]
    assert {name: each["records_per_day"] for name, each in clients.items()} == {
        "coordinator": 1_000_000_000 * 1000,
        "main": 200,
        "firm": 0,
    }
    blocks = [" ".join(each.split()) for each in call("site-agent", "policy", cwd=site.folder).stdout.split("\n\n")]
    assert "rebuilds whole records" in blocks[1] and "Unset: distances_per_day" in blocks[1]
    for words in (
        "200 records a day (50 with their outcome)",
        "2 of each record's 10",
        "until 2999",
        "compare patients by ward",
        "Nothing is left",
    ):
        assert words in blocks[2]
    assert "outside every cap" in blocks[1] and "k and k + 1" in blocks[2] and "chooses its own analysts" in blocks[2]
    assert "at several sites, costs more" in blocks[4] and "lost over a fifth" in blocks[4]
    assert "noisy counts only" in blocks[3] and "ended on 2020-01-01" in blocks[3]
