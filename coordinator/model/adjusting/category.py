"""A category. The shift is added to the log-odds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coordinator import rows
from coordinator.estimates import CategoryEstimate, Estimate
from coordinator.model.adjusting.base import (
    LogOdds,
    Shift,
    chances_with_intervals,
    compared_with_patient,
    most_likely,
)
from coordinator.model.links.base import Reading
from coordinator.model.links.category import CategoryLink
from coordinator.outcomes import Kind, phrases
from coordinator.outcomes.base import percent
from fedknn.sums.vectors import Floats
from fedknn.text import counted

_PRIOR_SD = 1.0


class CategoryShift(Shift):
    link: CategoryLink

    def bins_of(self, labels: Sequence[Any]) -> Floats:
        places = {name: place for place, name in enumerate(self.link.classes)}
        bins: Floats = np.eye(len(places))[np.fromiter(map(places.__getitem__, labels), np.intp, len(labels))]
        return bins

    def solve(self, levels: Floats, bins: Floats, looseness: float) -> tuple[Floats, Floats]:
        size = levels.shape[-1]
        odds = np.exp(np.clip(levels, -50, 50)).transpose(0, 2, 1)
        patients = bins.sum(axis=2)[:, np.newaxis]
        observed = bins.sum(axis=1)[:, 1:]

        def evidence(shifts: Floats) -> tuple[Floats, Floats]:
            shifted = odds * np.exp(shifts)[..., np.newaxis]
            shares = shifted / (1 + shifted.sum(axis=1, keepdims=True))
            by_cell = shares * patients
            expected = by_cell.sum(axis=2)
            return observed - expected, expected[..., np.newaxis] * np.eye(size) - by_cell @ shares.transpose(0, 2, 1)

        prior = (_PRIOR_SD * looseness) ** 2 * (np.eye(size) + 1) / 2  # the same between any two classes
        return most_likely(evidence, prior, len(levels))

    def read(self, levels: Floats, covariance: Floats, bins: Floats) -> Reading:
        return chances_with_intervals(self.link.figures, levels, covariance, LogOdds())

    def estimate(self, reading: Reading, plain: Estimate) -> CategoryEstimate:
        assert isinstance(plain, CategoryEstimate)
        classes = self.link.classes
        shares, lows, highs = (numbers.tolist() for numbers in reading)
        order = sorted(range(len(shares)), key=lambda place: -shares[place])
        return replace(
            plain,
            prediction=classes[order[0]],
            tie=False,
            shares={classes[place]: shares[place] for place in order},
            intervals={classes[place]: [lows[place], highs[place]] for place in order},
        )

    def columns(self, reading: Reading) -> dict[str, NDArray[Any]]:
        classes = self.link.classes
        figures = {"share": reading.figures, "low": reading.lows, "high": reading.highs}
        columns = {
            "prediction": np.array(classes, object)[reading.figures.argmax(axis=1)],
            "tie": np.zeros(len(reading.figures), np.bool_),
        }
        for column, (name, figure) in rows.share_columns(classes).items():
            columns[column] = figures[figure][:, classes.index(name)]
        return columns

    def note(self, kind: Kind, plain: Estimate, adjusted: Estimate, gaps: Floats) -> str:
        assert isinstance(plain, CategoryEstimate) and isinstance(adjusted, CategoryEstimate)
        name = phrases.classes_of_interest(adjusted.shares, kind.outcome)[0]
        if kind.weights == "uniform":
            patients = counted(round(sum(plain.votes.values())), "similar patient")
            how_many = f"Of the {patients}, {plain.votes.get(name, 0):,}"
        else:
            how_many = f"Of the similar patients, {percent(plain.shares.get(name, 0))} by weight"
        how = compared_with_patient(gaps[self.link.classes.index(name)], 0.005)
        return (
            f"{how_many} had {phrases.quoted(name)}. The model expected their chance to be {how} this "
            f"patient's, which is {percent(adjusted.shares[name])}."
        )
