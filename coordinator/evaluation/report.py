"""An evaluation as one HTML page, which loads nothing and runs nothing."""

from coordinator.evaluation import risks, terminal
from coordinator.evaluation.findings import Evaluation, Run
from coordinator.outcomes import figures
from coordinator.reports import html
from coordinator.reports.plots import Axis, Line, inert, plot

_MOST_TICKS = 11


def page(evaluation: Evaluation) -> str:
    points = f"{len(evaluation.truth):,} labelled points{terminal.answered_by(evaluation)}."
    parts = [html.paragraph(f"{points} The weights are {evaluation.weights}. Brackets and bars are 95% intervals.")]
    parts += [html.paragraph(warning, "warning") for warning in evaluation.warnings]
    parts += _risks(evaluation)
    if evaluation.group:
        parts += _groups(evaluation)
    parts.append("<h2>What was evaluated</h2>")
    parts += [html.paragraph(line, "note") for line in terminal.evaluated(evaluation)]
    parts += _which_k(evaluation)
    if evaluation.sites:
        parts += _worth_it(evaluation)
    parts += _errors(evaluation)
    parts += ["<h2>What was disclosed</h2>", *_disclosed(evaluation)]
    return html.page(f"Predicting {evaluation.label} from nearest neighbours", parts)


def _risks(evaluation: Evaluation) -> list[str]:
    best = evaluation.federation.best
    return [
        f"<h2>Can the answers be believed, at k = {best.k}?</h2>",
        *map(html.paragraph, evaluation.summary),
        html.table(risks.table(best)),
        html.plots([_calibration(evaluation)]),
        html.table(terminal.calibration(best)),
    ]


def _groups(evaluation: Evaluation) -> list[str]:
    heading = "Does it hold at another hospital?" if evaluation.left_out else f"By {evaluation.group}"
    return [
        f"<h2>{inert(heading)}</h2>",
        html.paragraph(f"{terminal.group_heading(evaluation)}."),
        html.table(terminal.by_group(evaluation)),
        html.plots([forest.svg() for forest in terminal.forests(evaluation)]),
    ]


def _which_k(evaluation: Evaluation) -> list[str]:
    return [
        "<h2>Which k?</h2>",
        html.paragraph(f"{terminal.choice(evaluation)} {terminal.baseline(evaluation)}"),
        html.table(terminal.by_k(evaluation.federation)),
        html.plots([_against_k(evaluation, name) for name in evaluation.federation.best.figures]),
        html.paragraph(
            "The best k is chosen on these same points, so its figures lean a little to the good side.", "note"
        ),
    ]


def _worth_it(evaluation: Evaluation) -> list[str]:
    return [
        "<h2>Is federating worth it?</h2>",
        html.paragraph(terminal.verdict(evaluation)),
        html.table(terminal.by_site(evaluation)),
        html.paragraph(
            f"The gain is the improvement in {terminal.main_title(evaluation)} "
            "from asking all sites in place of that one, on the same points, with each at its own best k.",
            "note",
        ),
        f"<details><summary>Each site alone, at every k</summary>{html.table(terminal.alone(evaluation))}</details>",
    ]


def _errors(evaluation: Evaluation) -> list[str]:
    """For classes: which are taken for which."""
    best = evaluation.federation.best
    if best.confusion is None:
        return []
    heading = f"<h2>The errors at k = {best.k}</h2>"
    matrix = terminal.confusion(best)
    if not matrix:
        return [heading, html.paragraph("There are too many classes to draw. The confusion matrix is in --json.")]
    return [
        heading,
        *map(html.paragraph, terminal.one_sided(best)),
        html.table(matrix, shaded=True),
        html.table(terminal.rates(best)),
        html.plots([_roc(evaluation)]),
    ]


def _disclosed(evaluation: Evaluation) -> list[str]:
    if evaluation.received == "a synopsis":
        return [html.paragraph(terminal.NOTHING_SENT)]
    sites_saw = "Every site that was asked saw the features of every point, and never its label."
    if evaluation.left_out:
        sites_saw = "Each site saw the features of the other sites' points, and never a label."
    totals = html.table(terminal.disclosure(evaluation))
    if evaluation.received != "neighbors":
        asker_saw = (
            f"You were given {evaluation.received} alone, for one query a point at each k: no distance and no ID."
        )
        return [html.paragraph(f"{sites_saw} {asker_saw}"), totals]

    largest_k = evaluation.federation.scores[-1].k
    asker_saw = (
        f"The coordinator received the label, distance and pseudonymous ID of each point's {largest_k} "
        "nearest rows, and the distances of some others. A row counts once for each point that it was near. "
        "No site sent a feature value, but enough distances can be used to work them out."
    )
    if "model_sha256" in evaluation.evaluated:
        asker_saw += " To adjust the answers, each smaller k was asked too, and each label came with its row's score."
    labels = evaluation.disclosed.labels
    total = sum(labels.values())
    by_site = [[site, f"{count:,}", f"{count / total:.0%}"] for site, count in labels.items()]
    return [
        html.paragraph(f"{sites_saw} {asker_saw}"),
        totals,
        html.paragraph("When the sites were asked together, the labels came from:"),
        html.table([["site", "labels", "share"], *by_site]),
    ]


def _runs(evaluation: Evaluation) -> dict[str, Run]:
    return {terminal.TOGETHER: evaluation.federation, **evaluation.sites}


def _against_k(evaluation: Evaluation, metric: str) -> str:
    """A plot of one figure at every k, for the federation and for each site alone. The ks are evenly spaced."""
    lines = []
    heights = []
    for name, run in _runs(evaluation).items():
        is_federation = run is evaluation.federation
        points = []
        bars = []
        for position, score in enumerate(run.scores):
            figure = score.figures[metric]
            if figure is None:
                continue
            points.append((position, figure.value))
            heights.append(figure.value)
            if is_federation and figure.low is not None and figure.high is not None:
                bars.append((position, figure.low, figure.high))
                heights += [figure.low, figure.high]
        lines.append(Line(name, points, bars, strong=is_federation))
    if not heights:
        return ""

    ks = [score.k for score in evaluation.federation.scores]
    ticks = {-0.3: "", len(ks) - 0.7: ""}  # unnamed ticks leave a margin at both ends
    for position in range(0, len(ks), len(ks) // _MOST_TICKS + 1):
        ticks[position] = str(ks[position])
    title = terminal.TITLES[metric]
    return plot(f"{title[0].upper()}{title[1:]} by k", lines, Axis("k", ticks), Axis.over(title, heights))


def _roc(evaluation: Evaluation) -> str:
    """ROC curves at the best k: of two classes one for each run, and of more classes one for each class."""
    truth = [str(label) for label in evaluation.truth]
    classes = sorted(set(truth))
    if len(classes) < 2:
        return ""
    best_k = evaluation.federation.best.k

    def curve(class_name: str, run: Run) -> list[tuple[float, float]]:
        return figures.roc(*figures.one_against_rest(class_name, truth, run.at(best_k).shares))

    if len(classes) == 2:
        positive = evaluation.baseline.positive or classes[0]
        caption = f"ROC for {positive}"
        lines = [
            Line(name, curve(positive, run), strong=run is evaluation.federation)
            for name, run in _runs(evaluation).items()
        ]
    else:
        caption = "ROC for each class against the rest"
        lines = [Line(name, curve(name, evaluation.federation)) for name in classes]
    x_axis = Axis.over("false positive rate", [0, 1])
    y_axis = Axis.over("true positive rate", [0, 1])
    return plot(caption, lines, x_axis, y_axis, dots=False, diagonal=True)


def _calibration(evaluation: Evaluation) -> str:
    """A plot of what was observed against what was predicted: for every class, or else for the main time."""
    calibrations = evaluation.federation.best.calibrations
    main = calibrations[0]
    if "class" not in main.about:
        calibrations = [main]
    if len(calibrations) > terminal.MAX_CLASSES:
        return ""
    lines = []
    for calibration in calibrations:
        points = [(group["predicted"], group["observed"]) for group in calibration.bins]
        lines.append(Line(risks.subject(calibration), points))
    values = [value for line in lines for point in line.points for value in point]
    x_axis = Axis.over(f"predicted {main.what}", values)
    y_axis = Axis.over(f"true {main.what}", values)
    return plot("Calibration, in groups of about equal size", lines, x_axis, y_axis, diagonal=True)
