"""From a request's JSON to a checked question. Nothing in it can name a file."""

import base64
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Annotated, Any, cast

import msgspec

from coordinator.asker import Asker
from coordinator.options import TYPES, Keywords, Options
from coordinator.predicting.table import Predictions
from coordinator.results import Result
from coordinator.web.uploads import Upload, check_rows
from fedknn import text
from fedknn.errors import InputError
from fedknn.schema import Schema, points
from fedknn.tables.base import matches
from fedknn.tables.options import TableOptions

Base64 = Annotated[str, msgspec.Meta(extra_json_schema={"contentEncoding": "base64"})]

OPTIONS: dict[str, Any] = {"k": int} | TYPES | {"scales": dict[str, float]}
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
    given = parse(content, QUERY)
    if "point" not in given:
        raise InputError('The body needs a point, as in {"point": {"age": 63}, "k": 10}.')
    schema, point = asker.schema, points.parse_json(bytes(given["point"]), "The point")
    try:
        return asker.query(point, given.get("k", _DEFAULT_K), **_keywords(given))
    except InputError as error:
        error.facts["features"] = _faulty_features(point, schema)
        raise


def predictions(asker: Asker, content: bytes) -> Predictions:
    """Checks every row, and sends nothing."""
    given, schema = parse(content, PREDICT), asker.schema
    if ("points" in given) == ("table" in given):
        raise InputError("The body needs either `points`, a list of them, or `table`, a file's content in base64.")
    options, id_column = options_of(asker, given), given.get("id_column") or None
    if "table" in given:
        read = upload(given, schema).rows(options.used(schema), id_column)
        return Predictions(asker, options, read.points, read.id_column, read.ids)
    reading = [name for name in READING if name in given]
    if reading:
        raise InputError(f"`{reading[0]}` says how to read a `table`, and does not apply to `points`.")
    rows = points.parse_json(bytes(given["points"]), "`points`")
    if not isinstance(rows, list):
        raise InputError("`points` must be a list, with an object or an array for each point.")
    check_rows(len(rows))
    checked = points.from_rows(rows, schema, used=options.used(schema))
    return Predictions(asker, options, checked, *_carried(rows, id_column, schema))


def options_of(asker: Asker, given: Mapping[str, Any]) -> Options:
    return asker._options(given.get("k", _DEFAULT_K), _keywords(given))


def upload(given: Mapping[str, Any], schema: Schema) -> Upload:
    return Upload(file_in(given), TableOptions(**{name: given[name] for name in READING if name in given}), schema)


def file_in(given: Mapping[str, Any]) -> bytes:
    """R and the `base64` command break their lines."""
    try:
        return base64.b64decode(given["table"].encode("ascii").translate(None, b" \t\r\n"), validate=True)
    except (KeyError, ValueError):
        raise InputError("`table` is not valid: it must be a file's content in base64.", option="table") from None


def parse(content: bytes, kinds: Mapping[str, Any]) -> dict[str, Any]:
    """A JSON object whose keys have those types. A key that is null counts as absent."""
    try:
        entries = msgspec.json.decode(text.decode(content, "The body"), type=dict[str, msgspec.Raw])
    except (msgspec.DecodeError, RecursionError, UnicodeError) as error:
        raise InputError(f"The body must be one JSON object. {error}.") from None
    present = {name: raw for name, raw in entries.items() if bytes(raw) != b"null" or name not in kinds}
    return _typed(present, kinds, msgspec.json.decode)


def parameters(address: Mapping[str, str], kinds: Mapping[str, Any]) -> dict[str, Any]:
    return _typed(address, kinds, partial(msgspec.convert, strict=False))


def _typed(entries: Mapping[str, Any], kinds: Mapping[str, Any], read: Callable[..., Any]) -> dict[str, Any]:
    given = {}
    for name, raw in entries.items():
        if name not in kinds:
            raise InputError(f"Unknown key {name[:60]!r}.{text.suggestion(name[:60], kinds)}")
        try:
            given[name] = read(raw, type=kinds[name])
        except msgspec.DecodeError as error:
            raise InputError(f"`{name}` is not valid: {error}.", option=name) from None
    return given


def _keywords(given: Mapping[str, Any]) -> Keywords:
    return cast(Keywords, {name: value for name, value in given.items() if name in TYPES})


def _faulty_features(point: object, schema: Schema) -> dict[str, str]:
    """A query stops at its first mistake. A form shows them all, so each feature is tried alone."""
    found = {}
    for feature in schema.features[:_MOST_TRIED] if isinstance(point, dict) else ():
        if feature.name in cast(dict[str, Any], point):
            try:
                points.from_rows([point], schema, numbered=False, used=[feature])
            except InputError as error:
                if "feature" in error.facts:
                    found[feature.name] = error.facts["reason"]
    return found


def _carried(rows: Sequence[object], id_column: str | None, schema: Schema) -> tuple[str | None, list[Any]]:
    """The column to copy to the results, and its cells."""
    name = id_column or schema.id or ""

    def cells(row: object) -> list[Any]:
        return [list(row.values())[i] for i in matches(name, list(row))] if name and isinstance(row, dict) else []

    found = list(map(cells, rows))
    if not any(found):
        if id_column and rows:
            raise InputError(f"No point has the key {id_column!r}, which `id_column` names.")
        return None, []
    ids = [each[0] if each else None for each in found]
    if not all(each is None or type(each) in (int, str) for each in ids):
        raise InputError(f"Each point's {name!r} must be text or a whole number.")
    return name, ids
