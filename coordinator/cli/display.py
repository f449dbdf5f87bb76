"""A result as plain text."""

from dataclasses import replace
from typing import Any

from coordinator.client.private import guarantees
from coordinator.options import Options
from coordinator.outcomes import Kind
from coordinator.outcomes.base import spelled
from coordinator.results import Adjusted, CompetingNeighbor, Neighbor, Result
from coordinator.wording.account import account
from coordinator.wording.disclosure import seen_by
from fedknn.schema import Schema
from fedknn.text import columns, counted, printable, some

_LISTED = 20


def result(answer: Result, schema: Schema, options: Options) -> str:
    """The whole answer, with its sentences first. One by groups then shows each group's own figures."""
    words = account(answer, schema, options)
    kind = options.kind(schema)
    passages = [words.passages[words.lead]]
    if answer.comparable and len(kind.outcome.values or ()) != 2:  # the second of two classes only mirrors the first
        passages = words.passages
    sentences = [
        text for passage in passages for finding in passage.findings for text in (finding.headline, finding.detail)
    ]
    sentences += [remark for passage in passages for remark in passage.remarks]
    sentences += [*words.remarks, answer.caveat or ""]
    blocks = ["\n".join(printable(sentence) for sentence in sentences if sentence)]
    if answer.groups is None:
        blocks.append(_figures(answer, kind))
    for name, group in (answer.groups or {}).items():
        lines = [f"{answer.by} = {name}"]
        if adjusted := group.extra(Adjusted):
            lines += adjusted.lines()
        blocks.append("\n".join([*map(printable, lines), _figures(group, kind)]))
    if answer.leader:
        blocks.append(seen_by(answer))
    return "\n\n".join(blocks)


def _figures(answer: Result, kind: Kind) -> str:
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


def _headlines(answer: Result, kind: Kind) -> list[str]:
    prediction, *details = kind.text(answer)
    if answer.conclusive is False:
        lines = ["Prediction: none (this noisy answer is not conclusive)", *details]
    else:
        lines = [f"Prediction: {prediction}", *details]
    lines += [line for extra in answer.extras if not isinstance(extra, Adjusted) for line in extra.lines()]
    if not answer.complete:
        absent = [f"{site} ({state})" for site, state in (answer.sites or {}).items() if state != "ok"]
        lines.append(f"Incomplete: without {', '.join(absent) or 'some sites'}")
    if about := answer.synopsis:
        lines.append(f"From a synopsis of {about['date']}: about {about['patients']:,} patients.")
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
