"""A category: the neighbours vote. A class's share of the votes is its chance, and the leader is the prediction."""

import functools
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coordinator import intervals, rows
from coordinator.estimates import CategoryEstimate, shares_of
from coordinator.outcomes.base import Columns, Compared, Kind, spelled
from coordinator.outcomes.scorers import CategoryScorer
from coordinator.outcomes.scores import Forecast, Scorer
from coordinator.results import Result
from fedknn import limits
from fedknn.protocol import runs
from fedknn.protocol.runs import Ints
from fedknn.schema.values import LETTERS, first_spelling
from fedknn.sums.vectors import Floats

_CLASSES_IN_COLUMNS = 1000


class Category(Kind):
    larger_ks = (151, 501)

    @property
    def declared(self) -> list[str]:
        """The classes that the schema names, if it names them."""
        return list(self.outcome.values or ())

    def fits(self, label: object) -> bool:
        if not isinstance(label, str):
            return False
        if self.outcome.values:
            return label in self.outcome.values
        return 0 < len(label) <= limits.MAX_TEXT_BYTES

    def unified(self, labels: Sequence[Any]) -> list[Any]:
        """Sites may spell an undeclared class differently, such as `Yes` and `yes`."""
        if self.outcome.values:
            return list(labels)
        spellings = _spellings(frozenset(labels))
        return [spellings[label] for label in labels]

    def estimate(self, distances: Sequence[float], labels: list[Any]) -> CategoryEstimate:
        if not labels:
            return CategoryEstimate(None, votes={}, tie=False, shares={}, intervals={})
        voters: dict[str, list[int]] = {}
        for position, label in enumerate(labels):
            voters.setdefault(label, []).append(position)
        if self.weights == "uniform":
            votes: dict[str, float] = {name: len(positions) for name, positions in voters.items()}
            effective_voters = None
        else:
            weights = self.weights_at(distances)
            votes = {name: math.fsum(weights[i] for i in positions) for name, positions in voters.items()}
            effective_voters = intervals.effective_size(weights)
        most = max(votes.values())
        leaders = [name for name in votes if votes[name] == most]
        tie = len(leaders) > 1
        if tie:  # they are in order of nearest voter, which settles equal sums
            leaders.sort(key=lambda name: math.fsum(distances[i] for i in voters[name]))
        votes = _most_first(votes)
        shares, bounds = _shares(votes, self.declared, voters=effective_voters)
        return CategoryEstimate(leaders[0], votes, tie, shares, bounds)

    def estimates(self, lengths: Ints, distances: Floats, labels: list[Any]) -> Columns | None:
        names = sorted(set(labels))
        if self.weights != "uniform" or self.unified(names) != names:
            return None
        if max(len(names), len(self.declared)) > _CLASSES_IN_COLUMNS:
            return None
        code_of = {name: code for code, name in enumerate(names)}
        cells = runs.owners(lengths) * len(names) + runs.ints(map(code_of.__getitem__, labels))
        shape = (len(lengths), len(names))
        votes = np.bincount(cells, minlength=math.prod(shape)).reshape(shape)
        summed_distances = np.bincount(cells, distances, minlength=math.prod(shape)).reshape(shape)

        leading = votes == votes.max(axis=1, keepdims=True)
        leaders_distances = np.where(leading, summed_distances, np.inf)
        predictions = np.array(names, object)[leaders_distances.argmin(axis=1)]
        # Where rounding could decide between two leaders, `estimate` decides, with exact sums.
        nearest = leaders_distances <= leaders_distances.min(axis=1, keepdims=True) * (1 + 1e-9)
        starts = runs.starts(lengths)
        for point in np.flatnonzero(nearest.sum(axis=1) > 1):
            span = slice(starts[point], starts[point] + lengths[point])
            predictions[point] = self.estimate(distances[span].tolist(), labels[span]).prediction

        votes_by_class = dict(zip(names, votes.T, strict=True))
        answers: dict[str, NDArray[Any]] = {"prediction": predictions}
        answers |= {f"votes_{name}": counts for name, counts in votes_by_class.items()}
        answers["tie"] = leading.sum(axis=1) > 1
        return Columns(answers, self._shares_in_columns(votes_by_class, lengths))

    def _shares_in_columns(self, votes: Mapping[str, Ints], lengths: Ints) -> dict[str, Floats]:
        classes = sorted(self.declared or votes)
        figures = {}
        for name in classes:
            counts = votes.get(name, np.zeros_like(lengths))
            low, high = intervals.wilson_of_many(counts, lengths)
            if not self.declared:  # a point's answer knows nothing of an undeclared class that had no vote there
                low[counts == 0] = np.nan
                high[counts == 0] = np.nan
            figures[name] = {"share": counts / lengths, "low": low, "high": high}
        return {column: figures[name][figure] for column, (name, figure) in rows.share_columns(classes).items()}

    def estimate_in(self, result: Result) -> CategoryEstimate:
        """A result without shares, such as a hub sends, has those of its votes."""
        shares = result.shares
        bounds = result.intervals
        if shares is None or bounds is None:
            shares, bounds = _shares(result.votes, self.declared, noise=result.standard_error or 0.0)
        prediction = None if result.prediction is None else str(result.prediction)
        return CategoryEstimate(
            prediction,
            result.votes,
            result.tie,
            shares,
            bounds,
            standard_error=result.standard_error,
            conclusive=result.conclusive,
        )

    def subjects(self) -> list[dict[str, Any]]:
        return [{"class": name} for name in self.declared]

    def compared(self, result: Result) -> list[Compared]:
        if not any(result.votes.values()):
            return []
        estimate = self.estimate_in(result)
        return [
            Compared({"class": name}, share, *estimate.intervals[name])
            for name, share in sorted(estimate.shares.items())
        ]

    def shape(self) -> rows.Shape:
        return rows.Shape(voted=self.declared, classes=self.declared)

    def columns(self) -> dict[str, type]:
        """Classes that the schema does not declare are unknown until the last row, so they share one column."""
        if not self.declared:
            return {"prediction": str, "votes": str}
        vote_type = int if self.weights == "uniform" else float
        return {"prediction": str, **{f"votes_{name}": vote_type for name in self.declared}}

    def risk_columns(self) -> dict[str, type]:
        if not self.declared:
            return {"shares": str, "intervals": str}
        return dict.fromkeys(rows.share_columns(self.declared), float)

    def text(self, result: Result) -> list[str]:
        prediction = spelled(result.prediction)
        lines = [f"{prediction} (a tie)" if result.tie else prediction]
        if result.votes:
            votes = ", ".join(f"{name} {spelled(count)}" for name, count in result.votes.items())
            noise = f" (noisy; standard error {result.standard_error:.3g} each)" if result.standard_error else ""
            lines.append(f"Votes: {votes}{noise}")
        return lines

    def event_rate(self, truth: Sequence[Any]) -> float:
        """The share of the points that are not of the commonest class."""
        return 1 - max(Counter(truth).values()) / len(truth)

    def scorer(self, truth: Sequence[Any], forecasts: Sequence[Forecast]) -> Scorer:
        return CategoryScorer(truth, self.outcome, {name for forecast in forecasts for name in forecast.shares})


def from_noisy_votes(votes: Mapping[str, int], standard_error: float) -> CategoryEstimate:
    ordered = _most_first(votes)
    shares, bounds = _shares(ordered, (), noise=standard_error)
    return CategoryEstimate(
        prediction=next(iter(ordered)),
        votes=ordered,
        tie=len(ordered) > 1 and _lead(votes) == 0,
        shares=shares,
        intervals=bounds,
        standard_error=standard_error,
        conclusive=stands_out(votes, standard_error),
    )


def stands_out(votes: Mapping[str, float], standard_error: float) -> bool:
    """Whether the lead over the runner-up is more than noise, at the 5% level."""
    return _lead(votes) > intervals.Z * math.sqrt(2) * standard_error


def _lead(votes: Mapping[str, float]) -> float:
    first, second = [*sorted(votes.values(), reverse=True), 0, 0][:2]
    return first - second


def _shares(
    votes: Mapping[str, float], declared: Iterable[str], *, voters: float | None = None, noise: float = 0.0
) -> tuple[dict[str, float], dict[str, list[float]]]:
    """Each class's share, and its interval. The keywords are those of `intervals.of_shares`."""
    bounds = intervals.of_shares(votes, declared, voters=voters, noise=noise)
    shares = shares_of({name: votes.get(name, 0) for name in bounds})
    if noise:  # the intervals rest on the counts as they came, and may just miss a share
        bounds = {name: [min(low, shares[name]), max(high, shares[name])] for name, (low, high) in bounds.items()}
    return shares, bounds


@functools.lru_cache(maxsize=256)
def _spellings(classes: frozenset[str]) -> dict[str, str]:
    """For each of these classes, the spelling that stands for it."""
    seen: dict[str, str] = {}
    preferred_first = sorted(classes, key=lambda spelling: (spelling.lower() in LETTERS, len(spelling), spelling))
    return {spelling: first_spelling(spelling, seen) for spelling in preferred_first}


def _most_first(votes: Mapping[str, float]) -> dict[str, float]:
    """Most votes first, then by name. Never by nearness, which an analyst must not learn."""
    return dict(sorted(votes.items(), key=lambda item: (-item[1], item[0])))
