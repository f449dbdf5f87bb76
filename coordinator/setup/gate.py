"""The one way by which a sample's values reach a drafted schema.

A schema goes to every site, and into every synopsis. So a category, a code or a value label passes only if at least
five patients have it, however many visits each has. A range or a scale rests only on the numbers that five patients
reach. Nothing else in a draft repeats a cell.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedknn import limits
from fedknn.schema import Column
from fedknn.schema.marks import bare
from fedknn.schema.values import Numbers, is_missing
from fedknn.tables.base import Cells, Source
from fedknn.tables.cells.categories import Categories
from fedknn.tables.cells.guessing import as_numbers, count_texts
from fedknn.tables.cells.numeric import Floats, NumberReader
from fedknn.tables.cells.spelling import read_spellings
from fedknn.tables.notation import is_number
from fedknn.tables.options import ColumnMapping

LEAST_PATIENTS = 5
_LEAST_FOR_A_SCALE = 2 * LEAST_PATIENTS
_LEAST_FOR_A_RANGE = 20


@dataclass(frozen=True)
class Classes:
    names: list[str]
    """Those that enough patients have, in order."""
    complete: bool
    """Whether the sample has no others."""


@dataclass(frozen=True)
class Labels:
    by_code: dict[str, str]
    """The value labels of the codes that enough patients have."""
    complete: bool
    """Whether the sample has no other labelled code."""


@dataclass(frozen=True)
class Range:
    low: float
    high: float
    complete: bool
    """Whether the sample has no number outside it."""


class Gate:
    """`identifiers` are the positions of the columns that may tell patients apart. With none, each row is a patient.

    A value must pass under every one of them. Rows that lack an identifier count as one patient together.
    """

    def __init__(self, source: Source, identifiers: Sequence[int]) -> None:
        self._source = source
        self._numberings = [_patient_numbers(Cells(source, position)) for position in identifiers]
        if not identifiers:
            self._numberings.append(np.arange(source.rows))

    def classes(self, position: int) -> Classes:
        """A column's categories as a site would read them, each in the spelling that most patients have."""
        cells = Cells(self._source, position)
        if max(len(text.encode()) for text in count_texts(cells)) > limits.MAX_TEXT_BYTES:
            return Classes([], complete=False)
        categories = Categories(cells, Column(cells.name, "category"), ColumnMapping(), "")
        patients_by_spelling = self._count_patients(categories.codes, len(categories.meanings))

        class_numbers: dict[str, int] = {}
        names: dict[int, str] = {}
        class_of_spelling = np.full(len(categories.meanings) + 1, -1)  # the last entry is for null cells
        for spelling in np.argsort(-patients_by_spelling, kind="stable"):
            if meaning := categories.meanings[spelling]:
                number = class_numbers.setdefault(meaning.value, len(class_numbers))
                class_of_spelling[spelling] = number
                names.setdefault(number, meaning.value if is_number(meaning.spelling) else meaning.spelling)

        patients = self._count_patients(class_of_spelling[categories.codes], len(names))
        common = sorted(name for number, name in names.items() if patients[number] >= LEAST_PATIENTS)
        return Classes(common, complete=len(common) == len(names))

    def labels(self, position: int) -> Labels:
        """A file keeps the labels of rows that were dropped from it, so one that no row uses does not pass either."""
        labels = self._source.value_labels.get(position, {})
        spellings = read_spellings(Cells(self._source, position))
        counts = self._count_patients(spellings.codes, len(spellings.texts))
        patients = {bare(text): count for text, count in zip(spellings.texts, counts, strict=True)}
        used = [code for code in labels if code in patients and not is_missing(code)]
        common = {code: labels[code] for code in used if patients[code] >= LEAST_PATIENTS}
        return Labels(common, complete=len(common) == len(used))

    def range(self, position: int) -> Range | None:
        """None if too few patients have a number, or too few differ."""
        numbers = as_numbers(Cells(self._source, position), "number")
        if self._patients_with(numbers) < _LEAST_FOR_A_RANGE:
            return None
        return self._range_of(numbers)

    def scale(self, position: int, vector_size: int | None) -> float | None:
        """Two standard deviations of the rows within the range. None if too few patients have a value, or differ."""
        cells = Cells(self._source, position)
        if vector_size is None:
            numbers = as_numbers(cells, "number")
            components = numbers[np.newaxis]
        else:
            components = np.empty((vector_size, self._source.rows))
            NumberReader(cells, Numbers(())).vectors(components)
            numbers = _lengths(components)
        patients = self._patients_with(numbers)
        if patients < _LEAST_FOR_A_SCALE:
            return None
        low, high = self._ends(numbers)
        if bounds := self._range_of(numbers):
            low = bounds.low
            high = bounds.high
        elif vector_size is None:
            return None
        else:  # vectors of one length still differ in direction
            low *= 0.99
            high *= 1.01
        spread = _spread(components, (low <= numbers) & (numbers <= high))
        digits = 2 if patients >= _LEAST_FOR_A_RANGE else 1  # the spread of a few says much about each of them
        return float(f"{2 * spread:.{digits}g}") or None

    def _range_of(self, numbers: Floats) -> Range | None:
        """The two ends with half their span added on each side, and rounded outwards."""
        low, high = self._ends(numbers)
        span = high - low
        if not 1e-40 < span < 1e40:
            return None
        step = 10.0 ** math.floor(math.log10(span))
        start = max(low - span / 2, 0) if low >= 0 else low - span / 2
        start = math.floor(start / step) * step
        end = math.ceil((high + span / 2) / step) * step
        return Range(start, end, complete=not ((numbers < start) | (numbers > end)).any())

    def _ends(self, numbers: Floats) -> tuple[float, float]:
        """The lowest and the highest number that enough patients reach."""
        return -self._highest(-numbers), self._highest(numbers)

    def _highest(self, numbers: Floats) -> float:
        present = np.isfinite(numbers)
        candidates = []
        for patient_of_row in self._numberings:
            maxima = np.full(self._source.rows, -np.inf)
            np.maximum.at(maxima, patient_of_row[present], numbers[present])
            candidates.append(float(np.sort(maxima)[-LEAST_PATIENTS]))
        return min(candidates)

    def _patients_with(self, numbers: Floats) -> int:
        return int(self._count_patients(np.where(np.isfinite(numbers), 0, -1), 1)[0])

    def _count_patients(self, group_of_row: NDArray[np.integer], groups: int) -> NDArray[np.intp]:
        """How many patients have a row in each group. A row in group -1 is in none."""
        rows = self._source.rows
        grouped = group_of_row >= 0
        counts = []
        for patient_of_row in self._numberings:
            pairs = np.unique(group_of_row[grouped].astype(np.int64) * rows + patient_of_row[grouped])
            counts.append(np.bincount(pairs // rows, minlength=groups))
        fewest: NDArray[np.intp] = np.min(counts, axis=0)
        return fewest


def _patient_numbers(identifiers: Cells) -> NDArray[np.intp]:
    """A number for each row, from 0 up, which the rows of one patient share."""
    return np.unique(as_numbers(identifiers, "category"), return_inverse=True)[1]


def _lengths(components: Floats) -> Floats:
    """Each row's vector's length; NaN where it has no component."""
    lengths = np.sqrt(np.nansum(components**2, axis=0))
    return np.where(np.isnan(components).all(axis=0), np.nan, lengths)


def _spread(components: Floats, rows: NDArray[np.bool_]) -> float:
    """The root of the components' summed variances over those rows."""
    variance = 0.0
    for component in components:
        values = component[rows & ~np.isnan(component)]
        if len(values) and np.ptp(values):
            variance += float(values.var())
    return math.sqrt(variance)
