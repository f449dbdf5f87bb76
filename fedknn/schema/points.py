"""Query points, checked against the schema."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from cryptography.hazmat.primitives import hashes, hmac
from numpy.typing import NDArray

from fedknn import limits, text
from fedknn.errors import InputError
from fedknn.schema.columns import Column
from fedknn.schema.definition import Schema
from fedknn.schema.faults import MOST, Fault, report
from fedknn.schema.filters import Filter, doubts_about
from fedknn.schema.values import BadValue, spell, widened


@dataclass(frozen=True, eq=False)
class Points:
    """A batch of query points. NaN and None mean that the query leaves the feature out."""

    numbers: NDArray[np.float64]
    """One row a point, one column for each dimension of `schema.numeric`. Not scaled."""
    categories: Sequence[tuple[str | None, ...]]
    """One tuple a point, following `schema.categorical`, as `Form.read` gives them."""

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, part: slice) -> "Points":
        return Points(self.numbers[part], self.categories[part])

    def take(self, positions: Sequence[int]) -> "Points":
        return Points(self.numbers[list(positions)], [self.categories[i] for i in positions])

    def dimensions(self) -> list[int]:
        """How many each point has a value for."""
        numbers = np.count_nonzero(~np.isnan(self.numbers), axis=1).tolist()
        return [count + len(row) - row.count(None) for count, row in zip(numbers, self.categories, strict=True)]

    def have(self, feature: str, schema: Schema) -> NDArray[np.bool_]:
        """Which points have a value for this feature."""
        column = schema.feature(feature)
        if column in schema.categorical:
            place = schema.categorical.index(column)
            return np.array([row[place] is not None for row in self.categories], dtype=bool)
        known: NDArray[np.bool_] = ~np.isnan(self.numbers[:, schema.offsets[feature]])
        return known

    def blank(self, used: Sequence[Column], schema: Schema) -> NDArray[np.bool_]:
        """Which points have no value for any of the features `used`."""
        blank = np.ones(len(self), dtype=bool)
        for feature in used:
            if not blank.any():
                break
            if feature.form.is_numeric:
                blank &= np.isnan(self.block(feature, schema)).all(axis=1)
            else:
                blank &= ~self.have(feature.name, schema)
        return blank

    def block(self, feature: Column, schema: Schema) -> NDArray[np.float64]:
        """A numeric feature's part of `numbers`."""
        return self.numbers[:, schema.offsets[feature.name] :][:, : feature.size]

    @cached_property
    def canonical(self) -> list[bytes]:
        """For each point, bytes that are equal exactly when two points are."""
        numbers = np.where(np.isnan(self.numbers), np.inf, self.numbers + 0.0)  # one NaN, and no negative zero
        content = numbers.astype("<f8").tobytes()
        width = 8 * numbers.shape[1]
        spelled = {row: json.dumps(row).encode() for row in set(self.categories)}
        return [content[i * width : (i + 1) * width] + spelled[row] for i, row in enumerate(self.categories)]


def short_digests(key: bytes, points: Sequence[bytes]) -> list[bytes]:
    """96 bits of each canonical point's HMAC."""
    keyed = hmac.HMAC(key, hashes.SHA256())
    digests = []
    for point in points:
        point_hmac = keyed.copy()  # which takes a third of the time of starting afresh
        point_hmac.update(point)
        digests.append(point_hmac.finalize()[:12])
    return digests


def first_unanswerable(points: Points, schema: Schema) -> tuple[int, str] | None:
    """The position of the first point that has no distance to any row, and the reason."""
    return min(((int(rows.argmax()), why) for rows, why in _unanswerable(points, schema) if rows.any()), default=None)


def _unanswerable(points: Points, schema: Schema) -> list[tuple[NDArray[np.bool_], str]]:
    """For each reason why a point can have no distance to any row, the points that it applies to."""
    absent = np.isnan(points.numbers)
    uncategorised = np.array([not any(row) for row in points.categories], dtype=bool)
    too_large = (np.abs(points.numbers) > limits.MAX_MAGNITUDE).any(axis=1)
    faults: list[tuple[Any, str]] = [
        (too_large, f"a number is infinite or larger than {limits.MAX_MAGNITUDE:g}"),
        (absent.all(axis=1) & uncategorised, "every feature is missing; give at least one"),
    ]
    if schema.metric == "cosine":
        faults.append((absent.any(axis=1), "cosine needs every feature, and one is missing"))
        faults.append((~points.numbers.any(axis=1), "an all-zero point has no direction, so no cosine distance"))
    return faults


def faults_of(
    points: Points, schema: Schema, used: Sequence[Column], unread: Sequence[int] = (), *, allow_blank: bool = False
) -> list[Fault]:
    """An asker's points must be answerable, and lie within the ranges of the features `used`.

    The points at `unread` lack a value that could not be read, so only their ranges are checked. With `allow_blank`
    a point may have no value at all, unless that is so for every point.
    """
    faults = []
    judged = np.zeros(len(points), dtype=bool)
    judged[list(unread)] = True
    if allow_blank and not (blank := points.blank(used, schema)).all():
        judged |= blank
    for rows, reason in _unanswerable(points, schema):
        faults += [Fault(row, reason) for row in np.flatnonzero(rows & ~judged)[:MOST].tolist()]
        judged |= rows
    for feature in used:
        if feature.range is not None:
            block = points.block(feature, schema)
            outside = (block < feature.range[0]) | (block > feature.range[1])
            for row in np.flatnonzero(outside.any(axis=1))[:MOST].tolist():
                value = spell(block.item(row, int(outside[row].argmax())))
                reason = f"is {value}, outside its range of {feature.range_in_words}"
                faults.append(Fault(row, reason, feature=feature.name))
    return faults


def doubts(points: Points, filters: Sequence[Filter], schema: Schema) -> Iterator[tuple[int, str]]:
    """A warning for each category that is not among its feature's usual values, with the point's position."""
    for shared in doubts_about(filters, schema):
        yield from ((i, shared) for i in range(len(points)))
    for place, feature in enumerate(schema.categorical):
        if feature.usual:
            by_value = {value: feature.doubt(value) for value in {row[place] for row in points.categories}}
            yield from ((i, doubt) for i, row in enumerate(points.categories) if (doubt := by_value[row[place]]))


def unused_number(schema: Schema) -> float:
    """What a point holds for a feature that the query does not use. Under cosine, its scale leaves it out."""
    return 0.0 if schema.metric == "cosine" else math.nan


def from_rows(
    rows: Iterable[object],
    schema: Schema,
    *,
    numbered: bool = True,
    used: Sequence[Column] = (),
    allow_blank: bool = False,
) -> Points:
    """Read points given as mappings by feature name, or as sequences in schema order.

    If only some features are `used`, a point need hold no others, and a sequence of just those is in their order.
    """
    used = used or schema.features
    unused = [unused_number(schema)]
    faults: list[Fault] = []
    numbers = []
    categories = []
    for position, row in enumerate(rows):
        values, reasons = _values(row, position, schema, used)
        faults += reasons
        blocks = (values.get(f.name, ([math.nan] if reasons else unused) * f.size) for f in schema.numeric)
        numbers.append([number for block in blocks for number in block])
        categories.append(tuple(values.get(feature.name) for feature in schema.categorical))
        if len(faults) >= MOST:
            break
    width = schema.dimensions - len(schema.categorical)
    points = Points(np.array(numbers, dtype=np.float64).reshape(len(numbers), width), categories)
    faults += faults_of(points, schema, used, [fault.row for fault in faults], allow_blank=allow_blank)
    if faults:
        message, facts = report(faults, lambda row: f"Query row {row + 1}" if numbered else "The query point")
        raise InputError(message, **facts)
    return points


def from_array(array: NDArray[Any], schema: Schema) -> Points | None:
    """A short cut past `from_rows` for plain numbers. None if the array needs that function's care."""
    plain = not schema.categorical and not any(feature.missing for feature in schema.features)
    if not plain or array.dtype.kind not in "fiu" or array.shape[1:] != (schema.dimensions,) or np.ma.isMA(array):
        return None
    points = Points(np.array(array, dtype=np.float64), [()] * len(array))
    single = [schema.offsets[f.name] for f in schema.features if not f.form.is_list]
    if array.dtype == np.float32 and single:
        points.numbers[:, single] = widened(np.asarray(array)[:, single])
    return None if faults_of(points, schema, schema.features) else points


def parse_json(content: bytes, origin: str) -> object:
    """Parse one query point's JSON."""

    def unique(pairs: list[tuple[str, object]]) -> dict[str, object]:
        seen: dict[str, object] = {}
        for key, value in pairs:
            if key in seen and seen[key] != value:
                raise InputError(f"{origin} gives {key[:60]!r} two values. Keep one.")
            seen[key] = value
        return seen

    try:
        # Decimals keep their spelling, since the codes 250.1 and 250.10 differ.
        return json.loads(text.decode(content, origin), object_pairs_hook=unique, parse_float=str)
    except json.JSONDecodeError as error:
        advice = text.pasted(error.doc[error.pos :][:1]) or ' A point looks like {"age": 63, "sex": "male"}.'
        place = f"line {error.lineno}, column {error.colno}"
        raise InputError(f"{origin} is not valid JSON: {error.msg} at {place}.{advice}") from None
    except RecursionError:
        raise InputError(f"{origin} is nested too deeply. A point is one flat object or array.") from None
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{origin} holds a number with too many digits.") from None


def _cells(row: Any, schema: Schema, used: Sequence[Column]) -> dict[str, object]:
    """One point's cell for each feature in `used`, from any of the shapes in which a caller may give a point."""
    if hasattr(type(row), "columns") and not isinstance(row, tuple):
        raise BadValue("it is a whole table. Pass one row of it, or use query_many")
    if isinstance(row, list | tuple) and row and all(isinstance(item, Mapping) for item in row):
        if len(row) > 1:
            raise BadValue(f"it holds {len(row)} points. Give one, or use predict or query_many")
        (row,) = row  # as R writes a data frame of one row
    # Rows that carry names are read by name, since their order may not be the schema's.
    if hasattr(row, "_asdict"):
        row = row._asdict()
    elif isinstance(row, np.void) and row.dtype.names:
        row = dict(zip(row.dtype.names, row.tolist(), strict=True))
    elif hasattr(row, "iloc"):  # a pandas Series, whose to_dict would hide that a float has 32 bits
        row = dict(zip(row.index, row.to_numpy(), strict=True))
    elif hasattr(row, "to_dict") and not isinstance(row, Mapping):
        row = row.to_dict()
    if isinstance(row, Mapping):
        return _named_cells(row, schema, used)
    if isinstance(row, np.ndarray):
        row = list(row) if row.dtype == np.float32 and row.ndim == 1 else row.tolist()
    if not isinstance(row, list | tuple):
        raise BadValue("expected an object by feature name, or an array in schema order")
    if len(schema.features) > 1 and len(row) == 1 and isinstance(row[0], list):  # as R writes a matrix of one row
        (row,) = row
    cells = _ordered_cells(row, _features_in_array(len(row), schema, used))
    return {feature.name: cells[feature.name] for feature in used}


def _features_in_array(length: int, schema: Schema, used: Sequence[Column]) -> Sequence[Column]:
    """An array holds all the schema's features, unless its length shows that it holds only those that are used."""
    all_are_used = len(used) == len(schema.features)
    if all_are_used or length == len(schema.features):
        return schema.features
    length_with_flat_vectors = sum(feature.size for feature in used)
    if length in (len(used), length_with_flat_vectors):
        return used
    return schema.features


def _ordered_cells(row: Sequence[object], features: Sequence[Column]) -> dict[str, object]:
    if len(row) == len(features):
        return {feature.name: cell for feature, cell in zip(features, row, strict=True)}
    if len(row) != sum(feature.size for feature in features):
        names = ", ".join(feature.name for feature in features[:20])
        raise BadValue(f"it has {len(row)} values, but the schema has {len(features)} features ({names})")
    cells = {}
    start = 0
    for feature in features:  # vectors written out flat
        cells[feature.name] = row[start : start + feature.size] if feature.form.is_list else row[start]
        start += feature.size
    return cells


def _named_cells(row: Mapping[Any, object], schema: Schema, used: Sequence[Column]) -> dict[str, object]:
    cells = {}
    for feature in used:
        keys: list[Any] = [feature.name]
        if feature.name not in row:
            keys = [key for key in row if text.fold(str(key)) == text.fold(feature.name)]
        if not keys:
            known = {text.fold(other.name) for other in schema.features}
            hint = text.suggestion(feature.name, (str(k) for k in row if text.fold(str(k)) not in known))
            typo = f" (it has {hint.removeprefix(' Did you mean ').rstrip('?')})" if hint else ""
            raise BadValue(f"the feature {feature.name!r} is absent{typo}. Give it, or null to leave it out")
        if len(keys) > 1:
            raise BadValue(f"the feature {feature.name!r} is given twice, in different case")
        cells[feature.name] = row[keys[0]]
    return cells


def _values(row: object, position: int, schema: Schema, used: Sequence[Column]) -> tuple[dict[str, Any], list[Fault]]:
    """By feature, those of a point's values that can be read. Then what is wrong with the others."""
    try:
        cells = _cells(row, schema, used)
    except BadValue as error:
        return {}, [Fault(position, str(error))]
    values = {}
    faults = []
    for feature in used:
        try:
            values[feature.name] = feature.form.read(feature, cells[feature.name])
        except BadValue as error:
            faults.append(Fault(position, str(error), feature=feature.name))
    return values, faults
