"""A category in words. The risk comes first, and not the class that had most votes."""

from collections.abc import Mapping
from typing import Any

from coordinator.estimates import CategoryEstimate, shares_of
from coordinator.model.links.category import NO_LEAD
from coordinator.outcomes import phrases
from coordinator.outcomes.base import Compared, percent
from coordinator.results import Adjusted, Result
from coordinator.wording.base import Finding, Mark, Passage, Wording

_MOST_IN_WORDS = 4
_MOST_BARS = 12
_PURE_NOISE = 0.9  # an interval this wide says nothing, whatever the lead
_CLOSE_CALL = 0.3  # one this narrow says much, though no class leads


class CategoryWording(Wording):
    choice = "Compare the chance of"

    def passages(self, result: Result) -> list[Passage]:
        estimate = self.kind.estimate_in(result)
        assert isinstance(estimate, CategoryEstimate)
        classes = phrases.classes_of_interest(estimate.shares, self.outcome)[:_MOST_IN_WORDS]
        spans = phrases.listed([self.span(*estimate.intervals[name]) for name in classes])
        if result.may_have_retired:  # then the intervals are those of other patients
            return self.unreliable()
        low, high = estimate.intervals[classes[0]]
        if not _is_reliable(result, high - low):
            names = phrases.listed(list(map(phrases.quoted, classes)))
            return self.unreliable(f"With the noise, the 95% interval for {names} is {spans}.")

        chances = [percent(estimate.shares[name]) for name in classes]
        parts = [f"of {phrases.quoted(name)} is {chance}" for name, chance in zip(classes, chances, strict=True)]
        intervals = f"The 95% interval is {spans}." if len(classes) == 1 else f"The 95% intervals are {spans}."
        detail = f"{intervals} {self._counts(result, classes)}"
        if len(estimate.shares) > _MOST_BARS:
            detail += f" There are {len(estimate.shares):,} outcomes in all, and the rarer are not shown."
        finding = Finding(self.headed(f"the chance {phrases.listed(parts)}"), detail, tuple(chances))
        return [Passage([finding], self._bars(result, estimate, classes))]

    def measure(self, about: Mapping[str, Any]) -> str:
        return f"the chance of {phrases.quoted(about['class'])}"

    def score_measure(self, higher_means: str) -> str:
        return self.measure({"class": higher_means.removeprefix("more ")})

    def label(self, about: Mapping[str, Any]) -> str:
        return str(about["class"])

    def leading(self, subjects: list[dict[str, Any]], groups: Mapping[str, Result]) -> dict[str, Any]:
        shares = next(iter(groups.values())).shares or {}
        compared = {subject["class"]: shares.get(subject["class"], 0.0) for subject in subjects}
        return {"class": phrases.classes_of_interest(compared, self.outcome)[0]}

    def _counts(self, result: Result, classes: list[str]) -> str:
        """Only plain votes are counts of patients who had the outcome."""
        if result.synopsis or result.extra(Adjusted) or self.kind.weights != "uniform":
            return f"{self.basis(result)}."
        about = "about " if result.privacy else ""
        counts = [f"{about}{max(result.votes.get(name, 0), 0):,} had {phrases.quoted(name)}" for name in classes]
        return f"Of {self.patients(result)}, {phrases.listed(counts)}."

    def _bars(self, result: Result, estimate: CategoryEstimate, stated: list[str]) -> list[Mark]:
        """A bar for each class. In an adjusted answer, each stated class has the neighbours' own share under it."""
        others = sorted(estimate.shares.keys() - stated, key=lambda name: (-estimate.shares[name], name))
        unadjusted = shares_of(result.votes) if result.extra(Adjusted) else {}
        bars = []
        for name in [*stated, *others][:_MOST_BARS]:
            figure = Compared({}, estimate.shares[name], *estimate.intervals[name])
            if not unadjusted:
                bars.append(self.mark(name, figure, result, stressed=name in stated))
            elif name in stated or len(estimate.shares) > 2:
                bars.append(self.mark(f"{name}, for this patient", figure, result, stressed=True))
                theirs = Compared({}, unadjusted.get(name, 0.0))
                bars.append(self.mark(f"{name}, among the similar patients", theirs, result))
        return bars[:_MOST_BARS]


def _is_reliable(result: Result, width: float) -> bool:
    """Whether to state a chance whose interval is so wide. One near a half can be well known, and not `conclusive`."""
    if result.conclusive is None:
        return True
    if result.conclusive:
        return width <= _PURE_NOISE
    has_other_doubts = result.synopsis is not None and result.warnings != [NO_LEAD]
    return width <= _CLOSE_CALL and not has_other_doubts
