"""Sites that give totals without processes or network. Every message goes by way of its bytes."""

import hashlib
import struct

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from cryptography.hazmat.primitives.keywrap import InvalidUnwrap, aes_key_unwrap

from coordinator.client import totals as asking
from coordinator.options import Options
from fedknn.pki import certificates as certs
from fedknn.pki.authority import new_key
from fedknn.protocol import totals, wire
from fedknn.schema import points as reading
from site_agent.masks import pairwise
from site_agent.masks.keys import statement
from site_agent.totals.session import Rules, TotalsSession

LENIENT = Rules(min_k=1, max_k=1000)


def opens(private_key, keys, first_message):
    """Whether this key unwraps what the first site sealed for the second, with any one-off key in a recording."""
    agreed = hashlib.sha256(b"".join(map(statement, keys))).digest()
    info = pairwise._WRAPPING + struct.pack("<2I", 0, 1) + agreed
    for key in keys:
        public_key = ec.EllipticCurvePublicKey.from_encoded_point(private_key.curve, key.key)
        wrapping_key = HKDF(hashes.SHA256(), 32, None, info).derive(private_key.exchange(ec.ECDH(), public_key))
        try:
            aes_key_unwrap(wrapping_key, first_message[:40])
        except InvalidUnwrap:
            continue
        return True
    return False


class Roster:
    """`tables` are each site's rows. `rules` are those of the sites that are not lenient."""

    def __init__(self, tables, rules=None):
        self.tables = tables
        self.rules = rules or {}
        self.schema = next(iter(tables.values())).schema
        keys = {name: new_key() for name in tables}
        self.key_pems = {name: certs.key_to_pem(key) for name, key in keys.items()}
        self.listed = {name: certs.key_fingerprint(key.public_key()) for name, key in keys.items()}

    def secret(self, name):
        return name.encode()

    def streams(self):
        return {name: Stream(self, name) for name in self.tables}

    def opening(self, rows, k, **keywords):
        options = Options.of(self.schema, k, keywords | {"totals": True})
        question = options.question(reading.from_rows(rows, self.schema, used=options.used(self.schema)))
        return asking.opening_for(question, options, list(self.tables), self.schema), options

    def ask(self, rows, k, streams=None, meddle=None, **keywords):
        """`meddle` takes a round's number, a site's name and its request, and gives what is sent instead."""
        opening, options = self.opening(rows, k, **keywords)
        streams = streams or self.streams()
        rounds = asking.rounds(opening, self.schema)
        requests = next(rounds)
        for number in range(1000):
            if meddle:
                requests = {name: meddle(number, name, request) for name, request in requests.items()}
            try:
                requests = rounds.send({name: streams[name].send(request) for name, request in requests.items()})
            except StopIteration as finished:
                return list(asking.answers(finished.value, opening, options, self.schema, 0))
        raise AssertionError("the rounds did not end")


class Stream:
    def __init__(self, roster, name):
        self._roster = roster
        self._name = name
        self.replies = []
        self.sizes = []

    def send(self, request):
        schema = self._roster.schema
        encoded = wire.encode_reply(self._answer(wire.decode_request(wire.encode_request(request, schema), schema)))
        self.sizes.append(len(encoded))
        self.replies.append(wire.decode_reply(encoded))
        return self.replies[-1]

    def _answer(self, request):
        roster, name = self._roster, self._name
        if isinstance(request, totals.OpenTotals):
            self.session = TotalsSession(request, roster.tables[name], roster.listed, roster.rules.get(name, LENIENT))
            return self.session.offer(roster.key_pems[name])
        if len(self.replies) == 1:
            self.session.agree(request.keys)
            return self.session.first_counts(roster.secret(name))
        return self.session.next_reply(request.sealed)
