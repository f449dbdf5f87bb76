"""A whole answer in words: what it found, what to beware of, and where it came from."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from coordinator.options import Options
from coordinator.outcomes import phrases
from coordinator.results import Adjusted, Result
from coordinator.wording.base import Finding, Passage, Wording
from coordinator.wording.category import CategoryWording
from coordinator.wording.disclosure import disclosed
from coordinator.wording.groups import Comparison, has_estimate
from coordinator.wording.number import NumberWording
from coordinator.wording.survival import SurvivalWording
from fedknn.schema import Schema
from fedknn.schema.groups import grouping
from fedknn.text import printable

_WORDINGS: dict[str, type[Wording]] = {
    "category": CategoryWording,
    "number": NumberWording,
    "survival": SurvivalWording,
}
_MOST_MOVERS = 5
_INCOMPLETE = "Incomplete answer"
_NO_DIAGNOSIS = "This is no diagnosis. A 95% interval says how far off a figure may be by chance alone. "
_FROM_A_MODEL = (
    "The estimate uses a statistical model of the sites' patients. It knows the values above, and nothing else about "
    "your patient."
)
_UNADJUSTED = (
    "It does not cover how these patients differ from yours, so the risk of the sickest is understated. "
    "Whoever runs this page can name a model that adjusts for that."
)


@dataclass(frozen=True)
class Caution:
    title: str
    text: str


@dataclass(frozen=True)
class Account:
    cautions: list[Caution]
    passages: list[Passage]
    """There is at least one."""
    lead: int
    """The place of the passage to show first."""
    choice: str
    remarks: list[str]
    """They hold for every passage."""
    source: str
    disclosed: str
    limits: str


def account(result: Result, schema: Schema, options: Options) -> Account:
    kind = options.kind(schema)
    wording = _WORDINGS[kind.outcome.kind](kind, options.k)
    parts = list(result.groups.values()) if result.groups else [result]
    remarks = []
    if result.groups:
        comparison = Comparison(result, wording, phrases.title(grouping(schema, options.by)))
        passages = comparison.passages()
        remarks.append(comparison.sizes())
        if any(part.extra(Adjusted) for part in parts):
            remarks.append("Each figure is adjusted for how this patient differs from those of its group.")
    elif has_estimate(result):
        passages = wording.passages(result)
    elif result.conclusive is False:
        passages = wording.unreliable()
    else:
        passages = [Passage([Finding(wording.headed("there is no answer"))])]
    lead = next((place for place, passage in enumerate(passages) if passage.leads), 0)
    if adjusted := result.extra(Adjusted):
        passages[lead] = replace(passages[lead], remarks=adjusted.lines())
    has_figures = any(passage.marks for passage in passages)
    if result.synopsis:
        remarks.append(result.synopsis["note"])
    if result.synopsis and has_figures:
        remarks.append(_moved_by(result.synopsis, schema, wording))

    by_model = any(part.synopsis or part.extra(Adjusted) for part in parts)
    return Account(
        cautions=_cautions(result, parts),
        passages=passages,
        lead=lead,
        choice=wording.choice,
        remarks=list(filter(None, remarks)),
        source=_source(result, parts),
        disclosed=disclosed(result),
        limits=_NO_DIAGNOSIS + (_FROM_A_MODEL if by_model else _UNADJUSTED) if has_figures else "",
    )


def _cautions(result: Result, parts: list[Result]) -> list[Caution]:
    cautions = []
    warnings = result.warnings
    if not result.complete:
        absent = sorted({site for part in parts for site, state in (part.sites or {}).items() if state != "ok"})
        with_reason = f"{_INCOMPLETE}. "
        reasons = [warning.removeprefix(with_reason) for warning in warnings if warning.startswith(with_reason)]
        title = f"Incomplete: without {phrases.listed(absent or ['some sites'])}."
        cautions.append(Caution(title, " ".join(["Their patients are left out.", *reasons])))
        warnings = [warning for warning in warnings if not warning.startswith(_INCOMPLETE)]
    if result.standard_error and result.votes and not result.synopsis:
        error = phrases.rounded(result.standard_error)
        text = f"To protect patients, each is off by about {error} (its standard error), and may be off by twice that."
        cautions.append(Caution("These counts are noisy.", text))
    return cautions + [Caution("Warning.", warning) for warning in warnings]


def _source(result: Result, parts: list[Result]) -> str:
    if result.synopsis:
        return (
            f"A synopsis of the sites' records, made on {result.synopsis['date']}. It has noise, to protect patients."
        )
    if result.leader:
        return f"The records at the sites of the hub {printable(result.leader)}."
    sites = sorted({site for part in parts for site, state in (part.sites or {}).items() if state == "ok"})
    return f"The records at {phrases.listed(sites or ['the sites'])}."


def _moved_by(synopsis: Mapping[str, Any], schema: Schema, wording: Wording) -> str:
    """Which of the patient's values count most, and in which direction."""
    parts: dict[str, float] = synopsis["moved_by"]
    clauses = []
    for verb, sign in (("raised", 1), ("lowered", -1)):
        titles = [phrases.title(schema.feature(name)) for name, part in parts.items() if sign * part > 0]
        if titles:
            clauses.append(f"{verb} by this patient's {phrases.listed(titles[:_MOST_MOVERS])}")
    if not clauses:
        return "No value sets this patient apart from the average."
    measure = wording.score_measure(synopsis["higher_means"])
    return f"Against the average patient, {measure} is {', and '.join(clauses)}. The strongest come first."
