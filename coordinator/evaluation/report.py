"""An evaluation as one HTML page, which loads nothing and runs nothing."""

from coordinator.evaluation import terminal
from coordinator.evaluation.findings import Evaluation, Run
from coordinator.outcomes import figures
from coordinator.reports import html
from coordinator.reports.plots import Axis, Line, inert, plot


def page(found: Evaluation) -> str:
    parts = [
        html.paragraph(
            f"{len(found.truth):,} labelled points and {found.weights} weights. Brackets and bars are 95% intervals."
        ),
        *(html.paragraph(warning, "warning") for warning in found.warnings),
        "<h2>What was evaluated</h2>",
        *(html.paragraph(line, "note") for line in terminal.evaluated(found)),
        *_which_k(found),
        *([f"<h2>By {inert(found.group)}</h2>", html.table(terminal.by_group(found))] if found.group else []),
        *(_worth_it(found) if found.sites else []),
        *_errors(found),
        *_disclosed(found),
    ]
    return html.page(f"Predicting {found.label} from nearest neighbours", parts)


def _which_k(found: Evaluation) -> list[str]:
    return [
        "<h2>Which k?</h2>",
        html.paragraph(f"{terminal.choice(found)} {terminal.baseline(found)}"),
        html.table(terminal.by_k(found.federation)),
        html.plots([_against_k(found, name) for name in found.federation.best.figures]),
        html.paragraph(
            "The best k is chosen on these same points, so its figures lean a little to the good side.", "note"
        ),
    ]


def _worth_it(found: Evaluation) -> list[str]:
    return [
        "<h2>Is federating worth it?</h2>",
        html.paragraph(terminal.verdict(found)),
        html.table(terminal.by_site(found)),
        html.paragraph(
            f"The gain is the improvement in {terminal.main_title(found)} "
            "from asking all sites in place of that one, on the same points, with each at its own best k.",
            "note",
        ),
        f"<details><summary>Each site alone, at every k</summary>{html.table(terminal.alone(found))}</details>",
    ]


def _errors(found: Evaluation) -> list[str]:
    best = found.federation.best
    heading = f"<h2>The errors at k = {best.k}</h2>{html.table(terminal.calibration(best))}"
    if best.confusion is None:
        return [heading, html.plots([_calibration(found)])]
    if not (matrix := terminal.confusion(best)):
        return [heading, html.paragraph("There are too many classes to draw. The confusion matrix is in --json.")]
    tables = [html.table(matrix, shaded=True), html.table(terminal.rates(best))]
    return [heading, *tables, html.plots([_roc(found), _calibration(found)])]


def _disclosed(found: Evaluation) -> list[str]:
    if found.given == "a synopsis":
        return ["<h2>What was disclosed</h2>", html.paragraph(terminal.NOTHING_SENT)]
    if found.given != "neighbors":
        told = f"You were given {found.given} alone, for one query a point at each k: no distance and no ID."
        seen = f"Every site that was asked saw the features of every point, and never its label. {told}"
        return ["<h2>What was disclosed</h2>", html.paragraph(seen), html.table(terminal.disclosure(found))]
    labels = found.disclosed.labels
    total = sum(labels.values())
    return [
        "<h2>What was disclosed</h2>",
        html.paragraph(
            "Every site that was asked saw the features of every point, and never its label. The coordinator "
            f"received the label, distance and pseudonymous ID of each point's {found.federation.scores[-1].k} "
            "nearest rows, and the distances of some others. A row counts once for each point that it was near. "
            "No site sent a feature value, but enough distances can be used to work them out."
        ),
        html.table(terminal.disclosure(found)),
        html.paragraph("When all sites were asked, the labels came from:"),
        html.table([["site", "labels", "share"], *([s, f"{n:,}", f"{n / total:.0%}"] for s, n in labels.items())]),
    ]


def _runs(found: Evaluation) -> dict[str, Run]:
    return {terminal.TOGETHER: found.federation, **found.sites}


def _against_k(found: Evaluation, metric: str) -> str:
    lines = []
    for name, run in _runs(found).items():
        known = [(at, figure) for at, score in enumerate(run.scores) if (figure := score.figures[metric])]
        strong = run is found.federation
        bars = [(at, f.low, f.high) for at, f in known if strong and f.low is not None and f.high is not None]
        lines.append(Line(name, [(at, figure.value) for at, figure in known], bars, strong))
    values = [value for line in lines for _, *heights in (*line.points, *line.bars) for value in heights]
    if not values:
        return ""
    ks = [score.k for score in found.federation.scores]
    ticks = {-0.3: "", len(ks) - 0.7: ""} | {at: str(ks[at]) for at in range(0, len(ks), len(ks) // 11 + 1)}
    title = terminal.TITLES[metric]
    return plot(f"{title[0].upper()}{title[1:]} by k", lines, Axis("k", ticks), Axis.over(title, values))


def _roc(found: Evaluation) -> str:
    truth = [str(each) for each in found.truth]
    classes = sorted(set(truth))

    def curve(name: str, run: Run) -> list[tuple[float, float]]:
        score = run.scores[found.federation.scores.index(found.federation.best)]
        return figures.roc(*figures.one_against_rest(name, truth, score.shares))

    if len(classes) < 2:
        return ""
    if len(classes) == 2:
        positive = found.baseline.positive or classes[0]
        caption = f"ROC for {positive}"
        lines = [Line(name, curve(positive, run), strong=run is found.federation) for name, run in _runs(found).items()]
    else:
        caption = "ROC for each class against the rest"
        lines = [Line(name, curve(name, found.federation)) for name in classes]
    x, y = Axis.over("false positive rate", [0, 1]), Axis.over("true positive rate", [0, 1])
    return plot(caption, lines, x, y, dots=False, diagonal=True)


def _calibration(found: Evaluation) -> str:
    every = found.federation.best.calibrations
    drawn = every if "class" in every[0].about else every[:1]
    lines = [Line(terminal.subject(each), [(one["predicted"], one["observed"]) for one in each.bins]) for each in drawn]
    values = [value for line in lines for point in line.points for value in point]
    x, y = Axis.over(f"predicted {every[0].what}", values), Axis.over(f"true {every[0].what}", values)
    return plot("Calibration, in groups of about equal size", lines, x, y, diagonal=True)
