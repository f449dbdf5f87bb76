"""An evaluation as sentences and rows of cells, for the terminal and the report alike."""

import math
from collections import Counter

from coordinator.evaluation import risks
from coordinator.evaluation.answers import Disclosed
from coordinator.evaluation.findings import Evaluation, Run
from coordinator.outcomes.calibration import Calibration
from coordinator.outcomes.figures import Figure
from coordinator.outcomes.scores import Score
from coordinator.reports.forest import Forest, Row
from fedknn.text import columns, printable

Rows = list[list[str]]

TOGETHER = "all sites"  # no site can have this name, because of the space
TITLES = {
    "accuracy": "accuracy",
    "auc": "AUC",
    "mae": "MAE",
    "r2": "R²",
    "brier": "Brier score",
    "c_index": "Harrell's C",
}
MAX_CLASSES = 20
NOTHING_SENT = "The answers came from a synopsis, so nothing was sent anywhere."

_SLOPE = "calibration slope"
_RATIO = "observed / expected"
_VERDICT = "fault"
_RANKINGS = ("auc", "c_index", "r2")
_NEARLY_ALL = 0.95


def text(evaluation: Evaluation) -> str:
    best = evaluation.federation.best
    blocks = [
        f"{len(evaluation.truth):,} points{answered_by(evaluation)}. In brackets, 95% intervals.",
        "\n".join([f"At k = {best.k}:", *map(printable, evaluation.summary)]),
        columns(risks.table(best)),
        columns(by_k(evaluation.federation)),
        f"{choice(evaluation)}\n{baseline(evaluation)}",
        f"Calibration at k = {best.k}, where 1 is ideal:\n{columns(calibration(best))}",
    ]
    matrix = confusion(best)
    if matrix:
        blocks += [f"Confusion matrix at k = {best.k}:\n{columns(matrix)}", columns(rates(best))]
        blocks += map(printable, one_sided(best))
    if evaluation.group:
        blocks.append(f"{printable(group_heading(evaluation))}:\n{columns(by_group(evaluation))}")
        blocks += [forest.text() for forest in forests(evaluation)]
    if evaluation.sites:
        blocks += [columns(alone(evaluation)), columns(by_site(evaluation)), verdict(evaluation)]
    if evaluation.received == "a synopsis":
        blocks.append(NOTHING_SENT)
    else:
        blocks.append(f"Disclosed:\n{columns(disclosure(evaluation))}")
    return "\n\n".join(blocks)


def answered_by(evaluation: Evaluation) -> str:
    """A clause about the points, if not all sites answered for them."""
    return ", each answered without its own site" if evaluation.left_out else ""


def main_title(evaluation: Evaluation) -> str:
    """The name of the figure that chooses the best k."""
    return _titles(evaluation.federation.best)[0]


def choice(evaluation: Evaluation) -> str:
    best = evaluation.federation.best
    sentence = f"Best k: {best.k}, with {main_title(evaluation)} {shown(best.main)}."
    scores = evaluation.federation.scores
    if len(scores) > 1 and best is scores[-1]:
        sentence += " It is the largest that was tried, so a larger one may do better."
    return sentence


def baseline(evaluation: Evaluation) -> str:
    """How well one answer for all points does. Its AUC and R² are always the same, and are left out."""
    scores = [
        f"{TITLES[name]} {shown(figure)}"
        for name, figure in evaluation.baseline.figures.items()
        if name not in ("auc", "r2")
    ]
    return evaluation.scorer.describe_baseline(" and ".join(scores))


def verdict(evaluation: Evaluation) -> str:
    """Whether asking all sites beats asking each one alone."""
    better = []
    worse = []
    unclear = []
    for site in evaluation.sites:
        gain = evaluation.error_saved_over(site)
        if gain.low is not None and gain.low > 0:
            better.append(site)
        elif gain.high is not None and gain.high < 0:
            worse.append(site)
        else:
            unclear.append(site)
    sentences = []
    if better:
        sentences.append(f"Federating beats {_either(better)} alone.")
    if worse:
        sentences.append(f"Federating does worse than {_either(worse)} alone.")
    if unclear:
        sentences.append(f"Against {_either(unclear)} alone, the difference could be chance.")
    return " ".join(sentences)


def by_k(run: Run) -> Rows:
    rows = [["k", *_titles(run.best)]]
    rows += [[str(score.k), *_figures(score)] for score in run.scores]
    return rows


def by_site(evaluation: Evaluation) -> Rows:
    """The federation and each site alone, each at its best k."""
    best = evaluation.federation.best
    rows = [
        ["rows of", "best k", main_title(evaluation), "gain from federating"],
        [TOGETHER, str(best.k), shown(best.main), ""],
    ]
    for site, run in evaluation.sites.items():
        rows.append([site, str(run.best.k), shown(run.best.main), shown(evaluation.error_saved_over(site), "+")])
    return rows


def group_heading(evaluation: Evaluation) -> str:
    best = evaluation.federation.best
    by = "At each site, from the other sites' rows" if evaluation.left_out else f"By {evaluation.group}"
    return f"{by}, at k = {best.k}, with calibration for {risks.subject(best.calibrations[0])}"


def by_group(evaluation: Evaluation) -> Rows:
    """Each group's figures, at the k that is best over all points."""
    best = evaluation.federation.best
    rows = [["site" if evaluation.left_out else "group", "points", *_titles(best), _SLOPE, _RATIO, _VERDICT]]
    for name, run in evaluation.groups.items():
        score = run.at(best.k)
        calibrated = evaluation.main_calibration(score)
        cells = _calibration_cells(calibrated) if calibrated else [shown(None), shown(None), ""]
        rows.append([name, f"{len(score.errors):,}", *_figures(score), *cells])
    return rows


def forests(evaluation: Evaluation) -> list[Forest]:
    """For the groups and for all points: how well the predictions rank, and whether their level is right."""
    best = evaluation.federation.best
    scores = [(name, run.at(best.k)) for name, run in evaluation.groups.items()]
    scores.append(("all points", best))
    ranking = next(name for name in best.figures if name in _RANKINGS)
    rankings = []
    ratios = []
    for name, score in scores:
        calibrated = evaluation.main_calibration(score)
        if figure := score.figures[ranking]:
            rankings.append(_forest_row(name, figure))
        if calibrated and calibrated.observed_over_expected:
            ratios.append(_forest_row(name, calibrated.observed_over_expected))
    plots = []
    if overall := best.figures[ranking]:
        plots.append(Forest(TITLES[ranking], rankings, guide=overall.value))
    if ratios:
        plots.append(Forest(_RATIO.capitalize(), ratios, guide=1))
    return plots


def _forest_row(name: str, figure: Figure) -> Row:
    if figure.low is None or figure.high is None:
        return Row(name, figure.value, figure.value, figure.value)
    return Row(name, figure.value, figure.low, figure.high)


def evaluated(evaluation: Evaluation) -> list[str]:
    """A line for each fact about what was asked."""
    lines = []
    for name, value in evaluation.evaluated.items():
        if isinstance(value, dict):
            spelled = ", ".join(f"{feature} {scale:g}" for feature, scale in value.items())
        elif isinstance(value, list):
            spelled = ", ".join(value) or "none"
        else:
            spelled = str(value)
        title = name.replace("_", " ").capitalize()
        lines.append(f"{title}: {spelled}")
    return lines


def alone(evaluation: Evaluation) -> Rows:
    """Each site alone, at every k."""
    rows = [["site alone", "k", *_titles(evaluation.federation.best)]]
    for site, run in evaluation.sites.items():
        rows += [[site, str(score.k), *_figures(score)] for score in run.scores]
    return rows


def confusion(score: Score) -> Rows:
    """Empty if the outcome has no classes, or more than can be read."""
    counts = score.confusion or {}
    predicted_classes = {name for by_prediction in counts.values() for name in by_prediction}
    classes = sorted({*counts, *predicted_classes})
    if not 0 < len(classes) <= MAX_CLASSES:
        return []
    rows = [["true \\ predicted", *classes]]
    for true in classes:
        by_prediction = counts.get(true, {})
        rows.append([true, *(str(by_prediction.get(predicted, 0)) for predicted in classes)])
    return rows


def rates(score: Score) -> Rows:
    rows = [["class", "sensitivity", "specificity"]]
    for name, class_rates in score.classes.items():
        rows.append([name, shown(class_rates["sensitivity"]), shown(class_rates["specificity"])])
    return rows


def one_sided(score: Score) -> list[str]:
    """A note, if one class is the prediction for nearly all points."""
    predicted = Counter(forecast.prediction for forecast in score.estimates)
    commonest, count = predicted.most_common(1)[0]
    if count < _NEARLY_ALL * len(score.estimates):
        return []
    return [
        f"The likeliest class is {commonest!r} for {count:,} of the {len(score.estimates):,} points, "
        "so accuracy and sensitivity say little. Go by the risks."
    ]


def calibration(score: Score) -> Rows:
    """A row for each class or time. Survival also has a Brier score at each time."""
    calibrations = sorted(score.calibrations[:MAX_CLASSES], key=lambda calibrated: calibrated.about.get("time", 0))
    titles = ["for", _SLOPE, _RATIO, _VERDICT]
    if calibrations[0].brier:
        titles.append(TITLES["brier"])
    rows = [titles]
    for calibrated in calibrations:
        row = [risks.subject(calibrated), *_calibration_cells(calibrated)]
        if calibrated.brier:
            row.append(shown(calibrated.brier))
        rows.append(row)
    return rows


def _calibration_cells(calibrated: Calibration) -> list[str]:
    return [shown(calibrated.slope), shown(calibrated.observed_over_expected), " and ".join(calibrated.verdicts)]


def disclosure(evaluation: Evaluation) -> Rows:
    def row(asked: str, disclosed: Disclosed) -> list[str]:
        labels = sum(disclosed.labels.values())
        return [asked, f"{disclosed.queries:,}", f"{labels:,}", f"{disclosed.other_distances:,}"]

    rows = [["asking", "points sent", "labels with distances", "other distances"]]
    rows.append(row("the other sites" if evaluation.left_out else TOGETHER, evaluation.disclosed))
    rows += [row(f"{site} alone", disclosed) for site, disclosed in evaluation.disclosed_alone.items()]
    return rows


def shown(figure: Figure | None, sign: str = "") -> str:
    """A figure with its interval, to about four digits. `sign` is "+" to show that of positive numbers too."""
    if figure is None:
        return "undefined"
    numbers = [number for number in (figure.value, figure.low, figure.high) if number is not None]
    largest = max(map(abs, numbers))
    power = math.floor(math.log10(largest or 1))
    if -3 < power < 9:
        decimals = min(3, max(0, 3 - power))
        form = f"{sign}.{decimals}f"
    else:
        form = f"{sign}.3g"
    value, *bounds = (format(number, form) for number in numbers)
    return f"{value} [{', '.join(bounds)}]" if bounds else value


def _titles(score: Score) -> list[str]:
    return [TITLES[name] for name in score.figures]


def _figures(score: Score) -> list[str]:
    return [shown(figure) for figure in score.figures.values()]


def _either(names: list[str]) -> str:
    """The names in the form "a, b or c"."""
    if len(names) == 1:
        return names[0]
    return f"{', '.join(names[:-1])} or {names[-1]}"
