"""Each rule of access, with a request that it refuses and a twin that it admits. No site need be running."""

import datetime
import ipaddress
import json
import socket
import ssl
from contextlib import ExitStack, closing
from urllib.parse import quote

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes

from coordinator import Federation, InputError
from coordinator.web import api as routes
from coordinator.web import server as listening
from coordinator.web.server import Server
from fedknn.pki import certificates
from fedknn.pki.authority import new_key
from tests.coordinator.web.serving import POINT, serving
from tests.support.harness import eventually, own_port

EMPTY = {"points": []}
GETS = ["/", "/page/main.js", "/page/style.css", "/openapi.json", "/v1/schema", "/v1/status", "/page/state"]


@pytest.fixture(scope="module")
def api(study):
    with serving(study.config, hosts=["Knn.example.org"]) as client:
        yield client


@pytest.fixture
def tls_files(tmp_path):
    key, now, name = new_key(), datetime.datetime.now(datetime.UTC), x509.Name.from_rfc4514_string("CN=web")
    names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    day = datetime.timedelta(1)
    draft = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day).add_extension(names, False)
    (tmp_path / "web.pem").write_bytes(certificates.to_pem([draft.sign(key, hashes.SHA256())]))
    (tmp_path / "web.key").write_bytes(certificates.key_to_pem(key))
    return {"certificate": tmp_path / "web.pem", "key": tmp_path / "web.key"}


def sign_in(api, **headers):
    return api(f"/?token={api.token}", status=303, Authorization=None, **headers).headers


@pytest.mark.parametrize(
    ("path", "body", "admitted"),
    [
        *((path, None, 200) for path in GETS),
        ("/v1/predict", EMPTY, 200),
        *((f"/page/{name}", {}, 400) for name in ("predict", "outline", "scales", "workbook/1")),
        ("/v1/query", {}, 400),
        ("/v1/describe?k=1", None, 400),
        ("/v1/query", None, 405),
        ("/docs", None, 404),
        ("/page/../server.py", None, 404),
    ],
)
def test_every_route_needs_the_token_and_sets_the_policy(api, path, body, admitted):
    wrong = (None, "Bearer ", f"Bearer {api.token[:-1]}", f"Bearer {api.token}x", f"Basic {api.token}", "Bearer é")
    replies = [api(path, body, status=401, Authorization=each) for each in wrong]
    assert all("token" in each.json["error"] and each.headers["WWW-Authenticate"] == "Bearer" for each in replies)
    for reply in (replies[0], api(path, body, status=admitted)):
        policy = reply.headers["Content-Security-Policy"]
        assert "default-src 'none'" in policy and "frame-ancestors 'none'" in policy and "unsafe" not in policy
        assert reply.headers["Cache-Control"] == "no-store" and reply.headers["X-Content-Type-Options"] == "nosniff"
        assert "Access-Control-Allow-Origin" not in reply.headers


def test_the_link_is_swapped_for_a_cookie(api):
    assert "Set-Cookie" not in api("/?token=wrong", status=401).headers
    headers = sign_in(api)
    cookie = headers["Set-Cookie"]
    assert headers["Location"] == "/" and api.token not in cookie
    assert "HttpOnly" in cookie and "SameSite=strict" in cookie and "Secure" not in cookie
    cookie = cookie.partition(";")[0]
    api("/v1/schema", Authorization=None, Cookie=cookie)
    api("/v1/schema", status=401, Authorization=None, Cookie=cookie[:-1])
    api("/v1/schema", status=401, Authorization=f"Bearer {cookie.partition('=')[2]}")


def test_a_chosen_token_works_in_a_link_as_it_is_or_encoded_and_the_printed_link_works_once(study, monkeypatch):
    monkeypatch.setenv("FEDKNN_WEB_TOKEN", "a+b/c=&d%41")
    with serving(study.config) as api:
        for written, status in [(api.token, 303), (quote(api.token, safe=""), 303), ("a+b/c=", 401)]:
            api(f"/?token={written}", status=status, Authorization=None)
        path = api.link.removeprefix(api.origin)
        api("/v1/schema", status=401, Authorization=f"Bearer {path.partition('=')[2]}")
        cookie = api(path, status=303, Authorization=None).headers["Set-Cookie"].partition(";")[0]
        api(path, status=303, Authorization=None, Cookie=cookie)
        api(path, status=401, Authorization=None)


def test_the_api_takes_nothing_from_the_address(api):
    api(f"/v1/schema?token={api.token}", status=401, Authorization=None)
    assert "in the body" in api("/v1/predict?k=5", EMPTY, status=400).json["error"]
    api("/v1/predict", EMPTY | {"k": 5})


def test_the_cookie_serves_only_the_page_itself(api):
    browser = {"Authorization": None, "Cookie": sign_in(api)["Set-Cookie"].partition(";")[0]}
    api("/v1/predict", EMPTY, status=403, **browser)
    api("/v1/predict", EMPTY, Origin=api.origin, **browser)
    api("/v1/status", status=403, Sec_Fetch_Site="same-site", **browser)  # a page on another port
    api("/v1/status", Sec_Fetch_Site="same-origin", **browser)


def test_host(api):
    for host in ("other.example", "localhost.other.example", "localhost@other.example", "localhost:1:2", ""):
        assert "--allow-host" in api("/v1/schema", status=403, Host=host).json["error"]
        api(f"/?token={api.token}", status=403, Host=host)
    for host in (f"localhost:{api.port}", "[::1]:9000", "KNN.example.org"):
        api("/v1/schema", Host=host)


def test_origin(api):
    for origin in ("https://other.example", "null", "http://127.0.0.1:1", api.origin.replace("http", "https"), ""):
        api("/v1/predict", EMPTY, status=403, Origin=origin)
    api("/v1/predict", EMPTY, Origin=api.origin)


def test_behind_a_proxy(study, api):
    proxied = {"Host": "knn.example.org", "X_Forwarded_Proto": "https"}
    assert "Secure" not in sign_in(api, **proxied)["Set-Cookie"]
    with serving(study.config, hosts=["knn.example.org"], behind_proxy=True) as behind:
        assert "Secure" in sign_in(behind, **proxied)["Set-Cookie"]
        behind("/v1/predict", EMPTY, Origin="https://knn.example.org", **proxied)
        behind("/v1/predict", EMPTY, status=403, Origin="https://other.example.org", **proxied)


def test_tls(study, tls_files):
    with serving(study.config, ssl.create_default_context(cafile=tls_files["certificate"]), **tls_files) as api:
        assert "Secure" in sign_in(api)["Set-Cookie"]
        api("/v1/predict", EMPTY, Origin=api.origin)
        api("/v1/predict", EMPTY, status=403, Origin=api.origin.replace("https", "http"))
    for files, complaint in [
        (tls_files | {"key": None}, "go together"),
        (tls_files | {"key": tls_files["certificate"]}, "PEM chain"),
        (tls_files | {"key": study.folder / "absent"}, "No such file"),
    ]:
        with pytest.raises(InputError, match=complaint):
            Server(f"127.0.0.1:{own_port()}", **files)


def test_another_address_needs_tls_or_the_flag_and_a_long_token(monkeypatch, tls_files):
    monkeypatch.setattr(listening, "_bind", lambda host, port: None)
    monkeypatch.delenv("FEDKNN_WEB_TOKEN", raising=False)
    for address in ("0.0.0.0:80", "[::]:80", "192.0.2.1:80", "knn.example.org:80"):
        with pytest.raises(InputError, match="not loopback"):
            Server(address)
    assert Server("[::1]:80").link.startswith("http://[::1]:80/?token=")
    assert Server("0.0.0.0:80", behind_proxy=True).link.startswith("http://localhost:80/?token=")
    assert Server("0.0.0.0:80", hosts=["knn.test"], **tls_files).link.startswith("https://knn.test:80/?token=")
    assert Server("localhost:80").token != Server("localhost:80").token
    monkeypatch.setenv("FEDKNN_WEB_TOKEN", "short")
    with pytest.raises(InputError, match="16 characters"):
        Server("0.0.0.0:80", **tls_files)
    assert Server("localhost:80").token == "short"
    monkeypatch.setenv("FEDKNN_WEB_TOKEN", "")
    assert len(Server("localhost:80").token) > 40


def test_a_port_in_use_is_explained(api):
    with pytest.raises(InputError, match=r"already in use.*--listen"):
        Server(f"127.0.0.1:{api.port}")


@pytest.mark.parametrize("chunked", [False, True])
def test_a_body_is_bounded(api, monkeypatch, chunked):
    monkeypatch.setattr(routes, "MAX_TABLE_BYTES", 1000)
    monkeypatch.setattr(routes, "MAX_QUERY_BYTES", 500)
    for path, size, status in [
        ("/v1/predict", 1000, 200),
        ("/v1/predict", 1001, 413),
        ("/v1/query", 500, 400),
        ("/v1/query", 501, 413),
    ]:
        body = json.dumps(EMPTY).ljust(size).encode()
        api(path, iter([body]) if chunked else body, status=status)


def test_a_caller_that_sends_far_too_much_still_reads_the_refusal(api):
    assert "4 MiB" in api("/v1/query", b" " * 2**23, status=413).json["error"]


def test_rows_are_bounded(api, monkeypatch):
    monkeypatch.setattr("coordinator.web.uploads.MAX_ROWS", 20)
    monkeypatch.setattr("coordinator.remote.RemoteEngine.batches", lambda *_, whole: iter(()))
    for rows, k, status in [(20, 50_000, 200), (21, 1, 413), (20, 50_001, 413)]:
        api("/v1/predict", {"points": [POINT] * rows, "k": k}, status=status)


def unfinished(api, path):
    caller = socket.create_connection(("127.0.0.1", api.port), timeout=30)
    head = f"POST {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {api.token}\r\nContent-Length: 14\r\n\r\n"
    caller.sendall(head.encode())
    return closing(caller)


def test_requests_under_way_are_bounded(api):
    with ExitStack() as callers:
        for _ in range(routes.MAX_REQUESTS - 1):
            callers.enter_context(unfinished(api, "/v1/query"))
        api("/v1/schema")
        with unfinished(api, "/v1/query"):
            assert eventually(lambda: api("/v1/schema", status=None).headers["Retry-After"])
            api("/v1/schema", status=503)
    eventually(lambda: api("/v1/schema", status=None).status == 200)


def test_tables_take_turns(api):
    with ExitStack() as callers:
        first, *_ = [callers.enter_context(unfinished(api, "/v1/predict")) for _ in range(routes.MAX_TABLES)]
        api("/v1/schema")
        with unfinished(api, "/v1/predict") as last:
            last.sendall(json.dumps(EMPTY).encode())
            last.settimeout(0.2)
            with pytest.raises(TimeoutError):
                last.recv(1)
            first.close()
            last.settimeout(30)
            assert last.recv(12) == b"HTTP/1.1 200"


def test_a_body_that_never_comes_gives_up_its_place(api, monkeypatch):
    monkeypatch.setattr(routes, "BODY_SECONDS", 0.05)
    with unfinished(api, "/v1/predict") as caller:
        assert caller.recv(12) == b"HTTP/1.1 408"


def test_a_crash_shows_and_logs_no_point(api, monkeypatch, capfd):
    def crash(self, point, *_, **__):
        raise KeyError(point)

    monkeypatch.setattr(Federation, "query", crash)
    reply = api("/v1/query", {"point": POINT | {"ward": "secret"}}, status=500)
    logged = capfd.readouterr().err
    assert "KeyError" in logged and "secret" not in logged + reply.text
