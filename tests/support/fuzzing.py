"""What is fuzzed. Each target takes bytes, and may raise only a FedknnError."""

import functools
import gzip
import io
import json
import random
import tempfile
import zipfile
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
from openpyxl.utils.datetime import CALENDAR_WINDOWS_1900

from coordinator.client import hub_wire as hub
from coordinator.client import shells
from coordinator.options import Options
from coordinator.outcomes import kind_of
from coordinator.outcomes.category import from_noisy_votes
from coordinator.results import Result
from coordinator.selection import batch
from fedknn.access.bursts import Bursts
from fedknn.names import tls_name
from fedknn.protocol import messages as m
from fedknn.protocol import wire
from fedknn.schema import Schema, points
from fedknn.schema.filters import Filter
from fedknn.sums.cohort import Cohort, Grid, Summed
from fedknn.sums.scope import Scope
from fedknn.sums.totals import Totals
from fedknn.tables.cells.queries import read_points
from fedknn.tables.formats import number_formats
from fedknn.tables.opening import from_memory, open_table
from fedknn.tables.options import TableOptions
from site_agent.config import ClientPolicy
from site_agent.data import loading
from site_agent.exact.rows import MemoryRows
from site_agent.server.conversation import Conversation
from site_agent.server.served import Served
from tests.support import clinic, exports

SCHEMA = Schema.from_tables(clinic.SCHEMA)
KIND = kind_of(SCHEMA.outcome(), "distance")
QUESTION = m.Question(points.from_rows(clinic.points(2), SCHEMA), (Filter.parse("x>0.1", SCHEMA),), "ana", b"t" * 16)
POLICY = ClientPolicy(access="neighbors", filters=True, statistics=True, adjust=True)
BREAK = b"\xfe<>\xfe"
"""Parts one message from the next."""


@functools.cache
def _table():
    return MemoryRows(loading.load(from_memory(pa.Table.from_pylist(clinic.rows("site"))), SCHEMA, {}))


def _conversation():
    """A site's whole path but for its SQLite file."""

    def note(question, schema, *_, **__):
        Bursts(schema).add(question.points, [each.hex() for each in question.points.canonical])

    control = SimpleNamespace(state=SimpleNamespace(key=lambda _: bytes(32)))
    peer = SimpleNamespace(names={tls_name("hub", "hub")})
    steps = {"note": note, "allowed": lambda **_: nullcontext()}
    steps |= dict.fromkeys(
        ["record", "note_sums", "note_cohort", "note_synopsis", "begin_another"], lambda *_, **__: None
    )
    call = SimpleNamespace(control=control, client="hub", peer=peer, **steps)
    return Conversation(call, lambda: Served(_table(), None), lambda weight: None)


def _rounds(mode):
    if mode == 3:
        return shells.count(["site"], QUESTION, 5, ["ill", "well"], [0.5, 1])
    return batch.select(["site"], QUESTION, 5, KIND.fits, list(batch.STRATEGIES.values())[mode], random.Random(0))


def requests(data):
    conversation = _conversation()
    for request in data.split(BREAK):
        conversation.reply(request, POLICY)


def replies(data):
    rounds = _rounds(sum(data[:1]) % 4)
    next(rounds)
    try:
        for reply in data[1:].split(BREAK):
            rounds.send({"site": wire.decode_reply(reply)})
    except StopIteration as finished:
        for each in finished.value:
            if isinstance(each, shells.Counted):
                from_noisy_votes(each.votes, each.standard_error)
            else:
                KIND.estimate([key[0] for key, _, _ in each.winners], [label for *_, label in each.winners])


def hub_messages(data):
    if sum(data[:1]) % 2:
        hub.decode_ask(data[1:], SCHEMA)
    else:
        json.dumps(hub.decode_answer(data[1:], 1, "hub")[0].to_dict(), allow_nan=False)


def query_json(data):
    points.from_rows([points.parse_json(data, "q.json")], SCHEMA)


_SUFFIXES = [".csv", ".csv.gz", ".jsonl", ".parquet", ".xlsx", ".arrow", ".arff", ".txt", ".txt"]


def query_tables(data):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "points" + _SUFFIXES[sum(data[:1]) % len(_SUFFIXES)])
        path.write_bytes(data[1:])
        read_points(open_table(path, TableOptions()), SCHEMA)


def sheets(data):
    """A workbook's XML, which damage to its archive hardly ever reaches."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, part in (_parts() | dict(zip(_FUZZED_PARTS, data.split(BREAK), strict=False))).items():
            archive.writestr(name, part)
    query_tables(bytes([_SUFFIXES.index(".xlsx")]) + content.getvalue())


_FUZZED_PARTS = ["xl/worksheets/sheet1.xml", "xl/styles.xml"]


@functools.cache
def _parts():
    def change(sheet):
        sheet.merge_cells("C3:C4")
        sheet["C5"].number_format = '"V"000.0#'
        sheet.row_dimensions[4].hidden = True

    rows = [["x", "y", "ward"], ["cm", "kg"], [1, 2, "a_x000D_"], [3, 4], [5, "6,5", 7.5], ["=SUM(A3:A5)"]]
    with zipfile.ZipFile(exports.workbook(io.BytesIO(), rows, change)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def cells(data):
    """Text in any cell, and as a number format. Neither hides an error, as a workbook's reader does."""
    text = data.decode(errors="replace")
    number_formats.shown(len(data) / 4, text, CALENDAR_WINDOWS_1900)
    read_points(from_memory({"x": [text, "1,5"], "y": [0, 0], "ward": [text, "a"]}), SCHEMA)


def seeds():
    """Good inputs for each target."""
    asked, answered = [], []
    for mode, packed in [(0, False), (1, False), (2, False), (0, True)]:
        rounds, conversation, sent, received = _rounds(mode), _conversation(), [], []
        request = {"site": replace(next(rounds)["site"], packed=packed)}
        while True:
            sent.append(wire.encode_request(request["site"], SCHEMA, packed=packed))
            received.append(conversation.reply(sent[-1], POLICY))
            try:
                request = rounds.send({"site": wire.decode_reply(received[-1])})
            except StopIteration:
                break
        asked.append(BREAK.join(sent))
        answered.append(bytes([mode]) + BREAK.join(received))
    votes = [wire.encode_reply(each) for each in (m.Guarantee(1, 1e-6, 3), m.NoisyVotes([4, -1, 9, 2]))]
    verdict = Result("ill", {"ill": 3}, False, standard_error=1, privacy={"a": {"epsilon": 1, "delta": 0.1}})
    return {
        requests: [*asked, *_requests_for_sums()],
        replies: [*answered, b"\3" + BREAK.join(votes)],
        hub_messages: [b"\1" + hub.encode_ask(QUESTION, Options(5), SCHEMA, 9), b"\0" + hub.encode_answer([verdict])],
        query_json: [json.dumps(clinic.POINT).encode(), '[1e3, "2", null]'.encode("utf-16")],
        query_tables: [bytes([kind]) + content for kind, content in enumerate(_files())],
        sheets: [BREAK.join(_parts()[name] for name in _FUZZED_PARTS)],
        cells: [b'="0389"', rb"b'\x31.5'", b"np.float64(5.397605e-79)", b"000.00"],
    }


def _requests_for_sums():
    scope = Scope(outcome=SCHEMA.label.name, features=("x", "y"), ranges=(-5.0, 5.0, -5.0, 5.0))
    summed = (Summed(name="x", grid=Grid(-2.5, 0.01)), Summed(name="ward", categories=("a", "b")))
    cohort = Cohort(conditions=QUESTION.filters, summed=summed)
    streams = [
        [m.OpenSums(), m.ExactSum(scope, Totals())],
        [m.OpenSums(of_cohorts=True), m.CohortSum(cohort)],
    ]
    return [BREAK.join(wire.encode_request(request, SCHEMA) for request in stream) for stream in streams]


def _files():
    rows = clinic.points(3)
    table, text = pa.Table.from_pylist(rows), b'x;y;ward\n0,5;1;a\n2;;"b"\n'
    parquet, sheet, arrow, book = io.BytesIO(), io.BytesIO(), io.BytesIO(), openpyxl.Workbook()
    pq.write_table(table, parquet)
    for row in [list(rows[0]), *(list(row.values()) for row in rows)]:
        book.active.append(row)
    book.save(sheet)
    with pa.ipc.new_file(arrow, table.schema) as writer:
        writer.write_table(table)
    lines = "\n".join(map(json.dumps, rows)).encode()
    arff = (
        b"% c\n@relation r\n@attribute x real\n@attribute y real\n@attribute ward {a,'b'}\n@data\n1,?,'b'\n{1 2},{3}\n"
    )
    psql = b" x | y | ward\n---+---+------\n 1 | 2 | a   +\n   |   | b\n(1 row)\n"
    aligned = b"x   y  ward\n--- -- ----\ncm  kg\n1   2  a\n3   4  b\n4   6  Sum\n"
    binary = (each.getvalue() for each in (parquet, sheet, arrow))
    return [text, gzip.compress(text, mtime=0), lines, *binary, arff, psql, aligned]
