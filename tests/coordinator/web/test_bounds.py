"""Uploads that expand, connections that send nothing, and replies that nobody reads. No site need be running."""

import base64
import gzip
import io
import json
import socket
import tracemalloc
import zipfile
from contextlib import ExitStack, closing, suppress

import pytest

from coordinator import Result
from coordinator.remote import RemoteEngine
from coordinator.web import api as routes
from coordinator.web import confined, connections, uploads
from tests.coordinator.web.serving import POINT, parquet, serving


@pytest.fixture
def api(study, monkeypatch):
    answer = Result("x" * 2**20, {}, False)
    monkeypatch.setattr(RemoteEngine, "batches", lambda self, points, options, whole: iter([[answer] * len(points)]))
    with serving(study.config) as client:
        yield client


def upload(api, content, status):
    return api("/v1/predict", {"table": base64.b64encode(content).decode()}, status=status).json


def test_what_is_plainly_too_large_is_refused_unread(api, monkeypatch):
    monkeypatch.setattr(uploads, "MAX_EXPANDED_BYTES", 2**20)
    monkeypatch.setattr(confined, "call", None)
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as parts:
        parts.writestr("xl/workbook.xml", b" " * 2**21)
    for content in (gzip.compress(b"1\n" * 2**20), archive.getvalue()):
        assert "once it is unpacked" in upload(api, content, 413)["error"]
    assert "100,001 rows" in upload(api, parquet(100_001), 413)["error"]


@pytest.mark.slow
def test_what_expands_by_more_than_it_states_is_stopped(api):
    assert len(content := parquet(50_000, "w" * 50_000)) < 5000  # 2.5 GB
    assert "once it is unpacked" in upload(api, content, 413)["error"]
    assert "100,001 rows" in upload(api, gzip.compress(parquet(100_001)), 413)["error"]
    assert len(upload(api, parquet(2), 200)) == 2


@pytest.mark.parametrize(
    ("path", "around", "item", "count", "status"),
    [
        ("/v1/predict", b'{"points": [%s]}', b"{}", 2_000_000, 413),
        ("/v1/predict", b'{"points": [%s]}', b"[]", 2_000_000, 413),
        ("/v1/predict", b'{"points": [%s]}', b"1.5", 1_500_000, 400),
        ("/v1/predict", b'{"points": [[%s]]}', b"1.5", 1_500_000, 413),
        ("/v1/predict", b'{"points": [%s]}', b"[%s]" % b",".join([b"{}"] * 1000), 2000, 400),
        ("/v1/predict", b'{"points": [], "features": [%s]}', b'"ab"', 1_200_000, 413),
        ("/v1/query", b'{"point": [%s]}', b"{}", 1_300_000, 413),
    ],
    ids=["objects", "arrays", "numbers", "one long point", "many long points", "an option", "a query"],
)
def test_json_is_refused_before_it_expands(api, path, around, item, count, status):
    body = around % b",".join([item] * count)
    tracemalloc.start()
    try:
        api(path, body, status=status)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 6 * len(body)


def test_large_plain_text_is_not_read_in_the_server_s_own_process(api, monkeypatch):
    def out_of_memory(read):
        raise MemoryError

    monkeypatch.setattr(confined, "call", out_of_memory)
    assert "too large" in upload(api, b"[%s]" % b",".join([b"{}"] * 400_000), 413)["error"]
    assert len(upload(api, b"age,pressure,stage,ward\n70,140,2,a\n", 200)) == 1


def connect(api, callers):
    return callers.enter_context(closing(socket.create_connection(("127.0.0.1", api.port), timeout=30)))


def head(api, body):
    lines = ["POST /v1/predict HTTP/1.1", "Host: localhost", f"Authorization: Bearer {api.token}"]
    return "\r\n".join([*lines, f"Content-Length: {len(body)}", "", ""]).encode()


def test_idle_connections_make_way_and_one_at_work_does_not(api, monkeypatch):
    monkeypatch.setattr(connections, "MAX_CONNECTIONS", 20)
    with ExitStack() as callers:
        (working := connect(api, callers)).sendall(head(api, body := b'{"points": []}'))
        api("/v1/schema")
        idle = [connect(api, callers) for _ in range(60)]
        api("/v1/schema")
        assert [each.recv(1) for each in idle[:40]] == [b""] * 40
        working.sendall(body)
        assert working.recv(12) == b"HTTP/1.1 200"


def test_an_unread_reply_keeps_its_turn_and_is_then_dropped(study, monkeypatch, request, capfd):
    monkeypatch.setattr(routes, "MAX_TABLES", 1)
    monkeypatch.setattr(connections, "STALL_SECONDS", 0.3)
    api, body, received = request.getfixturevalue("api"), json.dumps({"points": [POINT] * 30}).encode(), 0
    with ExitStack() as callers:
        (deaf := connect(api, callers)).sendall(head(api, body) + body)
        assert deaf.recv(12) == b"HTTP/1.1 200"
        assert len(api("/v1/predict", body).json) == 30
        with suppress(ConnectionResetError):
            while piece := deaf.recv(2**20):
                received += len(piece)
    assert received < 20 * 2**20 and not capfd.readouterr().err
