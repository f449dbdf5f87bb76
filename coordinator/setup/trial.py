"""A trial federation: every member's folder, keys included, made in one place."""

import json
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from fedknn import files, templates
from fedknn.access.state import State
from fedknn.addresses import listen_address
from fedknn.errors import InputError
from fedknn.names import Role, check_names
from fedknn.pki import certificates as certs
from fedknn.pki.authority import Authority, new_key
from fedknn.protocol.totals import FEWEST_SITES
from fedknn.schema import Schema
from fedknn.schema.groups import groupings

COORDINATOR = "coordinator"


@dataclass(frozen=True)
class Private:
    """A trial whose sites give private votes and synopses, and nothing else unless `exact_too`."""

    epsilon: float
    shared_noise: bool = False
    exact_too: bool = False

    def __post_init__(self) -> None:
        if not 0.001 <= self.epsilon <= 100:
            raise InputError(f"--private takes an epsilon from 0.001 to 100, such as 1, not {self.epsilon:g}.")

    def tables(self, schema: Schema, fingerprints: Mapping[str, str]) -> str:
        """The end of each site.toml."""
        if schema.id is None:
            raise InputError('--private needs `id = "COLUMN"` at the top of the schema, to keep spent votes under.')
        if all(outcome.kind == "category" and not outcome.values for outcome in schema.outcomes):
            raise InputError("--private needs `values` under [label] in the schema.")
        text = f"\n[privacy]\nepsilon = {float(self.epsilon)}\ndelta = 1e-6\nvotes_per_record = 10\n"
        if self.shared_noise:
            text += f"\n[privacy.shared]\nhonest = {len(fingerprints)}\n{_roster(fingerprints)}"
        return text


def _roster(fingerprints: Mapping[str, str]) -> str:
    lines = [f'{name} = "{fingerprint}"\n' for name, fingerprint in fingerprints.items()]
    return "\n[privacy.shared.sites]\n" + "".join(lines)


def create(
    folder: Path,
    schema: bytes,
    sites: Mapping[str, str],
    hubs: Mapping[str, str] | None = None,
    analysts: Sequence[str] = (),
    private: Private | None = None,
    *,
    totals: bool = False,
    roster: bool = False,
) -> None:
    """A site whose address is "" dials out. If any file is in the way, nothing is written.

    With `totals`, the sites give only totals, and synopses too if they are `private`. With `roster`, they give totals
    beside all else.
    """
    hubs = hubs or {}
    _check(sites, hubs, analysts)
    if totals and len(sites) < FEWEST_SITES:
        raise InputError(
            f"--totals needs at least {FEWEST_SITES} sites. Of two, each could work out the other's share."
        )
    if totals and private:
        private = replace(private, shared_noise=True)
    with tempfile.TemporaryDirectory() as scratch:
        staging = Path(scratch)
        _write(staging, schema, sites, hubs, analysts, private, totals, roster)
        staged = {folder / path.relative_to(staging): path for path in sorted(staging.rglob("*")) if path.is_file()}
        schema_path = folder / "schema.toml"
        if schema_path.is_file() and schema_path.read_bytes() == schema:  # as after drafting it into this folder
            del staged[schema_path]
        if taken := [target for target in staged if target.exists() or target.is_symlink()]:
            raise InputError(f"{taken[0]} already exists, and is never overwritten. Choose a new folder.")
        for target, path in staged.items():
            files.create(target, path.read_bytes(), secret=path.suffix in (".key", ".secret", ".sqlite"))


def _check(sites: Mapping[str, str], hubs: Mapping[str, str], analysts: Sequence[str]) -> None:
    for names in (sites, [COORDINATOR, *hubs], analysts):
        check_names(names)
    if not sites:
        raise InputError("Name at least one site, with --site NAME=HOST:PORT.")
    if not hubs and analysts:
        raise InputError("An analyst asks through a hub. Add --hub NAME=HOST:PORT.")
    if not hubs and not all(sites.values()):
        raise InputError("A site without an address dials out to a hub. Add --hub NAME=HOST:PORT, or its address.")
    addresses = [address.lower() for address in (*sites.values(), *hubs.values()) if address]
    if twice := [address for address in addresses if addresses.count(address) > 1]:
        raise InputError(f"Two members have the address {twice[0]}. Give each its own port.")


def _rules(schema: Schema) -> str:
    """A trial allows whatever can be asked."""
    rules = "max_k = 1000\nqueries_per_day = 1_000_000_000\nfilters = true\n"
    if schema.other_outcomes:
        outcomes = [outcome.name for outcome in schema.outcomes]
        rules += f"outcomes = {json.dumps(outcomes, ensure_ascii=False)}\n"
    if by := [column.name for column in groupings(schema)]:
        rules += f"by = {json.dumps(by, ensure_ascii=False)}\n"
    return rules + "scales = true\nstatistics = true\nadjust = true\n"


def _write(
    root: Path,
    schema: bytes,
    sites: Mapping[str, str],
    hubs: Mapping[str, str],
    analysts: Sequence[str],
    private: Private | None,
    totals: bool,
    roster: bool,
) -> None:
    authority = Authority.create(root / "ca")
    site_keys = {name: new_key() for name in sites}

    def enrol(folder: Path, name: str, role: Role, settings: str, *, dials_out: bool = False) -> None:
        key = site_keys[name] if role == "site" else new_key()
        certificate = authority.issue(key.public_key(), name, role, dials_out=dials_out)
        files.create(folder / "private.key", certs.key_to_pem(key), secret=True)
        files.create(folder / "certificate.pem", certs.to_pem([certificate]))
        files.create(folder / "ca.pem", certs.to_pem([authority.certificate]))
        files.create(folder / "schema.toml", schema)
        files.create(folder / ("site.toml" if role == "site" else "federation.toml"), settings)

    def asker_settings(*tables: str) -> str:
        return "\n".join([templates.top(None), templates.TLS, *tables])

    site_tables = templates.endpoints("sites", sites)
    enrol(root, COORDINATOR, "client", asker_settings(*site_tables))
    agreed = Schema.load(root / "schema.toml")
    fingerprints = {name: certs.key_fingerprint(key.public_key()) for name, key in site_keys.items()}
    rules = _rules(agreed)
    access = "private" if private and not private.exact_too else "neighbors"
    privacy = private.tables(agreed, fingerprints) if private else ""
    synopses = "synopsis_share = 1\n" if private else ""
    if totals:
        access = "totals"
    if totals or roster:
        privacy = privacy or _roster(fingerprints)
    for name, address in sites.items():
        folder = root / "sites" / name
        listen = listen_address(address) if address else ""
        hubs_to_dial = {} if address else hubs
        settings = templates.site(name, listen, hubs_to_dial)
        for client in (COORDINATOR, *hubs):
            settings += f'\n[clients.{client}]\naccess = "{access}"\n{rules}{synopses}'
        enrol(folder, name, "site", settings + privacy, dials_out=not address)
        State.create(folder / "state.sqlite", folder / "site.secret")
    policy = f"min_k = 5\n{rules}intervals = true\n"
    if len(sites) > 1:
        policy += "min_sites = 2\n"
    for name, address in hubs.items():
        hub_table = templates.hub(name, listen_address(address))
        admitted = [f"[analysts.{analyst}]\n{policy}" for analyst in analysts]
        enrol(root / "hubs" / name, name, "hub", asker_settings(hub_table, *site_tables, *admitted))
    for name in analysts:
        enrol(root / "analysts" / name, name, "analyst", asker_settings(*templates.endpoints("hubs", hubs)))
