"""The shares that a site has agreed to and not yet been asked to pay.

Without them two askers could both be told yes. Each could then be the first to pay at another site, and neither finish.
"""

import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple


class Promise(NamedTuple):
    token: bytes
    account: str
    cost: int
    unspent: int
    """What was left of the account's share. Its promises together keep no more than that from other accounts."""
    stands: Callable[[], bool]
    """Whether its stream is still open, and has yet to pay."""


class Promises:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._promises: list[Promise] = []

    @contextmanager
    def deciding(self, token: bytes, promise: Promise | None) -> Iterator[Counter[str]]:
        """Yields the units promised to other synopses, by account. The promise is made unless the block raises."""
        with self._lock:
            self._promises = [earlier for earlier in self._promises if earlier.stands()]
            others = {earlier.token: earlier for earlier in self._promises if earlier.token != token}
            units = Counter[str]()
            for other in others.values():
                units[other.account] = min(units[other.account] + other.cost, other.unspent)
            yield units
            if promise is not None:
                self._promises.append(promise)
