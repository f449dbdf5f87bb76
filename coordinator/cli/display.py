"""A result as plain text."""

from typing import Any

from coordinator.client.private import guarantees
from coordinator.outcomes import Kind
from coordinator.outcomes.base import spelled
from coordinator.results import Neighbor, Result
from fedknn.text import columns, counted, printable, some

_LISTED = 20


def result(found: Result, kind: Kind) -> str:
    if found.groups is not None:
        own = (f"{printable(f'{found.by} = {name}')}\n{result(each, kind)}" for name, each in found.groups.items())
        return "\n\n".join([_comparison(found, kind), *own])
    blocks = ["\n".join(map(printable, _headlines(found, kind))), kind.drawing(found)]
    if found.neighbors:
        rows = [[i, n.site, f"{n.distance:.6g}", _label(n), n.id] for i, n in enumerate(found.neighbors[:_LISTED], 1)]
        blocks.append(columns([["#", "site", "distance", "label", "id"], *rows]))
        if (more := len(found.neighbors) - _LISTED) > 0:
            blocks[-1] += f"\n{more:,} more are in --json."
    if found.rounds:
        steps = [
            [number, site, *_exchange(exchange)]
            for number, exchanges in enumerate(found.rounds, 1)
            for site, exchange in exchanges.items()
        ]
        blocks.append(columns([["round", "site", "asked for", "disclosed"], *steps]))
    if (cost := found.cost) and found.neighbors is not None:
        blocks.append(
            f"Disclosed: {counted(cost.labels, 'label')} with distances, "
            f"and {counted(cost.other_distances, 'other distance')}, "
            f"in {counted(cost.round_trips, 'round trip')} ({cost.bytes:,} bytes)."
        )
    elif cost:
        shells = counted(cost.round_trips - 1, "shell")
        blocks.append(f"Disclosed: noisy counts for {shells}, and no ID, distance or label.")
    return "\n\n".join(filter(None, blocks))


def _comparison(found: Result, kind: Kind) -> str:
    verdict = "" if found.comparable else " none, as the groups are not comparable."
    lines = [printable(f"Compared by {found.by}:{verdict}")]
    for each in (found.differences or []) if found.comparable else []:
        what = "mean"
        if "class" in each:
            what = f"share of {each['class']}"
        elif "time" in each:
            what = f"survival at {each['time']:g}"
        form, unit = ("+.4g", kind.outcome.unit or "") if what == "mean" else ("+.1%", "")
        bounds = "" if each["low"] is None else f" (95% interval {each['low']:{form}} to {each['high']:{form}})"
        line = f"  {each['group']} against {each['against']}, {what}: {each['estimate']:{form}} {unit}"
        lines.append(printable(line.rstrip() + bounds))
    return "\n".join([*lines, found.caveat or ""])


def _headlines(found: Result, kind: Kind) -> list[str]:
    prediction, *details = kind.text(found)
    if found.conclusive is False:
        prediction = "none (this noisy answer is not conclusive)"
    lines = [f"Prediction: {prediction}", *details]
    if not found.complete:
        absent = [f"{site} ({state})" for site, state in (found.sites or {}).items() if state != "ok"]
        lines.append(f"Incomplete: without {', '.join(absent) or 'some sites'}")
    if about := found.synopsis:
        moves = some(f"{name} {part:+.2f}" for name, part in about["moved_by"].items())
        lines.append(f"From a synopsis of {about['date']}: about {about['patients']:,} patients. {about['note']}")
        lines.append(f"Score: {about['score']:+.2f}, where higher means {about['higher_means']}. Moved by: {moves}")
    lines += guarantees(found.privacy) if found.privacy else []
    if found.leader:
        lines.append(f"Leader: {found.leader}")
    return lines


def _exchange(exchange: dict[str, Any]) -> tuple[str, str]:
    if "count" in exchange:
        return f"a count up to {exchange['count_up_to']:.4g}", f"count {exchange['count']}"
    distances = some(f"{distance:.4g}" for distance in exchange["distances"])
    if "winners" in exchange:
        labels = some(map(spelled, exchange["labels"]))
        return f"the first {counted(exchange['winners'], 'row')}", f"distances {distances}; labels {labels}"
    return f"ranks {some(map(str, exchange['ranks']))}", f"distances {distances}; list length {exchange['size']}"


def _label(neighbor: Neighbor) -> str:
    return spelled(neighbor.label) + {None: "", True: " event", False: " censored"}[neighbor.event]
