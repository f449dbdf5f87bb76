"""What every link can do.

A curve gives a few *levels* at each score, which can be any numbers. A link turns them into the bins that a patient is
expected to add to a sum, so that the curve can be fitted, and into the *figures* that an answer shows. Levels, bins and
figures lie along the last axis of their arrays.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from coordinator.estimates import Estimate
from coordinator.model.totals import Overview
from fedknn.model import Curve
from fedknn.sums.layout import Layout
from fedknn.sums.vectors import Floats


class Prior(NamedTuple):
    """What is believed of a curve before the cells are read. Each array has an entry for each level."""

    levels: Floats
    """At a score of 0."""
    level_sds: Floats
    slopes: Floats
    slope_sds: Floats
    bend_sds: Floats
    kinship: Floats
    """The correlation between the slopes of two levels, and between their bends."""


class Reading(NamedTuple):
    """Figures with their 95% intervals."""

    figures: Floats
    lows: Floats
    highs: Floats


class Support(NamedTuple):
    """What stands behind an estimate."""

    patients: float
    """Those with a score near the patient's."""
    bins: Floats
    """What each of them is expected to add to a sum."""
    totals: Floats
    """The bins of all whom the curve was fitted to."""
    noise: float
    """The standard error of each count in a cell."""
    least: float
    """The fewest patients on whom anything may be shown."""


class Link(ABC):
    caveats: tuple[str, ...] = ()
    """What every answer must say."""
    is_curved = False
    """Whether the figures are a curved function of the levels."""

    @abstractmethod
    def __init__(self, layout: Layout, overview: Overview) -> None: ...

    @abstractmethod
    def targets(self) -> Floats:
        """What the regression predicts, as weights of shape (bins, targets).

        Each target has a mean of 0, and rarely lies beyond 1.
        """

    @abstractmethod
    def target_covariance(self) -> Floats: ...

    @abstractmethod
    def lean(self) -> float:
        """From -1 to 1: near 1 if the outcome mostly changes at high scores, as a rare one does."""

    @abstractmethod
    def prior(self, totals: Floats, error: float, trend: Floats | None) -> Prior:
        """`totals` are the bins of those whom the curve is for, each with this standard error.

        `trend` is how much each target rises with the score according to the regression, if that is known.
        """

    @abstractmethod
    def bins(self, levels: Floats) -> Floats:
        """What one patient is expected to add to a sum."""

    @abstractmethod
    def bin_products(self, bins: Floats) -> Floats:
        """The expected product of each two of one patient's bins, given `bins`. It measures the error of sampling."""

    @abstractmethod
    def figures(self, levels: Floats) -> Floats: ...

    @abstractmethod
    def estimate(self, reading: Reading, support: Support, at: tuple[float, ...]) -> Estimate:
        """For one patient. `at` has the times that were asked for."""

    def with_lead_checked(self, estimate: Estimate) -> Estimate:
        """Not conclusive if it predicts one of several things, and another could as well be the likeliest."""
        return estimate

    @abstractmethod
    def no_estimate(self) -> Estimate: ...

    @abstractmethod
    def higher_means(self, curve: Curve) -> str:
        """What a higher score means, in a few words."""


class CountingLink(Link):
    """For outcomes that put each patient in one bin."""

    is_curved = True

    def __init__(self, layout: Layout, overview: Overview) -> None:
        counts = np.maximum(overview.bins, 1)
        self.shares: Floats = counts / counts.sum()

    def target_covariance(self) -> Floats:
        targets = self.targets()
        covariance: Floats = targets.T * self.shares @ targets
        return covariance

    def lean(self) -> float:
        targets = self.targets()
        if targets.shape[1] > 1 or not targets.any():
            return 0.0
        return float((targets.max() + targets.min()) / (targets.max() - targets.min()))

    def bin_products(self, bins: Floats) -> Floats:
        return bins[..., np.newaxis] * np.eye(bins.shape[-1])

    @staticmethod
    def above_zero(counts: Floats, error: float) -> Floats:
        """A count that noise leaves near or below 0 is taken to be small, since a level cannot stand for none."""
        return np.maximum(counts, max(error / 3, 0.5))
