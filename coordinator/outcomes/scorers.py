"""How each kind of outcome is scored against the truth."""

import copy
import itertools
import statistics
from collections import Counter
from collections.abc import Sequence

import numpy as np

from coordinator.outcomes import calibration, figures
from coordinator.outcomes.curve import Curve
from coordinator.outcomes.scores import Figures, Forecast, Score, Scorer
from fedknn.errors import InputError
from fedknn.protocol.messages import FollowUp
from fedknn.schema import Outcome
from fedknn.text import significant, some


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
            calibrations.append(calibration.of_class(name, class_shares, is_of_class))

        errors = figures.brier_errors(self._truth, shares, halved=self._at_most_two)
        overall: Figures = {
            "brier": figures.mean_error(errors),
            "auc": figures.auc(self._truth, shares),
            "accuracy": figures.accuracy(correct),
        }
        return Score(k, overall, errors, correct, forecasts, calibrations, confusion, rates, self.positive)

    def among(self, chosen: Sequence[bool]) -> Scorer:
        scorer = copy.copy(self)
        scorer._truth = list(itertools.compress(self._truth, chosen))
        return scorer

    def baseline(self) -> Forecast:
        counts = Counter(sorted(self._truth))
        shares = {name: count / len(self._truth) for name, count in counts.items()}
        return Forecast(counts.most_common(1)[0][0], shares, {})

    def describe_baseline(self, scored: str) -> str:
        return f"Baseline, the same risk for all, which always predicts {self.baseline().prediction!r}: {scored}."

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
        overall = {"mae": figures.mean_error(errors), "r2": figures.r2(self._truth, errors)}
        return Score(k, overall, errors, -errors, forecasts, [calibration.of_number(predicted, self._truth)])

    def among(self, chosen: Sequence[bool]) -> Scorer:
        return NumberScorer(list(itertools.compress(self._truth, chosen)))

    def baseline(self) -> Forecast:
        return Forecast(statistics.fmean(self._truth), {}, {})

    def describe_baseline(self, scored: str) -> str:
        return f"Baseline, always the mean, {significant(statistics.fmean(self._truth), 4)}: {scored}."


def within_follow_up(truth: Sequence[FollowUp], times: Sequence[float]) -> list[float]:
    """Those of the times that can be scored. After the points' follow-up, only the events would count."""
    end = calibration.known_until(truth)
    if min(times) > end:
        raise InputError(
            f"The points were followed until {end:g}, so no later time can be scored. Choose earlier ones with --at.",
            option="at",
        )
    return [time for time in times if time <= end]


class SurvivalScorer(Scorer):
    def __init__(self, truth: Sequence[FollowUp], grid: Sequence[float]) -> None:
        self._truth = truth
        self._grid = grid
        self._times = np.array([label.time for label in truth], dtype=np.float64)
        self._events = np.array([label.event for label in truth])
        self._competing = np.array([label.competing for label in truth])

    def score(self, k: int, forecasts: Sequence[Forecast]) -> Score:
        """A group of the points may not have been followed until the last times. It then has no Brier score."""
        curves = np.array([[forecast.curve[time] for time in self._grid] for forecast in forecasts])
        # Rounded, so that equal curves tie whichever way their products were taken.
        outlooks = curves.mean(axis=1).round(12)
        c_index, merits = figures.concordance(self._times, self._events, outlooks, self._competing)

        known = np.array(self._grid) <= calibration.known_until(self._truth)
        errors_by_time = figures.censored_brier_errors(self._times, self._events, self._grid, curves, self._competing)
        errors_by_time[:, ~known] = 0
        errors = errors_by_time.mean(axis=1)
        overall = {"brier": figures.mean_error(errors) if known.all() else None, "c_index": c_index}

        calibrations = []
        for step, time in enumerate(self._grid):
            brier = figures.mean_error(errors_by_time[:, step])
            calibrations.append(calibration.of_survival(time, curves[:, step], self._truth, brier))
        middle = calibrations.pop(len(calibrations) // 2)
        return Score(k, overall, errors, merits, forecasts, [middle, *calibrations])

    def among(self, chosen: Sequence[bool]) -> Scorer:
        return SurvivalScorer(list(itertools.compress(self._truth, chosen)), self._grid)

    def doubts(self, forecasts: Sequence[Forecast]) -> list[str]:
        too_late = [f"{time:g}" for time in forecasts[0].curve if time not in self._grid]
        if not too_late:
            return []
        return [f"No point was followed until these times, so they are not scored: {some(too_late)}."]

    def baseline(self) -> Forecast:
        curve = Curve(self._truth, competing=bool(self._competing.any()))
        return Forecast(None, {}, {time: curve.at(time).spared for time in self._grid})

    def describe_baseline(self, scored: str) -> str:
        return f"Baseline, one curve for all: {scored}. Scored at {', '.join(f'{time:g}' for time in self._grid)}."
