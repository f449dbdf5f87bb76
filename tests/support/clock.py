"""An event loop for tests of timeouts. Its clock starts at 0, and jumps to the next timer whenever all tasks wait."""

import asyncio
import selectors


class _Skipping(selectors.DefaultSelector):
    now = 0.0

    def select(self, timeout=None):
        assert timeout is not None, "every task waits, and no timer is set"
        self.now += timeout
        return super().select(0)


def run(coroutine):
    """Like `asyncio.run`, for work without threads or sockets. It takes no real time, so load cannot change it."""
    selector = _Skipping()
    loop = asyncio.SelectorEventLoop(selector)
    loop.time = lambda: selector.now
    with asyncio.Runner(loop_factory=lambda: loop) as runner:
        return runner.run(coroutine)
