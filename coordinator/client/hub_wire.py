"""What passes between an analyst and a hub. This file is all that an analyst can be sent."""

import dataclasses
import math
from collections.abc import Iterable, Sequence

from coordinator.client.private import stated
from coordinator.client.totals import Reach
from coordinator.estimates import CurvePoint, IncidencePoint
from coordinator.options import Options
from coordinator.outcomes.comparison import Patients, SameReach
from coordinator.results import Adjusted, Extra, Result, Shares
from fedknn.errors import InputError, ProtocolError
from fedknn.protocol import questions, wire
from fedknn.protocol.messages import Question
from fedknn.protocol.private import decode_guarantee
from fedknn.schema import Schema
from fedknn.schema.groups import group_names
from fedknn.text import printable
from fedknn.v1 import hub_pb2 as pb


def encode_ask(question: Question, options: Options, schema: Schema, seconds: float) -> bytes:
    adjust = pb.Adjust(model=options.adjust.encoded, features=options.features) if options.adjust else None
    return pb.AskRequest(
        question=questions.encode_question(dataclasses.replace(question, scores=""), schema),
        adjust=adjust,
        k=options.k,
        strategy=options.strategy,
        min_sites=options.min_sites or 0,
        timeout_seconds=seconds,
        radii=options.radii,
        at=options.at,
        knows_shared_noise=not question.own_noise,
        totals=options.totals,
    ).SerializeToString()


def decode_ask(data: bytes, schema: Schema) -> tuple[Question, Options]:
    """The question is laid out by the hub's `schema`, and the options by the analyst's."""
    ask = wire.parse(pb.AskRequest, data, InputError)
    if ask.question.scores:
        raise InputError("a hub gives no scores. It takes a model, and adjusts the answer by that")
    question = questions.decode_question(ask.question, schema, None if ask.radii else ask.k)
    analysts_schema, as_asked = question.as_asked(schema)
    options = Options(
        ask.k,
        strategy=ask.strategy,
        private=bool(ask.radii),
        totals=ask.totals,
        min_sites=ask.min_sites or None,
        timeout=ask.timeout_seconds,
        radii=tuple(ask.radii),
        at=tuple(ask.at),
        groups=len(group_names(analysts_schema, question.by)) or 1,
        **as_asked.options(),
    )
    return dataclasses.replace(question, own_noise=not ask.knows_shared_noise), options.checked(analysts_schema)


def decode_adjust(data: bytes) -> pb.Adjust | None:
    """The model that came with a request, still unread."""
    ask = wire.parse(pb.AskRequest, data, InputError)
    return ask.adjust if ask.HasField("adjust") else None


def encode_answer(results: Sequence[Result]) -> bytes:
    response = pb.AskResponse(complete=all(result.complete for result in results))
    for site, entry in (results[0].privacy or {}).items():
        for name, value in entry.items():
            setattr(response.guarantees[site], name, value)
    response.verdicts.extend(map(_encode_verdict, results))
    return response.SerializeToString()


def _encode_verdict(result: Result) -> pb.Verdict:
    verdict = pb.Verdict(
        votes=[pb.Vote(label=label, count=int(count)) for label, count in result.votes.items()],
        tie=result.tie,
        warnings=result.warnings,
        standard_error=result.standard_error,
        conclusive=result.conclusive,
        may_have_retired=result.may_have_retired,
        interval=result.interval,
        survival=map(_encode_point, result.survival or ()),
        groups={name: _encode_verdict(group) for name, group in (result.groups or {}).items()},
    )
    if counted := result.extra(Patients):
        verdict.patients = counted.patients
    if reach := result.extra(SameReach):
        verdict.same_reach = reach.same_reach
    if adjusted := result.extra(Adjusted):
        verdict.adjustment = adjusted.adjustment
        for name, share in (result.shares or {}).items():
            low, high = (result.intervals or {})[name]
            verdict.shares.add(label=name, share=share, low=low, high=high)
    if farthest := result.extra(Reach):
        verdict.reach.extend(step for step in farthest.reach if step is not None)
    if isinstance(result.prediction, str):
        verdict.category = result.prediction
    elif result.prediction is not None:
        verdict.number = result.prediction
    return verdict


def _encode_point(point: CurvePoint) -> pb.CurvePoint:
    low, high = _encode_band(point.probability, point.low, point.high)
    message = pb.CurvePoint(time=point.time, probability=point.probability, low=low, high=high, at_risk=point.at_risk)
    if isinstance(point, IncidencePoint):
        message.incidence = point.incidence
        message.incidence_low, message.incidence_high = _encode_band(*point.risk)
    return message


def _decode_point(point: pb.CurvePoint) -> CurvePoint:
    low, high = _decode_band(point.low, point.high)
    if not point.HasField("incidence"):
        return CurvePoint(point.time, point.probability, low, high, point.at_risk)
    band = _decode_band(point.incidence_low, point.incidence_high)
    if not all(0 <= chance <= 1 for chance in (point.incidence, point.incidence_low, point.incidence_high)):
        raise ProtocolError("it sent an impossible incidence")
    return IncidencePoint(point.time, point.probability, low, high, point.at_risk, point.incidence, *band)


def _encode_band(chance: float, low: float | None, high: float | None) -> tuple[float, float]:
    """No band travels as one of no width, which is what older releases send and expect."""
    return (chance, chance) if low is None or high is None else (low, high)


def _decode_band(low: float, high: float) -> tuple[float | None, float | None]:
    return (None, None) if low == high else (low, high)


def decode_answer(data: bytes, points: int, leader: str, groups: Sequence[str] = ()) -> list[Result]:
    response = wire.parse(pb.AskResponse, data, ProtocolError)
    if len(response.verdicts) != points:
        raise ProtocolError(f"it answered for {len(response.verdicts)} points when asked about {points}")
    privacy = {
        site: stated(decode_guarantee(guarantee), shared=guarantee.honest > 0)
        for site, guarantee in sorted(response.guarantees.items())
    }
    for entry in privacy.values():
        _check_finite(entry.values())
    for verdict in response.verdicts:
        if set(verdict.groups) != set(groups):
            raise ProtocolError("it answered for other groups than those asked about")
        _check_figures(verdict)
        for group in verdict.groups.values():
            _check_figures(group)

    def decoded(verdict: pb.Verdict, names: Sequence[str] = ()) -> Result:
        prediction_field = verdict.WhichOneof("prediction")
        return Result(
            getattr(verdict, prediction_field) if prediction_field else None,
            {vote.label: vote.count for vote in verdict.votes},
            verdict.tie,
            complete=response.complete,
            leader=leader,
            standard_error=verdict.standard_error if privacy else None,
            conclusive=verdict.conclusive if privacy else None,
            may_have_retired=verdict.may_have_retired if verdict.HasField("may_have_retired") else None,
            privacy={site: dict(entry) for site, entry in privacy.items()} or None,
            warnings=[printable(warning) for warning in verdict.warnings],
            intervals={share.label: [share.low, share.high] for share in verdict.shares} or None,
            interval=list(verdict.interval) or None,
            survival=list(map(_decode_point, verdict.survival)) or None,
            groups={name: decoded(verdict.groups[name]) for name in names} or None,
            extras=_decode_extras(verdict),
        )

    return [decoded(verdict, groups) for verdict in response.verdicts]


def _decode_extras(verdict: pb.Verdict) -> tuple[Extra, ...]:
    extras: list[Extra] = []
    if verdict.shares:
        extras.append(Shares({share.label: share.share for share in verdict.shares}))
    if verdict.adjustment:
        extras.append(Adjusted(True, printable(verdict.adjustment)))
    if verdict.patients:
        extras.append(Patients(verdict.patients))
    if verdict.same_reach:
        extras.append(SameReach(True))
    if verdict.reach:
        extras.append(Reach((verdict.reach[0], verdict.reach[1] if len(verdict.reach) > 1 else None)))
    return tuple(extras)


def _check_figures(verdict: pb.Verdict) -> None:
    if len(verdict.interval) not in (0, 2) or not 0 <= verdict.standard_error < 1e15:
        raise ProtocolError("it sent an impossible interval or standard error")
    _check_finite([verdict.number, *verdict.interval, *verdict.reach])
    if not all(0 <= share.low <= share.share <= share.high <= 1 for share in verdict.shares):
        raise ProtocolError("it sent an impossible share")
    for point in verdict.survival:
        _check_finite([point.time, point.probability, point.low, point.high])


def _check_finite(numbers: Iterable[float]) -> None:
    if not all(map(math.isfinite, numbers)):
        raise ProtocolError("it sent a number that is not finite")
