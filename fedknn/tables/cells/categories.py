"""A column's cells as categories, at a site and in an asker's table alike."""

import re
from typing import NamedTuple

import numpy as np

from fedknn.schema import Column
from fedknn.schema.marks import PERHAPS_MISSING, bare
from fedknn.schema.values import LETTERS, BadValue, is_missing, spell, token
from fedknn.tables import redcap
from fedknn.tables.arrays import Form
from fedknn.tables.base import Cells
from fedknn.tables.cells.spelling import read_spellings
from fedknn.tables.options import ColumnMapping
from fedknn.text import fold

_TWO_ANSWERS = [{"0", "1"}, {"t", "f"}, {"y", "n"}, {"yes", "no"}]  # beside these, None means missing
_MONTH = "(jan|feb|m[aä]r|mrz|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])"
_DATED = re.compile(rf"(?i)\d\d?(-|\. ?){_MONTH}|{_MONTH}[- ]\d\d")  # a code such as 1-3, after a spreadsheet saved it
_RETYPE = "Format the column as text, and type the code again"


class Meaning(NamedTuple):
    value: str
    """As `Vocabulary.read` gives it."""
    spelling: str
    """What an undeclared class is called."""


class SiteCodes:
    """The codes in `[columns.NAME]`. As in the schema, an exact spelling matches first."""

    def __init__(self, mapping: ColumnMapping) -> None:
        self._exact: dict[str, str | None] = {spell(code).strip(): None for code in mapping.missing}
        self._exact |= {code.strip(): spell(value) for code, value in mapping.values.items()}
        self._loose: dict[str, set[str | None]] = {}
        for code, value in self._exact.items():
            self._loose.setdefault(token(code), set()).add(value)

    def __contains__(self, text: str) -> bool:
        return token(text) in self._loose or token(bare(text)) in self._loose

    def __getitem__(self, text: str) -> str | None:
        """The schema's value, or None for a missing code."""
        text = text.strip() if token(text) in self._loose else bare(text)
        if text in self._exact:
            return self._exact[text]
        value, *others = self._loose[token(text)]
        if others:
            raise BadValue("matches several of the site's codes; spell it exactly as one of them")
        return value


class Categories:
    """Reads one column. `fix` ends the message about a cell that has no meaning. `by_code` ignores value labels."""

    def __init__(
        self, cells: Cells, column: Column, mapping: ColumnMapping, fix: str, *, by_code: bool = False
    ) -> None:
        self._cells = cells
        self._column = column
        self._site = SiteCodes(mapping)
        self._labels = {} if by_code else cells.source.value_labels.get(cells.position, {})
        spellings = read_spellings(cells)
        self._texts = spellings.texts
        self._forms = spellings.forms
        evidence = () if cells.source.isolated else self._texts
        held = {fold(bare(text)) for text in evidence if not is_missing(text)}
        self._words = self._truth_values(held)
        answers = {token(text) for text in held - PERHAPS_MISSING}
        self._nulls = PERHAPS_MISSING if answers in _TWO_ANSWERS else frozenset()
        has_missing_codes = column.values is None and not redcap.MISSING_CODES.isdisjoint(map(bare, self._texts))
        self._takes_missing_codes = has_missing_codes and redcap.is_export(cells.source.names)
        self.codes = spellings.codes
        """Each row's position in `meanings`; -1 where it is null."""
        self.counts: list[int] = np.bincount(self.codes + 1, minlength=len(self._texts) + 1)[1:].tolist()
        self.meanings = spellings.read(self._meaning, fix)
        """None stands for a missing value."""
        self._give_notice()

    def other_names(self) -> dict[str, str]:
        """Further tokens by which a query may name these categories, where the schema declares none."""
        if self._column.values is not None or self._cells.source.isolated:
            return {}
        readings = [(text, meaning) for text, meaning in zip(self._texts, self.meanings, strict=True) if meaning]
        names = {token(text): meaning.value for text, meaning in readings if text in self._labels}
        if {fold(meaning.spelling) for _, meaning in readings} <= {*LETTERS, *LETTERS.values()}:
            for letter, word in LETTERS.items():
                names |= {letter: token(word), token(word): letter}
        present = {meaning.value for _, meaning in readings}
        return {other: value for other, value in names.items() if value in present and other not in present}

    def _truth_values(self, held: set[str]) -> dict[str, str]:
        """The words for `t` and `f`, in a column that holds nothing else and is not known by those letters."""
        vocabulary = self._column.vocabulary
        held = held - PERHAPS_MISSING
        if not held <= {*LETTERS, *LETTERS.values()} or any(map(self._declared, LETTERS)):
            return {}
        beside_words = bool(held - LETTERS.keys())
        words_declared = "t" in held and all(map(vocabulary.declares, LETTERS.values()))
        return LETTERS if beside_words or words_declared else {}

    def _declared(self, text: str) -> bool:
        return text in self._site or self._column.vocabulary.declares(text)

    def _meaning(self, code: str) -> Meaning | None:
        if code in self._forms and not self._declared(code):
            form, stored = self._forms[code]
            if form == Form.DATE:
                raise BadValue(f"is a date or a time, which a spreadsheet may have made of a code. {_RETYPE}")
            if form == Form.CONVERTED:
                raise BadValue(f"is a power or a fraction, which a spreadsheet may have made of a code. {_RETYPE}")
            if self._declared(stored) or token(stored) == token(code):
                return self._read(stored)
        label = self._labels.get(code)
        if label is None:
            if self._labels and self._cells.source.labels_may_span and not (self._declared(code) or is_missing(code)):
                raise BadValue("has no label of its own in the SAS format, whose ranges, such as 1-4, cannot be read")
            return self._read(code)
        declared = [self._read(text) for text in (code, label) if self._declared(text)]
        if not declared:
            return self._read(label)
        # A site's own code overrules the schema's, and a missing code overrules a value.
        if site_codes := [text for text in (code, label) if text in self._site]:
            return self._read(site_codes[0])
        if len({meaning.value for meaning in declared if meaning}) > 1:
            raise BadValue("has a code that is one declared value, and a value label that is another")
        return declared[0] if all(declared) else None

    def _read(self, text: str) -> Meaning | None:
        column = self._column
        notation = self._cells.source.notation
        if not self._declared(text):
            text = self._words.get(fold(bare(text))) or notation.code(bare(text))
            is_null = fold(text) in self._nulls or (self._takes_missing_codes and text in redcap.MISSING_CODES)
            if is_null and not self._declared(text):
                return None
        if text in self._site:
            if (mapped := self._site[text]) is None:
                return None
            if mapped in (column.values or ()):
                return Meaning(mapped, mapped)
            text = mapped
        value = column.vocabulary.read(text)
        return None if value is None else Meaning(value, text.strip())

    def _give_notice(self) -> None:
        notices = self._cells.source.notices
        name = self._cells.name
        free = self._column.values is None
        letters = LETTERS if self._cells.source.isolated and "t" in map(fold, self._texts) else {}
        for text, meaning, count in zip(self._texts, self.meanings, self.counts, strict=True):
            if meaning is None and self._takes_missing_codes and bare(text) in redcap.MISSING_CODES:
                notices.cells(count, name, f"taken as missing: REDCap's code {bare(text)}")
            elif meaning is None:
                notices.missing(count, name, text)
            elif free and (meaning.value in PERHAPS_MISSING or meaning.spelling in redcap.MISSING_CODES):
                advice = "if it means no value, list it under `missing`"
                notices.cells(count, name, f"kept as the category {meaning.spelling}; {advice}")
            elif free and meaning.value in letters:
                notices.cells(count, name, "kept as t and f under [privacy]; to match true and false, declare `values`")
            elif free and text in self._labels and not self._declared(text):
                notices.cells(count, name, "named by value label; to match sites that hold codes, declare `values`")
            elif free and _DATED.fullmatch(meaning.spelling):
                notices.cells(count, name, "kept as categories, but like dates that a spreadsheet made of codes")
            elif text in self._forms and meaning.spelling == text:
                notices.cells(count, name, "read as the number format shows")
            elif bare(text) != text.strip():
                notices.unwrapped(count, name)
