"""What a column of a sample seems to be. No guess repeats a cell, since guesses end up in a shared schema."""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fedknn import limits
from fedknn.errors import InputError
from fedknn.schema.code_systems import SYSTEMS
from fedknn.schema.features.codes import CodeReader
from fedknn.schema.marks import PERHAPS_MISSING, bare
from fedknn.schema.values import Numbers, is_missing, token
from fedknn.tables.arrays import Form, unwrap
from fedknn.tables.base import Cells, Source, is_list, sounds_like_identifier
from fedknn.tables.cells.code_doubts import damage, declaration, likely_system
from fedknn.tables.cells.codes import read_lists
from fedknn.tables.cells.numeric import Floats, NumberReader
from fedknn.tables.cells.spelling import read_spellings
from fedknn.tables.notation import is_number
from fedknn.text import fold

IDENTIFIER = "it looks like an identifier"
PERSONAL_DETAIL = "it looks like a personal detail"

_SAMPLE_ROWS = 20_000
_MOST_CODES = 5
_PERSONAL = re.compile(
    r"(?i)^((first|last|given|family|full|patient|sur|vor|nach)[ _.-]?)?name$"
    r"|(^|[^a-z])(e-?mail|(tele)?phone|address|street|zip(code)?|postcode|dob)($|[^a-z])"
)
_WHO = "pat(ient)?|pt|subj(ect)?|person|participant|encounter|account|nhs|case|fall|study|rec(ord)?|visit|hosp(ital)?"
_SERIAL = re.compile(  # too loose to go by alone: `visit_number` and `patients` are amounts
    rf"(?i)((?<![a-z])|{_WHO})(id|no|nr|nbr|num|#)\.?$|(number|nummer)$|mrn|seqn|^({_WHO})s?$"
)
_CODE_NAME = re.compile(r"(?i)(?<![a-z])(icd|dx|diag|drg|cpt|snomed|ops|proc(edure)?)(?![a-z])|diagnos[ie]s?(?![a-z])")
_CONCEPT = re.compile(r"(?i)concept[ _.]?id$")  # OMOP's name for a category
_LIST_NAME = re.compile(r"(?i)(?<![a-z])(codes?|conditions|procedures|concepts?|atc)(?![a-z])")
_SEVERAL = re.compile(r"[;,|\s]")
_AMOUNT_NAME = re.compile(
    r"(?i)(?<![a-z])(n|num|number|count|age|(year|month|week|day|hour|minute)s?|time|since|duration|length|delay|score"
    r"|size|bp|costs?|charges?|price|income|platelets?|plt)(?![a-z])|weight"
)
_ICD9 = SYSTEMS["icd9"]
_NOTES = re.compile(r"(?i)(^|[^a-z])(notes?|comments?|remarks?|free[ _]?text)$")
_DRESSED_NUMBER = re.compile(r"[<>≤≥]=? ?[\d.,]+|\([\d.,]+\)|[\d.,]+-")  # a laboratory's limits, a ledger's negatives
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    r"(?i)((\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2})([ t].*)?"
    r"|(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d|\d\d?:\d\d(:\d\d)?"
    rf"|\d\d?[-. ]*{_MONTH}[-. ]*\d{{2,4}}(:.*)?|{_MONTH}\.? \d\d?,? \d{{4}})"
)


@dataclass(frozen=True)
class Guess:
    kind: Literal["number", "category", "vector", "codes"] | None
    """None if the column should be no feature."""
    remark: str = ""
    """Why not, or what to check."""
    spread: float = 0.0
    """The standard deviation; for a vector, the root of its components' summed variances."""
    size: int | None = None
    prefixes: tuple[int, ...] = ()


class _Thinned(Source):
    """The rows of a source at ascending positions."""

    def __init__(self, source: Source, chosen: NDArray[np.intp]) -> None:
        super().__init__(source.origin, source.names, len(chosen))
        self.notation = source.notation
        self.value_labels = source.value_labels
        self.labels_may_span = source.labels_may_span
        self._source = source
        self._chosen = chosen

    def arrays(self, position: int) -> Iterator[pa.Array]:
        for start, chunk in Cells(self._source, position).chunks():
            first, end = np.searchsorted(self._chosen, [start, start + len(chunk)])
            yield unwrap(chunk).take(self._chosen[first:end] - start)

    def place(self, row: int) -> str:
        return self._source.place(int(self._chosen[row]))


def labelled_sample(label: Cells) -> Source:
    """A sample of a source's rows, the same each time. It leaves out rows without a label, such as totals."""
    rows = label.source.rows
    chosen = np.sort(np.random.default_rng(0).choice(rows, min(rows, _SAMPLE_ROWS), replace=False))
    spellings = read_spellings(Cells(_Thinned(label.source, chosen), label.position))
    present = np.array([*(not is_missing(text) for text in spellings.texts), False])
    return _Thinned(label.source, chosen[present[spellings.codes]])


def count_texts(cells: Cells) -> Counter[str]:
    """How often each spelling occurs that is not missing."""
    spellings = read_spellings(cells)
    counts: Counter[str] = Counter()
    tally = np.bincount(spellings.codes + 1, minlength=len(spellings.texts) + 1)[1:]
    for text, count in zip(spellings.texts, tally.tolist(), strict=True):
        if not is_missing(text):
            counts[bare(text)] += count
    return counts


def numbers_in(cells: Cells) -> Floats:
    """The numbers among the cells. Other text counts as missing."""
    values = as_numbers(cells, "number")
    return values[~np.isnan(values)]


def as_numbers(cells: Cells, kind: str) -> Floats:
    """Each row's number, or a code for its category; NaN where it has none."""
    if kind == "number":
        values = np.empty(cells.source.rows)
        words = (text for text in read_spellings(cells).texts if not is_number(bare(text)))
        NumberReader(cells, Numbers(words)).scalars(values)
        return values
    spellings = read_spellings(cells)
    codes = dict[str, int]()
    texts = spellings.texts
    table = [np.nan if is_missing(text) else codes.setdefault(token(bare(text)), len(codes)) for text in texts]
    return np.array([*table, np.nan])[spellings.codes]


def is_labelled(cells: Cells, counts: Counter[str]) -> bool:
    """Whether most cells have a value label. A measurement may have one for a special code."""
    labels = cells.source.value_labels.get(cells.position, {})
    return sum(count for text, count in counts.items() if text in labels) > 0.8 * counts.total()


def are_codes(name: str, texts: Collection[str]) -> bool:
    """Whether cells that look like numbers name things, as those of ICD-9 do."""
    if any(re.fullmatch(r"0\d+([.,]\d+)?", text) for text in texts):
        return True
    words = _parted(name)
    if (_CODE_NAME.search(words) or re.search(r"(?i)code(?![a-z])", words)) and not _AMOUNT_NAME.search(words):
        return True
    if not all(map(_ICD9.read, texts)):
        return False
    # A measurement is written to a fixed precision or without trailing zeros; 250.00 beside 401.9 is neither.
    decimals = [text.partition(".")[2] for text in texts]
    uneven = {1, 2} <= set(map(len, decimals)) and any(len(digits) == 2 and digits[1] == "0" for digits in decimals)
    return uneven or any(text[0].isalpha() for text in texts)


def _parted(name: str) -> str:
    """A name with spaces between its camelCase words."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name.strip())


def guess(cells: Cells, *, insist: bool = False) -> Guess:
    """With `insist`, the column is a feature if it can be one at all."""
    concept = bool(_CONCEPT.search(cells.name.strip()))
    if not (insist or concept):
        if sounds_like_identifier(cells.name):
            return Guess(None, IDENTIFIER)
        if _PERSONAL.search(cells.name.strip()):
            return Guess(None, PERSONAL_DETAIL)
        if _NOTES.search(cells.name.strip()):
            return Guess(None, "it looks like free text")
    first = next((chunk for _, chunk in cells.chunks() if chunk.null_count < len(chunk)), pa.nulls(0))
    if pa.types.is_temporal(first.type):
        return Guess(None, "it holds dates or times; derive a number such as an age")
    if is_list(first.type):
        return _code_lists(cells) or _vector(cells, pc.list_value_length(first).drop_null()[0].as_py())
    try:
        counts = count_texts(cells)
    except InputError:
        return Guess(None, "it holds neither numbers nor text")
    total = counts.total()
    if not total:
        return Guess(None, "it is empty in the sample")
    if not all(map(is_number, counts)) and any(map(_SEVERAL.search, counts)) and (lists := _code_lists(cells)):
        return lists
    if all(re.fullmatch(r"(?s)[\[{].*[\]}]", text) for text in counts):
        inner = next(iter(counts))[1:-1]
        return _vector(cells, len(inner.split("," if "," in inner else None)))
    if sum(count for text, count in counts.items() if _DATE.fullmatch(text)) >= 0.8 * total:
        return Guess(None, "it holds dates or times; derive a number such as an age")
    if {form for form, _ in read_spellings(cells).forms.values()} & {Form.DATE}:
        return Guess(None, "some of its cells are dates, which a spreadsheet may have made of codes")
    if concept or is_labelled(cells, counts):
        return Guess("category")
    numeric = sum(count for text, count in counts.items() if is_number(text))
    if numeric:
        counts = Counter({text: count for text, count in counts.items() if fold(text) not in PERHAPS_MISSING})
        total = counts.total()
    dressed = sum(count for text, count in counts.items() if _DRESSED_NUMBER.fullmatch(text))
    if numeric + min(dressed, numeric) >= 0.8 * total and not are_codes(cells.name, counts):
        values = numbers_in(cells)
        if not insist and _are_serials(cells.name, values):
            return Guess(None, IDENTIFIER)
        return _number(values, total - numeric)
    as_category = _category(counts)
    coded = bool(_CODE_NAME.search(cells.name)) or all("." in text and _ICD9.read(text) for text in counts)
    if as_category.kind is None and (insist or (coded and as_category.remark == IDENTIFIER)):
        return Guess("category", "most of its values are rare, so few rows will match")
    return as_category


def _are_serials(name: str, values: Floats) -> bool:
    """Whether the values are whole numbers that identify patients. A patient may have several rows."""
    distinct = np.unique(values)
    if len(distinct) < 5 or (distinct != np.trunc(distinct)).any() or distinct[0] < 0:
        return False
    unique = len(distinct) == len(values)
    span = distinct[-1] - distinct[0]
    if _SERIAL.search(_parted(name)):
        return unique or distinct[0] >= 1000 or len(distinct) >= max(20, len(values) / 5)
    if len(distinct) < 10 or _AMOUNT_NAME.search(_parted(name)):
        return False
    repeats = len(values) ** 2 / 2 / span  # at least so many are to be expected of a measurement
    if unique and (repeats >= 4 or distinct[0] >= 1e6):
        return True
    in_order = len(distinct) >= 20 and (np.diff(values) >= 0).all() and (unique or distinct[0] >= 1000)
    one_length = distinct[0] >= 1e4 and len(str(int(distinct[0]))) == len(str(int(distinct[-1])))
    rounded = (distinct % 10 == 0).mean() > 0.5  # counts and costs often are
    return bool(not rounded and (in_order or (one_length and len(distinct) >= 0.2 * len(values))))


def _number(values: Floats, words: int) -> Guess:
    distinct = np.unique(values)
    if not len(values):
        return Guess(None, "it is empty in the sample")
    if (distinct == np.trunc(distinct)).all():
        if set(distinct) == {0, 1} and not words:
            return Guess("category")
        if 1 < len(distinct) <= min(_MOST_CODES, len(values) / 4) and 0 <= distinct[0] <= distinct[-1] <= 9:
            return Guess("category", 'its few whole numbers look like codes; amounts need kind = "number"')
    remark = "it is constant in the sample, so choose its scale" if len(distinct) == 1 else ""
    if words:
        remark = "some cells are not numbers; sites must correct them or list them under `missing`"
    return Guess("number", remark, float(values.std()) if len(distinct) > 1 else 0.0)


def _category(counts: Counter[str]) -> Guess:
    total = counts.total()
    distinct = len({token(text) for text in counts})
    words = sum(len(text.split()) * count for text, count in counts.items()) / total
    varied = 2 * distinct > total and (total >= 10 or distinct == total > 4)
    too_long = max(len(text.encode()) for text in counts) > limits.MAX_TEXT_BYTES
    if too_long or (words >= 3 and 4 * distinct > total > 1):
        return Guess(None, "it looks like free text")
    if varied:
        return Guess(None, IDENTIFIER if words < 2 else "it looks like names or free text")
    return Guess("category", f"it has {distinct} categories, so few rows will match" if distinct > 50 else "")


def _code_lists(cells: Cells) -> Guess | None:
    """Cells that often hold several codes. A code has a digit and, unless the column's name tells, a letter too."""
    try:
        lists = read_lists(cells, CodeReader(None, ()))
    except InputError:
        return None
    sizes = np.diff(lists.offsets)
    tally = np.bincount(lists.codes, minlength=len(lists.names))
    if not len(lists.codes) or 20 * np.count_nonzero(sizes > 1) < np.count_nonzero(sizes):
        return None
    words = _parted(cells.name)
    named = (_CODE_NAME.search(words) or _LIST_NAME.search(words)) and not _AMOUNT_NAME.search(words)
    shape = r"(?=.*\d)[A-Z\d]+(-\d)?" if named else r"[A-Z]+\d[A-Z\d]*"
    system = likely_system(lists.spellings)
    fitting = [bool(re.fullmatch(shape, name)) for name in lists.names]
    if tally[fitting].sum() < 0.8 * len(lists.codes) and not (named and system):
        return None
    if system is None:
        return Guess("codes")
    remark = f"it looks like {system.title}; if it is, add {declaration(system)}"
    if harms := " and ".join(damage(lists.spellings, system, quoting=False)):
        remark += f", without which {harms}"
    return Guess("codes", remark, prefixes=system.prefixes)


def _vector(cells: Cells, size: int) -> Guess:
    if not 1 <= size <= limits.MAX_DIMENSIONS:
        return Guess(None, f"a vector has 1 to {limits.MAX_DIMENSIONS} components")
    values = np.empty((size, cells.source.rows))
    try:
        NumberReader(cells, Numbers(())).vectors(values)
    except InputError:
        return Guess(None, "its cells are not lists of numbers of one length")
    components = [component[~np.isnan(component)] for component in values]
    variance = sum(float(component.var()) for component in components if len(component))
    return Guess("vector", "", math.sqrt(variance), size)
