"""The one exception family. Each message gives the cause and, where there is one, the fix."""

import importlib
from types import ModuleType
from typing import Any


class FedknnError(Exception):
    """Any failure that fedknn can explain. To tell failures apart, read `code` and `facts`, and never the text."""

    exit_status = 1

    def __init__(self, *message: object, code: str = "", **facts: Any) -> None:
        """Among the facts, `option` names the option that would put it right."""
        super().__init__(*message)
        self.code = code
        self.facts = facts

    def followed_by(self, more: str) -> "FedknnError":
        self.args = (f"{self} {more}".strip(),)
        return self


class InputError(FedknnError, ValueError):
    """A file, an argument or the configuration is wrong."""

    exit_status = 2


class RefusedError(FedknnError):
    """A site's or hub's policy does not allow the request."""

    exit_status = 3


class UnavailableError(FedknnError):
    """A site or hub is down, too slow or too busy."""

    exit_status = 4


class ProtocolError(UnavailableError):
    """The other side sent something that the protocol does not allow."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs the extra '{extra}'. In fedknn's source folder, run: pip install '.[{extra}]'"
        ) from None
