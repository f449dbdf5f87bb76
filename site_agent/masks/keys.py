"""The one-off key that a site makes for each stream, signed with the key of its certificate."""

import functools
import hashlib
import struct

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa

from fedknn.protocol.messages import SignedKey

# The same key signs TLS handshakes, where a peer chooses up to the first 32 bytes of what is signed but never 64.
PURPOSE = b"fedknn shared noise, version 2: a site's one-off key for the masks of one stream\0"
HASH = hashes.SHA256()
_PSS = padding.PSS(padding.MGF1(HASH), padding.PSS.DIGEST_LENGTH)
_CURVE = ec.SECP256R1()


class OneOffKey:
    def __init__(self, signer_pem: bytes, digest: bytes, share: float, epoch: bytes = b"") -> None:
        self._secret = ec.generate_private_key(_CURVE)
        point = self._secret.public_key().public_bytes(
            serialization.Encoding.X962, serialization.PublicFormat.UncompressedPoint
        )
        signer = _signer(signer_pem)
        public = signer.public_key().public_bytes(
            serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
        )
        unsigned = SignedKey(public, digest, point, share, b"", epoch)
        if isinstance(signer, rsa.RSAPrivateKey):
            signature = signer.sign(statement(unsigned), _PSS, HASH)
        else:
            signature = signer.sign(statement(unsigned), ec.ECDSA(HASH))
        self.signed = unsigned._replace(signature=signature)

    def exchange(self, other: SignedKey) -> bytes:
        """Raises ValueError if the other key is no point on the curve."""
        return self._secret.exchange(ec.ECDH(), ec.EllipticCurvePublicKey.from_encoded_point(_CURVE, other.key))


def fingerprint(key: SignedKey) -> str:
    """Of its signer, as `cert show` prints it."""
    return hashlib.sha256(key.signer).hexdigest()


def is_signed(key: SignedKey) -> bool:
    try:
        signer = serialization.load_der_public_key(key.signer)
        if isinstance(signer, rsa.RSAPublicKey):
            signer.verify(key.signature, statement(key), _PSS, HASH)
        elif isinstance(signer, ec.EllipticCurvePublicKey):
            signer.verify(key.signature, statement(key), ec.ECDSA(HASH))
        else:
            return False
    except (InvalidSignature, UnsupportedAlgorithm, ValueError):
        return False
    return True


def statement(key: SignedKey) -> bytes:
    """What the signature covers."""
    parts = (key.signer, key.digest, key.key)
    return PURPOSE + struct.pack("<d3I", key.share, *map(len, parts)) + b"".join(parts) + key.epoch


@functools.lru_cache(maxsize=4)  # opening an RSA key takes tens of milliseconds
def _signer(pem: bytes) -> ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey:
    key = serialization.load_pem_private_key(pem, None)
    assert isinstance(key, ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey)  # `Identity` admits no other
    return key
