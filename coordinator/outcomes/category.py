"""A category: the neighbours vote, and the class with most votes is the prediction."""

import dataclasses
import functools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from coordinator.outcomes import calibration, figures, intervals
from coordinator.outcomes.base import Compared, Fields, Kind, spelled
from coordinator.outcomes.scores import Estimate, Figures, Score, Scorer, shares_of
from coordinator.results import Result
from fedknn import limits
from fedknn.protocol import runs
from fedknn.protocol.runs import Ints
from fedknn.schema import Outcome
from fedknn.schema.values import LETTERS, first_spelling
from fedknn.synopsis.layout import Floats, Layout
from fedknn.text import some

_CLASSES_IN_COLUMNS = 1000


class Category(Kind):
    def fits(self, label: object) -> bool:
        if not isinstance(label, str):
            return False
        return label in self.outcome.values if self.outcome.values else 0 < len(label) <= limits.MAX_TEXT_BYTES

    def unified(self, labels: Sequence[Any]) -> list[Any]:
        """Sites may spell an undeclared class differently, such as `Yes` and `yes`."""
        return list(labels if self.outcome.values else map(_spellings(frozenset(labels)).__getitem__, labels))

    def estimate(self, distances: Sequence[float], labels: list[Any]) -> Fields:
        if not labels:
            return {"prediction": None, "votes": {}, "tie": False, "intervals": {}}
        shares, equal = self.shares(distances), self.weights == "uniform"
        voters: dict[str, list[int]] = {}
        for position, label in enumerate(labels):
            voters.setdefault(label, []).append(position)
        votes = {name: len(own) if equal else math.fsum(shares[i] for i in own) for name, own in voters.items()}
        most = max(votes.values())
        leaders = [name for name in votes if votes[name] == most]
        if tie := len(leaders) > 1:  # they are in order of nearest voter, which settles equal sums
            leaders.sort(key=lambda name: math.fsum(distances[i] for i in voters[name]))
        votes, worth = _ordered(votes), None if equal else intervals.effective_size(shares)
        bounds = intervals.of_shares(votes, self.outcome.values or (), voters=worth)
        return {"prediction": leaders[0], "votes": votes, "tie": tie, "intervals": bounds}

    def estimates(self, lengths: Ints, distances: Floats, labels: list[Any]) -> dict[str, Any] | None:
        names = sorted(set(labels))
        if self.weights != "uniform" or self.unified(names) != names or len(names) > _CLASSES_IN_COLUMNS:
            return None
        codes = runs.ints(map({name: code for code, name in enumerate(names)}.__getitem__, labels))
        cells, shape = runs.owners(lengths) * len(names) + codes, (len(lengths), len(names))
        votes, sums = (np.bincount(cells, each, math.prod(shape)).reshape(shape) for each in (None, distances))
        leading = votes == votes.max(axis=1, keepdims=True)
        sums = np.where(leading, sums, np.inf)
        predictions = np.array(names, object)[sums.argmin(axis=1)]
        too_close = np.count_nonzero(sums <= sums.min(axis=1, keepdims=True) * (1 + 1e-9), axis=1) > 1
        for point, start in zip(np.flatnonzero(too_close), runs.starts(lengths)[too_close], strict=True):
            own = slice(start, start + lengths[point])
            predictions[point] = self.estimate(distances[own].tolist(), labels[own])["prediction"]
        by_class = {f"votes_{name}": own for name, own in zip(names, votes.T, strict=True)}
        return {"prediction": predictions, **by_class, "tie": leading.sum(axis=1) > 1}

    def from_hub(self, result: Result) -> Result:
        bounds = intervals.of_shares(result.votes, self.outcome.values or (), noise=result.standard_error or 0.0)
        return dataclasses.replace(result, intervals=bounds)

    def targets(self, layout: Layout, totals: Floats) -> Floats:
        shares = np.maximum(totals, 1) / np.maximum(totals, 1).sum()
        gaps = (np.eye(len(shares)) - shares)[:, [int(shares.argmin())] if len(shares) == 2 else slice(None)]
        targets: Floats = gaps / (np.linalg.norm(gaps, axis=1).max() or 1)
        return targets

    def from_bins(self, layout: Layout, sums: Floats, noise: float) -> Fields:
        votes = {name: max(round(n), 0) for name, n in zip(layout.classes, sums.tolist(), strict=True)}
        fields = from_noisy_votes(votes, noise)
        return fields | {
            "warnings": [] if fields["conclusive"] else ["The lead of one class cannot be told from noise."]
        }

    def subjects(self) -> list[dict[str, Any]]:
        return [{"class": name} for name in self.outcome.values or ()]

    def compared(self, result: Result) -> list[Compared]:
        total = sum(result.votes.values())
        return [
            Compared({"class": name}, result.votes.get(name, 0) / total, *bounds)
            for name, bounds in sorted((result.intervals or {}).items())
            if total
        ]

    def higher_score(self, low: Fields, high: Fields) -> str:
        before, after = shares_of(low["votes"]), shares_of(high["votes"])
        return f"more {max(after, key=lambda name: after[name] - before[name])}"

    def columns(self) -> dict[str, type]:
        """Classes that the schema does not declare are unknown until the last row, so they share one column."""
        votes = {f"votes_{name}": int if self.weights == "uniform" else float for name in self.outcome.values or ()}
        return {"prediction": str, **(votes or {"votes": str})}

    def text(self, result: Result) -> list[str]:
        lines = [spelled(result.prediction) + " (a tie)" * result.tie]
        if result.votes:
            noise = f" (noisy; standard error {result.standard_error:.3g} each)" if result.standard_error else ""
            lines.append(f"Votes: {', '.join(f'{name} {spelled(n)}' for name, n in result.votes.items())}{noise}")
        if result.intervals:
            shares = (f"{name} {low:.0%} to {high:.0%}" for name, (low, high) in result.intervals.items())
            lines.append(f"Shares, as 95% intervals: {some(shares)}")
        return lines

    def scorer(self, truth: Sequence[Any], estimates: Sequence[Estimate]) -> Scorer:
        return _Scorer(truth, self.outcome, {name for each in estimates for name in each.votes})


def from_noisy_votes(votes: Mapping[str, int], standard_error: float) -> Fields:
    ordered = _ordered(votes)
    first, second = [*ordered.values(), 0][:2]
    return {
        "prediction": next(iter(ordered)),
        "votes": ordered,
        "tie": first == second and len(ordered) > 1,
        "intervals": intervals.of_shares(ordered, (), noise=standard_error),
        "standard_error": standard_error,
        "conclusive": stands_out(votes, standard_error),
    }


def stands_out(votes: Mapping[str, float], standard_error: float) -> bool:
    """Whether the lead over the runner-up is more than noise, at the 5% level."""
    first, second = [*sorted(votes.values(), reverse=True), 0][:2]
    return first - second > intervals.Z * math.sqrt(2) * standard_error


@functools.lru_cache(maxsize=256)
def _spellings(classes: frozenset[str]) -> dict[str, str]:
    seen: dict[str, str] = {}
    distinct = sorted(classes, key=lambda spelling: (spelling.lower() in LETTERS, len(spelling), spelling))
    return {spelling: first_spelling(spelling, seen) for spelling in distinct}


def _ordered(votes: Mapping[str, float]) -> dict[str, float]:
    """Most votes first, then by name. Never by nearness, which an analyst must not learn."""
    return dict(sorted(votes.items(), key=lambda item: (-item[1], item[0])))


class _Scorer(Scorer):
    def __init__(self, truth: Sequence[str], outcome: Outcome, voted: set[str]) -> None:
        self._truth = truth
        names = sorted(outcome.values or {*truth, *voted})
        self._few = len(names) <= 2
        self.positive = _positive(names, truth, outcome) if len(names) == 2 else None

    def score(self, k: int, estimates: Sequence[Estimate]) -> Score:
        truth, predictions = np.array(self._truth), np.array([str(each.prediction) for each in estimates])
        correct, shares = (truth == predictions).astype(np.float64), [shares_of(each.votes) for each in estimates]
        confusion: dict[str, dict[str, int]] = {}
        for (true, predicted), count in sorted(Counter(zip(self._truth, predictions.tolist(), strict=True)).items()):
            confusion.setdefault(true, {})[predicted] = count
        rates: dict[str, Figures] = {
            name: {
                "sensitivity": figures.accuracy(correct[truth == name]),
                "specificity": figures.accuracy(1.0 * (predictions[truth != name] != name))
                if len(confusion) > 1
                else None,
            }
            for name in confusion
        }
        found: Figures = {
            "accuracy": figures.accuracy(correct),
            "auc": figures.auc(self._truth, shares),
            "brier": figures.brier(self._truth, shares, halved=self._few),
        }
        calibrations = [
            calibration.of_class(name, *figures.one_against_rest(name, self._truth, shares)[::-1], k)
            for name in ([self.positive] if self.positive else rates)
        ]
        return Score(k, found, float(correct.mean()), correct, estimates, calibrations, confusion, rates, self.positive)

    def baseline(self) -> Estimate:
        counts = Counter(sorted(self._truth))
        return Estimate(counts.most_common(1)[0][0], dict(counts), {})

    def describe_baseline(self, scored: str) -> str:
        return f"Baseline, always the majority, {self.baseline().prediction!r}: {scored}."

    def doubts(self, estimates: Sequence[Estimate]) -> list[str]:
        absent = sorted(set(self._truth) - {name for each in estimates for name in each.votes})
        return [f"No neighbour had the label {some(map(repr, absent), 5)}. Check that the sites spell it so."] * bool(
            absent
        )


def _positive(names: Sequence[str], truth: Sequence[str], outcome: Outcome) -> str:
    """Of two classes, the one that is coded 1, true or yes, or else the rarer."""
    for name in names:
        if {code.lower() for code in (name, *(outcome.values or {}).get(name, ()))} & {"1", "true", "yes"}:
            return name
    return min(names, key=truth.count)
