"""Changing a configuration file's tables, while its comments and order stay as they are."""

import itertools
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Generic, TypeVar

import msgspec
import tomlkit
from tomlkit.items import Comment, InlineTable, Table, Whitespace

from fedknn import config, files, limits, text
from fedknn.config import Settings
from fedknn.errors import InputError

T = TypeVar("T", bound=Settings)


class Edit(Generic[T]):
    """Nothing is written before `save`, and then only a file that loads as `kind` and says what was meant."""

    def __init__(self, path: Path, kind: type[T]) -> None:
        self.path = path
        self._kind = kind
        self._original = text.read_bytes(path, limits.MAX_CONFIG_BYTES)
        self.before = config.load(path, kind)
        written = text.decode(self._original, str(path))
        self._newline = "\r\n" if "\r\n" in written else "\n"
        written = written.replace("\r\n", "\n").replace("\r", "\n").rstrip("\n") + "\n"
        self._document: Any = tomlkit.parse(written)
        self._meant = tomllib.loads(written)
        self._ending = ""
        for table, following in itertools.pairwise(_headed(self._document)):
            following.trivia.indent = _take_closing_comments(table) + following.trivia.indent

    def listed_as(self, table: str, name: str) -> str | None:
        """How the file spells `name`. As in certificates, case makes no other member."""
        return next((listed for listed in self._meant.get(table, ()) if listed.lower() == name.lower()), None)

    def set(self, keys: Sequence[str], values: Mapping[str, Any]) -> None:
        """Write `values` in the table at `keys`, which is made if need be. None takes a key out."""
        written = self._document
        meant = self._meant
        for depth, key in enumerate(keys, 1):
            if key not in meant:
                inline = isinstance(written, InlineTable)
                written[key] = tomlkit.inline_table() if inline else tomlkit.table(is_super_table=depth < len(keys))
                meant[key] = {}
            written = written[key]
            meant = meant[key]
        for key, value in values.items():
            if value is not None:
                written[key] = value
                meant[key] = value
            elif key in meant:
                del written[key], meant[key]

    def remove(self, table: str, name: str) -> None:
        """The comments above the member's table stay, since they may be about more than it."""
        entry = self._document[table][name]
        headed = _headed(self._document)
        place = next((number for number, candidate in enumerate(headed) if candidate is entry), None)
        if place is not None and "#" in (above := entry.trivia.indent + _take_closing_comments(entry)):
            if place + 1 < len(headed):
                headed[place + 1].trivia.indent = above + headed[place + 1].trivia.indent
            else:
                self._ending = above + self._ending
        del self._document[table][name], self._meant[table][name]

    def written(self, table: str, name: str) -> str:
        """One member's table, as it will stand."""
        return tomlkit.dumps({table: {name: self._meant[table][name]}})

    def check(self) -> T:
        """What the file would then say."""
        return config.convert(self._meant, self._kind, str(self.path), self.path.absolute().parent)

    def content(self) -> str:
        self.check()
        content = str(self._document.as_string()) + self._ending
        try:
            faithful = _without_empty(tomllib.loads(content)) == _without_empty(self._meant)
        except ValueError:
            faithful = False
        if not faithful:
            raise InputError(f"{self.path} is laid out in a way that cannot be changed safely. Edit it by hand.")
        return content.replace("\n", self._newline)

    def save(self) -> None:
        content = self.content()
        if text.read_bytes(self.path, limits.MAX_CONFIG_BYTES) != self._original:
            raise InputError(f"{self.path} was changed meanwhile. Run this again.")
        files.replace(self.path, content)


def rules(entries: Sequence[str], kind: type[Settings]) -> dict[str, Any]:
    """Read flags of the form KEY=VALUE. Text needs no quotes, and a list no brackets."""
    lists = {field.name for field in msgspec.structs.fields(kind) if "tuple[" in str(field.type)}
    values: dict[str, Any] = {}
    for entry in entries:
        key, equals, written = (part.strip() for part in entry.partition("="))
        if not equals or not key:
            raise InputError(f"Write --rule KEY=VALUE, such as max_k=50, not {entry!r}.")
        try:
            values[key] = written if key.endswith("key_fingerprint") else tomllib.loads(f"value = {written}")["value"]
        except ValueError:
            values[key] = written
        if key in lists and not isinstance(values[key], list):
            values[key] = [item.strip(" \"'") for item in written.split(",") if item.strip()]
    return values


def _headed(container: Any) -> list[Table]:
    """The tables that have a heading, from the top of the file."""
    tables = []
    for _, item in container.body:
        if isinstance(item, Table):
            if not item.is_super_table():
                tables.append(item)
            tables += _headed(item.value)
    return tables


def _take_closing_comments(table: Table) -> str:
    """Remove and return the comments at a table's end. They were written about whatever comes next."""
    body = table.value.body
    closing = ""
    while body and isinstance(body[-1][1], Comment | Whitespace):
        closing = body.pop()[1].as_string() + closing
    return closing


def _without_empty(tables: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in tables.items() if value != {}}
