"""Whether the risks can be believed, in words and as a table. Every form of an evaluation leads with this."""

from coordinator.outcomes import phrases
from coordinator.outcomes.base import percent
from coordinator.outcomes.calibration import ALL, Calibration, Part
from coordinator.outcomes.scores import Score
from fedknn.text import significant

_CLASSES_IN_WORDS = 6
_MEANINGS = {
    "too extreme": "they differ more between patients than they should",
    "too moderate": "they differ less between patients than they should",
}
_MODERATE_ERROR = 1.25  # a factor between what is observed and what is expected


def sentences(score: Score) -> list[str]:
    """What is clearly wrong with the predictions, or that nothing is."""
    judged = [sentence for calibration in _leading(score) for sentence in _judged(calibration)]
    return judged + _at_other_times(score)


def _at_other_times(score: Score) -> list[str]:
    faults = [
        f"{' and '.join(calibration.verdicts)} at {calibration.about['time']:g}"
        for calibration in score.calibrations[1:]
        if "time" in calibration.about and calibration.verdicts
    ]
    return [f"At other times, the risks are {phrases.listed(faults)}."] if faults else []


def of_group(where: str, calibration: Calibration) -> list[str]:
    """A sentence, if the predictions for a group are clearly wrong. Two groups' faults may cancel over all points."""
    if not (calibration.verdicts and calibration.overall):
        return []
    faults = " and ".join(calibration.verdicts)
    return [f"{where}, the {_name(calibration)} are {faults}: {_compared(calibration.overall, calibration)}."]


def table(score: Score) -> list[list[str]]:
    """What was predicted and observed, in all points and at both ends."""
    rows = [["for", "among", "points", "predicted", "observed"]]
    for calibration in _leading(score):
        for part in calibration.parts:
            observed = _spelled(part.observed.value, calibration)
            if part.observed.low is not None and part.observed.high is not None:
                low = _spelled(part.observed.low, calibration)
                high = _spelled(part.observed.high, calibration)
                observed += f" [{low}, {high}]"
            predicted = _spelled(part.predicted, calibration)
            rows.append([subject(calibration), part.name, f"{part.points:,}", predicted, observed])
    return rows


def subject(calibration: Calibration) -> str:
    """What a calibration is for, in a few words."""
    about = calibration.about
    if "time" in about:
        return f"the event by {about['time']:g}"
    return str(about.get("class", "the mean"))


def _leading(score: Score) -> list[Calibration]:
    """Those of the first few classes, or else the main one."""
    if "class" in score.calibrations[0].about:
        return score.calibrations[:_CLASSES_IN_WORDS]
    return score.calibrations[:1]


def _judged(calibration: Calibration) -> list[str]:
    name = _name(calibration)
    faults = []
    for part in calibration.parts:
        if not part.verdict:
            continue
        if part.name == ALL:
            faults.append(f"The {name} are {part.verdict}: {_compared(part, calibration)}.")
        else:
            faults.append(f"The {part.name} of the {name} are {part.verdict}: {_compared(part, calibration)}.")
    if calibration.slope_verdict:
        faults.append(f"The {name} are {calibration.slope_verdict}: {_MEANINGS[calibration.slope_verdict]}.")
    if faults:
        return faults

    if calibration.slope:
        lines = [f"Over all points, there is no clear sign that the {name} are too high, too low or too extreme."]
    else:
        lines = [
            f"Over all points, there is no clear sign that the {name} are too high or too low.",
            "Whether they are too extreme cannot be told from these points at this k.",
        ]
    ratio = calibration.observed_over_expected
    if calibration.about and ratio and ratio.low is not None and ratio.high is not None:
        could_hide_an_error = ratio.low < 1 / _MODERATE_ERROR or ratio.high > _MODERATE_ERROR
        if could_hide_an_error:
            lines.append(f"But the points are few: the truth may be {ratio.low:.2f} to {ratio.high:.2f} times as high.")
    return lines


def _name(calibration: Calibration) -> str:
    if "class" in calibration.about:
        return f"risks of {calibration.about['class']!r}"
    if "time" in calibration.about:
        return f"risks of {subject(calibration)}"
    return "predictions"


def _compared(part: Part, calibration: Calibration) -> str:
    predicted = _spelled(part.predicted, calibration)
    observed = _spelled(part.observed.value, calibration)
    return f"{predicted} was predicted, and {observed} observed"


def _spelled(value: float, calibration: Calibration) -> str:
    """A risk is in percent. The calibration of a number is about no class and no time."""
    return percent(value) if calibration.about else significant(value, 4)
