"""A synopsis's plan, and its rounds at the sites. Nothing here does I/O."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import msgspec

from coordinator.client import private, shells
from coordinator.client.link import Link
from coordinator.model import fitting
from coordinator.model.sums import Noise
from coordinator.options import Options
from coordinator.selection.batch import Rounds
from coordinator.synopsis import content
from coordinator.synopsis.content import Content, Provenance, Stated
from fedknn.errors import InputError, RefusedError
from fedknn.protocol import messages as m
from fedknn.protocol import supports
from fedknn.protocol.private import noise_digest
from fedknn.schema import Schema
from fedknn.sums.layout import Layout
from fedknn.sums.plan import Plan
from fedknn.sums.scope import Scope, is_span
from fedknn.sums.vectors import ONE

TIMEOUT = 600.0
"""Long, since a site's table may be large."""
LEFT_OUT = "Earlier questions or synopses may have used up some records' budgets. Leaving them out can bias this one."
WHOLE_NOISE = "Each site added the whole noise"
"""How every warning that the noise is not shared begins."""
_LARGEST_COUNT = 2**58


@dataclass(frozen=True)
class Order:
    """What an asker wants of the sites."""

    plan: Plan
    token: bytes = b""
    """Empty if the synopsis cannot be repeated."""
    dry_run: bool = False
    file_format: int = content.FORMAT

    def needs(self, schema: Schema) -> list[str]:
        needs = supports.needed_for(self.plan) + supports.needed_for_outcome(schema.outcome(self.plan.outcome))
        return [*needs, supports.REPEAT] if self.token else needs

    def after_paying(self, who_spent: str) -> str:
        """What to tell an asker who has no synopsis yet. `who_spent` is such as "Every site has spent"."""
        spent = f"{who_spent} a share of {self.plan.share:g} of each record's budget"
        if self.token:
            return f"{spent}. Nothing is lost: ask for the same synopsis again, and it is finished at no further cost."
        return f"{spent}, and there is no synopsis to show for it."


class Reply(NamedTuple):
    outcome: Content | Provenance
    """A dry run gives only the provenance."""
    is_repeatable: bool
    """Whether every member that took part supports a token."""
    was_begun: bool
    """Whether a site had paid under the token already."""


@dataclass
class Progress:
    """What `rounds` has learnt about the payment. It outlives an attempt that fails."""

    paid_with: tuple[str, ...] = ()
    """The sites with which the synopsis began, as one that had paid before names them."""
    may_have_paid: bool = False
    all_have_paid: bool = False


class BegunWithOthers(RefusedError):
    """The synopsis can go on only with the sites in `Progress.paid_with`."""


def plan(schema: Schema, options: Options, share: float, new_rows: bool) -> Plan:
    """Raises InputError, with all that the schema lacks, before anything is asked."""
    if isinstance(share, bool) or not isinstance(share, numbers.Real):
        raise InputError(f"The share must be a number, not {share!r:.60}.", option="share")
    features = [feature for feature in options.used(schema) if feature not in schema.coded]
    scope = Scope(
        outcome=schema.outcome(options.outcome).name,
        features=tuple(feature.name for feature in features),
        informative_missing=tuple(feature.name for feature in features if feature.informative_missing),
        at=options.at or options.kind(schema).usual_times(),
        by=options.by,
    )
    _check_declared(schema, scope)
    scope = replace(scope, ranges=tuple(end for column in scope.ranged(schema) for end in column.range or ()))
    planned = Plan(**vars(scope), share=float(share), new_rows=bool(new_rows), rounds=fitting.ROUNDS).checked(schema)
    content.check_writable(schema, planned)
    return planned


def _check_declared(schema: Schema, scope: Scope) -> None:
    needs = []
    without_range = [column.name for column in scope.ranged(schema) if not is_span(*column.range or (0, 0))]
    if without_range:
        needs.append(f"a `range = [low, high]` for {', '.join(without_range)}")
    columns = (*map(schema.feature, scope.features), schema.outcome(scope.outcome).column)
    without_values = [column.name for column in columns if not (column.form.is_numeric or column.values)]
    if without_values:
        needs.append(f"`values` for {', '.join(without_values)}")
    if needs:
        raise InputError(
            f"A synopsis needs {', and '.join(needs)}. Add them to the schema without looking at the patients, or "
            "leave those features out with --features. Nothing was spent."
        )


def rounds(
    sites: Sequence[str], order: Order, schema: Schema, links: Mapping[str, Link], progress: Progress
) -> Rounds[Content | Provenance]:
    """The opening spends nothing, so no site pays unless all have agreed."""
    replies = yield dict.fromkeys(sites, m.OpenSynopsis(order.plan, tuple(sites), order.token))
    noise = shells.noise_of({site: replies[site] for site in sites}, invited=True)
    noise = _as_it_began(noise, progress)
    provenance = _provenance(noise, schema, {site: links[site] for site in sites if site in links})
    if order.dry_run:
        return provenance

    layout = Layout(schema, order.plan)
    even_bands = order.file_format == content.FIRST_FORMAT
    steps = fitting.fit(layout, Noise.of(order.plan, provenance.noise), even_bands=even_bands)
    request = m.Sums(next(steps), noise.keys)
    progress.may_have_paid = True
    while True:
        replies = yield dict.fromkeys(sites, request)
        progress.all_have_paid = True
        counts = shells.sums_of(replies, request.asked.length(layout), masked=bool(noise.keys), most=_LARGEST_COUNT)
        may_leave_out = any(any(getattr(reply, "may_have_retired", ())) for reply in replies.values())
        if may_leave_out and LEFT_OUT not in provenance.warnings:  # someone has spent since the opening
            provenance.warnings.append(LEFT_OUT)
        try:
            request = m.Sums(steps.send(counts))
        except StopIteration as finished:
            return content.new(schema, order.plan, provenance, finished.value, order.file_format)


def _as_it_began(noise: shells.Noise, progress: Progress) -> shells.Noise:
    """Sites that have paid go on only as they began. Raises if they cannot, before any other site pays in vain."""
    paid = [guarantee for guarantee in noise.guarantees.values() if guarantee.paid_noise]
    if not paid:
        return noise
    progress.paid_with = paid[0].paid_with
    members = tuple(site.lower() for site in noise.guarantees)
    if any(guarantee.paid_with != members for guarantee in paid):
        raise BegunWithOthers("The sites do not agree on which of them this synopsis began with.", code="repeat")
    progress.may_have_paid = True
    for keys in (noise.keys, ()):  # they may have come to share the noise only since
        if all(guarantee.paid_noise == noise_digest(keys) for guarantee in paid):
            return replace(noise, keys=keys)
    raise RefusedError(
        "Since this synopsis began, a site has been restored from a backup, or has changed its key or how it shares "
        "the noise. It can go on only if that change is undone.",
        code="repeat",
    )


def _provenance(noise: shells.Noise, schema: Schema, links: Mapping[str, Link]) -> Provenance:
    """Raises InputError if a file could not hold it."""
    guarantees = {}
    for site, guarantee in noise.guarantees.items():
        for_life: dict[str, Any] = private.stated(guarantee, shared=bool(noise.keys))
        guarantees[site] = Stated(**for_life, synopsis_epsilon=guarantee.synopsis_epsilon)
    warnings = [note[:1000] for note in _noise_notes(noise, links) + schema.unsummed_notices]
    if any(guarantee.may_leave_out for guarantee in noise.guarantees.values()):
        warnings.append(LEFT_OUT)
    provenance = Provenance(guarantees, float(f"{noise.sigma / ONE:.6g}"), warnings=warnings)
    return content.decode_provenance(msgspec.json.encode(provenance))


def _noise_notes(noise: shells.Noise, links: Mapping[str, Link]) -> list[str]:
    notes = private.noise_notes(noise, links)
    some_would_share = any(guarantee.honest > 1 for guarantee in noise.guarantees.values())
    if some_would_share and not noise.keys and not notes:
        return [f"{WHOLE_NOISE}, since not all of them are set to share it."]
    return notes
