"""A synopsis as version 0.3.0 speaks of it: always the same four rounds, with one flat set of parameters for all.

Sites that share noise sign digests of the plan and of each sum. So whatever 0.3.0 can say is digested in its way.
"""

import json
from dataclasses import asdict, fields
from typing import Any

from fedknn.sums.base import Sum, malformed
from fedknn.sums.cells import Cells
from fedknn.sums.effects import Effects
from fedknn.sums.plan import FOUR_ROUNDS, Plan
from fedknn.sums.products import Products
from fedknn.sums.totals import Totals

Flat = dict[str, Any]

UNUSED: Flat = {"centres": (), "units": (), "terms": (), "norm": 1.0, "targets": (), "weights": (), "edges": ()}
"""Its parameters in their order, each as it is sent in a round that does not use it."""


def sum_of(flat: Flat) -> Sum:
    """It does not name the kind, so the parameters have to tell. One that the kind does not use is refused."""
    used = {name: value for name, value in flat.items() if value != UNUSED[name]}
    if used.get("norm") == 0 and "terms" not in used:  # protobuf's word for a norm that was not set
        del used["norm"]
    kind = _kind_of(used)
    unused = used.keys() - {field.name for field in fields(kind)}
    if unused:
        raise malformed(f"{kind.name} take no {min(unused)}")
    return kind(**used)


def flattened(asked: Sum) -> Flat | None:
    """None if 0.3.0 cannot be asked for this sum."""
    used = asked.parameters()
    if type(asked) is _kind_of(used) and used.keys() <= UNUSED.keys():
        return UNUSED | used
    return None


def sum_to_digest(asked: Sum) -> bytes:
    flat = flattened(asked)
    if flat is None:
        return asked.name.encode() + asked.encode()
    return json.dumps(flat).encode()


def plan_to_digest(plan: Plan) -> dict[str, Any]:
    named = asdict(plan)
    if plan.rounds == FOUR_ROUNDS:
        del named["rounds"]
    if named.pop("informative_missing"):  # by place, since members may spell a name in different case
        named["informative_missing"] = [name in plan.informative_missing for name in plan.features]
    return named


def _kind_of(used: Flat) -> type[Sum]:
    if "weights" in used:
        return Cells
    if "targets" in used:
        return Effects
    if "terms" in used:
        return Products
    return Totals
