"""The names of a federation's members, and how a certificate spells them."""

import re
from collections.abc import Iterable
from typing import Literal

from fedknn.errors import InputError

Role = Literal["site", "client", "hub", "analyst"]

_NAME = re.compile(r"[A-Za-z0-9]+([_-][A-Za-z0-9]+)*")


def is_name(name: str) -> bool:
    return len(name) <= 40 and _NAME.fullmatch(name) is not None


def check_names(names: Iterable[str]) -> None:
    """Names must be well formed, and differ by more than case."""
    seen = set()
    for name in names:
        if not is_name(name):
            raise InputError(
                f"{name!r} cannot be a name. Use up to 40 letters and digits, with single - or _ between them."
            )
        if name.lower() in seen:
            raise InputError(f"The name {name!r} is used twice. Give each member its own.")
        seen.add(name.lower())


def tls_name(name: str, role: Role) -> str:
    """The DNS name in a member's certificate. It is pinned, and never looked up."""
    return f"{name.lower().replace('_', '--')}.{role}.fedknn.internal"


def role_in(dns_name: str) -> str | None:
    """The role that a name from `tls_name` shows. None for another CA's name."""
    parts = re.fullmatch(r"[^.]+\.([a-z]+)\.fedknn\.internal", dns_name.lower())
    return parts[1] if parts else None


def name_in(dns_name: str) -> str:
    """The member's name that a name from `tls_name` shows. Another CA's name is given whole."""
    return dns_name.partition(".")[0].replace("--", "_") if role_in(dns_name) else dns_name
