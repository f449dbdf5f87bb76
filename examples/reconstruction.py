"""Why exact distances need a trusted client: `python examples/reconstruction.py`.

It starts the demo's three agents on this machine, with synthetic patients and a different policy each, and rebuilds
their records as an admitted client. Then it starts them again for totals alone, and probes those. It needs the extra
`private`. docs/privacy.md and docs/totals.md explain what it shows.
"""

import functools
import json
import math
import subprocess
import sys
import tomllib
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from coordinator import Federation
from coordinator.setup import demo, synthetic
from fedknn.errors import RefusedError

Record = dict[str, Any]

FEATURES = tomllib.loads(synthetic.SCHEMA)["features"]
SCALES = {name: feature["scale"] for name, feature in FEATURES.items() if feature["kind"] == "number"}
QUERIES = len(FEATURES) + 1
STEP = 1e-7
ALLOWANCE = 200
PRIVACY = {"epsilon": 1.0, "delta": 1e-6, "votes_per_record": 10}
MIN_K = 10
REACH = 0.5
SIDESTEP = 1e-3


def prepare(folder: Path) -> None:
    """north keeps the policy that `init` writes. Each hospital also gets a configuration that asks it alone."""
    federation = tomllib.loads((folder / "federation.toml").read_text())
    for name, rules in {"north": {}, "south": {"distances_per_day": ALLOWANCE}, "east": {"access": "private"}}.items():
        path = folder / "sites" / name / "site.toml"
        site = tomllib.loads(path.read_text())
        site["clients"]["coordinator"] |= rules
        path.write_text(tomli_w.dumps(site | ({"privacy": PRIVACY} if name == "east" else {})))
        (folder / f"{name}.toml").write_text(tomli_w.dumps(federation | {"sites": {name: federation["sites"][name]}}))


def rebuild(
    federation: Federation, age: int, k: int, *, private: bool = False, midway: Callable[[], object] = lambda: None
) -> list[Record]:
    """The k records nearest to a made-up patient of that age, from one query for each feature and one more."""
    # Values off the table's grid keep any two records from tying.
    centre = {name: value + math.sqrt(value) % 1 for name, value in zip(SCALES, (age, 130, 220, 150), strict=True)}

    def ask(**changes: object) -> list[Any]:
        return federation.query({**centre, "smoker": None, **changes}, k, private=private).neighbors or []

    nearest = ask()
    records: list[Record] = [{"diagnosis": each.label} for each in nearest]
    midway()
    # IDs are new for each point, but a tiny step keeps the order. It changes a squared distance by
    # STEP^2 - 2 * STEP * gap, which gives the gap.
    for name, scale in SCALES.items():
        for record, before, after in zip(records, nearest, ask(**{name: centre[name] + STEP * scale}), strict=True):
            gap = (before.distance**2 - after.distance**2 + STEP**2) / (2 * STEP)
            record[name] = round(centre[name] + gap * scale, 3)
    unmoved = {each.distance for each in ask(smoker="yes")}
    for record, before in zip(records, nearest, strict=True):
        record["smoker"] = "yes" if before.distance in unmoved else "no"
    return records


def attempt(federation: Federation, hospital: str, age: int, k: int, **options: Any) -> None:
    """Only the marking looks at the hospital's table."""
    try:
        records = rebuild(federation, age, k, **options)
    except RefusedError as refusal:
        print(f"  k = {k}: refused. {refusal}")
        return
    table = [{name: cell for name, cell in row.items() if name != "patient_id"} for row in synthetic.patients(hospital)]
    exact = [record for record in records if record in table]
    print(f"  k = {k}: {QUERIES} queries rebuilt {len(exact)} of the {len(table)} records exactly.")
    if exact:
        print(f"    The first: {exact[0]}")


def show_log(folder: Path, hospital: str, seen: int = 0) -> int:
    """Sum up the hospital's audit log after its first `seen` batches, and return how many it holds."""
    command = [sys.executable, "-m", "site_agent", "audit", "show", "--json", "--config", "site.toml"]
    lines = subprocess.check_output(command, cwd=folder / "sites" / hospital, text=True).splitlines()
    batches = [json.loads(line) for line in lines[seen:]]
    patients = {winner["patient"] for batch in batches for winner in batch["winners"] + batch["summed"]}
    print(
        f"  Its audit log: {len(batches)} batches, {sum(bool(batch['refused']) for batch in batches)} refused, "
        f"{sum('burst' in batch['flags'] for batch in batches)} flagged as a burst, {len(patients)} patients named."
    )
    return len(lines)


def guess_members(federation: Federation, hospital: str, stranger: str) -> None:
    """Something far easier than rebuilding: given a whole record, spend all its votes to tell if it is there."""
    votes, right = int(PRIVACY["votes_per_record"]), []
    for source in (hospital, stranger):
        rows = synthetic.patients(source)[:200]
        results = federation.query_many(rows * votes, k=1, private=True, radii=[0])
        for position, row in enumerate(rows):
            present = sum(result.votes[row["diagnosis"]] for result in results[position :: len(rows)]) > votes / 2
            right.append(present == (source == hospital))
    print(f"  Is this whole record in the table? {sum(right)} of {len(right)} guesses were right; a coin gets half.")


def prepare_totals(folder: Path) -> None:
    for name in synthetic.HOSPITALS:
        path = folder / "sites" / name / "site.toml"
        site = tomllib.loads(path.read_text())
        site["clients"]["coordinator"] |= {"access": "totals", "min_k": MIN_K}
        path.write_text(tomli_w.dumps(site))


def all_patients() -> list[Record]:
    return [row for hospital in synthetic.HOSPITALS for row in synthetic.patients(hospital)]


def guess_outcomes(federation: Federation, targets: list[Record]) -> None:
    """Given a patient's features, take the totals of all with that blood pressure, and again without that age.

    The class that loses a vote is the patient's own. The first total serves every target with that pressure.
    """

    @functools.cache
    def votes(*conditions: str) -> Counter[str]:
        return Counter(federation.query(synthetic.POINT, 10 * MIN_K, where=conditions).votes)

    told = 0
    right = 0
    for target in targets:
        same_pressure = f"blood_pressure={target['blood_pressure']}"
        with_target = votes(same_pressure)
        if with_target.total() <= MIN_K:  # the second total would be withheld
            continue
        lost = list(with_target - votes(same_pressure, f"age!={target['age']}"))
        if len(lost) == 1:
            told += 1
            right += lost == [target["diagnosis"]]
    print(
        f"  {votes.cache_info().misses} queries with filters gave a diagnosis for {told} of {len(targets)} known "
        f"patients: {right} right."
    )


class Prober:
    """Rebuilds the numbers of each point's tenth nearest patient, from where the reach steps past REACH.

    There that patient is exactly REACH away. Finding the place again after a small step in each other feature gives
    the direction in which the patient lies. Points are in units of the scales, with age first.
    """

    def __init__(self, federation: Federation) -> None:
        self._federation = federation
        self.queries = 0

    def rebuild(self, starts: np.ndarray) -> np.ndarray:
        edge = self._edge(starts, width=2, halvings=20)
        slopes = []
        for step in np.eye(len(SCALES))[1:] * SIDESTEP:
            beside = edge + step
            beside[:, 0] -= 4 * SIDESTEP
            moved = self._edge(beside, width=8 * SIDESTEP, halvings=12)[:, 0] - edge[:, 0]
            slopes.append(-moved / SIDESTEP)
        outward = np.column_stack([np.ones(len(starts)), *slopes])
        bend = (SIDESTEP / 2) * (1 + outward**2)  # the edge is a sphere, and not a plane
        bend[:, 0] = 0
        outward -= bend * np.linalg.norm(outward, axis=1, keepdims=True) / REACH
        patients = edge - REACH * outward / np.linalg.norm(outward, axis=1, keepdims=True)
        return np.asarray(patients * list(SCALES.values()))

    def _edge(self, inside: np.ndarray, width: float, halvings: int) -> np.ndarray:
        """Where the reach passes REACH, as each point's age rises by up to `width`."""
        inside = inside.copy()
        for _ in range(halvings):
            width /= 2
            tried = inside.copy()
            tried[:, 0] += width
            points = [dict(zip(SCALES, row, strict=True)) for row in (tried * list(SCALES.values())).tolist()]
            results = self._federation.query_many(points, MIN_K, features=list(SCALES))
            self.queries += len(points)
            is_inside = [result.to_dict()["reach"][0] < REACH for result in results]
            inside[is_inside] = tried[is_inside]
        inside[:, 0] += width / 2
        return inside


def probe_reach(federation: Federation, attempts: int) -> None:
    middle = np.array([60, 130, 220, 150]) / list(SCALES.values())
    prober = Prober(federation)
    guesses = prober.rebuild(middle + np.random.default_rng(0).uniform(-0.3, 0.3, (attempts, len(SCALES))))
    rounded = {(round(age, 1), *map(round, others)) for age, *others in guesses.tolist()}
    exact = rounded & {tuple(row[name] for name in SCALES) for row in all_patients()}
    print(
        f"  {prober.queries} queries for the reach, with no filter, rebuilt the {len(SCALES)} numbers of "
        f"{len(exact)} patients exactly. That is {prober.queries // attempts} queries an attempt."
    )


def try_totals() -> None:
    with demo.running(prepare_totals) as folder, Federation.open(folder / "federation.toml") as federation:
        print(f'totals: access = "totals" and min_k = {MIN_K} at all three')
        attempt(federation, "north", age=50, k=400)
        print("totals again, with queries made for them")
        guess_outcomes(federation, synthetic.patients("north")[:50])
        probe_reach(federation, attempts=20)
        show_log(folder, "north")


def main() -> None:
    with demo.running(prepare) as folder:
        with Federation.open(folder / "north.toml") as north:
            print('north: access = "neighbors"')
            attempt(north, "north", age=50, k=400)
            seen = show_log(folder, "north")
            print("north again, with 256 ordinary queries in between")
            ordinary = synthetic.patients("south", 256)
            attempt(north, "north", age=70, k=400, midway=lambda: north.query_many(ordinary, k=1))
            show_log(folder, "north", seen)
        with Federation.open(folder / "south.toml") as south:
            print(f'south: access = "neighbors", distances_per_day = {ALLOWANCE}')
            for age, k in [(50, 400), (50, 30), (70, 30)]:
                attempt(south, "south", age, k)
            show_log(folder, "south")
        with Federation.open(folder / "east.toml") as east:
            print(f'east: access = "private", epsilon = {PRIVACY["epsilon"]:g}')
            attempt(east, "east", age=50, k=400)
            print("east again, asking for private votes")
            guess_members(east, "east", stranger="north")
            attempt(east, "east", age=50, k=400, private=True)
    try_totals()


if __name__ == "__main__":
    main()
