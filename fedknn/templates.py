"""The text of new configuration files."""

import json
from collections.abc import Mapping

TLS = """[tls]
ca = "ca.pem"
certificate = "certificate.pem"
key = "private.key"
"""


def quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)  # in this form a JSON string is a TOML string too


def endpoints(table: str, addresses: Mapping[str, str | None]) -> list[str]:
    return [
        f"[{table}.{name}]\n" + (f"address = {quoted(address)}\n" if address else "# It dials out to the hubs.\n")
        for name, address in addresses.items()
    ]


def top(proxy: str | None) -> str:
    return 'schema = "schema.toml"\n' + (f"proxy = {quoted(proxy)}\n" if proxy else "")


def hub(name: str, listen: str) -> str:
    return f"[hub]\nname = {quoted(name)}\nlisten = {quoted(listen)}\n"


def site(name: str, listen: str | None, hubs: Mapping[str, str], proxy: str | None = None) -> str:
    opening = f"name = {quoted(name)}\n"
    if listen:
        opening += f"listen = {quoted(listen)}\n"
    opening += top(proxy)
    notice = "# A client with no table below is refused. docs/reference.md lists the rules.\n"
    data = '[data]\nper_patient = "one"  # a repeated ID stops the load; docs/data.md has the other choices\n'
    return "\n".join([opening, TLS, *endpoints("hubs", hubs), data, notice])
