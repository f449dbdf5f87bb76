"""A count and a Table 1 as rows of cells, for the terminal, a page, a CSV file and a workbook alike."""

import io
from collections.abc import Iterator, Sequence
from pathlib import Path

from coordinator.cohorts.answers import Count
from coordinator.outcomes import phrases
from coordinator.reports import html
from coordinator.statistics.description import Description, Figures
from coordinator.statistics.terminal import Rows, count_cell, mean_and_sd
from fedknn import files, text
from fedknn.errors import InputError
from fedknn.schema import Column, Schema
from fedknn.schema.columns import CENSORED, EVENT
from fedknn.schema.groups import grouping
from fedknn.tables import writing

SHARES = "A percentage is of the patients who have a value."

_PAGES = (".html", ".htm")
_MOST_CLASSES = 6  # of one outcome, in a count
_NONE_LEFT: Figures = {"withheld": True}


def count_cells(count: Count, schema: Schema) -> Rows:
    """A row for each step, with the patients who are left and each outcome's events among them."""
    steps = [{"condition": "all patients"} | count.all, *count.steps]
    rows = [["", "patients"], *([step["condition"], _patients(step)] for step in steps)]
    for outcome in schema.outcomes:
        by_step = _outcome(steps, outcome.name, schema)
        categories = [name for name in _categories(outcome.columns[-1], by_step) if name != CENSORED]
        for category in categories[:_MOST_CLASSES]:
            # Under a title such as Survival, a bare "event" would be taken for having survived.
            subject = phrases.event(outcome) if outcome.event and category == EVENT else category
            rows[0].append(f"{phrases.title(outcome)}: {subject}")
            for row, step, figures in zip(rows[1:], steps, by_step, strict=True):
                row.append(_share(figures, category) if step["rows"] else "-")
    return rows


def cells(description: Description, schema: Schema) -> Rows:
    """The first row has the headings. A row that belongs to the one above is indented."""
    groups = description.groups or {}
    tables = [description.to_dict(), *groups.values()]
    by = _title(description.by, grouping(schema, description.by)) if description.by else ""
    rows = [
        [
            "Characteristic",
            "All of these" if description.where else "All patients",
            *(f"{by}: {name}" for name in groups),
        ],
        ["Patients", *map(_patients, tables)],
    ]
    sizes: dict[int, float | None] = {}
    for name in description.features:
        feature = schema.feature(name)
        sizes[len(rows)] = (description.standardised_differences or {}).get(name)
        rows += _column_rows(_title(name, feature), [feature], [table["features"][name] for table in tables], tables)
    for outcome in schema.outcomes:
        by_table = _outcome(tables, outcome.name, schema)
        if outcome.name != description.by and by_table[0] is not _NONE_LEFT:
            title = f"Outcome: {_title(outcome.name, outcome.column)}"
            rows += _column_rows(title, outcome.columns, by_table, tables)
    if groups:
        rows[0].append("Standardised difference" if len(groups) == 2 else "Largest standardised difference")
        for position, row in enumerate(rows[1:], 1):
            row.append(_size(sizes[position]) if position in sizes else "")
    return rows


def heading(description: Description) -> str:
    return f"Patients with {' and '.join(description.where)}" if description.where else "All patients"


def notes(description: Description) -> list[str]:
    sentences = [
        SHARES,
        "Each site rounds its means and standard deviations.",
        "Medians and quartiles come from histograms in which each site counts several patients together, so they "
        "can be off by a few patients at each site.",
    ]
    if description.groups:
        sentences.append(
            "A standardised difference is the gap between two groups in standard deviations. Above 0.1 is usually "
            "taken for imbalance. A dash means that it could not be worked out."
        )
    return sentences


def for_terminal(description: Description, schema: Schema) -> str:
    title = text.printable(heading(description))
    return "\n\n".join([title, text.columns(cells(description, schema)), "\n".join(notes(description))])


def check_path(path: Path) -> None:
    """Refuse before any allowance is spent."""
    if path.suffix.lower() not in (*_PAGES, ".csv", ".xlsx"):
        raise InputError(f"The table can be written as .html, .csv or .xlsx, and {path} ends in none of them.")
    html.check_writable(path)
    if path.suffix.lower() not in _PAGES:
        writing.check_output(path)


def write(path: Path, description: Description, schema: Schema) -> None:
    """In the format that the name ends in. The conditions and the warnings go with the table."""
    if path.suffix.lower() in _PAGES:
        files.replace(path, page(description, schema))
        return
    names, records = _records(description, schema)
    writing.write_table(path, names, records, dict.fromkeys(names, str))


def as_csv(description: Description, schema: Schema) -> str:
    file = io.StringIO()
    writing.write_csv(file, *_records(description, schema))
    return file.getvalue()


def _records(description: Description, schema: Schema) -> tuple[list[str], list[dict[str, str]]]:
    """The headings, and the rows of the table followed by its conditions, warnings and notes."""
    names, *rows = cells(description, schema)
    for sentence in ["", f"{heading(description)}.", *description.warnings, *notes(description)]:
        rows.append([sentence, *[""] * (len(names) - 1)])
    return names, [dict(zip(names, row, strict=True)) for row in rows]


def page(description: Description, schema: Schema) -> str:
    parts = [html.paragraph(warning, "warning") for warning in description.warnings]
    parts.append(html.table(cells(description, schema)))
    parts.append(html.paragraph(" ".join(notes(description)), "note"))
    return html.page(heading(description), parts)


def _column_rows(
    title: str, columns: Sequence[Column], by_table: Sequence[Figures], tables: Sequence[Figures]
) -> Iterator[list[str]]:
    yield [title, *[""] * len(tables)]
    if columns[0].form.is_numeric:
        subject = "follow-up, " if len(columns) > 1 else ""
        yield [f"  {subject}mean (SD)", *map(mean_and_sd, by_table)]
        if any("median" in figures for figures in by_table):
            yield [f"  {subject}median [quartiles]", *map(_median, by_table)]
    if columns[-1].kind == "category":
        for category in _categories(columns[-1], by_table):
            yield [f"  {category}", *(_share(figures, category) for figures in by_table)]
        unnamed = [(figures.get("present") or 0) - sum(figures.get("counts", {}).values()) for figures in by_table]
        if any(unnamed):
            yield ["  (withheld or not named)", *map(count_cell, unnamed)]
    missing = [_missing(figures, table) for figures, table in zip(by_table, tables, strict=True)]
    if set(missing) - {"0", "-"}:
        yield ["  (missing)", *missing]


def _outcome(tables: Sequence[Figures], name: str, schema: Schema) -> list[Figures]:
    if name == schema.label.name:
        return [table["label"] or _NONE_LEFT for table in tables]
    return [table["outcomes"].get(name, _NONE_LEFT) for table in tables]


def _categories(column: Column, by_table: Sequence[Figures]) -> list[str]:
    if all(figures is _NONE_LEFT for figures in by_table):
        return []
    counted = [category for figures in by_table for category in figures.get("counts", ())]
    return list(column.values or dict.fromkeys(counted))


def _title(name: str, column: Column) -> str:
    return (column.title or name) + (f" ({column.unit})" if column.unit else "")


def _patients(table: Figures) -> str:
    if table["rows"] and table.get("withheld"):
        return f"{table['rows']:,} or more"
    return count_cell(table["rows"])


def _share(figures: Figures, category: str) -> str:
    count = figures.get("counts", {}).get(category, 0)
    if figures.get("withheld"):
        return f"{count:,} or more" if count else "withheld"
    return count_cell(count, figures["present"]) if figures["present"] else "-"


def _missing(figures: Figures, table: Figures) -> str:
    """A site that withholds a whole column does not say how many of its rows have it."""
    if not table["rows"]:
        return "-"
    missing = table["rows"] - (figures.get("present") or 0)
    if missing and figures.get("withheld"):
        return f"at most {missing:,}"
    return f"{missing:,}"


def _median(figures: Figures) -> str:
    if "median" not in figures:
        return "withheld" if figures.get("withheld") else "-"
    if figures["quartiles"] is None:
        return f"roughly {figures['median']:.12g} [withheld]"
    lower, upper = figures["quartiles"]
    return f"{figures['median']:.12g} [{lower:.12g}, {upper:.12g}]"


def _size(size: float | None) -> str:
    return "-" if size is None else f"{size:.2f}"
