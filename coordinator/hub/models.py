"""Models at a hub. It leads a fit and hands over only the pooled sums, and adjusts by an analyst's model."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace

from coordinator.config import AnalystPolicy, Grid
from coordinator.fitted import job
from coordinator.model import file
from coordinator.model.adjusting.adjuster import Adjuster
from coordinator.model.file import ModelFile
from coordinator.options import Options
from fedknn.access.audited_call import AuditedCall
from fedknn.access.policy import Refusal
from fedknn.errors import InputError
from fedknn.protocol import exact_sums, wire
from fedknn.schema import Schema
from fedknn.schema.values import spell
from fedknn.v1 import hub_pb2 as pb


def accept(
    call: AuditedCall[AnalystPolicy], policy: AnalystPolicy, data: bytes, schema: Schema, grids: Mapping[str, Grid]
) -> tuple[job.FitJob, Schema]:
    """What to ask the sites, and the analyst's schema.

    The fit needs every site, since a model without one would give that site's sums by subtraction.
    """
    request = wire.parse(pb.FitRequest, data, InputError)
    analysts_schema, scope = exact_sums.decode_scope(request.scope, request, schema)
    call.note_sums("", scope)
    policy.check_adjust()
    policy.check_outcome(scope.outcome, schema)
    grid = grids.get(scope.outcome, ())
    check_times(scope.at, grid)
    if scope.by or scope.ranges or not scope.features:
        raise InputError("a model takes some features, and no groups or ranges")
    scope = replace(scope, at=scope.at or grid)
    job.check(scope, analysts_schema)
    options = Options(1, timeout=request.timeout_seconds).checked(schema)
    with call.allowed():
        call.record("ask")
    return job.FitJob(scope, options, call.client, max(policy.min_k, job.FEWEST_ROWS)), analysts_schema


def answer(call: AuditedCall[AnalystPolicy], model: ModelFile) -> bytes:
    encoded = model.encode()
    given = {"features": model.scope.features, "sha256": hashlib.sha256(encoded).hexdigest()}
    call.record("answer", given=given)
    return pb.FitResponse(content=encoded).SerializeToString()


def adjusting(options: Options, sent: pb.Adjust, schema: Schema, grid: Grid) -> Options:
    """With the model that came with the query. One with other times would show when the neighbours' events fell."""
    model = file.decode(sent.model, "the model")
    if not set(model.scope.at) <= set(grid):
        times = ",".join(map(spell, grid))
        raise Refusal("grids", f"it gives survival only at {times}, and the model has other times. Fit it with those")
    features = tuple(schema.feature(name).name for name in sent.features[: len(schema.features)])
    return replace(options, adjust=Adjuster(model, schema), features=features).checked(schema)


def check_times(times: Sequence[float], grid: Grid) -> None:
    if not set(times) <= set(grid):
        raise Refusal("grids", f"it gives survival only at {','.join(map(spell, grid))}. Retry with some of those")
