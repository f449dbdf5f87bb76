"""Tables as other programs write them, and as a site then holds them."""

import io
import json
import math
import re
import subprocess
import zipfile
from unittest.mock import patch

import openpyxl

from fedknn.schema import Schema
from fedknn.tables.formats import stats_worker
from fedknn.tables.opening import open_table
from fedknn.tables.options import TableOptions
from site_agent.data.loading import load, wanted

NAMES = ["age", "ward", "y"]
ROWS = [(40 + 3 * i, ("east", "west")[i // 4], ("ill", "well")[i % 2]) for i in range(8)]


def schema_of(label=None, **features):
    features = {"age": {"kind": "number"}, "ward": {"kind": "category"}} | features
    return Schema.from_tables({"label": {"name": "y", **(label or {})}, "features": features})


def held(path, schema=None, columns=None, **options):
    """The rows that a site would serve, as (age, ward, y), and what `check` would say of the reading."""
    schema, columns = schema or schema_of(), columns or {}
    dataset = load(open_table(path, TableOptions(**options), wanted(schema, columns)), schema, columns)
    wards = {code: name for name, code in reversed(dataset.codes["ward"].items())}
    rows = zip(*dataset.values.tolist(), dataset.outcome().values, strict=True)
    found = [(None if math.isnan(age) else age, wards.get(ward), dataset.outcome().classes[y]) for age, ward, y in rows]
    return found, "\n".join(dataset.notices)


def csv_text(rows, delimiter=",", end="\n"):
    return "".join(delimiter.join("" if cell is None else str(cell) for cell in row) + end for row in rows)


def workbook(path, rows, change=lambda sheet: None, **replacements):
    """`replacements` are (pattern, new) pairs for the XML, since openpyxl cannot write all that others do."""
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(content)
    with zipfile.ZipFile(content) as written, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as changed:
        for name in written.namelist():
            part = written.read(name).decode()
            for pattern, new in replacements.values():
                part = re.sub(pattern, new, part)
            changed.writestr(name, part)
    return path


STRICT = {
    "cells": ("schemas.openxmlformats.org/spreadsheetml/2006", "purl.oclc.org/ooxml/spreadsheetml"),
    "links": ("schemas.openxmlformats.org/officeDocument/2006/rel", "purl.oclc.org/ooxml/officeDocument/rel"),
}


def without_workers():
    """Reads statistics files in this process, which saves a second of imports for each."""

    def run(command, *, input, **_):
        line, _, content = input.partition(b"\n")
        job, out = json.loads(line), io.BytesIO()
        path = job.pop("path")
        try:
            with open(path, "rb") if path else io.BytesIO(content) as file:
                stats_worker.pack(out, file, **job)
        except UnicodeError:
            return subprocess.CompletedProcess(command, 4)
        except Exception:
            return subprocess.CompletedProcess(command, 1)
        return subprocess.CompletedProcess(command, 0, out.getvalue())

    return patch("fedknn.tables.formats.stats.subprocess.run", run)
