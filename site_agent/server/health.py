"""A site's check on its own agent. Its certificate cannot act as a client, so the check stops at the handshake."""

import socket
import ssl

from cryptography import x509

from fedknn.addresses import split_address
from fedknn.errors import UnavailableError
from fedknn.pki import certificates
from fedknn.rpc import local
from site_agent.config import SiteConfig

_SECONDS = 3
_LOOPBACK_FOR = {"0.0.0.0": "127.0.0.1", "::": "::1"}
"""Where to call an agent that listens on every address."""


def check_serving(config: SiteConfig, listen: str | None) -> None:
    """Raise unless the agent completes a TLS handshake, which it does only once its table is loaded.

    An agent that opens no port is called at its local socket.
    """
    address = listen or config.listen
    where = address or "its local socket"
    chain = certificates.read_certificates(config.tls.certificate)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE  # the whole certificate is compared below
    context.set_alpn_protocols(["h2"])
    try:
        with _connect(config, address) as plain, context.wrap_socket(plain) as secured:
            shown = x509.load_der_x509_certificate(secured.getpeercert(binary_form=True) or b"")
    except OSError as error:
        raise UnavailableError(f"The agent is not serving at {where}: {error.strerror or error}.") from None
    if shown != chain[0]:
        raise UnavailableError(f"What listens at {where} does not show this site's certificate.")
    try:
        certificates.verify(chain, certificates.read_certificates(config.tls.ca))
    except ValueError as error:
        raise UnavailableError(f"The agent runs, but its certificate {error}.") from None


def _connect(config: SiteConfig, address: str | None) -> socket.socket:
    if address is not None:
        host, port = split_address(address)
        return socket.create_connection((_LOOPBACK_FOR.get(host, host), port), _SECONDS)
    if (folder := local.folder(config.state)) is None:
        raise UnavailableError("The agent is not serving: it is not running, or is still loading its table.")
    connection = socket.socket(socket.AF_UNIX)
    try:
        connection.settimeout(_SECONDS)
        connection.connect(str(folder / "agent"))
    except OSError:
        connection.close()
        raise
    return connection
