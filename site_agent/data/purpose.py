"""What a query over a folder must know of how the site will read its rows."""

from fedknn.schema import Schema
from fedknn.schema.values import is_missing, spell
from fedknn.tables.cells.mapping import resolve
from fedknn.tables.formats.query import Purpose
from site_agent.config import SiteConfig


def purpose_of(config: SiteConfig, schema: Schema, *, reverse_input: bool) -> Purpose:
    mappings = resolve(schema, config.columns)
    text_columns: dict[str, list[str]] = {}
    if schema.id is not None:
        text_columns[mappings[schema.id].name or schema.id] = []
    for column in (*schema.features, *(column for outcome in schema.outcomes for column in outcome.columns)):
        mapping = mappings[column.name]
        declared = [*mapping.values]
        for value, codes in (column.values or {}).items():
            declared += [value, *map(spell, codes)]
        if column.kind in ("category", "codes") or any(map(is_missing, declared)):
            text_columns.setdefault(mapping.name or column.name, []).extend(declared)
    return Purpose(text_columns, isolated=config.privacy is not None, reverse_input=reverse_input)
