"""Cohorts at a hub. It asks all its sites, and hands over only the pooled figures."""

import hashlib
from dataclasses import replace

import msgspec

from coordinator.cohorts.figures import CohortFigures, ColumnFigures
from coordinator.cohorts.job import CohortJob
from coordinator.config import AnalystPolicy
from coordinator.options import Options
from fedknn.access.audited_call import AuditedCall
from fedknn.access.statistics import admit_cohort
from fedknn.errors import InputError
from fedknn.protocol import cohorts, wire
from fedknn.schema import Schema
from fedknn.sums.cohort import Cohort, Summed
from fedknn.v1 import hub_pb2 as pb


def accept(
    call: AuditedCall[AnalystPolicy], policy: AnalystPolicy, data: bytes, schema: Schema
) -> tuple[CohortJob, Cohort, Schema]:
    """What to ask the sites, what the analyst asked, and its schema. Each step or group costs the analyst a query."""
    message = wire.parse(pb.CohortRequest, data, InputError)
    request = cohorts.decode(message.sum, schema)
    asked = replace(request.cohort, group="")
    analysts_schema = request.schema or schema
    options = Options(1, timeout=message.timeout_seconds).checked(schema)
    job = CohortJob(asked, options, message.stepwise, call.client)
    call.note_cohort("", asked, len(job.parts(analysts_schema)))
    outcomes = admit_cohort(call, policy, request, schema)
    columns = [Summed(name=name, is_outcome=True) for name in outcomes] + [Summed(name=name) for name in asked.features]
    return replace(job, cohort=replace(asked, summed=tuple(columns))), asked, analysts_schema


def answer(call: AuditedCall[AnalystPolicy], asked: Cohort, parts: list[CohortFigures]) -> bytes:
    """An outcome that the analyst may not have was not asked of the sites, and is marked as refused."""
    for part in parts:
        answered = {(column.name, column.is_outcome): column for column in part.columns}
        part.columns = [answered.get((summed.name, summed.is_outcome)) or _refused(summed) for summed in asked.summed]
    encoded = msgspec.json.encode(parts)
    given = {"rows": [part.rows for part in parts], "sha256": hashlib.sha256(encoded).hexdigest()}
    call.record("statistics given", given=given)
    return pb.CohortResponse(figures=encoded).SerializeToString()


def _refused(summed: Summed) -> ColumnFigures:
    return ColumnFigures(summed.name, summed.is_outcome, 0, {}, (), (), withheld=True, refused=True)
