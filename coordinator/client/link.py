"""A connection to one site or hub, which is greeted before any patient's point is sent over it."""

import asyncio
import functools
import time
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Literal, TypeVar, cast

import grpc
from cryptography import x509

from coordinator.client import faults
from coordinator.client.faults import Fault
from coordinator.client.uploads import UploadChannel
from coordinator.results import Status
from fedknn.addresses import Endpoint, split_proxy
from fedknn.errors import ProtocolError
from fedknn.names import tls_name
from fedknn.pki import certificates as certs
from fedknn.pki.credentials import Credentials, Identity
from fedknn.protocol import declared, older, supports, wire
from fedknn.protocol.messages import PrivateUse
from fedknn.protocol.status import decode_permissions
from fedknn.rpc import HUB_SERVICE, SITE_SERVICE
from fedknn.rpc.channel import call_once, dial, proxy_trouble
from fedknn.schema import Schema, matching
from fedknn.schema.matching import Difference
from fedknn.text import printable
from fedknn.v1 import site_pb2 as pb

T = TypeVar("T")

_GREETING_SECONDS = 20
# An analyst has another hub to turn to, so it gives up on a silent one sooner.
_SILENCE_SECONDS = {"site": 9.0, "hub": 2.4}


@dataclass(eq=False)
class _Connection:
    channel: grpc.aio.Channel
    trust: tuple[Identity, certs.Revoked]
    expires: datetime
    users: int = 0


class Link:
    def __init__(
        self,
        kind: Literal["site", "hub"],
        name: str,
        endpoint: Endpoint,
        schema: Schema,
        credentials: Credentials,
        proxy: str | None = None,
        socket: str | None = None,
    ) -> None:
        """`socket` is where a hub reaches a site that dials out."""
        self.kind = kind
        self.name = name
        self.address = endpoint.address
        self.service = SITE_SERVICE if kind == "site" else HUB_SERVICE
        self._target = f"dns:///{endpoint.address}" if endpoint.address else socket and f"unix:{socket}"
        self._proxy = proxy if endpoint.address else None
        self._tls_name = (endpoint.tls_name or tls_name(name, kind)).lower()
        self._schema = schema
        self._credentials = credentials
        self._connection: _Connection | None = None
        self._greeting: asyncio.Task[Fault | None] | None = None
        self.supports = frozenset[str]()
        """What the member's version can do, as of its last status. It is current within `channel`."""
        self.totals_only = False
        """Whether the site admits us for totals alone, as of its last status."""

    @property
    def ready(self) -> bool:
        connection = self._connection
        return (
            connection is not None
            and connection.channel.get_state() == grpc.ChannelConnectivity.READY
            and connection.trust == self._credentials.current()
            and datetime.now(UTC) <= connection.expires
        )

    @property
    def warning(self) -> str | None:
        if self._connection is None:
            return None
        return certs.expiry_warning(f"{self.kind.capitalize()} {self.name}'s", self._connection.expires)

    def greet(self) -> "asyncio.Task[Fault | None]":
        """Connect afresh. Callers share one attempt, which goes on if they stop waiting."""
        if self._greeting is None or self._greeting.done():
            self._greeting = asyncio.create_task(self._connect())
        return self._greeting

    @asynccontextmanager
    async def channel(self, needs: Iterable[str] = ()) -> AsyncIterator[grpc.aio.Channel]:
        """A greeted channel, which stays open to the end of the block even if the link moves on."""
        if not self.ready and (fault := await asyncio.shield(self.greet())):
            raise fault.again()
        if (connection := self._connection) is None:
            raise self.fault("down", "the connection was lost", transient=True)
        self._require(needs, self.supports)
        connection.users += 1
        try:
            yield connection.channel
        finally:
            connection.users -= 1
            await self._close_if_unused(connection)

    async def call(
        self, method: str, request: bytes, read: Callable[[bytes], T], seconds: float, needs: Iterable[str]
    ) -> T:
        """One request and its reply, which `read` decodes. Raises Fault."""
        try:
            async with self.channel(needs) as channel:
                return read(await call_once(channel, self.service, method, request, seconds))
        except grpc.aio.AioRpcError as error:
            raise self.classify(error.code(), error.details(), error.trailing_metadata()) from None
        except ProtocolError as error:
            raise self.fault("misbehaving", str(error)) from None

    async def status(self, timeout: float, *, before_queries: bool = False) -> Status:
        status, _ = await self.compare(self._schema, timeout, before_queries=before_queries)
        return status

    async def compare(
        self, schema: Schema, timeout: float, *, before_queries: bool = False
    ) -> tuple[Status, list[Difference]]:
        """The member's status for a caller with this schema, and how the member's own differs from it.

        `before_queries` spares it the trial write. A hub's latency is then that of the way to its sites and back.
        """
        second_look = asyncio.create_task(self._takes_connections(after=timeout / 2))
        try:
            async with asyncio.timeout(timeout), self.channel() as channel:
                started = time.perf_counter()
                in_one_call = self.kind == "hub" and before_queries
                status, chain = await self._ask_status(
                    channel, schema, with_sites=in_one_call, before_queries=before_queries
                )
                latency = round((time.perf_counter() - started) * 1000, 2)
                if self.kind == "hub" and not in_one_call:
                    status, _ = await self._ask_status(channel, schema, with_sites=True)
        except TimeoutError:
            if second_look.done() and second_look.result():
                detail = f"it is up, but did not answer within {timeout:g} seconds. It may be in a long private round"
                return Status(self.name, self.address, "busy", detail), []
            who = f"it, or your proxy {split_proxy(self._proxy)[0]}," if self._proxy else "it"
            return Status(self.name, self.address, "down", f"{who} did not answer within {timeout:g} seconds"), []
        except Fault as fault:
            return Status(self.name, self.address, fault.state, fault.detail), []
        finally:
            second_look.cancel()
        described = self._described(status, chain[0].not_valid_after_utc, latency)
        return _with_differences(described, status, schema), declared.decode_differences(status.differences)

    async def _takes_connections(self, after: float) -> bool:
        """A site keeps a private caller's calls in line, but completes a handshake at once, unless it is frozen."""
        if self.kind != "site" or not self._target:
            return False
        await asyncio.sleep(after)
        identity, _ = self._credentials.current()
        async with self._dial(identity) as channel:
            await channel.channel_ready()
        return True

    async def greeted(self) -> None:
        """Raises Fault if it cannot be."""
        async with self.channel():
            pass

    async def max_k(self) -> int | None:
        """The largest k that the member allows now, or None if it is too old to say. Raises Fault."""
        async with self.channel() as channel:
            status, _ = await self._ask_status(channel, before_queries=True)
        return decode_permissions(status.permissions).max_k if status.HasField("permissions") else None

    def _described(self, status: pb.StatusResponse, expires: datetime, latency_ms: float) -> Status:
        state = "ok"
        detail = certs.expiry_warning("Its", expires) or ""
        if self.kind == "hub" and status.troubled_sites:  # an older hub names them, and that is not passed on
            states = printable(", ".join(sorted(set(status.troubled_sites.values())))[:200])
            state = "failing"
            detail = f"{len(status.troubled_sites)} of its sites cannot answer ({states}). Its operator can see which"
        lacked = set(status.lacks)
        use = status.private_use
        private_use = PrivateUse(use.questions, use.votes_per_record, use.share, use.left)
        return Status(
            self.name,
            self.address,
            state,
            detail,
            latency_ms,
            access=printable(status.access[:20]),
            version=printable(status.version[:20]),
            certificate_expires=expires.date().isoformat(),
            supports=tuple(name for name in supports.ALL if name in self.supports),
            private=private_use if use.votes_per_record else None,
            permissions=decode_permissions(status.permissions) if status.HasField("permissions") else None,
            lacks=tuple(feature.name for feature in self._schema.features if feature.name in lacked),
        )

    async def close(self) -> None:
        if self._greeting is not None:
            self._greeting.cancel()
            await asyncio.wait([self._greeting])
        await self._replace(None)

    def fault(self, state: str, detail: str, *, transient: bool = False) -> Fault:
        return Fault(self.kind, self.name, state, detail, transient=transient)

    def classify(self, code: grpc.StatusCode, details: str | None, trailer: object = None) -> Fault:
        fault = faults.classify(self.kind, self.name, self.address or "its tunnel", code, details or "", trailer)
        unreachable = fault.transient and fault.state == "down"
        if unreachable and not self.address:
            return self.fault("down", "it has not dialled in, or its connection was lost", transient=True)
        if unreachable and self._proxy:
            trouble = proxy_trouble(self._proxy, str(self.address), details or "")
            either = f"{fault.detail}. The cause may also be your proxy {split_proxy(self._proxy)[0]}"
            return self.fault("down", trouble or either, transient=True)
        return fault

    async def _connect(self) -> Fault | None:
        await self._replace(None)
        if not self._target:
            return self.fault("down", "it dials out, so only a hub can reach it. Ask as an analyst")
        identity, revoked = self._credentials.current()
        channel = self._dial(identity)
        try:
            _, chain = await self._ask_status(channel)
            path = self._verify(chain, identity, revoked)
            if revoked:
                # gRPC neither checks revocation nor shows the server's certificate. Trusting only the one
                # that the server names makes the handshake prove that it is the one in use.
                await channel.close()
                channel = self._dial(identity, certs.to_pem(chain[:1]))
                await self._ask_status(channel, before_queries=True)
        except BaseException as error:
            await channel.close()
            if isinstance(error, Fault):
                return error
            raise
        expires = min(certificate.not_valid_after_utc for certificate in path)
        await self._replace(_Connection(channel, (identity, revoked), expires))
        return None

    def _dial(self, identity: Identity, roots: bytes | None = None) -> grpc.aio.Channel:
        connect = functools.partial(dial, self._target or "", self._tls_name, identity, proxy=self._proxy, roots=roots)
        channel = connect(silence=_SILENCE_SECONDS[self.kind])
        return channel if self.kind == "site" else cast(grpc.aio.Channel, UploadChannel(channel, connect))

    async def _ask_status(
        self,
        channel: grpc.aio.Channel,
        schema: Schema | None = None,
        *,
        with_sites: bool = False,
        before_queries: bool = False,
    ) -> tuple[pb.StatusResponse, list[x509.Certificate]]:
        """With a `schema`, the member says how its own differs."""
        packed = declared.encode(schema) if schema else b""
        request = pb.StatusRequest(with_sites=with_sites, declared=packed, before_queries=before_queries)
        try:
            reply = await call_once(channel, self.service, "Status", request.SerializeToString(), _GREETING_SECONDS)
            status = wire.parse(pb.StatusResponse, reply, ProtocolError)
            chain = x509.load_pem_x509_certificates(status.certificates)
        except grpc.aio.AioRpcError as error:
            raise self.classify(error.code(), error.details(), error.trailing_metadata()) from None
        except (ProtocolError, ValueError, x509.InvalidVersion):
            raise self.fault("misbehaving", "its status cannot be read") from None
        supported = frozenset(status.supports) or older.supported(status.version)
        self._require(supports.needed_for_schema(self._schema), supported)
        if supports.OTHER_SCHEMAS not in supported and status.schema != self._schema.fingerprint:
            raise self.fault("different schema", older.DIFFERENT_SCHEMA)
        self.supports = supported
        self.totals_only = status.access == "totals"
        return status, chain

    def _require(self, needs: Iterable[str], supported: frozenset[str]) -> None:
        if lacking := [name for name in needs if name not in supported]:
            cause = f"its version does not support {' or '.join(lacking)}. Its administrator must upgrade fedknn"
            raise Fault(self.kind, self.name, "different schema", cause, code="upgrade")

    def _verify(
        self, chain: list[x509.Certificate], identity: Identity, revoked: certs.Revoked
    ) -> list[x509.Certificate]:
        try:
            path = certs.verify(chain, identity.roots)
            if self._tls_name not in certs.dns_names(chain[0]):
                raise ValueError(f"does not name {self._tls_name}")
        except (ValueError, x509.DuplicateExtension, x509.UnsupportedGeneralNameType) as error:
            raise self.fault("untrusted certificate", f"it {error}") from None
        if any(certs.serial(certificate) in revoked for certificate in path):
            raise self.fault("revoked certificate", "it needs a new one")
        return path

    async def _replace(self, connection: _Connection | None) -> None:
        old = self._connection
        self._connection = connection
        if old is not None:
            await self._close_if_unused(old)

    async def _close_if_unused(self, connection: _Connection) -> None:
        if connection is not self._connection and not connection.users:
            await connection.channel.close()


def _with_differences(described: Status, sent: pb.StatusResponse, schema: Schema) -> Status:
    """A member that is ahead is ok, since it answers all that the caller can ask. So is one that lacks an outcome."""
    differences = declared.decode_differences(sent.differences)
    at_sites = declared.decode_differences(sent.site_differences)
    clauses = [matching.in_words(differences), matching.in_words(at_sites, "a site's")]
    state = described.state
    if sent.schema != schema.fingerprint:
        if not differences:  # it is too old to say, or cannot read our schema
            clauses.insert(0, older.DIFFERENT_SCHEMA)
        if not differences or any(difference.hinders() for difference in differences):
            state = "different schema"
    detail = "; ".join(filter(None, [described.detail.rstrip("."), *clauses])) if any(clauses) else described.detail
    return replace(described, state=state, detail=detail)
