"""Which rows of a sheet are totals, going by their formulas."""

import re

from openpyxl.utils.cell import get_column_letter

from fedknn.tables.formats.xlsx import Row

_AGGREGATE = re.compile(
    r"(?i)\b(sum\w*|subtotal|aggregate|average\w*|median|min|max|count\w*|(stdev|var|quartile|percentile|mode)[.\w]*)\("
    r"|\d\+\$?[a-z]+\$?\d+\+"
)
_REFERENCE = re.compile(
    r"(?i)(?<![\w.$])(?P<sheet>(?:'[^']{1,64}'|[\w.]{1,31})!)?\$?(?P<column>[a-z]{1,3})\$?(?P<top>\d{1,7})(?![\w(])"
    r"(?::\$?[a-z]{1,3}\$?(?P<bottom>\d{1,7})\b|(?P<open>:))?"
)
_MOST_KNOWN = 10_000


class Formulas:
    """Judges a sheet's rows in order. `block` has the table's columns, and `held` those that are read."""

    def __init__(self, title: str, block: range, held: set[int]) -> None:
        self._title = title
        self._block = block
        self._held = held
        self._known: set[tuple[int, object]] = set()
        self._shapes: dict[int, str] = {}

    def add_up(self, row: Row) -> bool:
        """Whether formulas make this a row of totals."""
        typed = {(i, value) for i, value in row.values.items() if i in self._block and i not in row.formulas}
        shapes = {i: re.sub(r"\d+", "", text) for i, (text, *_) in row.formulas.items() if i in self._block}
        # A formula that the last patient has too was filled down, as a running number or a moving mean is.
        verdicts = {i: self._judge(*row.formulas[i]) for i, shape in shapes.items() if shape != self._shapes.get(i)}
        across = {i for i, verdict in verdicts.items() if verdict is not None}
        if across:
            # A patient's age may be the mean of the others, but the rest of the row is then like theirs.
            numbers = sum(isinstance(value, int | float) for _, value in typed)
            alike = sum(isinstance(cell[1], int | float) or cell in self._known for cell in typed)
            read = len(across & self._held)
            if any(verdicts.values()) or alike < max(read, 2 if read and not numbers else 1):
                return True
        self._shapes = shapes
        if len(self._known) < _MOST_KNOWN:
            self._known.update(cell for cell in typed if isinstance(cell[1], str))
        return False

    def _judge(self, text: str, column: int, number: int) -> bool | None:
        """Judge the formula that was written for this column and row number.

        True if it sums the other rows of its column, False if it aggregates other rows in another way, and otherwise
        None.
        """
        if not _AGGREGATE.search(text):
            return None
        letter = get_column_letter(column + 1)
        spans = []
        same_column = True
        for reference in _REFERENCE.finditer(text):
            top = int(reference["top"])
            sheet = (reference["sheet"] or self._title).rstrip("!").strip("'")
            in_this_column = reference["column"].upper() == letter
            if sheet == self._title and not (in_this_column and top == number):  # OFFSET starts from the cell itself
                spans.append((top, number - 1 if reference["open"] else int(reference["bottom"] or top)))
                same_column &= in_this_column
        if not spans:
            whole_column = re.search(r"\[(?!@|\[?#)", text) and not re.search(r"(?i)@|#this", text)
            return False if whole_column else None
        top = min(top for top, _ in spans)
        bottom = max(bottom for _, bottom in spans)
        if top < bottom and (bottom < number or (same_column and number < top)):
            return same_column and bool(re.search(r"(?i)\b(sum|subtotal)\(", text))
        return None
