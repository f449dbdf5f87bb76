"""A comparison of groups in words. A difference is given only if the groups are comparable."""

from collections.abc import Mapping
from typing import Any

from coordinator.outcomes import phrases
from coordinator.outcomes.base import Compared
from coordinator.results import Result
from coordinator.wording.base import Finding, Mark, Passage, Wording

_SUBJECT_KEYS = ("class", "time", "figure")


class Comparison:
    def __init__(self, result: Result, wording: Wording, by_title: str) -> None:
        self._result = result
        self._groups = result.groups or {}
        self._wording = wording
        self._by = by_title

    def passages(self) -> list[Passage]:
        """One for each class or time at which groups have figures."""
        differences: list[tuple[dict[str, Any], Mapping[str, Any]]] = []
        subjects = []
        for difference in self._result.differences or []:
            about = {key: difference[key] for key in _SUBJECT_KEYS if key in difference}
            differences.append((about, difference))
            if about not in subjects and self._wording.stated(Compared(about, 0)):
                subjects.append(about)
        if not subjects:
            return [Passage([self._no_difference()])]

        figures = {name: self._wording.kind.compared(group) for name, group in self._groups.items()}
        leading = self._wording.leading(subjects, self._groups)
        passages = []
        for subject in subjects:
            marks = self._marks(subject, figures)
            findings = [
                self._finding(subject, difference, marks, figures)
                for about, difference in differences
                if about == subject
                and self._result.comparable
                and {difference["group"], difference["against"]} <= marks.keys()
            ]
            label = self._wording.label(subject)
            time = subject.get("time")
            passages.append(
                Passage(findings or [self._no_difference()], list(marks.values()), label, time, subject == leading)
            )
        return passages

    def sizes(self) -> str:
        sizes = [f"{self._wording.patients(group)} {self._where(name)}" for name, group in self._answered().items()]
        return f"This rests on {phrases.listed(sizes)}." if sizes else ""

    def _answered(self) -> dict[str, Result]:
        return {name: group for name, group in self._groups.items() if has_estimate(group)}

    def _marks(self, subject: Mapping[str, Any], figures: Mapping[str, list[Compared]]) -> dict[str, Mark]:
        """A group whose figure cannot be told from noise has none."""
        marks = {}
        for name, group in self._answered().items():
            for figure in figures[name]:
                if figure.about == subject and group.conclusive is not False and (said := self._wording.stated(figure)):
                    marks[name] = self._wording.mark(f"{self._by}: {name}", said, group, group=name)
        return marks

    def _no_difference(self) -> Finding:
        if self._result.comparable:
            return Finding(self._wording.headed("there is no difference to give"))
        return Finding(self._wording.headed(f"the groups by {self._by} cannot be compared for this patient"))

    def _finding(
        self,
        subject: dict[str, Any],
        difference: Mapping[str, Any],
        marks: Mapping[str, Mark],
        figures: Mapping[str, list[Compared]],
    ) -> Finding:
        wording = self._wording
        group, against = difference["group"], difference["against"]
        first, second = (wording.amount(marks[name].value) for name in (group, against))
        both = self._side_by_side(first, group, second, against)
        headline = wording.headed(f"{wording.measure(subject)} is {both}")
        gap = wording.stated_difference(
            Compared(subject, difference["estimate"], difference["low"], difference["high"])
        )
        detail = f"{self._size(gap, group)} {self._doubt(gap)}"
        in_group, in_other = (wording.competing(subject, figures[name]) for name in (group, against))
        if in_group is not None and in_other is not None:
            both = self._side_by_side(wording.amount(in_group), group, wording.amount(in_other), against)
            detail += f" A competing event comes first for {both}. More of those can by itself lower this risk."
        return Finding(headline, detail, (first, second))

    def _side_by_side(self, first: str, group: str, second: str, against: str) -> str:
        return f"{first} {self._where(group)}, and {second} where it is {phrases.quoted(against)}"

    def _size(self, gap: Compared, group: str) -> str:
        amount, unit = self._wording.gap(abs(gap.value))
        if amount == "0":
            return "That is the same in both groups."
        size = f"{amount} {unit}".rstrip()
        return f"That is {size} {'higher' if gap.value > 0 else 'lower'} {self._where(group)}."

    def _doubt(self, gap: Compared) -> str:
        if gap.low is None or gap.high is None:
            return "It comes without an interval, so a difference may be chance."
        if gap.low <= 0 <= gap.high:
            low, high = (self._wording.gap(abs(end))[0] for end in (gap.low, gap.high))
            return f"The 95% interval runs from {low} lower to {high} higher, so there may be no real difference."
        least, most = sorted((abs(gap.low), abs(gap.high)))
        span = f"{self._wording.gap(least)[0]} to {' '.join(self._wording.gap(most))}".rstrip()
        return f"The 95% interval is {span} {'higher' if gap.low > 0 else 'lower'}."

    def _where(self, group: str) -> str:
        return f"where {self._by} is {phrases.quoted(group)}"


def has_estimate(result: Result) -> bool:
    return result.prediction is not None or bool(result.neighbors or result.survival)
