"""The cells of an xlsx file as they are stored, in the ordinary or the strict dialect.

openpyxl, when it streams, shows neither merged cells nor a formula beside its result, and takes no strict files.
"""

import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import IO, Any, NamedTuple
from xml.etree.ElementTree import Element, iterparse
from xml.parsers import expat
from zipfile import ZipFile

from openpyxl.styles.numbers import BUILTIN_FORMATS
from openpyxl.utils.cell import column_index_from_string, range_boundaries
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900, from_ISO8601

from fedknn.tables.formats.number_formats import shown

_YES = ("1", "true")
_ESCAPE = re.compile("_x([0-9A-Fa-f]{4})_")
_MAX_COLUMNS = 2**14


class Area(NamedTuple):
    """Both ends are included. Columns count from 0, and rows from 1."""

    left: int
    top: int
    right: int
    bottom: int


@dataclass
class Row:
    number: int
    hidden: bool
    values: dict[int, Any] = field(default_factory=dict)
    """By column, the cells that are not blank."""
    formulas: dict[int, tuple[str, int, int]] = field(default_factory=dict)
    """Each formula, with the column and row that it was written for: cells may share one."""
    uncomputed: set[int] = field(default_factory=set)


@dataclass(frozen=True)
class Sheet:
    title: str
    visible: bool
    part: str


class Book:
    def __init__(self, file: IO[bytes]) -> None:
        self._archive = ZipFile(file)
        self._parts = {name.lower().replace("\\", "/"): name for name in self._archive.namelist()}
        main = next(iter(self._related("", "officeDocument").values()), "xl/workbook.xml")
        tags = list(self._tags(main, "sheet", "calcPr", "workbookPr"))
        settings = {key: value for tag, attributes in tags if tag != "sheet" for key, value in attributes.items()}
        self._epoch = CALENDAR_MAC_1904 if settings.get("date1904") in _YES else CALENDAR_WINDOWS_1900
        unfinished = any(settings.get(key, "1") not in _YES for key in ("calcOnSave", "calcCompleted"))
        self._stale = unfinished or settings.get("fullCalcOnLoad") in _YES
        parts = self._related(main, "worksheet")
        self.sheets = [
            Sheet(
                _unescaped(attributes["name"]), attributes.get("state", "visible") == "visible", parts[attributes["id"]]
            )
            for tag, attributes in tags
            if tag == "sheet" and attributes["id"] in parts
        ]
        tables = self._related(main, "sharedStrings").values() or {"xl/sharedstrings.xml"} & self._parts.keys()
        self._strings = [_text(item) for part in tables for item in self._elements(part, "si")]
        self._formats = [code for part in self._related(main, "styles").values() for code in self._read_formats(part)]

    def outline(self, sheet: Sheet) -> tuple[list[Area], list[Area], bool]:
        """The merged areas, the tables' totals rows, and whether the sheet asks to be computed when it is opened."""
        merged = []
        totals = []
        stale = self._stale
        for tag, attributes in self._tags(sheet.part, "mergeCell", "sheetCalcPr"):
            if tag == "mergeCell":
                merged.append(_area(attributes["ref"]))
            stale |= attributes.get("fullCalcOnLoad") in _YES
        for part in self._related(sheet.part, "table").values():
            for _, table in self._tags(part, "table"):
                if count := int(table.get("totalsRowCount", 0)):
                    area = _area(table["ref"])
                    totals.append(area._replace(top=area.bottom - count + 1))
        return merged, totals, stale

    def rows(self, sheet: Sheet, stale: bool = False) -> Iterator[Row]:
        """With `stale`, a formula's result of 0 is taken for the placeholder that scripts write."""
        number = 0
        shared = dict[str | None, tuple[str, int, int]]()
        for element in self._elements(sheet.part, "row"):
            number = int(float(element.get("r", number + 1)))
            column = -1
            row = Row(number, element.get("hidden") in _YES or element.get("ht") == "0")
            for cell in element:
                if _local(cell.tag) != "c":
                    continue
                name = cell.get("r")
                column = column_index_from_string(name.rstrip("0123456789").strip("$")) - 1 if name else column + 1
                if column >= _MAX_COLUMNS:
                    raise ValueError("beyond the last column")
                inner = {_local(child.tag): child for child in cell}
                stored = _stored(inner)
                if (formula := inner.get("f")) is not None:
                    written = formula.text or "", column, number
                    index = formula.get("si")
                    row.formulas[column] = written if index is None else shared.setdefault(index, written)
                    textual = cell.get("t") in ("str", "inlineStr") and stored is not None
                    if not (stored or textual) or (stale and cell.get("t") != "s" and stored in ("", "0", "0.0")):
                        row.uncomputed.add(column)
                        continue
                if stored and str(value := self._value(cell, stored)).strip():
                    row.values[column] = value
            yield row

    def _value(self, cell: Element, stored: str) -> Any:
        match cell.get("t", "n"):
            case "n":
                style = int(cell.get("s") or 0)
                number = int(stored) if stored.strip().lstrip("-").isdecimal() else float(stored)
                return shown(number, self._formats[style] if style < len(self._formats) else "", self._epoch)
            case "s":
                return self._strings[int(stored)]
            case "b":
                return stored.strip() in _YES
            case "d":
                return from_ISO8601(stored)
            case "inlineStr":
                return stored
            case _:
                return _unescaped(stored)

    def _read_formats(self, part: str) -> list[str]:
        """The number format of each cell style."""
        codes = dict(BUILTIN_FORMATS) | dict.fromkeys([*range(27, 37), *range(50, 59)], "yyyy")  # East Asian dates
        for group in self._elements(part, "numFmts"):
            codes |= {int(entry.attrib["numFmtId"]): entry.get("formatCode", "") for entry in group}
        formats = []
        for styles in self._elements(part, "cellXfs"):
            formats += [codes.get(int(style.get("numFmtId", 0)), "") for style in styles]
        return formats

    def _related(self, part: str, kind: str) -> dict[str, str]:
        """By ID, the parts of one kind that `part` refers to."""
        folder, name = posixpath.split(part)
        listing = posixpath.join(folder, "_rels", f"{name}.rels")
        if listing not in self._parts:
            return {}
        targets = {
            link["Id"]: posixpath.normpath(posixpath.join("/", folder, link["Target"])).lstrip("/").lower()
            for _, link in self._tags(listing, "Relationship")
            if link["Type"].endswith(f"/{kind}")
        }
        return {key: part for key, part in targets.items() if part in self._parts}  # some writers list what they omit

    def _tags(self, part: str, *names: str) -> list[tuple[str, dict[str, str]]]:
        """The attributes of the elements with these names."""
        tags = []

        def start(tag: str, attributes: dict[str, str]) -> None:
            if (name := _local(tag)) in names:
                tags.append((name, {_local(key): value for key, value in attributes.items()}))

        parser = expat.ParserCreate(namespace_separator="}")
        parser.StartElementHandler = start
        with self._archive.open(self._parts[part]) as file:
            parser.ParseFile(file)
        return tags

    def _elements(self, part: str, name: str) -> Iterator[Element]:
        """The elements with this name. No others are kept, so a part of any length fits in memory."""
        parents: list[Element] = []
        inside = 0
        with self._archive.open(self._parts[part]) as file:
            for event, element in iterparse(file, ("start", "end")):
                if event == "start":
                    if inside or _local(element.tag) == name:
                        inside += 1
                    else:
                        parents.append(element)
                    continue
                if inside == 1:
                    yield element
                if inside:
                    inside -= 1
                else:
                    parents.pop()
                if not inside and parents:
                    del parents[-1][:]


@lru_cache(256)
def _local(tag: str) -> str:
    """The two dialects differ in their namespaces."""
    return tag.rpartition("}")[2]


def _area(reference: str) -> Area:
    left, top, right, bottom = range_boundaries(reference)
    return Area((left or 1) - 1, top or 1, (right or _MAX_COLUMNS) - 1, bottom or 2**20)


def _stored(inner: dict[str, Element]) -> str | None:
    """What a cell stores, from its child elements: a value, or inline text."""
    if "v" in inner:
        return inner["v"].text or ""
    if "is" in inner:
        return _text(inner["is"])
    return None


def _text(item: Element) -> str:
    """Plain or formatted text, without its guide to pronunciation."""
    runs = (element for child in item if _local(child.tag) != "rPh" for element in child.iter())
    return _unescaped("".join(element.text or "" for element in runs if _local(element.tag) == "t"))


def _unescaped(text: str) -> str:
    if "_x" not in text:
        return text
    units = _ESCAPE.sub(lambda escape: chr(int(escape[1], 16)), text)
    return units.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
