"""A category. The levels are the log-odds of each further class against the first, and the figures are the shares."""

from dataclasses import replace

import numpy as np

from coordinator.estimates import CategoryEstimate, Estimate
from coordinator.model.links.base import CountingLink, Prior, Reading, Support
from coordinator.model.totals import Overview
from fedknn.model import Curve
from fedknn.sums.bins import ClassBins
from fedknn.sums.layout import Layout
from fedknn.sums.vectors import Floats

NO_LEAD = "Which outcome is likeliest cannot be told from noise."
_LEAST_WITHIN = 0.4  # of the score's variance, that which is taken to lie within the classes


class CategoryLink(CountingLink):
    def __init__(self, layout: Layout, overview: Overview) -> None:
        super().__init__(layout, overview)
        assert isinstance(layout.bins, ClassBins)
        self.classes = layout.bins.classes
        self._rarest = int(self.shares.argmin())

    def targets(self) -> Floats:
        """Whether the patient has each class. Of two classes, the rarer says it all."""
        gaps = np.eye(len(self.classes)) - self.shares
        if len(self.classes) == 2:
            gaps = gaps[:, [self._rarest]]
        targets: Floats = gaps / (np.linalg.norm(gaps, axis=1).max() or 1)
        return targets

    def prior(self, totals: Floats, error: float, trend: Floats | None) -> Prior:
        counts = self.above_zero(totals, error)
        ones = np.ones(len(counts) - 1)
        return Prior(
            levels=np.log(counts[1:] / counts[0]),
            level_sds=1.5 * ones,
            slopes=0 * ones if trend is None else self._slopes(trend),
            slope_sds=(2.0 if trend is None else 1.0) * ones,
            bend_sds=0.3 * ones,
            kinship=(np.diag(ones) + 1) / 2,
        )

    def _slopes(self, trend: Floats) -> Floats:
        """Those that would hold if the score were normal within each class, as in linear discriminant analysis."""
        gains = np.linalg.lstsq(self.targets().T, trend, rcond=1e-9)[0]
        gains -= self.shares * gains.sum()  # what one class gains, the others lose
        mean_scores = np.clip(gains / self.shares, -3, 3)
        within = max(1 - self.shares @ mean_scores**2, _LEAST_WITHIN)
        slopes: Floats = (mean_scores[1:] - mean_scores[0]) / within
        return slopes

    def bins(self, levels: Floats) -> Floats:
        log_odds = np.concatenate([np.zeros((*levels.shape[:-1], 1)), levels], axis=-1)
        odds = np.exp(log_odds - log_odds.max(axis=-1, keepdims=True))
        shares: Floats = odds / odds.sum(axis=-1, keepdims=True)
        return shares

    def figures(self, levels: Floats) -> Floats:
        return self.bins(levels)

    def estimate(self, reading: Reading, support: Support, at: tuple[float, ...]) -> CategoryEstimate:
        """The votes are the shares of the patients near the score, so that the two never disagree."""
        shares, lows, highs = (numbers.tolist() for numbers in reading)
        order = sorted(range(len(shares)), key=lambda place: -shares[place])
        return CategoryEstimate(
            prediction=self.classes[order[0]],
            votes={self.classes[place]: round(shares[place] * support.patients) for place in order},
            tie=False,
            shares={self.classes[place]: shares[place] for place in order},
            intervals={self.classes[place]: [lows[place], highs[place]] for place in order},
            standard_error=support.noise,
            conclusive=True,
        )

    def with_lead_checked(self, estimate: Estimate) -> Estimate:
        assert isinstance(estimate, CategoryEstimate)
        (leader_low, _), *others = estimate.intervals.values()
        if all(leader_low > high for _, high in others):
            return estimate
        return replace(estimate, conclusive=False, warnings=(*estimate.warnings, NO_LEAD))

    def no_estimate(self) -> CategoryEstimate:
        return CategoryEstimate(prediction=None, votes={}, tie=False, shares={}, intervals={})

    def higher_means(self, curve: Curve) -> str:
        """With two classes, the score was made to predict the rarer. With more, the curve has to tell."""
        if len(self.classes) == 2:
            return f"more {self.classes[self._rarest]}"
        low, high = self.figures(curve.at(np.array([-1.0, 1.0])))
        return f"more {self.classes[(high - low).argmax()]}"
