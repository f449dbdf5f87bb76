"""A small study, a server in this process, and a plain HTTP client."""

import http.client
import io
import json
import random
import subprocess
import threading
from contextlib import closing, contextmanager
from types import SimpleNamespace

import jsonschema
import pyarrow as pa
import pyarrow.parquet as pq

from coordinator import Federation, Synopsis
from coordinator.web.server import Server
from tests.support import harness

MARKUP = "<img src=x onerror=\"document.title='run'\"><b>=1+1</b>"
SCHEMA = {
    "id": "patient",
    "label": {"name": "outcome", "title": "Diagnosis", "values": ["ill", "well"]},
    "features": {
        "age": {"kind": "number", "scale": 20, "range": [18, 110], "unit": "years", "title": "Age"},
        "pressure": {"kind": "number", "scale": 30, "unit": "mmHg", "title": "Pressure"},
        # Each name is the other's code, so a page that sent names would ask about the wrong patient.
        "stage": {"kind": "category", "title": "Stage", "values": {"1": [2], "2": [1]}},
        "ward": {"kind": "category", "title": "Ward <i>name</i>"},
    },
    "outcomes": {
        "stay": {"kind": "number", "title": "Stay", "unit": "days"},
        "death": {"kind": "survival", "time": "days", "event": "died", "title": "Survival", "unit": "days"},
        "remark": {"kind": "category", "title": "Remark"},
    },
}
POINT = {"age": 71.5, "pressure": 140, "stage": 2, "ward": "a"}


def rows(site, count=300):
    rng = random.Random(site)

    def row(i):
        age, death, seen = rng.uniform(20, 95), rng.expovariate(1 / 700), rng.uniform(200, 2000)
        return {
            "patient": f"{site}-{i}",
            "age": round(age, 2),
            "pressure": round(rng.gauss(135, 20), 2),
            "stage": rng.choice([1, 2]),
            "ward": rng.choice("ab"),
            "outcome": "ill" if rng.random() < age / 90 else "well",
            "stay": rng.randint(1, 12),
            "days": round(min(death, seen)),
            "died": int(death <= seen),
            "remark": MARKUP if rng.random() < 0.8 else "__proto__",
        }

    return [row(i) for i in range(count)]


def write_table(path, count):
    """Points to ask about, with an ID that a spreadsheet would take for a formula."""
    lines = [f"=p{i},{r['age']},{r['pressure']},{r['stage']},{r['ward']}\n" for i, r in enumerate(rows("ask", count))]
    path.write_text("patient,age,pressure,stage,ward\n" + "".join(lines))
    return path


def parquet(rows, ward="a"):
    """One point, over and over, in a few kB."""
    file, zeros = io.BytesIO(), pa.repeat(pa.scalar(0, pa.int8()), rows)
    columns = {name: pa.DictionaryArray.from_arrays(zeros, [value]) for name, value in (POINT | {"ward": ward}).items()}
    pq.write_table(pa.table(columns), file, compression="zstd", store_schema=False)
    return file.getvalue()


def conforms(api, path, reply, body=None):
    """To the OpenAPI document."""
    document = api("/openapi.json").json
    operations = document["paths"][path]
    operation = operations["post"] if body or "get" not in operations else operations["get"]
    parts = [(reply.json, operation["responses"][str(reply.status)])]
    for value, part in parts + ([(body, operation["requestBody"])] if body else []):
        schema = part["content"]["application/json"]["schema"] | {"components": document["components"]}
        jsonschema.Draft202012Validator(schema).validate(value)
    return reply.json


class Client:
    def __init__(self, port, token, tls=None):
        self.port, self.token, self._tls = port, token, tls
        self.origin = f"http{'s' if tls else ''}://127.0.0.1:{port}"

    def connect(self):
        if self._tls:
            return http.client.HTTPSConnection("127.0.0.1", self.port, timeout=60, context=self._tls)
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)

    def __call__(self, path, body=None, *, status=200, **headers):
        """POSTs if there is a body. A header that is None is left out, and a status that is None is not checked."""
        headers = {"Authorization": f"Bearer {self.token}"} | headers
        headers = {name.replace("_", "-"): value for name, value in headers.items() if value is not None}
        with closing(self.connect()) as connection:
            content = json.dumps(body) if isinstance(body, dict) else body
            connection.request("GET" if body is None else "POST", path, content, headers)
            response = connection.getresponse()
            text = response.read().decode()
        assert status in (None, response.status), (response.status, text)
        parsed = json.loads(text) if response.headers["Content-Type"] == "application/json" else None
        return SimpleNamespace(status=response.status, headers=response.headers, text=text, json=parsed)


@contextmanager
def serving(config, tls=None, port=None, **settings):
    """`config` may be a synopsis in place of a path."""
    port = port or harness.own_port()
    server = Server(f"127.0.0.1:{port}", **settings)
    with config if isinstance(config, Synopsis) else Federation.open(config) as federation:
        running = server.prepare(federation)
        thread = threading.Thread(target=server.run, args=[running])
        thread.start()
        try:
            client = Client(port, server.token, tls)
            client.link = server.link
            yield client
        finally:
            running.should_exit = True
            thread.join()


@contextmanager
def command(*arguments, cwd, **env):
    """`coordinator` with a port of its own, once it has printed its link. `output` is all else, after the block."""
    port = harness.own_port()
    line = harness.command("coordinator", *arguments, "--listen", f"127.0.0.1:{port}")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(line, cwd=cwd, env=harness.environment(**env), **pipes) as process:
        try:
            said = []
            for each in process.stdout:
                if each.startswith("http"):
                    break
                said.append(each)
            else:
                raise AssertionError("".join(said))
            client = Client(port, env.get("FEDKNN_WEB_TOKEN") or each.strip().partition("token=")[2])
            client.link, client.process = each.strip(), process
            yield client
        finally:
            process.terminate()
        client.output = "".join(said) + process.stdout.read()
