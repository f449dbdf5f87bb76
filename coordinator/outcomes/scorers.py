"""How each kind of outcome is scored against the truth."""

import statistics
from collections import Counter
from collections.abc import Sequence

import numpy as np

from coordinator.outcomes import calibration, figures
from coordinator.outcomes.curve import Curve
from coordinator.outcomes.scores import Figures, Forecast, Score, Scorer
from fedknn.protocol.messages import FollowUp
from fedknn.schema import Outcome
from fedknn.text import some


class CategoryScorer(Scorer):
    def __init__(self, truth: Sequence[str], outcome: Outcome, voted: set[str]) -> None:
        self._truth = truth
        classes = sorted(outcome.values or {*truth, *voted})
        self._at_most_two = len(classes) <= 2
        self.positive = _positive(classes, truth, outcome) if len(classes) == 2 else None

    def score(self, k: int, forecasts: Sequence[Forecast]) -> Score:
        truth = np.array(self._truth)
        predictions = np.array([str(forecast.prediction) for forecast in forecasts])
        correct = (truth == predictions).astype(np.float64)
        shares = [forecast.shares for forecast in forecasts]

        confusion: dict[str, dict[str, int]] = {}
        pairs = Counter(zip(self._truth, predictions.tolist(), strict=True))
        for (true, predicted), count in sorted(pairs.items()):
            confusion.setdefault(true, {})[predicted] = count

        rates: dict[str, Figures] = {}
        for name in confusion:
            rightly_denied = (predictions[truth != name] != name).astype(np.float64)
            rates[name] = {
                "sensitivity": figures.accuracy(correct[truth == name]),
                "specificity": figures.accuracy(rightly_denied) if len(confusion) > 1 else None,
            }

        calibrations = []
        for name in [self.positive] if self.positive else rates:
            is_of_class, class_shares = figures.one_against_rest(name, self._truth, shares)
            calibrations.append(calibration.of_class(name, class_shares, is_of_class, k))

        overall: Figures = {
            "accuracy": figures.accuracy(correct),
            "auc": figures.auc(self._truth, shares),
            "brier": figures.brier(self._truth, shares, halved=self._at_most_two),
        }
        merit = float(correct.mean())
        return Score(k, overall, merit, correct, forecasts, calibrations, confusion, rates, self.positive)

    def baseline(self) -> Forecast:
        counts = Counter(sorted(self._truth))
        shares = {name: count / len(self._truth) for name, count in counts.items()}
        return Forecast(counts.most_common(1)[0][0], shares, {})

    def describe_baseline(self, scored: str) -> str:
        return f"Baseline, always the majority, {self.baseline().prediction!r}: {scored}."

    def doubts(self, forecasts: Sequence[Forecast]) -> list[str]:
        absent = sorted(set(self._truth) - {name for forecast in forecasts for name in forecast.shares})
        if not absent:
            return []
        return [f"No neighbour had the label {some(map(repr, absent), 5)}. Check that the sites spell it so."]


def coded_as_true(classes: Sequence[str], outcome: Outcome) -> str | None:
    """The class that is coded 1, true or yes, if there is one."""
    for name in classes:
        codes = (name, *(outcome.values or {}).get(name, ()))
        if {code.lower() for code in codes} & {"1", "true", "yes"}:
            return name
    return None


def _positive(classes: Sequence[str], truth: Sequence[str], outcome: Outcome) -> str:
    """Of two classes, the one that is coded 1, true or yes, or else the rarer."""
    return coded_as_true(classes, outcome) or min(classes, key=truth.count)


class NumberScorer(Scorer):
    def __init__(self, truth: Sequence[float]) -> None:
        self._truth = np.array(truth, dtype=np.float64)

    def score(self, k: int, forecasts: Sequence[Forecast]) -> Score:
        predicted = np.array([forecast.prediction for forecast in forecasts], dtype=np.float64)
        errors = np.abs(predicted - self._truth)
        mae = figures.mae(errors)
        overall = {"mae": mae, "r2": figures.r2(self._truth, errors)}
        return Score(k, overall, -mae.value, -errors, forecasts, [calibration.of_number(predicted, self._truth)])

    def baseline(self) -> Forecast:
        return Forecast(statistics.fmean(self._truth), {}, {})

    def describe_baseline(self, scored: str) -> str:
        return f"Baseline, always the mean, {self.baseline().prediction:.4g}: {scored}."


class SurvivalScorer(Scorer):
    def __init__(self, truth: Sequence[FollowUp], grid: Sequence[float]) -> None:
        self._truth = truth
        self._grid = grid
        self._times = np.array([label.time for label in truth], dtype=np.float64)
        self._events = np.array([label.event for label in truth])
        self._competing = np.array([label.competing for label in truth])

    def score(self, k: int, forecasts: Sequence[Forecast]) -> Score:
        curves = np.array([[forecast.curve[time] for time in self._grid] for forecast in forecasts])
        # Rounded, so that equal curves tie whichever way their products were taken.
        outlooks = curves.mean(axis=1).round(12)
        c_index, merits = figures.concordance(self._times, self._events, outlooks, self._competing)
        brier = figures.censored_brier(self._times, self._events, self._grid, curves, self._competing)
        overall = {"c_index": c_index, "brier": brier}
        calibrations = []
        for step, time in enumerate(self._grid):
            brier_then = figures.censored_brier(self._times, self._events, [time], curves[:, [step]], self._competing)
            calibrations.append(calibration.of_survival(time, curves[:, step], self._truth, k, brier_then))
        middle = calibrations.pop(len(calibrations) // 2)
        return Score(k, overall, c_index.value if c_index else 0.5, merits, forecasts, [middle, *calibrations])

    def baseline(self) -> Forecast:
        curve = Curve(self._truth, competing=bool(self._competing.any()))
        return Forecast(None, {}, {time: curve.at(time).spared for time in self._grid})

    def describe_baseline(self, scored: str) -> str:
        return f"Baseline, one curve for all: {scored}. Scored at {', '.join(f'{time:g}' for time in self._grid)}."
