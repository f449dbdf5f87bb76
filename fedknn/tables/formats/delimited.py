"""CSV and its relatives. Every cell is kept as text, so `001` stays `001`."""

import csv
import io
import re
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice

import pyarrow as pa

from fedknn.errors import InputError
from fedknn.schema.values import is_missing
from fedknn.tables.base import Gathered, Source, wanted_positions
from fedknn.tables.errors import setting
from fedknn.tables.formats.blocks import Blocks, parse_plain
from fedknn.tables.formats.body import Header, further_headers
from fedknn.tables.formats.console import Console, Record
from fedknn.tables.formats.layout import HEAD_ROWS, HEADER_ADVICE, best_match, find_layout, usual_width
from fedknn.tables.formats.streams import Stream
from fedknn.tables.formats.totals import TAIL_ROWS, final_totals
from fedknn.tables.notation import Notation, is_number, marks_shown
from fedknn.tables.notices import Notices
from fedknn.tables.options import TableOptions

_DELIMITERS = "\t;,|│"  # on a tie, the one that is less likely to be part of a cell
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_BATCH_CELLS = 2**16
_MAX_CELL_CHARACTERS = 2**24
_MAX_COLUMNS = 1_000_000


def open_delimited(
    stream: Stream, encoding: str, options: TableOptions, wanted: Sequence[str], likely: Sequence[str] = ()
) -> Source:
    """Where all columns are wanted, names that are `likely` to be among them help to find the header."""
    # The default limit is below the length of a large vector.
    csv.field_size_limit(max(csv.field_size_limit(), _MAX_CELL_CHARACTERS))
    with stream.text(encoding) as file:
        return _Reader(Blocks(file, str(stream.path)), str(stream.path), options, wanted, likely).read()


class _Reader:
    def __init__(
        self, blocks: Blocks, origin: str, options: TableOptions, wanted: Sequence[str], likely: Sequence[str]
    ) -> None:
        self._blocks = blocks
        self._origin = origin
        self._options = options
        self._wanted = wanted
        self._likely = likely
        sample, declared = _without_hint(blocks.ahead.lstrip("\ufeff"))
        blocks.ahead = sample
        chosen = _chosen_delimiter(options.delimiter) or declared
        self._check_top(sample, chosen or _DELIMITERS)
        self._notices = Notices()
        self._console = Console(sample, origin, self._notices)
        self._aligned = bool(self._console.starts) and chosen in (None, " ")
        self._delimiter = "\t" if self._aligned else chosen or _sniff(sample, options, wanted or likely)
        self._spaced = self._delimiter == " " or f'{self._delimiter} "' in sample
        self._names: list[str] = []
        self._tail: deque[list[str]] = deque(maxlen=TAIL_ROWS)

    def _check_top(self, sample: str, delimiters: str) -> None:
        """Refuse too many columns before any is split off, which for millions takes gigabytes."""
        for number, line in enumerate(sample.split("\n"), 1):
            if len(line) >= _MAX_COLUMNS and max(map(line.count, delimiters)) >= _MAX_COLUMNS:
                raise self._too_wide(number)

    def _too_wide(self, line: int) -> InputError:
        return InputError(
            f"{self._origin}, line {line} has over {_MAX_COLUMNS:,} columns. Export only those of the schema, "
            "with one row a line."
        )

    def read(self) -> Source:
        options = self._options
        console = self._console
        records = console.rows(console.cut(self._blocks) if self._aligned else self._records(), self._delimiter)
        head = list(islice(records, 1))
        console.forget_counts()
        head += islice(records, HEAD_ROWS - 1)
        rows = [row for _, row in head]
        layout = find_layout(rows, options, self._wanted, self._origin, self._likely)
        self._names = layout.names
        skip = layout.skip
        self._notices.rows(max(skip - 1, 0), "left out: above the header", routine=True)
        headers = rows[skip - 1 : skip] if skip else []
        guessing = options.guess_rows is not False
        if skip and guessing:
            headers += rows[skip : skip + further_headers(layout.names, rows[skip:], self._notices)]
            skip += len(headers) - 1
        gathered = self._gather(head[skip:], records, [Header(row) for row in headers])
        console.check_count(len(gathered))
        totals = 0
        if guessing:
            totals = final_totals(rows[skip:], list(self._tail), len(gathered), self._origin, self._notices)
        source = gathered.source(self._origin, layout.names, len(gathered) - totals)
        source.notices = self._notices
        source.guessed_rows = totals + len(headers[1:])
        source.guessed_row_names = layout.guessed_row_names
        shown = marks_shown(cell for row in rows[skip:] for cell in row)
        source.notation = Notation(options.decimal, shown, self._delimiter)
        if len(layout.names) == 1:
            source.advice = f"Only one column was found; if there are more, set {setting('delimiter')}."
        elif options.header is None:
            source.advice = HEADER_ADVICE
        return source

    def _records(self) -> Iterator[Record]:
        blocks = self._blocks
        latest = ""

        def lines() -> Iterator[str]:
            nonlocal latest
            for text in blocks:
                latest = text
                yield text

        reader = csv.reader(lines(), delimiter=self._delimiter, skipinitialspace=self._spaced, strict=True)
        while True:
            line = blocks.line + 1
            try:
                row = next(reader, None)
            except csv.Error as error:
                if "field limit" in str(error):  # the module has one class for all its errors
                    raise self._too_long(line) from None
                if self._delimiter != "\t" or blocks.line > line or latest.count('"') % 2:
                    raise self._stray_quote(line) from None
                # Most programs that write tabs quote nothing, so a cell may start with a quoted word.
                row = latest.rstrip("\r\n").split("\t")
                self._notices.rows(1, "with quotes that are part of a cell", routine=True)
            if row is None:
                return
            if len(row) > _MAX_COLUMNS:
                raise self._too_wide(line)
            if blocks.line > line:
                if _swallows_rows(row, self._delimiter):
                    raise self._stray_quote(line, next(i for i, c in enumerate(row) if "\n" in c or "\r" in c))
                self._notices.rows(1, "with a quoted cell of several lines", routine=True)
            yield line, row

    def _too_long(self, line: int) -> InputError:
        return InputError(
            f"{self._origin}, line {line} has a cell of over {_MAX_CELL_CHARACTERS:,} characters, or a quote that is "
            "not closed. Close the quote, or leave that column out of the export."
        )

    def _stray_quote(self, line: int, field: int | None = None) -> InputError:
        where = "" if field is None else f" It opens column {field + 1}, and would swallow the rows below."
        return InputError(
            f"{self._origin}, line {line}: a quote is not closed where its cell ends.{where} "
            'Close it; inside a quoted cell, write a quote as "".'
        )

    def _gather(self, head: Sequence[Record], rest: Iterator[Record], headers: Sequence[Header]) -> Gathered:
        gathered = Gathered(wanted_positions(self._names, self._wanted))
        width = len(self._names)
        plain = not (self._aligned or self._spaced or self._console.widths or len(headers) > 1)
        batch: list[Record] = []

        def flush() -> None:
            cells = [cell for _, row in batch for cell in row]
            gathered.add([line for line, _ in batch], lambda i: pa.array(cells[i::width], pa.string()))
            self._tail.extend(row for _, row in batch[-TAIL_ROWS:])
            batch.clear()

        for count, (line, row) in enumerate(chain(head, rest), 1):
            if any(header.repeats(row, self._origin, f"line {line}") for header in headers):
                self._notices.rows(1, "left out: the header again", routine=True)
            elif len(row) != width:
                raise InputError(
                    f"{self._origin}, row {len(gathered) + len(batch) + 1} (line {line}) has {len(row)} fields, but "
                    f"the table has {width} columns. Give every row all its fields, quote cells that hold the "
                    f"delimiter, and remove notes below the table; or set {setting('delimiter')}."
                )
            else:
                batch.append((line, row))
            if plain and count >= len(head) and self._blocks.at_boundary:
                flush()
                self._gather_plain(gathered)
            elif len(batch) >= max(256, _BATCH_CELLS // width):
                flush()
        flush()
        return gathered

    def _gather_plain(self, gathered: Gathered) -> None:
        """Take whole blocks for as long as Arrow can."""
        blocks = self._blocks
        while blocks.ahead and (table := parse_plain(blocks.ahead, self._delimiter, self._names, gathered.positions)):
            lines = range(blocks.line + 1, blocks.line + 1 + table.num_rows)
            gathered.add(lines, lambda i: table[str(i)].combine_chunks())
            start = len(blocks.ahead) - 1
            for _ in range(min(TAIL_ROWS, table.num_rows)):
                start = blocks.ahead.rfind("\n", 0, start)
            self._tail.extend(csv.reader(io.StringIO(blocks.ahead[start + 1 :], newline=""), delimiter=self._delimiter))
            blocks.skip(table.num_rows)


def _without_hint(sample: str) -> tuple[str, str | None]:
    """The text after a first line such as `sep=;`, and the delimiter that it declares for Excel."""
    if hint := re.match(r'(?i)"?sep=([^\r\n"])"?(?=\1*[\r\n])\1*', sample):
        return sample[hint.end() :], hint[1]
    return sample, None


def _chosen_delimiter(delimiter: str | None) -> str | None:
    if delimiter is None:
        return None
    delimiter = _DELIMITER_NAMES.get(delimiter.lower(), delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f'{setting("delimiter")} must be one character, such as ";", or the word tab.')
    return delimiter


def _sniff(sample: str, options: TableOptions, wanted: Sequence[str]) -> str:
    """The delimiter that brings out the expected names or, failing that, the most regular rows."""

    def merit(delimiter: str) -> tuple[int, bool, int]:
        rows = _first_rows(sample, delimiter)
        width = usual_width([row for row in rows if len(row) > 1])
        regular = sum(len(row) == width for row in rows) if delimiter != " " else -1
        if options.header is not None:
            return best_match(rows, options.header)[1], width == len(options.header), regular
        return best_match(rows, wanted)[1], False, regular

    candidates = _DELIMITERS
    if len(options.header or wanted) > 1:  # only the expected names can show that spaces part the columns
        candidates += " "
    return max(candidates, key=merit)


def _first_rows(sample: str, delimiter: str) -> list[list[str]]:
    """The filled rows near the top, up to any that is too large. Under another delimiter, that one may be fine."""
    reader = csv.reader(io.StringIO(sample, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows = []
    with suppress(csv.Error):
        for row in islice(reader, 200):
            if len(row) > _MAX_COLUMNS:
                break
            if "".join(row).strip():
                rows.append(row)
    return rows


def _swallows_rows(row: Sequence[str], delimiter: str) -> bool:
    """Whether a cell of several lines is really several whole rows between two stray quotes."""
    # The row's other cells may hold the delimiter between quotes of their own.
    text = delimiter.join(cell if "\n" in cell or "\r" in cell else cell.replace(delimiter, "") for cell in row)
    lines = [line.split(delimiter) for line in re.split("[\r\n]+", text) if line.replace(delimiter, "").strip()]
    whole = [fields for fields in lines if len(fields) == len(row) > 1]
    numbered = [i for i, cell in enumerate(row) if is_number(cell) and delimiter not in cell]
    alike = [f for f in whole if numbered and all(is_number(f[i]) or is_missing(f[i]) for i in numbered)]
    if numbered:
        return len(alike) > 1 or (len(whole) == len(lines) and len(whole) * (len(row) - 1) >= 6)
    return len(whole) > 1 and 2 * len(whole) > len(lines) and len(whole) * (len(row) - 1) >= 4
