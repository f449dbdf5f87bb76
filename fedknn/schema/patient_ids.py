"""The one rule for when two spellings of an id name the same patient.

`per_patient`, the audit log's reports and the privacy ledger all use it. Ledgers keep patients under these keys, so
the rule may come to join more spellings, but must never part two that it once joined.
"""

import re

from fedknn.schema.marks import bare
from fedknn.schema.values import id_token

# `bare` takes an apostrophe only off a number, and knows the other two only with their capitals.
_WRAPPED = re.compile(r"(?s)'(.*)|=t\((.*)\)|decimal\((.*)\)")
_SCIENTIFIC = re.compile(r"(?i)([1-9])(?:[.,]([0-9]+))?e\+([0-9]{1,2})")


def patient_key(patient: object) -> str:
    """An id without its case, padding, leading zeros, `.0`, invisible marks, or what a program has put around it.

    The first step is the whole rule of releases up to 0.3.0, so a key that they stored leads to the same key as the id
    that it came from.
    """
    text = str(patient)
    while True:
        for step in (_folded, bare, _unwrapped, _written_out):
            simpler = step(text)
            if simpler != text:
                break
        else:
            return text
        text = simpler


def is_rounded(text: str) -> bool:
    """Whether an id like `1.23457E+11` has lost digits. R's `1e+05` and `1.2e+07` have lost none."""
    number = _SCIENTIFIC.fullmatch(text)
    if number is None:
        return False
    decimals = len(number[2] or "")
    exponent = int(number[3])
    if decimals >= exponent:
        return False
    # Spreadsheets shorten numbers of twelve digits or more, and C's %g keeps six digits of any number.
    return exponent >= 11 or decimals >= 4


def _folded(text: str) -> str:
    text = id_token(text)
    if text.isdecimal():
        return text.lstrip("0") or "0"
    return text


def _unwrapped(text: str) -> str:
    wrapped = _WRAPPED.fullmatch(text)
    return wrapped[wrapped.lastindex or 0] if wrapped else text


def _written_out(text: str) -> str:
    """A whole number in scientific notation, with all its digits."""
    number = _SCIENTIFIC.fullmatch(text)
    if number is None or is_rounded(text):
        return text
    decimals = (number[2] or "").rstrip("0")
    exponent = int(number[3])
    if len(decimals) > exponent:
        return text
    return number[1] + decimals.ljust(exponent, "0")
