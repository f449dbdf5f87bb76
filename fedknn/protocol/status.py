"""The encoding of the permissions in a status."""

from dataclasses import asdict
from typing import Any

from fedknn import limits
from fedknn.protocol.agreement import Agreement
from fedknn.protocol.permissions import COUNTED, Allowance, Permissions
from fedknn.text import printable
from fedknn.v1 import site_pb2 as pb


def encode_permissions(permissions: Permissions) -> pb.Permissions:
    times = {name: pb.Times(times=grid) for name, grid in permissions.times.items()}
    allowances = {kind: pb.Allowance(**asdict(allowance)) for kind, allowance in permissions.allowances.items()}
    agreed = pb.Agreement(**asdict(permissions.agreement)) if permissions.agreement else None
    fields: dict[str, Any] = vars(permissions) | {"times": times, "allowances": allowances, "agreement": agreed}
    return pb.Permissions(**fields)


def decode_permissions(sent: pb.Permissions) -> Permissions:
    """Values that make no sense, such as a negative radius, are left out."""
    return Permissions(
        exact=sent.exact,
        private=sent.private,
        min_k=max(sent.min_k, 1),
        max_k=sent.max_k if sent.HasField("max_k") else None,
        max_private_k=sent.max_private_k if sent.HasField("max_private_k") else None,
        outcomes=tuple(map(printable, sent.outcomes)),
        by=tuple(map(printable, sent.by)),
        filters=sent.filters,
        scales=sent.scales,
        statistics=sent.statistics,
        adjust=sent.adjust,
        min_sites=max(sent.min_sites, 1),
        max_radius=sent.max_radius if sent.HasField("max_radius") and _is_amount(sent.max_radius) else None,
        times={printable(name): tuple(filter(_is_amount, grid.times)) for name, grid in sent.times.items()},
        allowances={
            kind: Allowance(sent.allowances[kind].per_day, sent.allowances[kind].left)
            for kind in COUNTED
            if kind in sent.allowances
        },
        site_caps={kind: sent.site_caps[kind] for kind in COUNTED if kind in sent.site_caps},
        sites=sent.sites,
        totals=sent.totals,
        k_step=max(sent.k_step, 1),
        totals_only=sent.totals_only,
        agreement=_decode_agreement(sent.agreement) if sent.HasField("agreement") else None,
    )


def _decode_agreement(sent: pb.Agreement) -> Agreement:
    return Agreement(
        until=printable(sent.until[:10]) or None,
        synopsis_share=min(_positive(sent.synopsis_share) or 0.0, 1.0),
        epsilon=_positive(sent.epsilon),
        delta=_positive(sent.delta),
        epsilon_if_all_collude=_positive(sent.epsilon_if_all_collude),
    )


def _positive(number: float) -> float | None:
    return number if number and _is_amount(number) else None


def _is_amount(number: float) -> bool:
    return 0 <= number <= limits.MAX_MAGNITUDE
