"""Ask a federation of sites for nearest neighbours. The names in `__all__`, and `coordinator.sklearn`, are public."""

import importlib
from typing import TYPE_CHECKING, Any

from fedknn.errors import FedknnError, InputError, RefusedError, UnavailableError

if TYPE_CHECKING:
    from coordinator.federation import Federation
    from coordinator.fitted.model import FittedModel
    from coordinator.results import Result, Results
    from coordinator.synopsis.answering import Synopsis

__all__ = [
    "Federation",
    "FedknnError",
    "FittedModel",
    "InputError",
    "RefusedError",
    "Result",
    "Results",
    "Synopsis",
    "UnavailableError",
]

_LAZY = {
    "Federation": "federation",
    "FittedModel": "fitted.model",
    "Result": "results",
    "Results": "results",
    "Synopsis": "synopsis.answering",
}


def __getattr__(name: str) -> Any:
    """Import gRPC on first use, after the command line has set up its logging, and not at all for `--help`."""
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
