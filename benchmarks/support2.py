"""SUPPORT2 dealt into sites and queries, for the studies of private votes. The deals are seeded; noise cannot be."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.linear_model import LogisticRegression

from coordinator.client import shells
from coordinator.outcomes import kind_of
from coordinator.outcomes.category import from_noisy_votes
from fedknn.protocol import messages as m
from fedknn.schema import Schema
from fedknn.schema.points import Points
from site_agent.config import Privacy
from tests.support import inprocess, public

FEATURES = ("age", "scoma", "sps", "aps", "avtisst")
CLASSES = ("0", "1")
DELTA = 1e-6
EXACT_K = 51
BATCH = 256  # as `query_many` and `predict` send them
SET_ASIDE = 1000

Positions = NDArray[np.int64]


class Deal(NamedTuple):
    rows: Positions
    queries: Positions


class Setting(NamedTuple):
    votes: int
    k: int
    radii: tuple[float, ...]
    power: float = 0
    """How far the scales follow the features' weights; see `Patients.scales`."""


class Patients:
    """A thousand are set aside. They stand for public rows: scales and settings come from them alone."""

    def __init__(self) -> None:
        if not public.SUPPORT2.exists():
            raise SystemExit(f"{public.SUPPORT2} is absent. Set PUBLIC_DATA to the folder that holds support2/.")
        patients = public.support2_rows()
        self._values = np.array([[float(row[name].strip() or "nan") for name in FEATURES] for row in patients])
        self._labels = np.array([row["hospdead"].strip() for row in patients])
        self._aside, self._rest = np.split(np.random.default_rng(0).permutation(len(patients)), [SET_ASIDE])
        aside = self._values[self._aside]
        self._scales = 2 * np.nanstd(aside, axis=0)
        standard = np.nan_to_num(2 * (aside - np.nanmean(aside, axis=0)) / self._scales)
        self._weights = np.abs(LogisticRegression().fit(standard, self._labels[self._aside]).coef_[0])
        features = {name: {"kind": "number", "scale": scale} for name, scale in self.scales(0).items()}
        self.tables = {"id": "id", "label": {"name": "hospdead", "values": list(CLASSES)}, "features": features}
        self.schema = Schema.from_tables(self.tables)

    def scales(self, power: float) -> dict[str, float]:
        """Two standard deviations, over this power of the feature's weight in a logistic regression."""
        weights = self._weights**power
        return dict(zip(FEATURES, (self._scales * np.sqrt(np.mean(weights**2)) / weights).tolist(), strict=True))

    def tuning_deal(self, rows: int, queries: int, run: int = 0) -> Deal:
        return Deal(self._rest[:rows], self._aside[run * queries :][:queries])

    def deal(self, rows: int, queries: int, run: int) -> Deal:
        order = np.random.default_rng([rows, queries, run]).permutation(self._rest)
        return Deal(order[queries:][:rows], order[:queries])

    def columns(self, rows: Positions) -> dict[str, Any]:
        return {"id": rows, "hospdead": self._labels[rows], **dict(zip(FEATURES, self._values[rows].T, strict=True))}

    def question(self, queries: Positions, power: float = 0, **fields: Any) -> m.Question:
        scales = tuple(self.scales(power).values()) if power else ()
        return m.Question(Points(self._values[queries], [()] * len(queries)), scales=scales, **fields)

    def accuracy(self, deal: Deal, predictions: Sequence[object]) -> float:
        return 100 * float(np.mean(self._labels[deal.queries] == np.array(predictions)))

    def majority(self, deal: Deal) -> float:
        commonest = max(CLASSES, key=lambda name: np.count_nonzero(self._labels[deal.rows] == name))
        return self.accuracy(deal, [commonest] * len(deal.queries))

    def exact(self, deal: Deal) -> float:
        table = inprocess.table(self.schema, self.columns(deal.rows))
        found = table.shortlists(self.question(deal.queries), EXACT_K, np.inf, b"tie breaks")
        lists = (each.reshape(-1, EXACT_K).tolist() for each in (found.keys.distances, found.labels))
        return self.accuracy(
            deal, [each["prediction"] for each in map(kind_of(self.schema.outcome()).estimate, *lists)]
        )

    def serve(self, sites: Mapping[str, inprocess.Site], rows: Positions, privacy: Privacy) -> None:
        for site, own in zip(sites.values(), np.array_split(rows, len(sites)), strict=True):
            site.serve(inprocess.table(self.schema, self.columns(own)), privacy)

    def private(
        self, sites: Mapping[str, inprocess.Site], deal: Deal, epsilon: float, setting: Setting, batch: int = BATCH
    ) -> float:
        """In this process, with each site's own noise and an empty ledger."""
        self.serve(sites, deal.rows, Privacy(epsilon, DELTA, setting.votes))
        tallies = []
        for start in range(0, len(deal.queries), batch):
            question = self.question(deal.queries[start : start + batch], setting.power)
            rounds = shells.count(list(sites), question, setting.k, CLASSES, setting.radii)
            tallies += inprocess.run(rounds, inprocess.streams(sites))
        return self.accuracy(deal, [from_noisy_votes(t.votes, t.standard_error).prediction for t in tallies])


def names(sites: int) -> list[str]:
    return [f"site-{number}" for number in range(sites)]


def spread(runs: NDArray[np.float64]) -> str:
    return f"{runs.mean():.1f} ± {runs.std(ddof=1):.1f}"
