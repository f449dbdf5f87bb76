"""What an evaluation found."""

from dataclasses import asdict, dataclass
from typing import Any

from coordinator.evaluation import risks
from coordinator.evaluation.answers import Disclosed
from coordinator.outcomes import figures
from coordinator.outcomes.calibration import Calibration
from coordinator.outcomes.scores import Score, Scorer
from fedknn.protocol.messages import Label


@dataclass(frozen=True)
class Run:
    """How the federation, or one site alone, did."""

    scores: list[Score]
    """By rising k."""

    @property
    def best(self) -> Score:
        """The one with the least error. Of equals it is the smallest k, which discloses least."""
        return min(self.scores, key=lambda score: float(score.errors.mean()))

    def at(self, k: int) -> Score:
        return next(score for score in self.scores if score.k == k)

    def to_dict(self) -> dict[str, Any]:
        return {"best_k": self.best.k, "scores": [score.to_dict() for score in self.scores]}


@dataclass(frozen=True, repr=False)
class Evaluation:
    """`to_dict()` and `warnings` are public."""

    label: str
    weights: str
    received: str
    """What the asker saw of each point: neighbors, answers, private votes or a synopsis."""
    truth: list[Label]
    baseline: Score
    federation: Run
    sites: dict[str, Run]
    matches: int | None
    """How many points appear to be in the sites' data. None if that cannot be checked."""
    disclosed: Disclosed
    disclosed_alone: dict[str, Disclosed]
    warnings: list[str]
    scorer: Scorer
    evaluated: dict[str, Any]
    """The file, the date, and all that was asked."""
    group: str | None
    groups: dict[str, Run]
    """For each value of the column `group`, the federation's scores on those points."""
    left_out: bool = False
    """Whether the groups are sites, and each one's points were answered by the other sites."""
    advice: str = ""
    """How to get better answers, which is said if these have a fault."""

    @property
    def times(self) -> list[float]:
        """Those at which survival was scored."""
        return list(self.baseline.estimates[0].curve)

    @property
    def summary(self) -> list[str]:
        """In words, whether the answers at the best k can be believed: over all points, and in each group."""
        best = self.federation.best
        sentences = risks.sentences(best)
        for name, run in self.groups.items():
            calibration = self.main_calibration(run.at(best.k))
            if calibration:
                where = f"At {name}" if self.left_out else f"Where {self.group} is {name!r}"
                sentences += risks.of_group(where, calibration)
        if self.advice and any(calibration.has_fault for calibration in best.calibrations):
            sentences.append(self.advice)
        return sentences

    def main_calibration(self, score: Score) -> Calibration | None:
        """A group's calibration for the main class or time. It has none for a class that none of its points has."""
        about = self.federation.best.calibrations[0].about
        return next((calibration for calibration in score.calibrations if calibration.about == about), None)

    def error_saved_over(self, site: str) -> figures.Figure:
        """The fall in the Brier score or in MAE, with each side at its own best k."""
        return figures.gain(self.sites[site].best.errors - self.federation.best.errors)

    def gain_over(self, site: str) -> figures.Figure:
        """The rise in accuracy or C, or the fall in MAE, with each side at its own best k."""
        return figures.gain(self.federation.best.merits - self.sites[site].best.merits)

    def to_dict(self) -> dict[str, Any]:
        """The evaluation as `--json` prints it."""
        plain: dict[str, Any] = {
            "label": self.label,
            "weights": self.weights,
            "points": len(self.truth),
            "matches": self.matches,
            "summary": self.summary,
        }
        if self.baseline.positive is not None:
            plain["positive"] = self.baseline.positive
        if self.times:
            plain["times"] = self.times
        plain["baseline"] = {"prediction": self.baseline.estimates[0].prediction} | self.baseline.to_dict()
        del plain["baseline"]["k"]
        plain["federation"] = self.federation.to_dict()
        plain["sites"] = {site: self._plain_site(site) for site in self.sites}
        if self.left_out:
            plain["leave_out"] = self.group
        if self.group:
            plain["group"] = self.group
            plain["groups"] = {
                name: {"points": len(run.best.merits)} | run.to_dict() for name, run in self.groups.items()
            }
        plain["evaluated"] = self.evaluated
        plain["disclosed"] = {
            "federation": asdict(self.disclosed),
            "sites": {site: asdict(disclosed) for site, disclosed in self.disclosed_alone.items()},
        }
        plain["warnings"] = self.warnings
        return plain

    def _plain_site(self, site: str) -> dict[str, Any]:
        plain = self.sites[site].to_dict() | {"gain": vars(self.gain_over(site))}
        if "brier" in self.baseline.figures:
            plain["brier_gain"] = vars(self.error_saved_over(site))
        return plain

    def __repr__(self) -> str:
        best = self.federation.best
        parts = [f"label={self.label!r}", f"points={len(self.truth)}", f"best_k={best.k}"]
        parts += [f"{name}={figure.value:.3g}" for name, figure in best.figures.items() if figure]
        return f"Evaluation({', '.join(parts)})"
