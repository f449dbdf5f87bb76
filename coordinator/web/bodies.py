"""From a request's JSON to a checked question. Nothing in it can name a file."""

import base64
import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Annotated, Any, cast

import msgspec

from coordinator.asker import Asker, engine_of
from coordinator.options import TYPES, Keywords, Options
from coordinator.predicting.table import Predictions
from coordinator.results import Result
from coordinator.web import sizes
from coordinator.web.uploads import Upload
from fedknn import text
from fedknn.errors import InputError
from fedknn.schema import Column, Schema, points
from fedknn.schema.values import BadValue
from fedknn.tables.base import matches
from fedknn.tables.options import TableOptions

Base64 = Annotated[str, msgspec.Meta(extra_json_schema={"contentEncoding": "base64"})]

OPTIONS: dict[str, Any] = {"k": int} | TYPES | {"scales": dict[str, float], "adjust": bool | dict[str, Any]}
READING: dict[str, Any] = {
    name: TableOptions.__annotations__[name]
    for name in ("header", "encoding", "delimiter", "decimal", "sheet", "row_names", "guess_rows")
}
QUERY: dict[str, Any] = {"point": msgspec.Raw} | OPTIONS
PREDICT: dict[str, Any] = {"points": msgspec.Raw, "table": Base64, "id_column": str} | OPTIONS | READING
DESCRIBE: dict[str, Any] = {"min_sites": int, "timeout": float}

_DEFAULT_K = 10
_MOST_TRIED = 256  # each try walks the whole schema


def query(asker: Asker, content: bytes) -> Result:
    body = parse(content, QUERY)
    if "point" not in body:
        raise InputError('The body needs a point, as in {"point": {"age": 63}, "k": 10}.')
    point = sizes.read_point(body["point"], "The point")
    try:
        return asker.query(point, body.get("k", _DEFAULT_K), **_keywords(body))
    except InputError as error:
        error.facts["features"] = _faulty_features(point, asker.schema)
        raise


def unknown_features(schema: Schema, content: bytes) -> list[str]:
    """The features for which a query's point has a cell that means no value, such as null, "n/a" or a missing code."""
    point = sizes.read_point(parse(content, QUERY).get("point", msgspec.Raw(b"null")), "The point")
    if not isinstance(point, dict):
        raise InputError("The body needs a point, as an object by feature name.")
    given = [feature for feature in schema.features if feature.name in point]
    return [feature.name for feature in given if _means_no_value(point[feature.name], feature)]


def _means_no_value(cell: object, feature: Column) -> bool:
    try:
        value: Any = feature.form.read(feature, cell)
    except BadValue:  # the query will say what is wrong with it
        return False
    return all(map(math.isnan, value)) if feature.form.is_numeric else value is None


def predictions(asker: Asker, content: bytes) -> Predictions:
    """Checks every row, and sends nothing."""
    body = parse(content, PREDICT)
    schema = asker.schema
    if ("points" in body) == ("table" in body):
        raise InputError("The body needs either `points`, a list of them, or `table`, a file's content in base64.")
    options = options_of(asker, body)
    id_column = body.get("id_column") or None
    if "table" in body:
        table = upload(body, schema).rows(options.used(schema), id_column)
        warning = ""
        if table.sheets and table.sheets.rivals:
            others = text.some(map(repr, table.sheets.rivals))
            warning = f"This row is from the sheet {table.sheets.read!r}. To read {others} instead, give `sheet`."
        return Predictions(asker, options, table.points, table.id_column, table.ids, warning=warning)
    reading = [name for name in READING if name in body]
    if reading:
        raise InputError(f"`{reading[0]}` says how to read a `table`, and does not apply to `points`.")
    return _listed_predictions(asker, options, body["points"], id_column)


def _listed_predictions(asker: Asker, options: Options, listed: msgspec.Raw, id_column: str | None) -> Predictions:
    """The points are read one at a time, and only their features and IDs are kept."""
    id_key = id_column or asker.schema.id
    ids: list[int | str | None] = []
    any_has_key = False

    def rows() -> Iterator[object]:
        nonlocal any_has_key
        for number, unread in enumerate(sizes.split_points(listed), 1):
            row = sizes.read_point(unread, f"Point {number:,} of `points`")
            cells = _cells_under(id_key, row)
            any_has_key = any_has_key or bool(cells)
            patient = cells[0] if cells else None
            if patient is not None and type(patient) not in (int, str):
                raise InputError(f"Each point's {id_key!r} must be text or a whole number.")
            ids.append(patient)
            yield row

    checked = points.from_rows(rows(), asker.schema, used=options.used(asker.schema), allow_blank=True)
    if any_has_key:
        return Predictions(asker, options, checked, id_key, ids)
    if id_column and ids:
        raise InputError(f"No point has the key {id_column!r}, which `id_column` names.")
    return Predictions(asker, options, checked, None, [])


def _cells_under(key: str | None, row: object) -> list[Any]:
    """A point's values under that key, in any case or padding."""
    if not key or not isinstance(row, dict):
        return []
    values = list(row.values())
    return [values[position] for position in matches(key, list(row))]


def options_of(asker: Asker, body: Mapping[str, Any]) -> Options:
    return engine_of(asker).options(body.get("k", _DEFAULT_K), _keywords(body))


def upload(body: Mapping[str, Any], schema: Schema) -> Upload:
    return Upload(file_in(body), TableOptions(**{name: body[name] for name in READING if name in body}), schema)


def file_in(body: Mapping[str, Any]) -> bytes:
    """The file under `table`. White space is ignored, since R and the `base64` command break their lines."""
    try:
        return base64.b64decode(body["table"].encode("ascii").translate(None, b" \t\r\n"), validate=True)
    except (KeyError, ValueError):
        raise InputError("`table` is not valid: it must be a file's content in base64.", option="table") from None


def parse(content: bytes, kinds: Mapping[str, Any]) -> dict[str, Any]:
    """A JSON object whose keys have those types. A key that is null counts as absent."""
    try:
        document = text.decode(content, "The body").encode()
        sizes.check_options(document)
        entries = msgspec.json.decode(document, type=dict[str, msgspec.Raw])
    except (msgspec.DecodeError, RecursionError, UnicodeError) as error:
        raise InputError(f"The body must be one JSON object. {error}.") from None
    present = {name: raw for name, raw in entries.items() if bytes(raw) != b"null" or name not in kinds}
    return _typed(present, kinds, msgspec.json.decode)


def parameters(address: Mapping[str, str], kinds: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters in a request's address, converted from text to those types."""
    return _typed(address, kinds, partial(msgspec.convert, strict=False))


def _typed(entries: Mapping[str, Any], kinds: Mapping[str, Any], read: Callable[..., Any]) -> dict[str, Any]:
    values = {}
    for name, raw in entries.items():
        if name not in kinds:
            raise InputError(f"Unknown key {name[:60]!r}.{text.suggestion(name[:60], kinds)}")
        try:
            values[name] = read(raw, type=kinds[name])
        except msgspec.DecodeError as error:
            raise InputError(f"`{name}` is not valid: {error}.", option=name) from None
    return values


def _keywords(body: Mapping[str, Any]) -> Keywords:
    return cast(Keywords, {name: value for name, value in body.items() if name in TYPES})


def _faulty_features(point: object, schema: Schema) -> dict[str, str]:
    """A query stops at its first mistake. A form shows them all, so each feature is tried alone."""
    if not isinstance(point, dict):
        return {}
    reasons = {}
    for feature in schema.features[:_MOST_TRIED]:
        if feature.name in point:
            try:
                points.from_rows([point], schema, numbered=False, used=[feature])
            except InputError as error:
                if "feature" in error.facts:
                    reasons[feature.name] = error.facts["reason"]
    return reasons
