"""A synopsis's answer for each kind of patient, and the one rule for when there is enough behind an estimate.

A patient's answer follows from three numbers: the score, how much of it is left open, and how far it may be off. They
are rounded to a *position*, so that a large table needs only some thousands of answers worked out.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import msgspec
import numpy as np

from coordinator.estimates import Estimate
from coordinator.intervals import Z
from coordinator.model.curves import FittedCurve
from coordinator.model.links.base import Reading, Support
from coordinator.model.model import Model, least_patients
from coordinator.model.reading import Reader
from coordinator.outcomes import Kind, comparison
from coordinator.results import Result
from coordinator.synopsis.content import Provenance
from fedknn.sums.vectors import Flags, Floats

_NEAR = 0.75  # standard deviations of the score
_OFF_CENTRE = 0.25  # the most by which a group's patients near a score may lie to one side of the others
_SCORE_STEP = 0.02
_OPEN_STEP = 0.05
_ERROR_RATIO = 1.15
_LEAST_ERROR = 0.01
_MOST_KEPT = 50_000


class Position(NamedTuple):
    score: float
    open_sd: float
    error: float
    """The score's standard error, from that of its weights."""
    doubted: bool
    """Whether no answer here is conclusive, whatever it says."""


def positions(scores: Floats, open_variances: Floats, error_variances: Floats, doubted: Flags) -> Floats:
    """A line for each patient, with the fields of `Position`."""
    errors = np.maximum(np.sqrt(error_variances), _LEAST_ERROR)
    rounded_errors = _ERROR_RATIO ** np.rint(np.log(errors) / math.log(_ERROR_RATIO))
    rounded_scores = np.rint(scores / _SCORE_STEP) * _SCORE_STEP
    rounded_open_sds = np.rint(np.sqrt(open_variances) / _OPEN_STEP) * _OPEN_STEP
    return np.column_stack([rounded_scores, rounded_open_sds, rounded_errors, doubted])


class _Curve:
    """The curve of all patients or of one group, and who stands behind it."""

    def __init__(self, model: Model, fitted: FittedCurve, noise: float) -> None:
        self._model = model
        self._fitted = fitted
        self._noise = noise
        self.reader = Reader(model.link, fitted)
        self.patients = float(fitted.patients.sum())

    def near(self, scores: Floats) -> tuple[Floats, Floats]:
        """How many of its patients are near each score, and their mean score."""
        places = self._model.places
        patients = np.repeat(self._fitted.patients / places.shape[1], places.shape[1])
        is_near = np.abs(scores[:, np.newaxis] - places.ravel()) <= _NEAR
        counts = is_near @ patients
        return counts, is_near @ (patients * places.ravel()) / np.maximum(counts, 1)

    def supports(self, scores: Floats, patients: Floats) -> list[Support]:
        every_bins = self._model.link.bins(self._fitted.curve.at(scores))
        least = least_patients(self._model.noise.cells)
        return [
            Support(count, bins, self._fitted.totals, self._noise, least)
            for count, bins in zip(patients.tolist(), every_bins, strict=True)
        ]


class Answers:
    """For one choice of options. With `groups` they compare those, and otherwise they are for all patients together."""

    def __init__(
        self, model: Model, provenance: Provenance, warnings: list[str], kind: Kind, k: int, groups: Sequence[str]
    ) -> None:
        self._model = model
        self._provenance = provenance
        self._privacy = msgspec.to_builtins(provenance.guarantee)
        self._warnings = warnings
        self._kind = kind
        self._k = k
        self._all = _Curve(model, model.fitted, model.noise.cells * math.sqrt(len(model.by_group) or 1))
        self._groups = {name: _Curve(model, model.by_group[name], model.noise.cells) for name in groups}
        self._kept: dict[Position, Result] = {}

    def at(self, wanted: list[Position]) -> list[Result]:
        """They are shared between callers, so they must be copied before anyone can change them."""
        kept = self._kept if len(self._kept) < _MOST_KEPT else {}
        new = [position for position in wanted if position not in kept]
        if new:
            results = self._compared(new) if self._groups else self._pooled(new)
            kept.update(zip(new, results, strict=True))
        self._kept = kept
        return [kept[position] for position in wanted]

    def _pooled(self, wanted: list[Position]) -> list[Result]:
        """The curve rests on all patients, so it has enough behind it for every score or for none."""
        link = self._model.link
        total = self._all.patients
        if total < least_patients(self._model.noise.cells):
            return [self._result(replace(link.no_estimate(), conclusive=False), total)] * len(wanted)

        scores, open_sds, errors, _ = np.array(wanted).T
        readings = _for_each(self._all.reader.for_patient(scores, open_sds, errors))
        near, _ = self._all.near(scores)
        supports = self._all.supports(scores, np.maximum(near, min(self._k, total)))
        results = []
        for position, reading, support in zip(wanted, readings, supports, strict=True):
            estimate = link.estimate(reading, support, self._kind.at)
            if estimate.conclusive:
                estimate = link.with_lead_checked(estimate)
            if position.doubted:
                estimate = replace(estimate, conclusive=False)
            result = self._result(estimate, support.patients)
            if total < self._k:
                result.warnings.append(f"The synopsis holds fewer than {self._k:,} patients.")
            results.append(result)
        return results

    def _compared(self, wanted: list[Position]) -> list[Result]:
        """Differences are worked out from the curves' own error, since an error in the score is the same in both."""
        by_group = {name: self._for_group(curve, wanted) for name, curve in self._groups.items()}
        results = []
        for place, position in enumerate(wanted):
            shown = {name: answers[place][0] for name, answers in by_group.items()}
            at_score = {name: answers[place][1] for name, answers in by_group.items()}
            lacking = [name for name, result in shown.items() if not result.conclusive]
            lacking.sort(key=lambda name: (shown[name].synopsis or {})["patients"])
            obstacles = []
            if position.doubted:
                obstacles.append("The groups are not comparable here, since their answers are not conclusive.")
            elif lacking:
                obstacles.append(comparison.too_few_in(lacking))
            result = comparison.compare(self._model.layout.scope.by, at_score, self._kind, obstacles)
            results.append(replace(result, groups=shown))
        return results

    def _for_group(self, curve: _Curve, wanted: list[Position]) -> list[tuple[Result, Result]]:
        """For each position, the result with intervals for the patient, and that with intervals for the score."""
        link = self._model.link
        scores, open_sds, errors, _ = np.array(wanted).T
        near, centres = curve.near(scores)
        _, centres_of_all = self._all.near(scores)
        # A score with a large error can put a patient among others who are not alike, so its whole interval counts.
        fewest = np.min([curve.near(scores + shift * errors)[0] for shift in (-Z, 0, Z)], axis=0)
        enough = (fewest >= self._k) & (np.abs(centres - centres_of_all) <= _OFF_CENTRE)
        for_patient = _for_each(curve.reader.for_patient(scores, open_sds, errors))
        for_score = _for_each(curve.reader.for_score(scores, open_sds))

        def result(place: int, reading: Reading, support: Support) -> Result:
            estimate = link.estimate(reading, support, self._kind.at) if enough[place] else link.no_estimate()
            conclusive = bool(estimate.conclusive) and not wanted[place].doubted
            return self._result(replace(estimate, conclusive=conclusive), support.patients)

        return [
            (result(place, for_patient[place], support), result(place, for_score[place], support))
            for place, support in enumerate(curve.supports(scores, near))
        ]

    def _result(self, estimate: Estimate, patients: float) -> Result:
        return Result.of(
            replace(estimate, warnings=(*self._warnings, *estimate.warnings)),
            privacy=self._privacy,
            complete=self._provenance.complete,
            synopsis={"patients": max(round(patients), 0)},
        )


def _for_each(reading: Reading) -> list[Reading]:
    return [Reading(*of_patient) for of_patient in zip(*reading, strict=True)]
