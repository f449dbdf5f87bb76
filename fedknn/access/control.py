"""The one place where a caller is admitted."""

import functools
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Generic, TypeVar

from cryptography import x509

from fedknn.access.audit import AuditLog
from fedknn.access.bursts import Bursts
from fedknn.access.calendar import Calendar
from fedknn.access.metrics import Metrics
from fedknn.access.policy import Policy, Refusal
from fedknn.access.refusals import RefusalLog
from fedknn.access.state import State
from fedknn.names import Role, tls_name
from fedknn.pki import certificates as certs
from fedknn.pki.credentials import Credentials
from fedknn.schema import Schema

P = TypeVar("P", bound=Policy)


@dataclass(frozen=True)
class Peer:
    """What the handshake has proved about a caller."""

    names: frozenset[str]
    key_fingerprint: str
    expires: datetime
    serials: certs.Revoked
    can_listen: bool

    @staticmethod
    @functools.lru_cache(maxsize=256)
    def of(chain_pem: bytes) -> "Peer":
        chain = x509.load_pem_x509_certificates(chain_pem)
        leaf = chain[0]
        serials = frozenset(certs.serial(certificate) for certificate in chain)
        key = certs.key_fingerprint(leaf.public_key())
        return Peer(certs.dns_names(leaf), key, leaf.not_valid_after_utc, serials, certs.can_listen(leaf))


class AccessControl(Generic[P]):
    def __init__(self, state: State, credentials: Credentials, metrics: Metrics, roles: Sequence[Role]) -> None:
        self.state = state
        self.credentials = credentials
        self.metrics = metrics
        self.audit = AuditLog(state)
        self.calendar = Calendar(state)
        self.refusals = RefusalLog(state, self.audit)
        self.held: defaultdict[str, dict[object, Counter[str]]] = defaultdict(dict)
        """By client and call, the allowance set aside for steps that are under way."""
        self._roles = roles
        self._listed: dict[str, tuple[str, P]] = {}
        self._bursts: dict[str, Bursts] = {}

    def enforce(self, policies: Mapping[str, P]) -> None:
        """Takes effect at every caller's next request, on open streams too. An empty policy admits nobody."""
        self._listed = {
            (policy.tls_name or tls_name(name, role)).lower(): (name, policy)
            for name, policy in policies.items()
            for role in self._roles
            if policy.allows_role(role)
        }

    def listed(self, peer: Peer) -> tuple[str, P] | None:
        listed = self._listed
        return next((listed[name] for name in sorted(peer.names) if name in listed), None)

    def admit(self, peer: Peer) -> P:
        """gRPC checks a certificate only at the handshake, so call this for every request."""
        today = self.calendar.today()
        # 1. The certificate is still good.
        if datetime.now(UTC) > peer.expires or today > peer.expires.date():
            raise Refusal("expired", "your certificate has expired. Retry once it is renewed")
        if peer.serials & self.credentials.current()[1]:
            raise Refusal("revoked", "your certificate has been revoked. Retry with a new one")
        # 2. It carries a listed name, in a role that may call here.
        if (listed := self.listed(peer)) is None:
            raise Refusal("unlisted", "you are not listed in its configuration. Retry once its administrator adds you")
        _, policy = listed
        # 3. The key is the one that was agreed, whatever else the CA has signed.
        if not policy.accepts_key(peer.key_fingerprint, today):
            reason = "your key is not the one on record. Retry once its administrator updates it"
            raise Refusal("key_fingerprint", reason)
        # 4. Access has not ended.
        if policy.until and today > policy.until:
            raise Refusal("until", f"your access ended on {policy.until}. Retry once its administrator extends it")
        return policy

    def bursts(self, client: str, schema: Schema) -> Bursts:
        if client not in self._bursts or self._bursts[client].schema.fingerprint != schema.fingerprint:
            self._bursts[client] = Bursts(schema)
        return self._bursts[client]
