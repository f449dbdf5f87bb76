"""What an evaluation found."""

from dataclasses import asdict, dataclass
from typing import Any

from coordinator.evaluation.answers import Disclosed
from coordinator.outcomes import figures
from coordinator.outcomes.scores import Score, Scorer
from fedknn.protocol.messages import Label


@dataclass(frozen=True)
class Run:
    """How the federation, or one site alone, did."""

    scores: list[Score]
    """By rising k."""

    @property
    def best(self) -> Score:
        """Of equals, the smallest k, which discloses least."""
        return max(self.scores, key=lambda score: score.merit)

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

    @property
    def times(self) -> list[float]:
        """Those at which survival was scored."""
        return list(self.baseline.estimates[0].curve)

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
        }
        if self.baseline.positive is not None:
            plain["positive"] = self.baseline.positive
        if self.times:
            plain["times"] = self.times
        plain["baseline"] = {"prediction": self.baseline.estimates[0].prediction} | self.baseline.to_dict()
        del plain["baseline"]["k"]
        plain["federation"] = self.federation.to_dict()
        plain["sites"] = {
            site: run.to_dict() | {"gain": vars(self.gain_over(site))} for site, run in self.sites.items()
        }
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

    def __repr__(self) -> str:
        best = self.federation.best
        parts = [f"label={self.label!r}", f"points={len(self.truth)}", f"best_k={best.k}"]
        parts += [f"{name}={figure.value:.3g}" for name, figure in best.figures.items() if figure]
        return f"Evaluation({', '.join(parts)})"
