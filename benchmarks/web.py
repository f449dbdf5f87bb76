"""What the HTTP API adds to a query, and what its bounds hold: python -m benchmarks.web"""

import base64
import gzip
import json
import socket
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import psutil

from benchmarks.timing import markdown_table, milliseconds, side_by_side
from coordinator import Federation
from tests.coordinator.web.serving import POINT, SCHEMA, Client, command, parquet, rows
from tests.support.harness import Trial

TARGET = 1.5
CALLERS, EACH = 20, 20


def compare(federation: Federation, api: Client, k: int) -> list[str]:
    body, headers = json.dumps({"point": POINT, "k": k}), {"Authorization": f"Bearer {api.token}"}
    with closing(api.connect()) as connection:

        def kept_open() -> object:
            connection.request("POST", "/v1/query", body, headers)
            return json.load(connection.getresponse())

        def afresh() -> object:
            connection.close()
            return kept_open()

        assert kept_open() == federation.query(POINT, k).to_dict()
        direct, *through = side_by_side(lambda: federation.query(POINT, k), kept_open, afresh, rounds=9)
    ratios = [f"{milliseconds(each)} ({each / direct:.2f}x)" for each in through]
    return [str(k), milliseconds(direct), *ratios, "met" if max(through) <= TARGET * direct else "missed"]


def crowd(federation: Federation, api: Client) -> str:
    points = rows("callers", CALLERS * EACH)
    expected = [result.to_dict()["neighbors"] for result in federation.query_many(points)]
    start = time.perf_counter()
    with ThreadPoolExecutor(CALLERS) as callers:
        found = list(callers.map(lambda point: api("/v1/query", {"point": point}).json["neighbors"], points))
    rate = len(points) / (time.perf_counter() - start)
    right = sum(ours == theirs for ours, theirs in zip(found, expected, strict=True))
    return f"{CALLERS} callers at once: {right} of {len(points)} answers right, {rate:.0f} a second."


def bounds(api: Client) -> str:
    """Each load is sent to this benchmark's own server, and ends by itself."""
    server, found = psutil.Process(api.process.pid), []

    def measure(name: str, load: Callable[[], object]) -> None:
        start, peak = time.perf_counter(), 0
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(load)
            while wait([running], timeout=0.01).not_done:
                with suppress(psutil.NoSuchProcess):
                    peak = max(peak, sum(each.memory_info().rss for each in (server, *server.children())))
        found.append([name, str(running.result()), f"{time.perf_counter() - start:.1f}", f"{peak / 2**20:.0f}"])

    def upload(content: bytes) -> Callable[[], object]:
        return lambda: api("/v1/predict", {"table": base64.b64encode(content).decode()}, status=None).status

    def idle() -> object:
        with ExitStack() as callers:
            for _ in range(1100):
                callers.enter_context(socket.create_connection(("127.0.0.1", api.port), timeout=30))
            return f"{api('/v1/schema').status}, with {server.num_fds()} files open"

    measure("Parquet of 20 million rows", upload(parquet(20_000_000)))
    measure("Parquet of 2.5 GB of text", upload(parquet(50_000, "w" * 50_000)))
    measure("gzip of 4 GB", upload(gzip.compress(b"1,1\n" * 2**22) * 256))
    measure("a request beside 1,100 idle connections", idle)
    return markdown_table(["load", "status", "seconds", "peak MiB, with its reader"], found)


def main() -> None:
    tables = {site: rows(site) for site in ("north", "south", "east")}  # small, so that search hides no overhead
    with tempfile.TemporaryDirectory() as scratch, Trial(Path(scratch), SCHEMA, tables) as trial:
        trial.allow(queries_per_day=10**9)
        with trial.start().open() as federation, command("web", cwd=trial.folder) as api:
            header = ["k", "Federation ms", "API ms", "API on a new connection ms", f"at most {TARGET}x"]
            print(markdown_table(header, [compare(federation, api, k) for k in (10, 100)]))
            print(f"\n{crowd(federation, api)}\n\n{bounds(api)}")
        print(f"\nThe server logged {len(api.output.splitlines()) - 1} lines after its link.")


if __name__ == "__main__":
    main()
