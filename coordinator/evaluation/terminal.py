"""An evaluation as sentences and rows of cells, for the terminal and the report alike."""

import math

from coordinator.evaluation.answers import Disclosed
from coordinator.evaluation.findings import Evaluation, Run
from coordinator.outcomes.calibration import Calibration
from coordinator.outcomes.figures import Figure
from coordinator.outcomes.scores import Score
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


def text(found: Evaluation) -> str:
    best = found.federation.best
    blocks = [
        f"{len(found.truth):,} points. In brackets, 95% intervals.",
        columns(by_k(found.federation)),
        f"{choice(found)}\n{baseline(found)}",
    ]
    blocks.append(f"Calibration at k = {best.k}, where 1 is ideal:\n{columns(calibration(best))}")
    if matrix := confusion(best):
        blocks += [f"Confusion matrix at k = {best.k}:\n{columns(matrix)}", columns(rates(best))]
    if found.groups:
        blocks.append(f"By {printable(found.group or '')}, at k = {best.k}:\n{columns(by_group(found))}")
    if found.sites:
        blocks += [columns(alone(found)), columns(by_site(found)), verdict(found)]
    sent = NOTHING_SENT if found.given == "a synopsis" else f"Disclosed:\n{columns(disclosure(found))}"
    return "\n\n".join([*blocks, sent])


def main_title(found: Evaluation) -> str:
    return _titles(found.federation.best)[0]


def choice(found: Evaluation) -> str:
    best = found.federation.best
    return f"Best k: {best.k}, with {main_title(found)} {shown(best.main)}."


def baseline(found: Evaluation) -> str:
    scored = " and ".join(
        f"{TITLES[name]} {shown(f)}" for name, f in found.baseline.figures.items() if name not in ("auc", "r2")
    )
    return found.scorer.describe_baseline(scored)


def verdict(found: Evaluation) -> str:
    gains = {site: found.gain_over(site) for site in found.sites}
    better = [site for site, gain in gains.items() if (gain.low or 0) > 0]
    worse = [site for site, gain in gains.items() if (gain.high or 0) < 0]
    groups = {
        "Federating beats {} alone.": better,
        "Federating does worse than {} alone.": worse,
        "Against {} alone, the difference could be chance.": [site for site in gains if site not in better + worse],
    }
    return " ".join(sentence.format(_either(sites)) for sentence, sites in groups.items() if sites)


def by_k(run: Run) -> Rows:
    return [["k", *_titles(run.best)], *map(_cells, run.scores)]


def by_site(found: Evaluation) -> Rows:
    best = found.federation.best
    return [
        ["rows of", "best k", main_title(found), "gain from federating"],
        [TOGETHER, *_cells(best)[:2], ""],
        *([site, *_cells(run.best)[:2], shown(found.gain_over(site), "+")] for site, run in found.sites.items()),
    ]


def by_group(found: Evaluation) -> Rows:
    """At the k that is best over all points."""
    best, at = found.federation.best, found.federation.scores.index(found.federation.best)
    rows = [["group", "points", *_titles(best), "calibration slope", "observed / expected"]]
    for name, run in found.groups.items():
        score = run.scores[at]
        same = (each for each in score.calibrations if each.about == best.calibrations[0].about)
        figures = next(((each.slope, each.observed_over_expected) for each in same), (None, None))
        rows.append([name, f"{len(score.merits):,}", *_cells(score)[1:], *map(shown, figures)])
    return rows


def evaluated(found: Evaluation) -> list[str]:
    def spelled(value: object) -> str:
        if isinstance(value, dict):
            return ", ".join(f"{name} {scale:g}" for name, scale in value.items())
        return ", ".join(value) or "none" if isinstance(value, list) else str(value)

    return [f"{name.replace('_', ' ').capitalize()}: {spelled(value)}" for name, value in found.evaluated.items()]


def alone(found: Evaluation) -> Rows:
    rows = [[site, *_cells(score)] for site, run in found.sites.items() for score in run.scores]
    return [["site alone", "k", *_titles(found.federation.best)], *rows]


def confusion(score: Score) -> Rows:
    """Empty for a number label, or for more classes than can be read."""
    counts = score.confusion or {}
    classes = sorted({*counts, *(name for row in counts.values() for name in row)})
    if not 0 < len(classes) <= MAX_CLASSES:
        return []
    rows = [[true, *(str(counts.get(true, {}).get(predicted, 0)) for predicted in classes)] for true in classes]
    return [["true \\ predicted", *classes], *rows]


def rates(score: Score) -> Rows:
    rows = [[name, *map(shown, each.values())] for name, each in score.classes.items()]
    return [["class", "sensitivity", "specificity"], *rows]


def calibration(score: Score) -> Rows:
    every = sorted(score.calibrations[:MAX_CLASSES], key=lambda each: each.about.get("time", 0))
    titles = ["for", "calibration slope", "observed / expected"] + [TITLES["brier"]] * bool(every[0].brier)
    rows = [[subject(each), *map(shown, (each.slope, each.observed_over_expected, each.brier))] for each in every]
    return [titles, *(row[: len(titles)] for row in rows)]


def subject(calibration: Calibration) -> str:
    about = calibration.about
    return f"the event by {about['time']:g}" if "time" in about else str(about.get("class", "all points"))


def disclosure(found: Evaluation) -> Rows:
    def row(asked: str, each: Disclosed) -> list[str]:
        return [asked, *(f"{count:,}" for count in (each.queries, sum(each.labels.values()), each.other_distances))]

    return [
        ["asking", "points sent", "labels with distances", "other distances"],
        row(TOGETHER, found.disclosed),
        *(row(f"{site} alone", each) for site, each in found.disclosed_alone.items()),
    ]


def shown(figure: Figure | None, sign: str = "") -> str:
    if figure is None:
        return "undefined"
    numbers = [each for each in (figure.value, figure.low, figure.high) if each is not None]
    power = math.floor(math.log10(max(map(abs, numbers)) or 1))
    decimals = min(3, max(0, 3 - power))
    form = sign + (f".{decimals}f" if -3 < power < 9 else ".3g")
    value, *bounds = (format(each, form) for each in numbers)
    return f"{value} [{', '.join(bounds)}]" if bounds else value


def _titles(score: Score) -> list[str]:
    return [TITLES[name] for name in score.figures]


def _cells(score: Score) -> list[str]:
    return [str(score.k), *map(shown, score.figures.values())]


def _either(names: list[str]) -> str:
    return " or ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
