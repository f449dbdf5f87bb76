"""Settles the type of each column that a query sees, or says which the site must declare.

A file of text has no types, and `250.10` may be an amount or a code. What is done with it tells which. It is a number
where the query computes with it, and stays as it is written where the query or the schema takes its spelling. Where
both happen, and the number would lose something, the site must say which it is. The site must also speak where the
query orders text that holds numbers, or adds up numbers that look like dates.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

from fedknn.errors import InputError
from fedknn.schema.marks import bare, is_null
from fedknn.tables.base import name_key
from fedknn.tables.formats.query import Purpose
from fedknn.tables.formats.query_plan import MARKED_NUMBER, MARKED_TEXT, Planner, Untraceable, Uses
from fedknn.tables.formats.query_tables import Column, Table, TextTable
from fedknn.tables.formats.query_tree import QueryTree
from fedknn.tables.options import ColumnType
from fedknn.text import fold

_WHERE = "under [data.types] in site.toml"


def settle_types(db: Any, tree: QueryTree, tables: Sequence[Table], purpose: Purpose) -> None:
    if not tables:
        return
    typing = _Typing(db, tree, tables, purpose)
    typing.require_declarations()
    typing.refuse_dots_into_json(tree.names_before_dots())
    try:
        typing.settle()
    except Untraceable:
        typing.refuse_doubts()


def _suggested_type(column: Column, spelled: Collection[str]) -> ColumnType:
    if column.kind == "number" and name_key(column.name) in spelled:
        return "text"
    if column.kind == "integer" and column.cells.has_day_numbers:
        return "date"
    return column.kind or "text"


class _Typing:
    def __init__(self, db: Any, tree: QueryTree, tables: Sequence[Table], purpose: Purpose) -> None:
        self._planner = Planner(db, tree.for_tracing())
        self._tables = tables
        self._constants = tree.texts()
        self._knows_schema = purpose.text_columns is not None
        self._text_outputs = {name_key(name): values for name, values in (purpose.text_columns or {}).items()}
        names = tree.column_names()
        columns = [column for table in tables for column in table.columns]
        self._named = [column for column in columns if name_key(column.name) in names]
        self._used = columns if tree.has_star() else self._named
        # A number like 1,234 may be in doubt, which is no fault in a column that nothing asks for.
        _leave_as_text([c for c in columns if c not in self._named and c.guessed and c.cells.has_doubtful_numbers])

    def require_declarations(self) -> None:
        """Under isolation an undeclared column is text, whatever its cells, and the query must not depend on that."""
        undeclared = [c for table in self._tables if isinstance(table, TextTable) for c in table.undeclared]
        try:
            needed = [column for column, _ in self._those(undeclared, MARKED_TEXT, lambda uses: uses != Uses())]
        except Untraceable:
            needed = undeclared
        if needed:
            lines = [column.line(_suggested_type(column, self._text_outputs)) for column in needed]
            raise InputError(
                "Under [privacy] no row may decide how another is read, so the query's columns need declared types. "
                f"Check these, and add them under [data] in site.toml: types = {{ {', '.join(lines)} }}"
            )
        _leave_as_text(undeclared)

    def refuse_dots_into_json(self, names: Collection[str]) -> None:
        """They run, but keep the quotes of a text and count lists from 0, unlike the same dots into a record."""
        for column in self._named:
            if column.declared and column.kind == "json" and name_key(column.name) in names:
                raise InputError(
                    f"{column.place} is declared as json, so take its fields with ->> in place of dots, "
                    "as in code ->> '$.coding[0].code'. These count a list's items from 0."
                )

    def settle(self) -> None:
        if not self._fit_query():
            return  # running it shows the fault
        self._keep_spellings()
        self._keep_named_values()
        self._refuse_order_of_letters()
        self._refuse_sums_of_dates()

    def refuse_doubts(self) -> None:
        """Where nothing is known of what the query does, any column that could be misread needs its type."""
        for column in self._used:
            if (
                column.declared
                or column.kind not in ("text", "number")
                or not (column.guessed or column.kind == "text")
            ):
                continue
            if column.cells.sorts_wrongly if column.kind == "text" else column.cells.changes_as_number:
                raise InputError(
                    f"{column.place} may be amounts or codes, and this query does not show which. "
                    f"Put {column.line('text')} or {column.line('number')} {_WHERE}."
                )

    def _uses(self, columns: Collection[Column] = (), sql_type: str = MARKED_TEXT) -> Uses | None:
        """What the query would do with `columns` if they had this type; None if it would not run."""
        changed = set(columns)
        layout = {
            table.name: [(c.name, sql_type if c in changed else c.sql_type) for c in table.columns]
            for table in self._tables
        }
        return self._planner.uses(layout)

    def _those(
        self, columns: Sequence[Column], sql_type: str, matters: Callable[[Uses], object]
    ) -> Iterator[tuple[Column, Uses | None]]:
        """The columns with a use that `matters`, or that the query cannot take with this type. Most have none, so
        they are tried many at a time."""
        if not columns:
            return
        uses = self._uses(columns, sql_type)
        if uses is not None and not matters(uses):
            return
        if len(columns) == 1:
            yield columns[0], uses
            return
        half = len(columns) // 2
        yield from self._those(columns[:half], sql_type, matters)
        yield from self._those(columns[half:], sql_type, matters)

    def _guessed(self, *kinds: str) -> list[Column]:
        return [column for column in self._used if column.guessed and column.kind in kinds]

    def _fit_query(self) -> bool:
        """Leave as text what the query can only take as text, as `code LIKE '250%'` does. False if nothing helps."""
        if self._uses() is not None:
            return True
        typed = self._guessed("integer", "number", "date", "timestamp", "boolean")
        named = [column for column in typed if column in self._named]
        for columns in [*([column] for column in named), named]:
            if self._uses(columns) is not None:
                _leave_as_text(columns)
                self._restore_computed(columns)
                return True
        for column in self._named:
            if column.kind == "text" and column.guessed and self._uses([column], "DOUBLE") is not None:
                raise InputError(
                    f"{column.place} is text, since not every cell is a plain number, and the query computes with it. "
                    f"Convert it in the query with TRY_CAST, or put {column.line('number')} {_WHERE}."
                )
        return False

    def _restore_computed(self, columns: Sequence[Column]) -> None:
        """Give their types back to those that need not be text."""
        for column in columns:
            column.kind = column.cells.likely_type
            if self._uses() is None:
                column.kind = "text"

    def _is_read_as_text(self, uses: Uses) -> bool:
        return bool(uses.outputs & self._text_outputs.keys())

    def _keep_spellings(self) -> None:
        def takes_spelling(uses: Uses) -> bool:
            may_be_read = not self._knows_schema and bool(uses.outputs) and not uses.sorts_result
            return uses.spelled or uses.joined or bool(uses.constants) or self._is_read_as_text(uses) or may_be_read

        numbers = dict(self._those(self._guessed("number"), MARKED_NUMBER, takes_spelling))
        for column in self._guessed("number"):
            if column.cells.merges_as_number:
                numbers.setdefault(column, None)
        # Codes that are joined to each other must stay text together.
        codes = [column for column in numbers if column.cells.has_fractions or column.cells.changes_as_number]
        self._leave_as_text_unless(codes, _computes)
        self._leave_as_text_unless([column for column in numbers if column not in codes], _computes_or_matches)
        for column, uses in numbers.items():
            if column.kind == "number":
                self._check_nothing_is_lost(column, uses)
        if self._text_outputs:
            others = self._those(
                self._guessed("integer", "date", "timestamp", "boolean"), MARKED_TEXT, self._is_read_as_text
            )
            self._leave_as_text_unless([column for column, uses in others if uses], _computes_or_matches)

    def _leave_as_text_unless(self, columns: Sequence[Column], needs_type: Callable[[Uses], bool]) -> None:
        """Leave each column as text, unless the query would then not run or has a use for it that `needs_type`.

        All are tried together first. If that fails, each half is tried, down to single columns.
        """
        if not columns:
            return
        uses_as_text = self._uses(columns)
        are_several = len(columns) > 1
        if uses_as_text is None or needs_type(uses_as_text):
            can_all_be_text = False
        else:
            # Among several columns, the one that orders a list may not be the one that is listed.
            can_all_be_text = not (are_several and uses_as_text.sorts_own_list)
        if can_all_be_text:
            _leave_as_text(columns)
        elif are_several:
            half = len(columns) // 2
            self._leave_as_text_unless(columns[:half], needs_type)
            self._leave_as_text_unless(columns[half:], needs_type)

    def _check_nothing_is_lost(self, column: Column, uses: Uses | None) -> None:
        cells = column.cells
        in_text = uses is not None and uses.spelled and cells.changes_in_sql_text
        in_result = uses is not None and self._is_read_as_text(uses) and cells.changes_as_number
        if in_text or in_result:
            raise InputError(
                f"{column.place} is used both as a number and as a code, and as a number it would lose its spelling, "
                f"as 250.10 becomes 250.1. Say which it is: put {column.line('text')} or {column.line('number')} "
                f"{_WHERE}."
            )
        if cells.merges_as_number:
            advice = f"if they are codes, put {column.line('text')} {_WHERE}"
            column.table.notices.files(1, f"with {column.name!r} read as numbers, so 250.1 matches 250.10; {advice}")

    def _keep_named_values(self) -> None:
        """NA is a value where the schema declares it, or the query looks for it as in `test = 'NA'`."""
        declared = [value for values in self._text_outputs.values() for value in values]
        if not _missing_words([*self._constants, *declared]):
            return

        def named_values(uses: Uses) -> set[str]:
            reached = [value for name in uses.outputs for value in self._text_outputs.get(name, ())]
            return _missing_words([*uses.constants, *reached])

        texts = [column for column in self._used if column.kind == "text" or (column.guessed and column.kind is None)]
        for column, uses in self._those(texts, MARKED_TEXT, named_values):
            if uses is not None:
                column.kind = "text"
                column.kept = named_values(uses)

    def _refuse_order_of_letters(self) -> None:
        texts = [column for column in self._used if column.kind == "text" and not column.declared]

        def matters(uses: Uses) -> bool:
            return uses.ordered or uses.sorts_result or uses.sorts_own_list or uses.converted

        for column, uses in self._those(texts, MARKED_TEXT, matters):
            is_ordered = uses is None or uses.ordered
            # The order of the result changes no value, so IDs of any form may give it.
            sorts_amounts = (
                uses is not None and uses.sorts_result and column.guessed and column.cells.has_limits_or_dates
            )
            if sorts_amounts or (is_ordered and column.cells.sorts_wrongly):
                raise InputError(
                    f"{column.place} is text that holds numbers or dates, and the query would compare it letter by "
                    "letter, so that 9.5 comes after 12. Convert it in the query with TRY_CAST or strptime. If the "
                    f"order of its letters will do, put {column.line('text')} {_WHERE}."
                )
            if uses is not None and uses.converted and column.guessed and column.cells.has_decimal_commas:
                advice = "CAST reads those only after replace(..., ',', '.')"
                column.table.notices.files(1, f"with decimal commas among the text of {column.name!r}; {advice}")

    def _refuse_sums_of_dates(self) -> None:
        numbers = [column for column in self._named if column.kind in ("integer", "number") and not column.declared]
        suspects = [column for column in numbers if not column.guessed or column.cells.has_day_numbers]
        for column, uses in self._those(suspects, MARKED_NUMBER, lambda uses: uses.added):
            if uses is not None and column.cells.has_day_numbers:
                as_date = f"Put {column.line('date')} {_WHERE}" if column.guessed else "Convert it with strptime"
                raise InputError(
                    f"{column.place} seems to hold dates like 20210301, and the query would add or subtract them as "
                    f"numbers. {as_date}. If they are numbers, put {column.line(column.kind or 'number')} {_WHERE}."
                )


def _computes(uses: Uses) -> bool:
    return uses.ordered or uses.converted


def _computes_or_matches(uses: Uses) -> bool:
    """As text, 7.0 would no longer match 7."""
    return _computes(uses) or uses.joined or bool(uses.constants)


def _leave_as_text(columns: Sequence[Column]) -> None:
    for column in columns:
        column.kind = "text"


def _missing_words(texts: Sequence[str]) -> set[str]:
    return {fold(bare(text)) for text in texts if is_null(bare(text)) or fold(text) == "nat"}
