"""One attempt at a batch: a stream to each site, and rounds that go to all of them at once."""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Iterator, Mapping
from contextlib import AsyncExitStack
from typing import Any, TypeVar

import grpc

from coordinator.client import faults
from coordinator.client.faults import Fault, Faults
from coordinator.client.link import Link
from coordinator.selection.batch import Rounds, Stream, Streams, side_by_side
from coordinator.selection.known import Misbehaviour
from fedknn.errors import ProtocolError
from fedknn.protocol import messages as m
from fedknn.protocol import supports, wire
from fedknn.rpc.channel import open_stream
from fedknn.schema import Schema

T = TypeVar("T")


class Attempt:
    def __init__(self, links: Mapping[str, Link], schema: Schema, deadline: float, spare: int) -> None:
        """`deadline` is in the event loop's time. Up to `spare` sites may be given up on before it."""
        self._links = links
        self._schema = schema
        self._deadline = deadline
        self._spare = spare
        self.started = asyncio.get_running_loop().time()
        self._calls: dict[Stream, Any] = {}
        self._packing: set[str] = set()
        self.rounds = 0
        self.bytes = 0

    @property
    def sites(self) -> list[str]:
        return list(self._links)

    async def each(self, call: Callable[[Link, float], Awaitable[T]]) -> dict[str, T]:
        """One call to every site. It is given the link and the seconds that are left. Raises Faults if any fails."""
        left = self._deadline - asyncio.get_running_loop().time()
        return await self._together({site: call(link, left) for site, link in self._links.items()})

    async def run(self, rounds: Rounds[T], needs: Collection[str]) -> T:
        """Raises Faults if any site fails or lacks one of the `needs`. Nothing learnt in a failed attempt is used."""
        (outcome,) = await self.run_streams(side_by_side([rounds]), 1, needs)
        return outcome

    async def run_streams(self, rounds: Streams[T], count: int, needs: Collection[str]) -> T:
        """Like `run`, with `count` streams to each site."""
        async with AsyncExitStack() as stack:

            async def connect(site: str) -> None:
                link = self._links[site]
                channel = await stack.enter_async_context(link.channel(needs))
                remaining = self._deadline - asyncio.get_running_loop().time()
                for number in range(count):
                    call = open_stream(channel, link.service, "Query", remaining + 1)
                    self._calls[Stream(site, number)] = call
                    stack.callback(call.cancel)

            await self._together({site: connect(site) for site in self._links})
            try:
                requests = next(rounds)
                while True:
                    self.rounds += 1
                    requests = rounds.send(await self._round(requests))
            except StopIteration as finished:
                outcome: T = finished.value
                return outcome
            except Misbehaviour as error:
                raise Faults([self._links[error.site].fault("misbehaving", str(error))]) from None

    async def _round(self, requests: Mapping[Stream, m.Request]) -> dict[Stream, m.Reply]:
        by_site: dict[str, dict[Stream, bytes]] = {}
        for stream, sent in self._encoded(requests):
            by_site.setdefault(stream.site, {})[stream] = sent
        replies = await self._together({site: self._exchange_all(sent) for site, sent in by_site.items()})
        return {stream: reply for of_site in replies.values() for stream, reply in of_site.items()}

    def _encoded(self, requests: Mapping[Stream, m.Request]) -> Iterator[tuple[Stream, bytes]]:
        """A request that goes to several sites is encoded once."""
        encodings: dict[tuple[int, bool], bytes] = {}
        for stream, request in requests.items():
            opens_packed = isinstance(request, m.Open) and supports.PACKED_OPENING in self._links[stream.site].supports
            packed = opens_packed or stream.site in self._packing
            if (id(request), packed) not in encodings:
                encodings[id(request), packed] = wire.encode_request(request, self._schema, packed=packed)
            yield stream, encodings[id(request), packed]

    async def _exchange_all(self, requests: Mapping[Stream, bytes]) -> dict[Stream, m.Reply]:
        """One site's part of a round. It fails as soon as one of its streams does."""
        exchanges = [asyncio.ensure_future(self._exchange(stream, sent)) for stream, sent in requests.items()]
        try:
            return dict(zip(requests, await asyncio.gather(*exchanges), strict=True))
        finally:
            for exchange in exchanges:
                exchange.cancel()

    async def _exchange(self, stream: Stream, sent: bytes) -> m.Reply:
        call = self._calls[stream]
        link = self._links[stream.site]
        try:
            await call.write(sent)
            received = await call.read()
        except (grpc.aio.AioRpcError, asyncio.InvalidStateError):
            raise link.classify(await call.code(), await call.details(), await call.trailing_metadata()) from None
        if not isinstance(received, bytes):
            raise link.fault("misbehaving", "it ended the stream without replying")
        self.bytes += len(sent) + len(received)
        try:
            reply = wire.decode_reply(received)
        except ProtocolError as error:
            raise link.fault("misbehaving", str(error)) from None
        if isinstance(reply, m.Answers) and reply.packed:
            self._packing.add(stream.site)
        return reply

    async def _together(self, steps: Mapping[str, Awaitable[T]]) -> dict[str, T]:
        """Take one step at each site, all at once. Raises Faults if any fails."""
        tasks = {site: asyncio.ensure_future(step) for site, step in steps.items()}
        given_up, failed = await self._wait(set(tasks.values()))
        # Where other sites have already lost the attempt, a straggler was not given its time, and gets no blame.
        blame_stragglers = failed <= self._spare
        failures = []
        for site, task in tasks.items():
            if task in given_up:
                if blame_stragglers:
                    failures.append(faults.silent("site", site))
            elif task.cancelled():
                failures.append(faults.silent("site", site))
            elif isinstance(error := task.exception(), Fault):
                failures.append(error)
        if failures:
            raise Faults(failures)
        return {site: task.result() for site, task in tasks.items()}

    async def _wait(self, pending: set[asyncio.Future[T]]) -> tuple[set[asyncio.Future[T]], int]:
        """Wait for as long as it can help. Returns the steps that were given up on, and how many failed."""
        loop = asyncio.get_running_loop()
        # Stragglers that can be spared get half the time left, which keeps the rest for asking again without them.
        patience = (loop.time() + self._deadline) / 2
        failed = 0
        try:
            while pending:
                time_taken = loop.time() - self.started
                can_restart = max(patience, loop.time()) + time_taken < self._deadline
                can_spare_them = len(pending) + failed <= self._spare
                limit = patience if can_restart and can_spare_them else self._deadline
                if failed > self._spare:  # lost already; wait a moment only to name others that fail too
                    limit = min(limit, loop.time() + 0.2)
                when = asyncio.FIRST_COMPLETED if self._spare else asyncio.FIRST_EXCEPTION
                done, pending = await asyncio.wait(pending, timeout=max(limit - loop.time(), 0), return_when=when)
                if not done:
                    break
                failed += sum(task.cancelled() or task.exception() is not None for task in done)
        finally:
            for task in pending:
                task.cancel()
        if pending:
            await asyncio.gather(*pending, return_exceptions=True)
        return pending, failed
