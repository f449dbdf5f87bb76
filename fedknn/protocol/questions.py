"""A batch's question on the wire, to a site or a hub, and the limits on its size. A bad one raises InputError."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fedknn import limits
from fedknn.errors import InputError
from fedknn.names import is_name
from fedknn.protocol import declared, older
from fedknn.protocol import messages as m
from fedknn.schema import Outcome, Schema, filters, groups, scales
from fedknn.schema.columns import digest
from fedknn.schema.features import FORMS
from fedknn.schema.filters import Filter
from fedknn.schema.points import Points, first_unanswerable
from fedknn.schema.values import BadValue
from fedknn.scoring import Scoring
from fedknn.text import fold
from fedknn.v1 import site_pb2 as pb

_PLAIN_OPTIONS = [name for name in m.OPTION_NAMES if name != "filters"]


def different_schema(*, outcome: bool = False) -> InputError:
    if outcome:
        return InputError(
            "its schema lacks that outcome, or differs from the caller's. Copy the same schema.toml to both"
        )
    return InputError(older.DIFFERENT_SCHEMA, code="schema")


def batch_limit(schema: Schema, k: int) -> int:
    """The most points that one batch may hold."""
    weight = _point_values(schema)
    fitting = min(limits.MAX_BATCH_POINTS, limits.MAX_BATCH_CANDIDATES // k, limits.MAX_BATCH_VALUES // weight)
    return max(fitting, 1)


def batch_weight(schema: Schema, points: int, k: int) -> int:
    """The memory that a batch may hold at a site, in units of about one candidate row. At most that of a full batch."""
    return points * max(k, _point_values(schema) // 2)


def _point_values(schema: Schema) -> int:
    """In units of up to 14 bytes, so that a full batch fits a request."""
    return schema.dimensions + sum(math.ceil(feature.form.longest / 14) for feature in schema.categorical)


def private_width(outcome: Outcome) -> int:
    """Private votes take a count for each class where a query takes k rows, and are limited likewise."""
    return min(len(outcome.values or "-"), limits.MAX_K)


def check_k(k: int) -> None:
    if not 1 <= k <= limits.MAX_K:
        raise InputError(f"k must be a whole number from 1 to {limits.MAX_K:,}, not {k}", option="k")


def check_radii(radii: Sequence[float]) -> None:
    ascending = all(a < b for a, b in itertools.pairwise(radii))
    if not (1 <= len(radii) <= limits.MAX_SHELLS and ascending and radii[0] >= 0 and radii[-1] < math.inf):
        raise InputError(f"radii must be 1 to {limits.MAX_SHELLS} ascending distances, such as 0.5,0.75,1.1")


def encode_question(question: m.Question, schema: Schema) -> pb.Question:
    return pb.Question(
        schema=_fingerprint(schema, question),
        declared=declared.encode(schema),
        points=len(question.points),
        numbers=question.points.numbers.ravel().tolist(),
        categories=[category or "" for row in question.points.categories for category in row],
        filters=map(_encode_filter, question.filters),
        analyst=question.analyst,
        retry_token=question.retry_token,
        **{name: getattr(question, name) for name in _PLAIN_OPTIONS},
    )


def decode_question(message: pb.Question, schema: Schema, k: int | None) -> m.Question:
    """Check a question, and return it as laid out by this member's `schema`. `k` is None for private votes."""
    match = declared.match(message, schema, lambda candidate: _fingerprint(candidate, message))
    if match is None:
        raise different_schema(outcome=bool(message.outcome or message.scales or message.by))
    question = _read(message, match.asked, k)
    if match.asked is schema:
        return question

    used = match.values_in(question.points)
    for name, values in filters.values_in(question.filters, match.asked).items():
        used.setdefault(name, set()).update(values)
    outcomes = [question.outcome, *filters.outcomes_in(question.filters, match.asked)]
    match.require(values=used, outcomes=outcomes, by=question.by)
    if question.scores:
        declared.require_scope(match, Scoring.decode(question.scores).scope)
    original = m.Original(match.asked, question.points, question.scales, match.only_appends)
    return replace(
        question, points=match.points(question.points), scales=match.scales(question.scales), original=original
    )


def _fingerprint(schema: Schema, question: m.Question | pb.Question) -> bytes:
    """The schema's own fingerprint covers no outcome but the label, so one that a condition names is added."""
    fingerprint = older.question_fingerprint(schema, question.outcome, bool(question.scales), question.by)
    if not question.filters:
        return fingerprint
    named = {fold(condition.feature) for condition in question.filters}
    meanings = {
        fold(column.name): column.meaning
        for column in groups.groupings(schema)
        if fold(column.name) in named and not groups.is_feature(schema, column)
    }
    return digest([fingerprint.hex(), sorted(meanings.items())]) if meanings else fingerprint


def _encode_filter(condition: Filter) -> pb.Filter:
    message = pb.Filter(feature=condition.feature, operator=condition.operator)
    if isinstance(condition.value, tuple):
        message.categories.extend(value for value in condition.value if isinstance(value, str))
        message.numbers.extend(value for value in condition.value if not isinstance(value, str))
    elif isinstance(condition.value, str):
        message.category = condition.value
    else:
        message.number = condition.value
    return message


def _decode_filter(message: pb.Filter, schema: Schema) -> Filter:
    value: filters.Value | tuple[filters.Value, ...]
    if message.operator == filters.IN:
        value = (*message.numbers, *message.categories)
    else:
        value = message.number if message.HasField("number") else message.category
    return Filter(message.feature[:1000], message.operator, value).checked(schema)


def _read(message: pb.Question, schema: Schema, k: int | None) -> m.Question:
    """The question under its caller's schema, checked against that and the limits."""
    outcome = schema.outcome(message.outcome)
    if message.scores:
        if k is None:
            raise InputError("private votes come with no scores")
        Scoring.decode(message.scores).check(schema)
    if k is None:
        k = private_width(outcome)
    check_k(k)
    asked_scales = tuple(message.scales[: len(schema.features) + 1])
    scales.check(asked_scales, schema)
    count = message.points
    width = len(schema.categorical)
    if not 1 <= count <= batch_limit(schema, k):
        raise InputError(f"a batch must hold 1 to {batch_limit(schema, k)} points at this k and schema")
    if len(message.numbers) != count * (schema.dimensions - width) or len(message.categories) != count * width:
        raise InputError("the points do not have the schema's length")
    if len(message.filters) > limits.MAX_FILTERS:
        raise InputError(f"a query may have at most {limits.MAX_FILTERS} filters")
    texts = [text or None for text in message.categories]
    try:
        for place, feature in enumerate(schema.categorical):
            for text in filter(None, set(texts[place::width])):
                feature.form.check_sent(text)
        for condition in message.filters:
            FORMS["category"].check_sent(condition.category)
    except BadValue as error:
        raise InputError(str(error)) from None
    if len(message.retry_token) > m.ID_BYTES or (message.analyst and not is_name(message.analyst)):
        raise InputError("the retry token or the analyst's name is malformed")
    numbers = np.array(message.numbers, dtype=np.float64).reshape(count, schema.dimensions - width)
    texts_by_feature = [texts[place::width] for place in range(width)]
    texts_by_point = list(zip(*texts_by_feature, strict=True)) if width else [()] * count
    points = Points(numbers, texts_by_point)
    if problem := first_unanswerable(points, schema):
        raise InputError(problem[1])
    conditions = tuple(_decode_filter(condition, schema) for condition in message.filters)
    options = {name: getattr(message, name) for name in _PLAIN_OPTIONS}
    options["outcome"] = "" if outcome is schema.outcome() else outcome.name
    options["scales"] = asked_scales
    if message.by or message.group:
        grouped = groups.grouping(schema, message.by)
        if message.group not in ("", *(grouped.values or ())):
            raise InputError("the group is not among the schema's values")
        options["by"] = grouped.name
    return m.Question(points, conditions, message.analyst, message.retry_token, **options)
