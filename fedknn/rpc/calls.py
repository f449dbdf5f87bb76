"""Wraps every call to a server: it identifies the caller, limits its load, and decides what an error may say."""

import asyncio
import json
import logging
import time
import traceback
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from dataclasses import asdict
from importlib import metadata
from typing import Any, Generic, TypeVar

import grpc

from fedknn import limits
from fedknn.access.audited_call import AuditedCall
from fedknn.access.control import AccessControl, P, Peer
from fedknn.access.policy import Refusal
from fedknn.errors import FedknnError, InputError, RefusedError, UnavailableError
from fedknn.pki import certificates as certs
from fedknn.protocol import declared, supports
from fedknn.protocol.messages import PrivateUse
from fedknn.protocol.permissions import Permissions
from fedknn.protocol.status import encode_permissions
from fedknn.rpc import FAULT_KEY
from fedknn.schema import Schema
from fedknn.schema.matching import Difference, Match
from fedknn.v1 import site_pb2 as pb

T = TypeVar("T")
Context = grpc.aio.ServicerContext[Any, Any]

log = logging.getLogger("fedknn")

_WORKERS_PER_CLIENT = 2


class BusyError(UnavailableError):
    """The caller holds too much at once."""


# UNAVAILABLE is left to gRPC, so that a caller can tell a lost connection from a considered failure.
_OUTCOMES: list[tuple[type[FedknnError], grpc.StatusCode, str]] = [
    (BusyError, grpc.StatusCode.RESOURCE_EXHAUSTED, "busy"),
    (RefusedError, grpc.StatusCode.PERMISSION_DENIED, "refused"),
    (InputError, grpc.StatusCode.INVALID_ARGUMENT, "invalid"),
    (FedknnError, grpc.StatusCode.ABORTED, "failed"),
]


class CallRunner(Generic[P]):
    """Each listed key has its own threads and stream count, so that none can starve another."""

    def __init__(
        self, control: AccessControl[P], queue: Callable[[AuditedCall[P]], Awaitable[None]] | None = None
    ) -> None:
        """Each call first waits for `queue`."""
        self.control = control
        self.queue = queue
        self._streams: Counter[str] = Counter()
        self._workers: dict[str, ThreadPoolExecutor] = {}
        self._version = metadata.version("fedknn")
        self._checking = asyncio.Lock()

    @asynccontextmanager
    async def accept(self, context: Context, method: str, *, streaming: bool = False) -> AsyncIterator[AuditedCall[P]]:
        """Wraps a handler. Only the text of a FedknnError reaches the caller: any other may hold a value."""
        auth = context.auth_context()
        pems = [*auth["x509_pem_cert"], *auth.get("x509_pem_cert_chain", ())]
        call = AuditedCall(self.control, Peer.of(b"\n".join(pems)))
        started = time.monotonic()
        outcome = "ok"
        notable = method in ("Query", "Ask")
        self._streams[_lane(call)] += 1
        try:
            try:
                await self._make_room(call, context, streaming)
                yield call
            except (RefusedError, InputError) as error:
                rule = error.code if isinstance(error, Refusal) else "protocol"
                notable = False  # should the caller hang up while a flood of refusals is slowed down
                notable = await self.control.refusals.add(_lane(call), call.entry("refused") | {"rule": rule})
                raise
        except Exception as error:
            code, outcome, text = _explain(error)
            notable = (notable and outcome != "busy") or outcome in ("failed", "error")
            await context.abort(code, text, _facts(error))
        finally:
            call.end()
            self._streams[_lane(call)] -= 1
            seconds = time.monotonic() - started
            self.control.metrics.finished(call.client if call.known else "(unlisted)", outcome, seconds)
            fields = {"method": method, "client": call.client, "outcome": outcome, "ms": round(seconds * 1000, 1)}
            log.log(logging.INFO if notable else logging.DEBUG, "Call", extra={"fields": fields})

    async def run(self, call: AuditedCall[P], step: Callable[[P], T]) -> T:
        """Admit the caller, then run `step` with its policy on its own threads."""
        lane = _lane(call)
        if lane not in self._workers:
            self._workers[lane] = ThreadPoolExecutor(_WORKERS_PER_CLIENT)
        return await asyncio.get_running_loop().run_in_executor(self._workers[lane], lambda: step(call.admit()))

    async def check_log(self) -> None:
        """Raises if the audit log cannot be written, since nothing would be answered."""
        async with self._checking:  # one at a time, so that status calls cannot crowd out the log's entries
            await asyncio.to_thread(self.control.state.check_writable)

    def status(
        self,
        schema: Schema,
        access: str,
        allowed: Permissions,
        use: PrivateUse | None,
        troubled_sites: dict[str, str] | None = None,
        *,
        asked: Schema | None = None,
        site_differences: Iterable[Difference] = (),
        lacks: Iterable[str] = (),
    ) -> bytes:
        """`asked` is the schema that the caller declared."""
        differences = Match(asked or schema, schema).differences
        chain = certs.to_pem(self.control.credentials.current()[0].chain)
        status = pb.StatusResponse(
            version=self._version,
            schema=schema.fingerprint,
            access=access,
            certificates=chain,
            troubled_sites=troubled_sites,
            supports=supports.ALL,
            private_use=pb.PrivateUse(**asdict(use)) if use else None,
            permissions=encode_permissions(allowed),
            differences=declared.encode_differences(differences),
            site_differences=declared.encode_differences(site_differences),
            lacks=lacks,
        )
        return status.SerializeToString()

    async def idle(self) -> None:
        while self._streams.total():
            await asyncio.sleep(0.02)

    async def _make_room(self, call: AuditedCall[P], context: Context, streaming: bool) -> None:
        if self._streams[_lane(call)] > limits.MAX_STREAMS_PER_CLIENT:
            if streaming:  # a refusal that overtakes the caller's first write reaches it as an internal error
                with suppress(TimeoutError):
                    await asyncio.wait_for(context.read(), 1)
            raise BusyError(f"you have over {limits.MAX_STREAMS_PER_CLIENT} calls open. Retry in a moment")
        if self.queue is not None:
            await self.queue(call)


def _explain(error: Exception) -> tuple[grpc.StatusCode, str, str]:
    """The status, the outcome for the process log, and the text for the caller."""
    if not isinstance(error, FedknnError):
        frames = [f"{frame.filename}:{frame.lineno}" for frame in traceback.extract_tb(error.__traceback__)]
        log.error("Unexpected %s", type(error).__name__, extra={"fields": {"frames": frames}})
        return grpc.StatusCode.INTERNAL, "error", "it met an internal error; its log says where"
    if error.__cause__ is not None:
        log.error("%s: %s", error, type(error.__cause__).__name__)
    return next((code, word, str(error)[:1000]) for kind, code, word in _OUTCOMES if isinstance(error, kind))


def _facts(error: Exception) -> tuple[tuple[str, str], ...]:
    """An error's code and facts, as trailing metadata."""
    return ((FAULT_KEY, json.dumps([error.code, error.facts])),) if isinstance(error, FedknnError) else ()


def _lane(call: AuditedCall[P]) -> str:
    """Whose threads and stream count a call uses. All unlisted callers share one lane."""
    return call.peer.key_fingerprint if call.known else "unlisted"
