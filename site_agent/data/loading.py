"""From a site's table to the rows that it serves."""

import logging
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from fedknn.errors import InputError
from fedknn.schema import Column, Schema
from fedknn.tables.base import Cells, Source
from fedknn.tables.cells.codes import CodeLists
from fedknn.tables.cells.identifiers import read_identifiers
from fedknn.tables.cells.mapping import read_categories, read_codes, read_numbers, resolve, table_name
from fedknn.tables.cells.numeric import Floats
from fedknn.tables.checkboxes import blank_unfilled
from fedknn.tables.opening import open_table
from fedknn.tables.options import ColumnMapping
from site_agent.config import Data, SiteConfig
from site_agent.data import patients, value_files
from site_agent.data.dataset import Dataset
from site_agent.data.outcomes import OutcomeReader
from site_agent.data.purpose import purpose_of

log = logging.getLogger("fedknn")

NO_LABEL = "no label"
NO_OUTCOME = "no label, nor any other outcome"
NO_FEATURE = "every feature missing"
INCOMPLETE = "a missing value, which cosine cannot use"
ALL_ZERO = "all zero, which cosine cannot use"

_MAX_THREADS = 8
_MAX_ROWS = 2**32 - 1

Mask = NDArray[np.bool_]


def load_dataset(config: SiteConfig, *, reverse_input: bool = False) -> tuple[Dataset, str]:
    """The rows, and a name for their source that is safe to print. `reverse_input` is as in `Purpose`."""
    schema = Schema.load(config.schema)
    config = value_files.filled_in(config, schema)
    ordering = patients.order_column(config.data, resolve(schema, config.columns))
    names = wanted(schema, config.columns) + ordering
    purpose = purpose_of(config, schema, reverse_input=reverse_input)
    source = open_table(config.data.path or "", config.data, names, purpose=purpose)
    if config.privacy:
        source.isolate_rows()
    dataset = load(source, schema, config.columns, passed_over(source, schema, config.columns, config.data))
    log_notices(source)
    return dataset, source.origin


def passed_over(source: Source, schema: Schema, columns: Mapping[str, ColumnMapping], data: Data) -> dict[str, Mask]:
    """The rows that `per_patient` does not serve, by reason. It needs the site's whole table."""
    mappings = resolve(schema, columns)
    return patients.passed_over(source, schema, find_columns(source, mappings), mappings, data)


def log_notices(source: Source) -> None:
    for notice in source.notices.lines():
        log.info("%s: %s.", source.origin, notice)


def wanted(schema: Schema, columns: Mapping[str, ColumnMapping]) -> list[str]:
    """The site's names for the columns that `load` reads."""
    return [mapping.name or name for name, mapping in resolve(schema, columns).items()]


def load(
    source: Source, schema: Schema, columns: Mapping[str, ColumnMapping], unserved: Mapping[str, Mask] | None = None
) -> Dataset:
    """Read the schema's columns. The source frees each as it goes, so open it anew for another load."""
    try:
        return _load(source, schema, resolve(schema, columns), unserved or {})
    except MemoryError:
        raise InputError(
            f"{source.origin} does not fit in memory: its {source.rows:,} rows need at least "
            f"{source.rows * schema.dimensions * 8 / 2**30:.1f} GiB."
        ) from None
    finally:
        pa.default_memory_pool().release_unused()


def _load(
    source: Source, schema: Schema, mappings: Mapping[str, ColumnMapping], unserved: Mapping[str, Mask]
) -> Dataset:
    cells = find_columns(source, mappings)
    blank_unfilled(source, [column.position for column in cells.values()])
    values = np.empty((schema.dimensions, source.rows))
    codes, lists = _read_features(schema, cells, mappings, values)

    readers = {outcome.name: OutcomeReader(outcome, cells, mappings) for outcome in schema.outcomes}
    unlabelled = np.logical_and.reduce([reader.absent for reader in readers.values()])
    keep, left_out = _served(values, unlabelled, schema, unserved)
    if source.redcap_advice:
        _check_features_remain(source, schema, values, keep)
    outcomes = {name: readers.pop(name).of_rows(keep) for name in list(readers)}

    ids = None
    if schema.id is not None:
        ids = read_identifiers(cells[schema.id], mappings[schema.id])
        if left_out:
            ids = ids.filter(pa.array(keep))
    for column in cells.values():
        source.discard(column.position)
    if left_out:
        _compact(values, keep)
    rows = np.arange(source.rows, dtype=np.uint32)[keep]
    notices = source.notices.lines(routine=True)
    return Dataset(schema, values, codes, outcomes, rows, ids, left_out, notices, lists)


def _check_features_remain(source: Source, schema: Schema, values: Floats, keep: Mask) -> None:
    """A REDCap export may have a feature only on rows of their own, which have no label and so are left out."""
    for feature in schema.features:
        present = ~np.isnan(values[schema.offsets[feature.name]])
        if present.any() and not present[keep].any():
            raise InputError(
                f"{source.origin} has {feature.name!r} only in rows that are left out. {source.redcap_advice}"
            )


def find_columns(source: Source, mappings: Mapping[str, ColumnMapping]) -> dict[str, Cells]:
    """The source's column for each of the schema's names. No cell is read."""
    if source.rows > _MAX_ROWS:
        raise InputError(f"{source.origin} has more than {_MAX_ROWS:,} rows, too many for one site. Split it.")
    site_names = {name: mapping.name or name for name, mapping in mappings.items()}
    columns: dict[str, Cells] = {}
    owners: dict[int, str] = {}
    for name, site_name in site_names.items():
        fix = f"Give the site's name for it as `name` in {table_name(name)} of site.toml."
        cells = source.column(site_name, fix, site_names.values())
        columns[name] = cells
        if (other := owners.setdefault(cells.position, name)) != name:
            raise InputError(
                f"{source.origin}: the column {cells.name!r} would be both {other!r} and {name!r}. "
                "Check `name` in the [columns.NAME] tables of site.toml."
            )
    return columns


def _read_features(
    schema: Schema, cells: Mapping[str, Cells], mappings: Mapping[str, ColumnMapping], values: Floats
) -> tuple[dict[str, dict[str, int]], dict[str, CodeLists]]:
    """Fill `values`, and return the codes of the categories, and the lists of codes."""
    lists: dict[str, CodeLists] = {}

    def read(feature: Column) -> dict[str, int]:
        column = cells[feature.name]
        mapping = mappings[feature.name]
        first = schema.offsets[feature.name]
        codes: dict[str, int] = {}
        if feature.kind == "category":
            categories = read_categories(column, feature, mapping)
            present = feature.values or sorted({meaning.value for meaning in categories.meanings if meaning})
            codes = {value: code for code, value in enumerate(present)}
            table = np.array(
                [*(codes[meaning.value] if meaning else np.nan for meaning in categories.meanings), np.nan]
            )
            table.take(categories.codes, out=values[first], mode="wrap")
            codes |= {other: codes[main_name] for other, main_name in categories.other_names().items()}
        elif feature.kind == "codes":
            lists[feature.name] = read_codes(column, feature, mapping)
            values[first] = lists[feature.name].positions()
        else:
            read_numbers(column, feature, mapping, values[first : first + feature.size])
        column.source.discard(column.position)
        return codes

    with ThreadPoolExecutor(min(_MAX_THREADS, pa.cpu_count())) as pool:
        results = zip(schema.features, pool.map(read, schema.features), strict=True)
        return {feature.name: codes for feature, codes in results if feature.kind == "category"}, lists


def _served(
    values: Floats, unlabelled: Mask, schema: Schema, unserved: Mapping[str, Mask]
) -> tuple[Mask, dict[str, int]]:
    """Which rows can be neighbours, and how many cannot, each counted under its first reason."""
    empty = np.ones_like(unlabelled)
    for dimension in values:
        empty &= np.isnan(dimension)
        if not empty.any():
            break
    reasons = {**unserved, NO_OUTCOME if schema.other_outcomes else NO_LABEL: unlabelled, NO_FEATURE: empty}
    if schema.metric == "cosine":
        incomplete = np.zeros_like(empty)
        zero = np.ones_like(empty)
        for dimension in values:
            incomplete |= np.isnan(dimension)
            zero &= dimension == 0
        reasons |= {INCOMPLETE: incomplete, ALL_ZERO: zero}
    keep = np.ones_like(empty)
    left_out = {}
    for reason, rows in reasons.items():
        if count := int(np.count_nonzero(rows & keep)):
            left_out[reason] = count
            keep &= ~rows
    return keep, left_out


def _compact(values: Floats, keep: Mask) -> None:
    """Drop rows in place, one dimension at a time: a copy would double the peak memory."""
    kept = int(np.count_nonzero(keep))
    flat = values.reshape(-1)
    for dimension in range(len(values)):
        flat[dimension * kept : (dimension + 1) * kept] = values[dimension][keep]
    del flat  # resizing may move the buffer, so no view may outlive this line
    values.resize((len(values), kept), refcheck=False)
