"""What every format offers: named columns, read one at a time and in chunks."""

import re
from abc import ABC, abstractmethod
from array import array
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from fedknn.errors import InputError
from fedknn.schema.marks import bare
from fedknn.tables import redcap
from fedknn.tables.arrays import unwrap
from fedknn.tables.errors import CellError
from fedknn.tables.notation import Notation
from fedknn.tables.notices import Notices
from fedknn.text import fold, printable, suggestion

CHUNK_ROWS = 2**16
_IDENTIFIER = re.compile(
    r"(?i:(^|[^a-z])(id|mrn|ssn|nr|uuid|key|index|row|(patient|subject|record|case|fall)_?(id|no|nr|number)?)$)"
    r"|[a-z]I[dD]$|^(?i:id|no|n)$|^(?i:id)[^a-z]"
)


@dataclass(frozen=True)
class Sheets:
    """The titles of a workbook's sheets."""

    read: str
    visible: list[str]
    rivals: list[str]
    """If no sheet was named: the others that could be meant, since they have many of the wanted columns too."""


class Source(ABC):
    """An open table. Different columns may be read from different threads."""

    def __init__(self, origin: str, names: Sequence[str], rows: int) -> None:
        self.origin = printable(origin)
        """Where the table comes from; safe to print."""
        self.names = tuple(names)
        self._exact: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            self._exact.setdefault(name.strip(), []).append(position)
        self.rows = rows
        self.notation = Notation()
        self.advice = ""
        """What else to try when a column is not found."""
        self.first_absent: dict[int, int] = {}
        """By column, the first row that does not mention it at all, where a format allows that."""
        self.value_labels: dict[int, dict[str, str]] = {}
        """By column, the label of each code, where a format stores them."""
        self.labels_may_span = False
        """Whether a label may stand for a range of codes, of which `value_labels` has only one."""
        self.sheets: Sheets | None = None
        """None for any format but a workbook."""
        self.blanked: dict[int, NDArray[np.bool_]] = {}
        """By column, the rows whose cell is missing whatever it holds."""
        self.notices = Notices()
        self.guessed_rows = 0
        """How many rows were left out as totals or further headers, for how they compare with the others."""
        self.guessed_row_names = False
        self.guessed_types = False

    @property
    def isolated(self) -> bool:
        return self.notation.strict

    @property
    def redcap_advice(self) -> str:
        """Empty for any table but a REDCap export in which a patient can have several rows."""
        return redcap.advice(self.names)

    def isolate_rows(self) -> None:
        """Let no row change what another's cells mean, as private votes need. What is in doubt becomes an error."""
        if self.guessed_rows:
            raise InputError(
                f"{self.origin} seems to have rows of totals, or a further header. Under [privacy] no row "
                "may be judged by the others: remove those rows or, if they are patients, set guess_rows = false."
            )
        if self.guessed_row_names:
            raise InputError(
                f"{self.origin} has one more field in its rows than names in its header. Under [privacy] the rows may "
                "not decide which has no name: set `row_names` in [data], true for the first or false for the last."
            )
        if self.guessed_types:
            raise InputError(
                f"{self.origin} reads text files whose columns get their types from all their rows. Under [privacy] "
                "no row may be judged by the others: name each file as a table, not by its path, and declare the "
                "types of its columns under [data.types]."
            )
        self.notation = replace(self.notation, strict=True)

    @abstractmethod
    def arrays(self, position: int) -> Iterable[pa.Array]:
        """The cells of one column, in row order. The type may differ from one array to the next."""

    def place(self, row: int) -> str:
        """Where a person finds the row at this position."""
        return f"{self.origin}, row {row + 1}"

    def line(self, row: int) -> int:
        """The row's number as a text editor or a spreadsheet shows it. In other formats, rows count from 1."""
        return row + 1

    def discard(self, position: int) -> None:  # noqa: B027 (most sources hold nothing)
        """Free a column that will not be read again."""

    def column(self, name: str, fix: str = "", taken: Collection[str] = ()) -> "Cells":
        """Find a column whatever its case or padding. Names in `taken` are never suggested in its place."""
        positions = self._exact.get(name) or matches(name, self.names)
        if len(positions) > 1:
            raise InputError(f"{self.origin} has {len(positions)} columns named {name!r}. Rename all but one.")
        if not positions:
            used = {fold(other) for other in taken}
            hint = suggestion(name, (other for other in self.names if fold(other) not in used))
            parts = (f"{self.origin} has no column {name!r}.{hint}", fix, "" if hint else self.advice)
            raise InputError(" ".join(part for part in parts if part))
        return Cells(self, positions[0])


class HeldSource(Source):
    """A table whose format must be read row by row, so that its wanted columns are held in memory."""

    def __init__(
        self,
        origin: str,
        names: Sequence[str],
        rows: int,
        columns: Mapping[int, Sequence[pa.Array]],
        lines: Sequence[int] = (),
        line_word: str = "line",
    ) -> None:
        super().__init__(origin, names, rows)
        self._columns = dict(columns)
        self._lines = lines
        self._line_word = line_word

    def arrays(self, position: int) -> Iterable[pa.Array]:
        if position not in self._columns:
            name = self.names[position]
            raise RuntimeError(f"{name!r} was not in `wanted`, or has been loaded. Open the table again.")
        return self._columns[position]

    def place(self, row: int) -> str:
        line = f" ({self._line_word} {self._lines[row]})" if self._lines else ""
        return super().place(row) + line

    def line(self, row: int) -> int:
        return self._lines[row] if self._lines else row + 1

    def discard(self, position: int) -> None:
        self._columns.pop(position, None)


class Gathered:
    """The wanted columns of a table that is read batch by batch."""

    def __init__(self, positions: Sequence[int]) -> None:
        self.positions = positions
        self._columns: dict[int, list[pa.Array]] = {position: [] for position in positions}
        self._lines = array("Q")

    def __len__(self) -> int:
        return len(self._lines)

    def add(self, lines: Sequence[int], column: Callable[[int], pa.Array]) -> None:
        """Append the rows that stand in these lines. `column` gives their cells at a position."""
        numbers = np.arange(lines.start, lines.stop) if isinstance(lines, range) else np.array(lines)
        self._lines.frombytes(numbers.astype(np.uint64).tobytes())
        if not lines:
            return
        for position, arrays in self._columns.items():
            arrays.append(column(position))
            last = arrays[-16:]  # fewer, longer arrays read faster
            if len(last) == 16 and len(last[0]) <= 2 * len(last[-1]) < 2**13 and len({a.type for a in last}) == 1:
                arrays[-16:] = [pa.concat_arrays(last)]

    def source(self, origin: str, names: Sequence[str], rows: int, line_word: str = "line") -> Source:
        """The table of the first `rows` rows."""
        for arrays in self._columns.values():
            excess = len(self) - rows
            while excess:
                last = arrays.pop()
                if len(last) > excess:
                    arrays.append(last[:-excess])
                excess = max(excess - len(last), 0)
        return HeldSource(origin, names, rows, self._columns, self._lines, line_word)


@dataclass(frozen=True)
class Cells:
    """One column of a source."""

    source: Source
    position: int

    @property
    def name(self) -> str:
        return self.source.names[self.position]

    def chunks(self) -> Iterator[tuple[int, pa.Array]]:
        """Pieces of bounded length, each with the position of its first row."""
        start = 0
        blanked = self.source.blanked.get(self.position)
        for cells in self.source.arrays(self.position):
            if blanked is not None:
                cells = unwrap(cells).take(pa.array(np.arange(len(cells)), mask=blanked[start : start + len(cells)]))
            for offset in range(0, len(cells), CHUNK_ROWS):
                yield start + offset, cells.slice(offset, CHUNK_ROWS)
            start += len(cells)

    def fault(self, row: int, reason: str, cell: object) -> CellError:
        message = f"{self.source.place(row)}, column {self.name!r}: the cell {reason}."
        return CellError(message, str(cell), row=row, reason=reason)

    def unfit(self, kind: pa.DataType, purpose: str) -> InputError:
        """The error for a column whose type cannot serve as `purpose`."""
        if pa.types.is_temporal(kind):
            holds = "dates or times"
            fix = "Export a number in its place, such as an age; or text, if a spreadsheet made dates of codes"
        elif is_list(kind):
            holds = "lists"
            fix = 'Lists of numbers are features of kind = "vector", and lists of codes of kind = "codes"'
        elif pa.types.is_nested(kind):
            holds = "nested records"
            fix = "Export each field as a column of its own"
        else:
            holds = f"single values of type {kind}"
            fix = "Check its `kind` in the schema"
        place = f"{self.source.origin}, column {self.name!r}"
        return InputError(f"{place} holds {holds}, which cannot be {purpose}. {fix}.")


def is_list(kind: pa.DataType) -> bool:
    lists = pa.ListType | pa.LargeListType | pa.FixedSizeListType | pa.ListViewType | pa.LargeListViewType
    return isinstance(kind, lists) and not pa.types.is_map(kind)


def matches(name: str, names: Sequence[str]) -> list[int]:
    """The positions of `name`: spelled exactly or, failing that, in any case and padding."""
    exact = [i for i, other in enumerate(names) if other.strip() == name]
    if exact:
        return exact
    folded = fold(name)
    loose = [i for i, other in enumerate(names) if fold(other) == folded]
    return loose or [i for i, other in enumerate(names) if name_key(other) == name_key(name)]


def name_key(name: str) -> str:
    """The loosest form in which columns' names are compared."""
    return fold(bare(name))


def wanted_positions(names: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """The columns to hold in memory: all of them, unless the caller named some. A checkbox needs its whole form."""
    folded = {name_key(name) for name in wanted}
    named = [i for i, name in enumerate(names) if not wanted or name_key(name) in folded]
    return sorted(set(named).union(*redcap.forms_with_checkboxes(names, named)))


def sounds_like_identifier(name: str) -> bool:
    return bool(_IDENTIFIER.search(name.strip()))
