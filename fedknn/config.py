"""TOML files, checked against typed structures. An unknown key is always an error."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any, ClassVar, TypeVar, cast

import msgspec

from fedknn import limits, text
from fedknn.errors import InputError

T = TypeVar("T", bound="Settings")

Code = str | int | float | bool
"""A category code or a missing-value code, as TOML may spell it."""


class Settings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Base of every table in a configuration file."""

    manual_page: ClassVar[str] = "docs/reference.md"
    """Where the keys of a whole file are described."""


def load(path: Path, kind: type[T]) -> T:
    """Read `path` as `kind`. Fields of type Path are relative to the file."""
    return convert(parse(path), kind, str(path), path.absolute().parent)


def parse(path: Path) -> dict[str, Any]:
    content = text.decode(text.read_bytes(path, limits.MAX_CONFIG_BYTES), str(path))
    content = content.replace("\r\n", "\n").replace("\r", "\n")
    try:
        return tomllib.loads(content)
    except (ValueError, RecursionError) as error:
        advice = ""
        if place := re.search(r"line (\d+), column (\d+)\)$", str(error)):
            line = content.split("\n")[int(place[1]) - 1]
            column = int(place[2])
            advice = text.pasted(line[column - 1 : column])
        raise InputError(f"{path} is not valid TOML: {error}.{advice}") from None


def convert(tables: dict[str, Any], kind: type[T], origin: str, folder: Path = Path()) -> T:
    """Check parsed TOML against `kind`."""

    def attempt(candidate: dict[str, Any]) -> T | str:
        try:
            return msgspec.convert(candidate, kind, dec_hook=_path)
        except msgspec.ValidationError as error:
            return str(error)

    outcome = attempt(tables)
    if not isinstance(outcome, str):
        return cast(T, _anchored(outcome, folder))
    problem, _, where = outcome.partition(" - at `$.")
    where = where.rstrip("`")
    # msgspec hides a dictionary's keys; find the entry that fails in the same way.
    if entry := re.match(r"(\w+)\[\.\.\.\]", where):
        table = entry[1]
        for key, value in tables[table].items():
            if attempt({**tables, table: {key: value}}) == outcome:
                where = f"{table}.{key}{where[entry.end() :]}"
                break
    place = f"{origin}, {where}" if where else origin
    raise InputError(f"{place}: {_explain(problem.rstrip('.'), kind, where)}")


def _explain(problem: str, kind: type[Settings], where: str) -> str:
    """msgspec's message in TOML's terms."""
    reference = f" See {kind.manual_page} for the keys."
    if problem.startswith("Invalid enum value"):
        choices = ", ".join(f'"{choice}"' for choice in getattr(_type_at(kind, where), "values", ()))
        problem = problem.replace("Invalid enum value", "Unknown choice")
        if choices:
            problem += f". Choose from {choices}"
    elif unknown := re.fullmatch("Object contains unknown field `(.*)`", problem):
        known = [field.name for field in getattr(_type_at(kind, where), "fields", ())]
        return f"Unknown key `{unknown[1]}`.{text.suggestion(unknown[1], known) or reference}"
    elif re.fullmatch(r"Expected `(int|float|bool)( \| null)?`, got `str`", problem):
        return f"{problem.replace(' | null', '')}. Write it without quotes."
    return problem.replace("Object missing required field", "Missing key") + f".{reference}"


def _type_at(kind: type, where: str) -> Any:
    """msgspec's description of the value at a dotted path; None if the path is unclear."""
    description: Any = msgspec.inspect.type_info(kind)
    for key in filter(None, where.replace("[...]", ".*").split(".")):
        fields = {field.name: field.type for field in getattr(description, "fields", ())}
        description = fields.get(key, getattr(description, "value_type", None))
        if hasattr(description, "types"):  # a value that may be absent is a union, and its own type comes first
            description = description.types[0]
    return description


def _path(_: type, value: object) -> Path:
    if not isinstance(value, str) or "\0" in value:
        raise TypeError("Expected a path in quotes")
    return Path(value)


def _anchored(value: Any, folder: Path) -> Any:
    """`value`, with every relative path in it starting from `folder`."""
    if isinstance(value, Path):
        return folder / os.path.expanduser(value)
    if isinstance(value, dict):
        return {key: _anchored(entry, folder) for key, entry in value.items()}
    if isinstance(value, Settings):
        fields = {name: _anchored(getattr(value, name), folder) for name in value.__struct_fields__}
        return msgspec.structs.replace(value, **fields)
    return value
