"""TCP proxies on loopback. The benchmarks use them too."""

import asyncio
import base64
import threading
from contextlib import suppress


class Proxy:
    """Passes connections on to `target`, `delay` seconds late each way. While `cut`, no byte moves."""

    def __init__(self, target=None, delay=0.0, upload=None):
        """`upload` limits each connection's bytes a second toward `target`."""
        self._target, self._delay, self._upload = target, delay, upload
        self.cut = False
        self._writers = set()
        self._loop = asyncio.new_event_loop()
        self._server = self._loop.run_until_complete(asyncio.start_server(self._accept, "127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def drop(self):
        """Break the connections that are open. New ones are still taken."""
        for writer in list(self._writers):
            self._loop.call_soon_threadsafe(writer.transport.abort)

    async def _destination(self, reader, writer):
        return self._target

    async def _accept(self, reader, writer):
        with suppress(OSError, EOFError, asyncio.CancelledError):
            host, port = (await self._destination(reader, writer)).split(":")
            assert host == "127.0.0.1"
            far_reader, far_writer = await asyncio.open_connection(host, port)
            self._writers |= {writer, far_writer}
            await asyncio.gather(self._copy(reader, far_writer, self._upload), self._copy(far_reader, writer))
        writer.close()

    async def _copy(self, reader, writer, rate=None):
        try:
            while data := await reader.read(rate // 20 if rate else 2**18):
                if rate:
                    await asyncio.sleep(len(data) / rate)
                while self.cut:
                    await asyncio.sleep(0.02)
                self._loop.call_later(self._delay, lambda data=data: writer.is_closing() or writer.write(data))
        finally:
            self._writers.discard(writer)
            self._loop.call_later(self._delay + 0.001, writer.close)

    async def _stop(self):
        self._server.close()
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, asyncio.sleep(self._delay + 0.01), return_exceptions=True)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        asyncio.run_coroutine_threadsafe(self._stop(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


class ConnectProxy(Proxy):
    """An HTTP CONNECT proxy. `login` is the USER:PASSWORD that it wants, and `refusal` a status for every request."""

    def __init__(self, login=None, refusal=None):
        self.targets = []
        self._login, self._refusal = login, refusal
        super().__init__()

    async def _destination(self, reader, writer):
        method, target, headers = (await reader.readuntil(b"\r\n\r\n")).decode().split(maxsplit=2)
        assert method == "CONNECT"
        known = self._login is None or f"Basic {base64.b64encode(self._login.encode()).decode()}\r\n" in headers
        if status := self._refusal if known else 407:
            writer.write(f"HTTP/1.1 {status} No\r\n\r\n".encode())
            raise EOFError
        self.targets.append(target)
        writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
        return target
