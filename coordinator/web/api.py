"""The routes, and the bounds on the work that they do."""

import json
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial
from importlib import resources
from pathlib import PurePath
from typing import TypeVar

import anyio
from starlette.concurrency import iterate_in_threadpool, run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response, StreamingResponse
from starlette.routing import Route, Router
from starlette.types import Receive, Scope, Send

from coordinator.asker import Asker
from coordinator.predicting.table import Record
from coordinator.web import answers, bodies, choices, cohorts, documents, problems, runs
from coordinator.web.problems import Rejected, as_json
from coordinator.web.uploads import Outline
from fedknn import limits
from fedknn.errors import FedknnError, InputError

T = TypeVar("T")

MAX_REQUESTS = 64
MAX_TABLES = 4
MAX_QUERY_BYTES = limits.MAX_POINT_FILE_BYTES
MAX_TABLE_BYTES = 32 * 2**20
MAX_NEIGHBORS = 1_000_000
"""Rows times k, in a reply that is held whole."""
BODY_SECONDS = 60.0

_WORKBOOK = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


class Api:
    """An ASGI application. It admits everyone, so it belongs behind a `Guard`."""

    def __init__(self, asker: Asker) -> None:
        self._asker = asker
        self._runs = runs.Runs(asker)
        self._answers = answers.Answers(asker)
        self._requests = 0
        self._tables = anyio.Semaphore(MAX_TABLES)
        routes = [
            Route("/v1/query", self._query, methods=["POST"]),
            Route("/v1/predict", _Sending(self._predict), methods=["POST"]),
            Route("/v1/count", self._posted(cohorts.count), methods=["POST"]),
            Route("/v1/describe", self._describe, methods=["GET", "POST"]),
            Route("/v1/status", self._status),
            Route("/v1/schema", _fixed(as_json(documents.schema(asker)))),
            Route("/openapi.json", _fixed(as_json(documents.openapi()))),
            Route("/page/state", self._state),
            Route("/page/unknown", self._unknown, methods=["POST"]),
            Route("/page/answer", self._answer, methods=["POST"]),
            Route("/page/cohort", self._posted(cohorts.for_page), methods=["POST"]),
            Route("/page/scales", self._scales, methods=["POST"]),
            Route("/page/outline", self._outline, methods=["POST"]),
            Route("/page/workbook/{rows:int}", _Sending(self._workbook), methods=["POST"]),
            Route("/page/predict", _Sending(self._predict_with_progress), methods=["POST"]),
        ]
        for file in (resources.files(__package__) / "page").iterdir():
            if media_type := _MEDIA_TYPES.get(PurePath(file.name).suffix):
                path = "/" if file.name == "index.html" else f"/page/{file.name}"
                routes.append(Route(path, _fixed(Response(file.read_bytes(), media_type=media_type))))
        self._router = Router(routes, redirect_slashes=False)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._requests += 1
        try:
            if self._requests > MAX_REQUESTS:
                raise Rejected(503, f"{MAX_REQUESTS} requests are under way. Retry shortly.", {"Retry-After": "1"})
            takes_parameters = scope["path"] in ("/", "/v1/describe") and scope.get("method") != "POST"
            if scope["query_string"] and not takes_parameters:
                raise InputError(
                    "This route takes nothing in its address, which may be logged. Put options in the body."
                )
            await self._router({**scope, "app": self}, receive, send)  # given an app, the router raises its errors
        except ClientDisconnect:
            pass
        except HTTPException as error:
            refusal = Rejected(error.status_code, f"{error.detail}. /openapi.json lists the routes.", error.headers)
            await problems.respond(refusal)(scope, receive, send)
        except Exception as error:
            await problems.respond(error)(scope, receive, send)
        finally:
            self._requests -= 1

    def close(self) -> None:
        self._runs.close()

    async def _query(self, request: Request) -> Response:
        content = await _body(request, MAX_QUERY_BYTES)
        return await run_in_threadpool(lambda: as_json(bodies.query(self._asker, content).to_dict()))

    def _posted(self, answer: Callable[[Asker, bytes], object]) -> Callable[[Request], Awaitable[Response]]:
        async def endpoint(request: Request) -> Response:
            content = await _body(request, MAX_QUERY_BYTES)
            return await run_in_threadpool(lambda: as_json(answer(self._asker, content)))

        return endpoint

    async def _describe(self, request: Request) -> Response:
        if request.method == "POST":
            return await self._posted(cohorts.describe)(request)
        options = bodies.parameters(request.query_params, bodies.DESCRIBE)
        return await run_in_threadpool(lambda: as_json(self._asker.describe(**options).to_dict()))

    async def _status(self, _: Request) -> Response:
        return as_json(await run_in_threadpool(self._asker.status))

    async def _predict(self, request: Request, send: Send) -> None:
        async with self._table(request, partial(bodies.predictions, self._asker)) as table:
            if len(table.points) * table.options.k > MAX_NEIGHBORS:
                raise Rejected(413, f"Rows times k may be at most {MAX_NEIGHBORS:,}. Send fewer rows at a time.")
            records: list[Record] = []
            try:
                async for batch in iterate_in_threadpool(table.batches()):
                    records += batch
                    if await request.is_disconnected():  # nobody would see what the next batch discloses
                        return
            except FedknnError as error:
                if not records:
                    raise
                status, body = problems.explain(error)  # the finished rows have been paid for
                body["error"] += f" The first {len(records):,} rows are done, and are in `results`."
                response = await run_in_threadpool(as_json, body | {"results": records}, status)
            else:
                response = await run_in_threadpool(as_json, records)
            await response(request.scope, request.receive, send)

    async def _state(self, _: Request) -> Response:
        return as_json(await run_in_threadpool(choices.state, self._asker))

    async def _unknown(self, request: Request) -> Response:
        content = await _body(request, MAX_QUERY_BYTES)
        return as_json(await run_in_threadpool(bodies.unknown_features, self._asker.schema, content))

    async def _answer(self, request: Request) -> Response:
        return as_json(await run_in_threadpool(self._answers.answer, await _body(request, MAX_QUERY_BYTES)))

    async def _scales(self, request: Request) -> Response:
        content = bodies.file_in(bodies.parse(await _body(request, MAX_QUERY_BYTES), runs.BODY))
        return as_json(await run_in_threadpool(choices.scales, content, self._asker.schema))

    async def _outline(self, request: Request) -> Response:
        def read(content: bytes) -> Outline:
            return bodies.upload(bodies.parse(content, runs.BODY), self._asker.schema).outline()

        async with self._table(request, read) as outline:
            return as_json(outline)

    async def _predict_with_progress(self, request: Request, send: Send) -> None:
        """For the page: a JSON line for each step."""

        async def steps(run: runs.Run) -> AsyncIterator[runs.Step]:
            try:
                async for step in iterate_in_threadpool(run.steps()):
                    yield step
                    if await request.is_disconnected():
                        return
            except Exception as error:
                status, body = problems.explain(error)
                yield body | {"status": status}

        async with self._table(request, self._runs.read) as run:
            lines = (json.dumps(step) + "\n" async for step in steps(run))
            response = StreamingResponse(lines, headers={"X-Accel-Buffering": "no"}, media_type="application/x-ndjson")
            await response.stream_response(send)

    async def _workbook(self, request: Request, send: Send) -> None:
        async with self._table(request, self._runs.read) as run:
            content = await run_in_threadpool(run.workbook, request.path_params["rows"])
            await Response(content, media_type=_WORKBOOK)(request.scope, request.receive, send)

    @asynccontextmanager
    async def _table(self, request: Request, read: Callable[[bytes], T]) -> AsyncIterator[T]:
        """Tables take turns from before they are read until their reply is sent, which bounds the memory they hold."""
        async with self._tables:
            yield await run_in_threadpool(read, await _body(request, MAX_TABLE_BYTES))


class _Sending:
    """An endpoint that sends its own response."""

    def __init__(self, handle: Callable[[Request, Send], Awaitable[None]]) -> None:
        self._handle = handle

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._handle(Request(scope, receive), send)


def _fixed(response: Response) -> Callable[[Request], Awaitable[Response]]:
    async def endpoint(_: Request) -> Response:
        return Response(response.body, media_type=response.media_type)

    return endpoint


async def _body(request: Request, limit: int) -> bytes:
    too_large = Rejected(413, f"The body is larger than the limit of {limit // 2**20} MiB.")
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    content = bytearray()
    with anyio.move_on_after(BODY_SECONDS):
        async for chunk in request.stream():
            content += chunk
            if len(content) > limit:
                raise too_large
        return bytes(content)
    raise Rejected(408, f"The body did not arrive within {BODY_SECONDS:g} seconds.", {"Connection": "close"})
