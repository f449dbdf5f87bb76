"""A number. The shift is the mean of the neighbours' residuals, and is added to the mean."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coordinator import rows
from coordinator.estimates import Estimate, NumberEstimate
from coordinator.intervals import student
from coordinator.model.adjusting.base import Shift, compared_with_patient
from coordinator.model.links.base import Reading
from coordinator.model.links.number import NumberLink
from coordinator.outcomes import Kind, phrases
from fedknn.sums.vectors import Floats

_PRIOR_PATIENTS = 4  # the prior counts for as much as this many neighbours whose residual is 0
_FARTHEST = 1e100  # of a place, so that its square is finite


class NumberShift(Shift):
    link: NumberLink

    def bins_of(self, labels: Sequence[Any]) -> Floats:
        """Unlike a sum, this does not cut a number back to its range."""
        low, high = self.link.span
        places = np.clip((np.array(labels, np.float64) - low) / ((high - low) / 2) - 1, -_FARTHEST, _FARTHEST)
        return np.column_stack([np.ones_like(places), places, 1 - places**2]) / math.sqrt(2)

    def solve(self, levels: Floats, bins: Floats, looseness: float) -> tuple[Floats, Floats]:
        means = levels[..., 0]
        patients, places, rests = np.moveaxis(bins * math.sqrt(2), 2, 0)
        residuals = (places - patients * means).sum(axis=1)
        squares = (patients - rests - 2 * means * places + patients * means**2).sum(axis=1)
        count = patients.sum(axis=1)
        variance = np.maximum(squares - residuals**2 / np.maximum(count, 1e-9), 0) / np.maximum(count - 1, 1)
        weight = count + _PRIOR_PATIENTS / looseness**2

        shifts = np.zeros((len(levels), 2))
        shifts[:, 0] = residuals / weight
        covariance = np.zeros((len(levels), 2, 2))
        covariance[:, 0, 0] = variance / weight
        return shifts, covariance

    def read(self, levels: Floats, covariance: Floats, bins: Floats) -> Reading:
        """Fewer than two neighbours show no spread, and their interval is NaN.

        The model does not carry a mean out of the outcome's declared range, unless the neighbours' own is outside it.
        A duration that has no range is kept from going below zero in the same way.
        """
        low, high = self.link.span
        half = (high - low) / 2
        means = low + (levels[:, :1] + 1) * half
        freedoms = np.floor(self.layout.bins.patients(bins) + 1e-6).astype(int) - 1
        quantiles = np.array([student(freedom) if freedom > 0 else np.nan for freedom in freedoms.tolist()])
        margins = (quantiles * np.sqrt(covariance[:, 0, 0]) * half)[:, np.newaxis]

        unadjusted = low + (bins[:, 1:2] / np.maximum(bins[:, :1], 1e-9) + 1) * half
        outcome = self.layout.outcome
        floor = np.where((unadjusted >= 0) & phrases.is_duration(outcome.unit), 0.0, -math.inf)
        least, most = outcome.column.range or (floor, math.inf)
        ends = (np.minimum(least, unadjusted), np.maximum(most, unadjusted))
        return Reading(np.clip(means, *ends), np.clip(means - margins, *ends), np.clip(means + margins, *ends))

    def estimate(self, reading: Reading, plain: Estimate) -> NumberEstimate:
        mean, low, high = np.ravel(reading).tolist()
        return NumberEstimate(mean, None if math.isnan(low) else [low, high])

    def columns(self, reading: Reading) -> dict[str, NDArray[Any]]:
        names = ("prediction", *rows.MEAN_COLUMNS)
        return {name: numbers[:, 0] for name, numbers in zip(names, reading, strict=True)}

    def note(self, kind: Kind, plain: Estimate, adjusted: Estimate, gaps: Floats) -> str:
        assert isinstance(plain.prediction, float) and isinstance(adjusted.prediction, float)
        how = compared_with_patient(gaps.item(), 0.005 * abs(adjusted.prediction))
        theirs, patients = (
            phrases.with_unit(phrases.rounded(mean), kind.outcome) for mean in (plain.prediction, adjusted.prediction)
        )
        return (
            f"The similar patients had a mean of {theirs}. The model expected their mean to be {how} this "
            f"patient's, which is {patients}."
        )
