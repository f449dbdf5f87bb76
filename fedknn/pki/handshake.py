"""A trial handshake on loopback. Libraries differ on name constraints, and only gRPC's own verdict counts."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc
from cryptography import x509

from fedknn.pki import certificates as certs
from fedknn.pki.authority import new_key, self_signed

_PEER = "trial.fedknn.internal"


def succeeds(path: Sequence[x509.Certificate], key_pem: bytes) -> bool:
    """Whether a peer that trusts the last certificate of `path` accepts the first."""
    peer_key = new_key()
    peer_pem = certs.to_pem([self_signed(peer_key, _PEER)])
    member = (key_pem, certs.to_pem(path[:-1]), certs.to_pem(path[-1:]))
    peer = (certs.key_to_pem(peer_key), peer_pem, peer_pem)
    if certs.can_dial(path[0]):
        return _connects(member, peer, _PEER)
    return _connects(peer, member, min(certs.dns_names(path[0]), default=_PEER).replace("*", "any"))


def _connects(client: tuple[bytes, bytes, bytes], server: tuple[bytes, bytes, bytes], name: str) -> bool:
    """Each side is its key, its chain and its root."""
    with ThreadPoolExecutor(1) as pool:
        listener = grpc.server(pool, options=[("grpc.so_reuseport", 0)])
        port = listener.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([server[:2]], client[2], True))
        listener.start()
        credentials = grpc.ssl_channel_credentials(server[2], *client[:2])
        options = [("grpc.default_authority", name), ("grpc.enable_http_proxy", 0)]
        try:
            with grpc.secure_channel(f"127.0.0.1:{port}", credentials, options) as channel:
                method: Any = channel.unary_unary("/fedknn.Trial/Nothing")
                return method.future(b"", timeout=20).code() is grpc.StatusCode.UNIMPLEMENTED
        finally:
            listener.stop(None).wait()
