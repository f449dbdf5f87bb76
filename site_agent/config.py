"""site.toml."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, field

from fedknn import config, limits
from fedknn.access.control import Peer
from fedknn.access.policy import Count, Policy, Refusal
from fedknn.addresses import Endpoint, check_proxy, split_address
from fedknn.config import Settings
from fedknn.errors import InputError
from fedknn.names import Role, check_names, role_in, tls_name
from fedknn.pki.certificates import plain_fingerprint
from fedknn.pki.credentials import TlsFiles
from fedknn.statistics.messages import MIN_CELL
from fedknn.tables.options import ColumnMapping, TableOptions

USUAL_MIN_K = 10


class ClientPolicy(Policy, frozen=True, kw_only=True):
    access: Literal["neighbors", "totals", "private"]
    min_k: Annotated[int, Meta(ge=1, le=limits.MAX_K)] = USUAL_MIN_K
    """The fewest patients, over all sites, that totals may rest on. Their k must be a multiple of it."""
    distances_per_day: Count | None = None
    labels_per_day: Count | None = None
    votes_per_record: Count | None = None
    """This client's share of each record's private votes."""
    synopsis_share: Annotated[float, Meta(ge=0, le=1)] | None = None
    """The most of each record's budget that this client may spend on synopses, in all."""
    min_cell: Annotated[int, Meta(ge=1, le=2**31)] = MIN_CELL
    """The fewest rows that a figure from `describe` or `tune` may rest on."""
    role: Literal["client", "hub"] | None = None
    deny_analysts: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in self.deny_analysts:
            check_names([name])

    @property
    def allowances(self) -> dict[str, int | None]:
        if self.access == "totals":
            return super().allowances
        return {"queries": self.queries_per_day, "distances": self.distances_per_day, "labels": self.labels_per_day}

    def check_k_of_totals(self, k: int) -> None:
        """The totals of k and of k + 1 would differ by one patient."""
        if k % self.min_k:
            allowed = min(k + self.min_k, self.max_k) // self.min_k * self.min_k
            advice = f"Retry with a k such as {allowed}" if allowed else "Retry once its administrator raises max_k"
            reason = f"for totals k must be a multiple of {self.min_k}, and it is {k}. {advice}"
            raise Refusal("min_k", reason, minimum=self.min_k)

    def allows_role(self, role: Role) -> bool:
        role_in_name = role_in(self.tls_name or "")
        return self.role in (None, role) and role_in_name in (None, role)

    def check_analyst(self, analyst: str, client: str, peer: Peer) -> None:
        """Refuse a query for an analyst, unless a hub asks it and the analyst is not barred.

        `client` is the name under which this policy is listed.
        """
        if not analyst:
            return
        if self.tls_name is None or role_in(self.tls_name):
            is_hub = (self.tls_name or tls_name(client, "hub")).lower() in peer.names and self.allows_role("hub")
        else:  # another CA's name shows no role, but only a hub needs a certificate that can listen too
            is_hub = self.role == "hub" or (self.role is None and peer.can_listen)
        if not is_hub:
            raise Refusal("role", "only a hub may ask on behalf of an analyst. Retry without one")
        if analyst.lower() in map(str.lower, self.deny_analysts):
            raise Refusal("deny_analysts", "that analyst is barred. Retry once its administrator lifts that")


class SharedNoise(Settings, frozen=True):
    """The roster of sites that mask their sums together, for shared noise and for totals."""

    honest: Annotated[int, Meta(ge=1)] = 0
    """The least number of `sites`, this one included, that it trusts to add their share. Totals need none."""
    sites: Annotated[dict[str, str], Meta(max_length=limits.MAX_BATCH_POINTS)] = field(default_factory=dict)
    """Each member's key fingerprint."""

    def __post_init__(self) -> None:
        check_names(self.sites)
        for name, digits in self.fingerprints.items():
            if not re.fullmatch("[0-9a-f]{64}", digits):
                raise InputError(f"Site {name} needs its key fingerprint, the 64 hex digits that `cert show` prints")
        if len(set(self.fingerprints.values())) < len(self.sites):
            raise InputError("Two sites have the same key fingerprint, so one would be counted twice")
        if self.honest > len(self.sites):
            raise InputError(f"`honest` is {self.honest}, but `sites` lists only {len(self.sites)}")

    @property
    def fingerprints(self) -> dict[str, str]:
        return {name.lower(): plain_fingerprint(written) for name, written in self.sites.items()}


class Privacy(Settings, frozen=True):
    """Without an epsilon it is no budget, and holds only the roster."""

    epsilon: Annotated[float, Meta(ge=0.001, le=100)] = 0.0
    delta: Annotated[float, Meta(ge=1e-30, le=0.01)] = 0.0
    votes_per_record: Annotated[int, Meta(ge=1, le=100_000)] = 10
    max_radius: Annotated[float, Meta(ge=0)] | None = None
    deadline_factor: Annotated[float, Meta(ge=0.001, le=1000)] = 1.0
    """Stretches the time at which each private reply leaves, for a slow or busy machine."""
    shared: SharedNoise | None = None

    def __post_init__(self) -> None:
        if not self.epsilon and (self.shared is None or self.delta or self.max_radius is not None):
            raise InputError("Missing key `epsilon`")
        if self.epsilon and not self.delta:
            raise InputError("Missing key `delta`")
        if self.epsilon and self.shared and not self.shared.honest:
            raise InputError("Missing key `honest` under [privacy.shared]. With an epsilon, the sites share the noise")


class Data(TableOptions, frozen=True):
    path: str | None = None
    """A file or folder, relative to site.toml, or a postgresql:// address."""
    ray: str | None = None
    per_patient: Literal["one", "first", "last", "all"] | None = None
    """Which rows of one `id` are served. Unset, all are, with a warning."""
    order_by: str | None = None
    """The column that says which row is the first or last."""

    def __post_init__(self) -> None:
        if (self.per_patient in ("first", "last")) != (self.order_by is not None):
            raise InputError('per_patient = "first" or "last" needs `order_by`, and no other choice takes it')


class SiteConfig(Settings, frozen=True):
    name: str
    listen: str | None = None
    schema: Path = Path("schema.toml")
    state: Path = Path("state.sqlite")
    secret: Path = Path("site.secret")
    metrics: str | int | None = None
    proxy: str | None = None
    tls: TlsFiles = field(default_factory=TlsFiles)
    data: Data = field(default_factory=Data)
    columns: dict[str, ColumnMapping] = field(default_factory=dict)
    hubs: dict[str, Endpoint] = field(default_factory=dict)
    clients: dict[str, ClientPolicy] = field(default_factory=dict)
    privacy_table: Privacy | None = field(default=None, name="privacy")

    def __post_init__(self) -> None:
        for names in ([self.name], self.hubs, self.clients):
            check_names(names)
        if self.listen is not None:
            split_address(self.listen)
        check_proxy(self.proxy)
        if any(hub.address is None for hub in self.hubs.values()):
            raise InputError("Each table under [hubs] needs an `address`")
        if self.privacy is None and any(client.access == "private" for client in self.clients.values()):
            raise InputError('access = "private" needs a [privacy] table. `site-agent set-privacy` writes one')
        if self.privacy and self.data.per_patient == "all":
            raise InputError('[privacy] needs one row for each patient. Set `per_patient` to "one", "first" or "last"')
        if self.privacy_table and self.privacy_table.shared and self.name.lower() not in self.roster:
            raise InputError(f"`sites` under [privacy.shared] must list this site, {self.name}, too")

    @property
    def privacy(self) -> Privacy | None:
        """The settings of differential privacy, if it is turned on."""
        return self.privacy_table if self.privacy_table and self.privacy_table.epsilon else None

    @property
    def roster(self) -> dict[str, str]:
        """The key fingerprints, by name, of the sites with which this one masks its sums."""
        shared = self.privacy_table and self.privacy_table.shared
        return shared.fingerprints if shared else {}

    @staticmethod
    def load(path: Path) -> "SiteConfig":
        if not path.exists():
            raise InputError(f"There is no {path}. Run this in the site's folder, or give --config.")
        return config.load(path, SiteConfig)


def configure(path: Path, data_flags: Mapping[str, object]) -> SiteConfig:
    """site.toml, with the flags that were given in place of the keys of `[data]`."""
    config = SiteConfig.load(path)
    data = config.data
    if data.path is not None and "://" not in data.path:
        data = msgspec.structs.replace(data, path=str(path.absolute().parent / Path(data.path).expanduser()))
    overrides = {key: value for key, value in data_flags.items() if value is not None}
    data = msgspec.structs.replace(data, **overrides)
    if data.path is None:
        raise InputError(f"Which table? Give --data FILE, or `path` under [data] in {path}.")
    return msgspec.structs.replace(config, data=data)
