"""A result as plain text."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from coordinator.client.private import guarantees
from coordinator.outcomes import Kind
from coordinator.outcomes.base import spelled
from coordinator.outcomes.comparison import Patients
from coordinator.results import Adjusted, CompetingNeighbor, Neighbor, Result
from fedknn.text import columns, counted, printable, some

_LISTED = 20


def result(answer: Result, kind: Kind) -> str:
    """The whole answer. One by groups starts with their comparison, and then shows each group's own."""
    if answer.groups is not None:
        blocks = [_comparison(answer, kind)]
        for name, group in answer.groups.items():
            heading = printable(f"{answer.by} = {name}")
            blocks.append(f"{heading}\n{result(group, kind)}")
        return "\n\n".join(blocks)
    estimated = replace(answer, neighbors=None) if answer.extra(Adjusted) else answer  # or their own curve is drawn
    blocks = [
        "\n".join(map(printable, _headlines(estimated, kind))),
        kind.drawing(estimated),
        _neighbors(answer),
        _rounds(answer),
        _disclosed(answer),
    ]
    return "\n\n".join(block for block in blocks if block)


def _neighbors(answer: Result) -> str:
    if not answer.neighbors:
        return ""
    rows = [
        [rank, neighbor.site, f"{neighbor.distance:.6g}", _label(neighbor), neighbor.id]
        for rank, neighbor in enumerate(answer.neighbors[:_LISTED], 1)
    ]
    table = columns([["#", "site", "distance", "label", "id"], *rows])
    unlisted = len(answer.neighbors) - _LISTED
    if unlisted > 0:
        table += f"\n{unlisted:,} more are in --json."
    return table


def _rounds(answer: Result) -> str:
    """What --explain adds: what each site was asked in each round, and what it disclosed."""
    if not answer.rounds:
        return ""
    rows = []
    for number, exchanges in enumerate(answer.rounds, 1):
        for site, exchange in exchanges.items():
            rows.append([number, site, *_exchange(exchange)])
    return columns([["round", "site", "asked for", "disclosed"], *rows])


def _disclosed(answer: Result) -> str:
    cost = answer.cost
    if not cost:
        return ""
    if answer.neighbors is None and not answer.privacy:
        trips = counted(cost.round_trips, "round trip")
        return f"Disclosed: totals over all sites, and no ID, distance or single label, in {trips}."
    if answer.neighbors is None:
        shells = counted(cost.round_trips - 1, "shell")
        return f"Disclosed: noisy counts for {shells}, and no ID, distance or label."
    return (
        f"Disclosed: {counted(cost.labels, 'label')} with distances, "
        f"and {counted(cost.other_distances, 'other distance')}, "
        f"in {counted(cost.round_trips, 'round trip')} ({cost.bytes:,} bytes)."
    )


def _comparison(answer: Result, kind: Kind) -> str:
    if answer.comparable:
        lines = [f"Compared by {answer.by}:"]
        lines += [_difference(difference, kind) for difference in answer.differences or []]
    else:
        lines = [f"Compared by {answer.by}: none, as the groups are not comparable."]
    counts = {name: group.extra(Patients) for name, group in (answer.groups or {}).items()}
    if stated := [f"{name} {count.patients:,}" for name, count in counts.items() if count]:
        lines.append(f"Patients: {', '.join(stated)}")
    return "\n".join([*map(printable, lines), answer.caveat or ""])


def _difference(difference: Mapping[str, Any], kind: Kind) -> str:
    """One line on how a group differs from another: in a class's share, in survival at a time, or in the mean."""
    number_format = "+.1%"
    unit = ""
    if "class" in difference:
        measure = f"share of {difference['class']}"
    elif "time" in difference:
        survival = "free of all events" if kind.outcome.competing else "survival"
        measure = f"{difference.get('figure', survival)} at {difference['time']:g}"
    else:
        measure = "mean"
        number_format = "+.4g"
        unit = kind.outcome.unit or ""
    groups = f"{difference['group']} against {difference['against']}"
    line = f"  {groups}, {measure}: {difference['estimate']:{number_format}} {unit}".rstrip()
    if difference["low"] is not None:
        line += f" (95% interval {difference['low']:{number_format}} to {difference['high']:{number_format}})"
    return line


def _headlines(answer: Result, kind: Kind) -> list[str]:
    prediction, *details = kind.text(answer)
    if answer.conclusive is False:
        lines = ["Prediction: none (this noisy answer is not conclusive)", *details]
    else:
        lines = [*kind.risk_lines(answer), f"Prediction: {prediction}", *details]
    lines += [line for extra in answer.extras for line in extra.lines()]
    if not answer.complete:
        absent = [f"{site} ({state})" for site, state in (answer.sites or {}).items() if state != "ok"]
        lines.append(f"Incomplete: without {', '.join(absent) or 'some sites'}")
    if about := answer.synopsis:
        moves = some(f"{name} {part:+.2f}" for name, part in about["moved_by"].items())
        lines.append(f"From a synopsis of {about['date']}: about {about['patients']:,} patients. {about['note']}")
        lines.append(f"Score: {about['score']:+.2f}, where higher means {about['higher_means']}. Moved by: {moves}")
    if answer.privacy:
        lines += guarantees(answer.privacy)
    if answer.leader:
        lines.append(f"Leader: {answer.leader}")
    return lines


def _exchange(exchange: dict[str, Any]) -> tuple[str, str]:
    """What a site was asked for, and what it disclosed."""
    if "count" in exchange:
        return f"a count up to {exchange['count_up_to']:.4g}", f"count {exchange['count']}"
    distances = some(f"{distance:.4g}" for distance in exchange["distances"])
    if "winners" in exchange:
        labels = some(map(spelled, exchange["labels"]))
        return f"the first {counted(exchange['winners'], 'row')}", f"distances {distances}; labels {labels}"
    return f"ranks {some(map(str, exchange['ranks']))}", f"distances {distances}; list length {exchange['size']}"


def _label(neighbor: Neighbor) -> str:
    label = spelled(neighbor.label)
    if neighbor.event is None:
        return label
    if isinstance(neighbor, CompetingNeighbor) and neighbor.competing:
        return f"{label} competing event"
    return f"{label} event" if neighbor.event else f"{label} censored"
