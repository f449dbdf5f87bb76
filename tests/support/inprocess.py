"""Sites' private votes without processes, network or deadlines, for work that needs many sites or many lives."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import msgspec
import pyarrow as pa

from coordinator import Synopsis
from coordinator.options import Options
from coordinator.synopsis import content, making
from fedknn.access.state import State
from fedknn.pki import certificates as certs
from fedknn.pki.authority import new_key
from fedknn.protocol import messages as m
from fedknn.protocol import wire
from fedknn.schema import Schema
from fedknn.tables.opening import from_memory
from site_agent.config import Privacy, SharedNoise
from site_agent.data import loading
from site_agent.exact.rows import MemoryRows
from site_agent.private import demand
from site_agent.private.demand import Share
from site_agent.private.stating import guarantee
from site_agent.private.synopsis import SynopsisSession
from site_agent.private.votes import PrivateSession, PrivateVotes

ANYONE = Share("anyone")


def table(schema: Schema, columns: Mapping[str, object]) -> MemoryRows:
    return MemoryRows(loading.load(from_memory(pa.table(columns)), schema, {}))


def new_state(folder: Path) -> State:
    State.create(folder / "state.sqlite", folder / "site.secret")
    state = State(folder / "state.sqlite", folder / "site.secret")
    state._db.execute("PRAGMA synchronous = OFF")  # nothing here has to outlive a power cut
    state.reader = lambda: nullcontext(state._db)  # nor share the file, and a new connection takes longer than a life
    return state


def start_new_life(state: State) -> None:
    with state.transaction() as db:
        db.execute("DELETE FROM ledger")
        db.execute("DELETE FROM ledger_shares")
        db.execute("DELETE FROM synopses")
        db.execute("DELETE FROM noisy_sums")
        db.execute("DELETE FROM facts WHERE name = 'ledger seal'")
        demand.write(db, demand.Demand({}, {}))
        # So that copies in memory are read again.
        db.execute("UPDATE facts SET value = value + 1 WHERE name = 'shells'")


class Site:
    def __init__(self, state: State) -> None:
        self.state = state
        self.use_key(new_key())

    def use_key(self, key: Any) -> None:
        self.key_pem, self.fingerprint = certs.key_to_pem(key), certs.key_fingerprint(key.public_key())

    def serve(self, rows: MemoryRows, privacy: Privacy) -> None:
        """With an empty ledger."""
        start_new_life(self.state)
        self.votes = PrivateVotes(rows, privacy, self.state)


class Stream:
    """Takes and gives messages, each by way of its bytes."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self.bytes = 0
        self.is_open = True

    def send(self, request: m.Request) -> Any:
        schema = self._site.votes.schema
        sent = wire.encode_request(request, schema)
        received = wire.encode_reply(self._answer(wire.decode_request(sent, schema)))
        self.bytes += len(sent) + len(received)
        return wire.decode_reply(received)

    def _answer(self, request: Any) -> m.Reply:
        site = self._site
        if isinstance(request, m.OpenPrivate):
            self._session = PrivateSession(site.votes, request)
            return self._session.offer(guarantee(site.votes.privacy, site.state), site.key_pem)
        if isinstance(request, m.OpenSynopsis):
            self._session = SynopsisSession(site.votes, request, ANYONE.client)
            self._session.admit(1.0, lambda: self.is_open)
            return self._session.offer(guarantee(site.votes.privacy, site.state), site.key_pem)
        if isinstance(request, m.Sums):
            self._session.check(request, 1.0)
            return self._session.answer(request, 1.0)
        self._session.check(request)
        self._session.sharing.agree(request.keys)
        return self._session.shell(request, ANYONE)


@contextmanager
def sites(folder: Path, names: Iterable[str]) -> Iterator[dict[str, Site]]:
    with ExitStack() as stack:
        yield {name: Site(stack.enter_context(closing(new_state(folder / name)))) for name in names}


def trusting(members: Mapping[str, Site], honest: int | None = None) -> SharedNoise:
    return SharedNoise(honest or len(members), {name: site.fingerprint for name, site in members.items()})


def streams(members: Mapping[str, Site]) -> dict[str, Stream]:
    return {name: Stream(site) for name, site in members.items()}


def synopsis(members: Mapping[str, Site], share: float = 1.0, **options: Any) -> Synopsis:
    schema = next(iter(members.values())).votes.schema
    plan = making.plan(schema, Options.of(schema, 1, options), share, False)
    made = run(making.rounds(list(members), making.Order(plan), schema, {}, making.Progress()), streams(members))
    return Synopsis(content.decode(msgspec.json.encode(made), "The synopsis"))


def run(rounds: Any, opened: Mapping[str, Stream]) -> Any:
    """What the coordinator's `rounds` come to."""
    try:
        requests = next(rounds)
        while True:
            requests = rounds.send({name: opened[name].send(request) for name, request in requests.items()})
    except StopIteration as finished:
        return finished.value
