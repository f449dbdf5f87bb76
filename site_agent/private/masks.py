"""Pairwise masks that cancel only in the sum over a whole roster (Bonawitz and others, without recovery)."""

import functools
import hashlib
import struct
from collections.abc import Sequence

import numpy as np
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from fedknn.protocol.messages import SignedKey

# The same key signs TLS handshakes, where a peer chooses up to the first 32 bytes of what is signed but never 64.
_PURPOSE = b"fedknn shared noise, version 2: a site's one-off key for the masks of one stream\0"
_HASH = hashes.SHA256()
_PSS = padding.PSS(padding.MGF1(_HASH), padding.PSS.DIGEST_LENGTH)
_CURVE = ec.SECP256R1()


class OneOffKey:
    """A site's key for one stream, signed with the key of its certificate."""

    def __init__(self, signer_pem: bytes, terms: bytes, share: float) -> None:
        self._secret, signer = ec.generate_private_key(_CURVE), _signer(signer_pem)
        point = self._secret.public_key().public_bytes(
            serialization.Encoding.X962, serialization.PublicFormat.UncompressedPoint
        )
        public = signer.public_key().public_bytes(
            serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
        )
        unsigned = SignedKey(public, terms, point, share, b"")
        if isinstance(signer, rsa.RSAPrivateKey):
            signature = signer.sign(_statement(unsigned), _PSS, _HASH)
        else:
            signature = signer.sign(_statement(unsigned), ec.ECDSA(_HASH))
        self.signed = unsigned._replace(signature=signature)

    def exchange(self, other: SignedKey) -> bytes:
        """Raises ValueError if the other key is no point on the curve."""
        return self._secret.exchange(ec.ECDH(), ec.EllipticCurvePublicKey.from_encoded_point(_CURVE, other.key))


class Masks:
    """One site's masks for one stream. `keys` are the whole roster's, its own among them, already checked."""

    def __init__(self, own: OneOffKey, keys: Sequence[SignedKey]) -> None:
        place = keys.index(own.signed)
        # A mask is bound to its pair's places. Otherwise a member could sign another's key, or its negation, as its
        # own. This site would then share one secret with both, and those two masks would cancel in its reply.
        self._pairs = [
            (place < other, struct.pack("<2I", *sorted((place, other))), own.exchange(key))
            for other, key in enumerate(keys)
            if other != place
        ]
        self._agreed = hashlib.sha256(b"".join(map(_statement, keys))).digest()
        self._shells = 0

    def hide(self, counts: Sequence[int], points: Sequence[int]) -> list[int]:
        """The next shell's counts, modulo 2^64. Two sites' masks cancel only if they agree on all that came before."""
        self._shells += 1
        self._agreed = hashlib.sha256(self._agreed + np.array([self._shells, *points], "<u4").tobytes()).digest()
        hidden, zeros = np.array(counts, np.int64).view(np.uint64), bytes(8 * len(counts))
        for adds, places, secret in self._pairs:
            key = HKDF(_HASH, 32, salt=None, info=_PURPOSE + places + self._agreed).derive(secret)
            stream = Cipher(algorithms.AES(key), modes.CTR(bytes(16))).encryptor().update(zeros)  # a key is used once
            mask = np.frombuffer(stream, "<u8")
            hidden = hidden + mask if adds else hidden - mask
        return list(hidden.tolist())


def fingerprint(key: SignedKey) -> str:
    """Of its signer, as `cert show` prints it."""
    return hashlib.sha256(key.signer).hexdigest()


def is_signed(key: SignedKey) -> bool:
    try:
        signer = serialization.load_der_public_key(key.signer)
        if isinstance(signer, rsa.RSAPublicKey):
            signer.verify(key.signature, _statement(key), _PSS, _HASH)
        elif isinstance(signer, ec.EllipticCurvePublicKey):
            signer.verify(key.signature, _statement(key), ec.ECDSA(_HASH))
        else:
            return False
    except (InvalidSignature, UnsupportedAlgorithm, ValueError):
        return False
    return True


def _statement(key: SignedKey) -> bytes:
    parts = (key.signer, key.terms, key.key)
    return _PURPOSE + struct.pack("<d3I", key.share, *map(len, parts)) + b"".join(parts)


@functools.lru_cache(maxsize=4)  # opening an RSA key takes tens of milliseconds
def _signer(pem: bytes) -> ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey:
    key = serialization.load_pem_private_key(pem, None)
    assert isinstance(key, ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey)  # `Identity` admits no other
    return key
