"""A bound on the memory that one client's open streams hold."""

import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fedknn import limits
from fedknn.rpc.calls import BusyError


class ClientMemory:
    """A batch's weight follows from its request alone, so that a refusal says nothing of the rows."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._held: Counter[str] = Counter()

    @contextmanager
    def stream(self, client: str) -> Iterator[Callable[[int], None]]:
        """Yields a function that sets weight aside until the block ends."""
        stream_weight = 0
        ended = False

        def hold(weight: int) -> None:
            nonlocal stream_weight
            with self._lock:
                if ended or self._held[client] + weight > limits.MAX_HELD_PER_CLIENT:
                    raise BusyError("your open batches hold all the memory that one client may. Retry as they end")
                self._held[client] += weight
                stream_weight += weight

        try:
            yield hold
        finally:
            with self._lock:
                self._held[client] -= stream_weight
                ended = True  # a step that is still running, on another thread, must not hold more
