"""SiteService's methods."""

import asyncio
import functools
from collections.abc import Callable
from typing import Any

import grpc

from fedknn import limits
from fedknn.access.audited_call import AuditedCall
from fedknn.access.control import AccessControl
from fedknn.errors import InputError, UnavailableError
from fedknn.protocol import declared, wire
from fedknn.rpc.calls import CallRunner, Context
from fedknn.v1 import site_pb2 as pb
from site_agent.config import ClientPolicy
from site_agent.private.pacing import PrivateQueue
from site_agent.private.votes import share_of
from site_agent.server import describing, telling
from site_agent.server.conversation import Conversation
from site_agent.server.memory import ClientMemory
from site_agent.server.served import Served


class SiteService:
    def __init__(self, control: AccessControl[ClientPolicy], served: Callable[[], Served]) -> None:
        self.runner = CallRunner(control, self._wait_in_line)
        self.methods: dict[str, Any] = {
            "Status": grpc.unary_unary_rpc_method_handler(self._status),
            "Query": grpc.stream_stream_rpc_method_handler(self._query),
            "Describe": grpc.unary_unary_rpc_method_handler(self._describe),
        }
        self._served = served
        self._private = PrivateQueue()
        self._memory = ClientMemory()

    async def _status(self, data: bytes, context: Context) -> bytes:
        async with self.runner.accept(context, "Status") as call:
            policy = call.admit()
            served = self._served()
            request = wire.parse(pb.StatusRequest, data, InputError)
            if not request.before_queries:
                await self.runner.check_log()
            use = await asyncio.to_thread(served.votes.use, share_of(call.client, policy)) if served.votes else None
            allowed = await asyncio.to_thread(telling.permissions, call, policy, served)
            asked = await asyncio.to_thread(declared.decode, request.declared, served.rows.schema)
            lacks = telling.lacked_features(policy, served)
            await self._wait_in_line(call)  # a shell that began meanwhile may have held up the check
            return self.runner.status(served.rows.schema, policy.access, allowed, use, asked=asked, lacks=lacks)

    async def _query(self, _: object, context: Context) -> None:
        async with self.runner.accept(context, "Query", streaming=True) as call:
            with self._memory.stream(call.client) as hold:
                conversation = Conversation(call, self._served, hold)
                while isinstance(data := await _next_request(context), bytes):
                    step = functools.partial(self._step, call, conversation, data)
                    await context.write(await self.runner.run(call, step))

    async def _describe(self, data: bytes, context: Context) -> bytes:
        async with self.runner.accept(context, "Describe") as call:
            return await self.runner.run(call, functools.partial(describing.reply, call, self._served().rows, data))

    def _step(
        self, call: AuditedCall[ClientPolicy], conversation: Conversation, data: bytes, policy: ClientPolicy
    ) -> bytes:
        """Answer one request. Private callers take turns, so that none can time another's work."""
        if policy.access == "private" or conversation.is_private:
            return self._private.run(lambda: conversation.reply(data, call.admit()))  # the policy may change in line
        return conversation.reply(data, policy)

    async def _wait_in_line(self, call: AuditedCall[ClientPolicy]) -> None:
        """Hold a private or unlisted caller back until the private steps before it have ended."""
        listed = call.control.listed(call.peer)
        if listed is None or listed[1].access == "private":
            await self._private.wait()


async def _next_request(context: Context) -> object:
    """Wait for the stream's next message. A caller with a later deadline gets longer: it may await a slower site."""
    seconds = min(max(limits.MAX_IDLE_SECONDS, context.time_remaining() or 0), limits.MAX_WAITING_SECONDS)
    try:
        async with asyncio.timeout(seconds):
            return await context.read()
    except TimeoutError:
        raise UnavailableError(f"the stream was idle for {seconds:.0f} seconds. Is another site that slow?") from None
