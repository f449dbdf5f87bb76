"""federation.toml, for a coordinator, a hub or an analyst."""

from pathlib import Path
from typing import Annotated

from msgspec import Meta, field

from coordinator.outcomes import kind_of
from fedknn import config, limits
from fedknn.access.policy import Count, Policy, Refusal
from fedknn.addresses import Endpoint, check_proxy, split_address
from fedknn.config import Settings
from fedknn.errors import InputError
from fedknn.names import check_names
from fedknn.pki.credentials import TlsFiles
from fedknn.protocol.messages import Question
from fedknn.schema import Schema

Grid = Annotated[tuple[Annotated[float, Meta(gt=0, le=limits.MAX_MAGNITUDE)], ...], Meta(min_length=1, max_length=24)]


class AnalystPolicy(Policy, frozen=True, kw_only=True):
    min_k: Count = 5
    min_sites: Count | None = None
    """The least that the analyst may give as --min-sites."""
    intervals: bool = False
    """Whether a mean comes with its interval, which shows the neighbours' spread."""

    synopses: bool = True
    """Whether it may spend the share that the sites have given this hub for synopses."""

    def check_sites(self, asked: int | None) -> None:
        if asked is not None and asked < (self.min_sites or 0):
            least = self.min_sites
            raise Refusal(
                "min_sites", f"--min-sites is {asked}, below the minimum of {least}. Retry with {least} or more"
            )

    def check(self, question: Question, k: int | None, schema: Schema) -> None:
        if k is not None and k < self.min_k:
            raise Refusal(
                "min_k", f"k is {k}, below the minimum of {self.min_k}. Retry with a larger k", minimum=self.min_k
            )
        super().check(question, k, schema)


class HubSettings(Settings, frozen=True):
    name: str
    listen: str
    state: Path = Path("state.sqlite")
    secret: Path = Path("hub.secret")
    metrics: str | int | None = None
    grids: dict[str, Grid] = field(default_factory=dict)
    """By survival outcome, the only times that analysts are told about."""

    def __post_init__(self) -> None:
        check_names([self.name])
        split_address(self.listen)

    def grids_for(self, schema: Schema) -> dict[str, tuple[float, ...]]:
        """By outcome, the grid that is set or else the usual one. An outcome with no times has an empty one."""
        chosen = {schema.outcome(name).name: tuple(sorted(map(float, set(grid)))) for name, grid in self.grids.items()}
        grids = {}
        for outcome in schema.outcomes:
            usual = kind_of(outcome).usual_times()
            grids[outcome.name] = chosen.get(outcome.name, usual) if usual else ()
        return grids


class FederationConfig(Settings, frozen=True):
    schema: Path = Path("schema.toml")
    proxy: str | None = None
    tls: TlsFiles = field(default_factory=TlsFiles)
    sites: dict[str, Endpoint] = field(default_factory=dict)
    hubs: dict[str, Endpoint] = field(default_factory=dict)
    hub: HubSettings | None = None
    analysts: dict[str, AnalystPolicy] = field(default_factory=dict)
    models: dict[str, Path] = field(default_factory=dict)
    """By outcome, the model or synopsis that adjusts this asker's answers by default."""

    def __post_init__(self) -> None:
        for names in (self.sites, self.hubs, self.analysts):
            check_names(names)
        check_proxy(self.proxy)
        if bool(self.sites) == bool(self.hubs):
            raise InputError("List either [sites.NAME] tables or, for an analyst, [hubs.NAME] tables")
        if any(hub.address is None for hub in self.hubs.values()):
            raise InputError("Each table under [hubs] needs an `address`")
        pinned = [site.tls_name.lower() for site in self.sites.values() if site.tls_name]
        if len(set(pinned)) < len(pinned):
            raise InputError("Two sites have the same `tls_name`, so one could answer for both")

    @staticmethod
    def load(path: Path) -> "FederationConfig":
        if not path.exists():
            raise InputError(
                f"There is no {path}. Run this in the federation's folder, give --config, "
                "or make one with `coordinator init`."
            )
        return config.load(path, FederationConfig)
