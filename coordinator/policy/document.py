"""The report's sections. Each is built from the members' own statements, or says how every agent works."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date

from coordinator.config import AnalystPolicy
from coordinator.policy import leaving
from coordinator.results import Status
from fedknn.schema import Schema
from fedknn.schema.columns import Column, Outcome
from fedknn.text import counted


@dataclass(frozen=True)
class Section:
    heading: str
    paragraphs: list[str]
    table: list[list[str]] = field(default_factory=list)
    """Its first row holds the headings."""


@dataclass(frozen=True, kw_only=True)
class Facts:
    asker: str
    analysts: Mapping[str, AnalystPolicy] | None
    """None unless the asker is a hub."""
    sites: Sequence[Status]
    schema: Schema
    today: date

    def sites_with(self, kind: leaving.Disclosure) -> dict[str, str]:
        """By the name of each site that this kind leaves, the site's limits on it."""
        by_site = {site.name: dict(leaving.disclosures(site, self.schema)) for site in self.sites}
        return {name: kinds[kind] for name, kinds in by_site.items() if kind in kinds}


def title(facts: Facts) -> str:
    return (
        f"What {counted(len(facts.sites), 'hospital')} {'allows' if len(facts.sites) == 1 else 'allow'} {facts.asker}"
    )


def sections(facts: Facts) -> list[Section]:
    parts = (_summary, _columns, _what_leaves, _who_gets_it, _the_askers_patient, _the_log, _withdrawal)
    return [part(facts) for part in parts]


def _summary(facts: Facts) -> Section:
    names = ", ".join(site.name for site in facts.sites)
    paragraphs = [
        _verdict(facts),
        f"These are the rules that {names} stated on {facts.today}. Each hospital enforces its own, and can change "
        f"them at any time. They cover {facts.asker} alone: a hospital may admit other askers, which its steward can "
        "list with `site-agent policy`. This page gives facts, and no legal opinion.",
    ]
    if silent := [site.name for site in facts.sites if site.permissions is None]:
        paragraphs.append(
            f"The software at {', '.join(silent)} is too old to state its rules, so the widest are shown."
        )
    return Section("In short", paragraphs)


def _verdict(facts: Facts) -> str:
    if names := facts.sites_with(leaving.NEIGHBOURS):
        return f"Data about individual patients leaves {', '.join(names)}. Their records can be rebuilt from it."
    if names := facts.sites_with(leaving.SMALL_TOTALS):
        return f"Only sums leave. But the rules at {', '.join(names)} allow a total that gives single outcomes."
    if names := facts.sites_with(leaving.MODEL_SUMS):
        return f"Only sums leave. But at {', '.join(names)} the asker can make a sum hold one patient's record."
    if names := facts.sites_with(leaving.COHORTS):
        return f"Only sums leave. But at {', '.join(names)} the asker can rebuild a record by subtracting them."
    if names := facts.sites_with(leaving.STATISTICS):
        return f"Only sums leave. But at {', '.join(names)} the asker can work out single patients' values from them."
    if facts.sites_with(leaving.TOTALS):
        return (
            "No value about one patient is sent. Exact totals are, and an asker who sets out to can work out facts "
            "about one patient from them. That is slowed and logged, and not prevented."
        )
    if facts.sites_with(leaving.PRIVATE_VOTES) or facts.sites_with(leaving.SYNOPSIS):
        return "No value about one patient is sent. Only sums with random noise leave, under differential privacy."
    return "Nothing about patients leaves any hospital under these rules."


def _columns(facts: Facts) -> Section:
    schema = facts.schema
    paragraphs = [
        f"Patients are compared by: {', '.join(map(_named, schema.features))}.",
        f"The outcomes are: {', '.join(map(_named_outcome, schema.outcomes))}.",
    ]
    if schema.id:
        paragraphs.append(f"Each hospital also reads its identifier, {schema.id}, for its own log. That is never sent.")
    for site in facts.sites:
        if site.detail:
            paragraphs.append(f"A note on {site.name}: {site.detail.rstrip('.')}.")
    return Section("The columns", paragraphs)


def _named(column: Column) -> str:
    return f"{column.name} ({column.title})" if column.title else column.name


def _named_outcome(outcome: Outcome) -> str:
    if outcome.event:
        return f"{outcome.name} (from {outcome.column.name} and {outcome.event.name})"
    return f"{outcome.name} ({outcome.title})" if outcome.title else outcome.name


def _what_leaves(facts: Facts) -> Section:
    table = [["what leaves", "is it about individuals?", "from"]]
    for kind in leaving.KINDS:
        if limits := facts.sites_with(kind):
            table.append([kind.what, kind.about_individuals, _alike(limits.items())])
    paragraphs = [
        "No name, identifier or row number is ever sent. Every connection is encrypted, and both ends are known."
    ]
    return Section("What leaves each hospital", paragraphs, table if len(table) > 1 else [])


def _alike(words_by_name: Iterable[tuple[str, str]]) -> str:
    """One sentence for each set of members that the same words are true of."""
    names_by_words: dict[str, list[str]] = {}
    for name, words in words_by_name:
        names_by_words.setdefault(words, []).append(name)
    return " ".join(f"{', '.join(names)}: {words}." for words, names in names_by_words.items())


def _who_gets_it(facts: Facts) -> Section:
    role = "the asker" if facts.analysts is None else "a hub"
    at_sites = _alike((site.name, _scope_at(site, facts.schema)) for site in facts.sites)
    paragraphs = [
        f"All of it goes to {facts.asker}, {role}, which can keep it and pass it on. The hospitals set these limits. "
        f"{at_sites}"
    ]
    if facts.sites_with(leaving.TOTALS) or facts.sites_with(leaving.SMALL_TOTALS):
        paragraphs.append(
            "For totals, each hospital also learns how many patients the others have together near the asker's "
            "patient. A hospital that works with the asker can use that to rebuild records."
        )
    if facts.analysts is not None:
        paragraphs.append(_analysts(facts.analysts, facts))
    return Section("Who gets it", paragraphs)


def _scope_at(site: Status, schema: Schema) -> str:
    rules = leaving.rules_of(site, schema)
    parts = [f"the outcomes {', '.join(rules.outcomes)}" if rules.outcomes else "no outcome"]
    if queries := rules.allowances.get("queries"):
        parts.append(f"{queries.per_day:,} questions a day")
    parts.append("with conditions on patients" if rules.filters else "without conditions on patients")
    if rules.by:
        parts.append(f"comparing groups by {', '.join(rules.by)}, which shows those values too")
    if rules.agreement:
        parts.append(f"until {rules.agreement.until}" if rules.agreement.until else "with no end date")
    return "; ".join(parts)


def _analysts(analysts: Mapping[str, AnalystPolicy], facts: Facts) -> str:
    admitted = {name: rules for name, rules in analysts.items() if rules.until is None or rules.until >= facts.today}
    if not admitted:
        return "The hub admits no analysts."
    listed = _alike((name, _scope_of_analyst(rules)) for name, rules in admitted.items())
    reach = ""
    if any(site.access == "totals" for site in facts.sites):
        reach = " They are told roughly how far a total's patients reach, which can give a patient's values."
    return (
        "The hub passes answers on to its analysts, whom it chooses itself. They get no distance, and are not told "
        f"which hospital a patient is at.{reach} From exact answers, an analyst who sets out to can still work out one "
        f"patient's outcome. {listed}"
    )


def _scope_of_analyst(rules: AnalystPolicy) -> str:
    parts = [f"{rules.queries_per_day:,} questions a day, each over {rules.min_k:,} patients or more"]
    if rules.statistics:
        risk = ", and conditions with which it can rebuild records from them" if rules.filters else ""
        parts.append(f"pooled statistics{risk}")
    if rules.adjust:
        parts.append("pooled sums for models, which it can make hold one patient's record")
    parts.append(f"until {rules.until}" if rules.until else "with no end date")
    return "; ".join(parts)


def _the_askers_patient(facts: Facts) -> Section:
    seen_by = "every hospital that is asked" if facts.analysts is None else "the hub and every hospital that is asked"
    paragraphs = [
        f"A question holds the values of the asker's own patient, without an identifier. It is seen by {seen_by}. "
        "Their logs keep a keyed digest of those values, and not the values. They do keep the question's conditions."
    ]
    if facts.sites_with(leaving.SYNOPSIS):
        paragraphs.append("A synopsis answers on the asker's own machine, so nobody else sees those patients.")
    return Section("Who sees the asker's patient", paragraphs)


def _the_log(facts: Facts) -> Section:
    paragraphs = [
        "Each hospital logs every answer before it leaves: who asked, when, and how much was given. It logs refusals "
        "too. For distances and totals, the log names the hospital's own patients who were in the answer. For "
        "statistics, models and noisy answers, it names none. The log stays at the hospital, and an edit shows.",
        "The software never deletes a log. A steward can move old entries to an archive file, and each hospital "
        "decides how long it keeps those files and its backups.",
    ]
    with_statistics = facts.sites_with(leaving.STATISTICS) | facts.sites_with(leaving.COHORTS)
    if any(site.access == "neighbors" and site.name in with_statistics for site in facts.sites):
        paragraphs.append(
            "One thing is not logged: a hospital that gives its own statistics also tells the asker which columns at "
            "most a tenth of its patients have."
        )
    if facts.analysts is not None:
        paragraphs.append("The hub keeps a log of its own, with what each analyst asked and was told.")
    return Section("What is logged, and for how long", paragraphs)


def _withdrawal(facts: Facts) -> Section:
    paragraphs = [
        "The hospital takes the patient out of its table and reloads its agent. No question that begins after that "
        "uses the patient. `site-agent audit show --patient ID` lists the earlier answers whose entry names them.",
        "What has already left cannot be called back, and that includes any saved answer, model or synopsis. The "
        "patient's identifier stays in the hospital's log, archives and backups.",
    ]
    if facts.sites_with(leaving.PRIVATE_VOTES) or facts.sites_with(leaving.SYNOPSIS):
        paragraphs.append("It also stays in the privacy ledger, so that a patient who returns gets no second budget.")
    if any(facts.sites_with(kind) for kind in leaving.KINDS if kind not in (leaving.PRIVATE_VOTES, leaving.SYNOPSIS)):
        paragraphs.append("An asker who compares exact figures from before and after can see that one record has gone.")
    return Section("When a patient withdraws", paragraphs)
