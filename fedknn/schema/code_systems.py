"""The systems that a list of codes can declare. Each knows its codes by their shape, and none needs a vocabulary."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

SystemName = Literal["icd10", "icd9", "atc", "snomed", "omop", "loinc", "read"]

# Verhoeff's scheme: the symmetries of a pentagon, and the permutation that is applied once more at each place.
_PRODUCTS = (
    "0123456789", "1234067895", "2340178956", "3401289567", "4012395678",
    "5987604321", "6598710432", "7659821043", "8765932104", "9876543210",
)  # fmt: skip
_PERMUTATION = "1576283094"


def _has_verhoeff_digit(code: str) -> bool:
    check = 0
    for place, character in enumerate(reversed(code)):
        digit = int(character)
        for _ in range(place % 8):
            digit = int(_PERMUTATION[digit])
        check = int(_PRODUCTS[check][digit])
    return check == 0


@dataclass(frozen=True)
class CodeSystem:
    name: SystemName
    title: str
    shape: str
    """A pattern for every spelling of a code. Its groups, end to end, are the one form in which codes are compared."""
    looks: str
    """The shape in words, for a message."""
    prefixes: tuple[int, ...] = ()
    """The lengths at which a code's beginning names a broader class."""
    has_case: bool = False
    is_number: bool = False
    """Whether a code loses nothing by being stored as a whole number."""
    marks: str | None = None
    """A pattern for a word that may follow a code, and does not change it."""
    is_valid: Callable[[str], bool] | None = None
    """A test of the check digit."""
    shortest_sign: int = 3
    """A shorter word is no sign that a column holds this system, since too much else has that shape."""

    def read(self, word: str) -> str | None:
        """The code. It is empty for the system's own way to say "no code", and None if the word does not fit."""
        spelled = self._match(self.shape, word)
        if spelled is None:
            return None
        code = "".join(spelled.groups(""))
        if self.is_valid and not self.is_valid(code):
            return None
        return code if self.has_case else code.upper()

    def is_mark(self, word: str) -> bool:
        return self.marks is not None and self._match(self.marks, word) is not None

    def _match(self, pattern: str, word: str) -> re.Match[str] | None:
        return re.fullmatch(pattern, word, re.ASCII if self.has_case else re.ASCII | re.IGNORECASE)


_SYSTEMS = (
    CodeSystem(
        "atc",
        "ATC",
        shape=r"([ABCDGHJLMNPRSV](?:(?:[01]\d|20)(?:[A-Z](?:[A-Z](?:\d\d)?)?)?)?)",
        looks="C10AA05, or a group such as C10A",
        prefixes=(1, 3, 4, 5),
    ),
    CodeSystem(
        "icd10",
        "ICD-10",
        # An X or a dash at the end only fills the code up. Two letters and two digits after the class are ATC's.
        shape=r"([A-Z]\d[\dA-Z]|QA\d)(?![A-Z]{2}\d\d)\.?([\dA-Z]{0,4}?)X*-{0,2}[†+*!]?",
        looks="I50.9 or I509, without a description or a mark of doubt such as V or A",
        prefixes=(1, 3),
        marks=r"[†+*!]|G|G?[LRB]|[LRB]G",  # in Germany: confirmed, and the side of the body
    ),
    CodeSystem(
        "icd9",
        "ICD-9",
        shape=r"(\d{3}|V\d\d)(?:\.?(\d\d?))?|(E\d{3})(?:\.?(\d))?",
        looks="a diagnosis such as 038.9, 25000 or V45.81, with all its zeros",
        prefixes=(3,),
    ),
    CodeSystem("loinc", "LOINC", shape=r"((?:L[APG])?[1-9]\d{0,6}-\d)", looks="2160-0, with its hyphen"),
    CodeSystem(
        "snomed",
        "SNOMED CT",
        shape=r"([1-9]\d{5,17})(?:\.0+)?",
        looks="44054006, not rounded, since its last digit checks the others",
        is_number=True,
        is_valid=_has_verhoeff_digit,
    ),
    CodeSystem(
        "omop",
        "OMOP",
        shape=r"(?:0|([1-9]\d{0,9}))(?:\.0+)?",  # concept 0 is "no matching concept"
        looks="a concept ID such as 201826, with all its digits",
        is_number=True,
        shortest_sign=5,
    ),
    CodeSystem(
        "read",
        "Read",
        # Five characters filled up with dots, and perhaps a term's number. Without the dots, only a digit tells a code
        # from a word. The beginnings of CTV3's codes mean nothing, so there are no prefixes.
        shape=r"(?=.{5}(?:\d\d)?$)(\.[\dA-Za-z]{1,4}|[\dA-Za-z]{1,5})\.*(?:(?<=.{5})\d\d)?"
        r"|(?=.*\d)(\.?[\dA-Za-z]{1,4})",
        looks="G58.. or XE0Uh",
        has_case=True,
        shortest_sign=5,
    ),
)

SYSTEMS: dict[str, CodeSystem] = {system.name: system for system in _SYSTEMS}
"""Where shapes overlap, the narrower comes first."""
