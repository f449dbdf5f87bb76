"""What an agent serves at one time: loaded as site.toml says, and freed once a reload has replaced it."""

import gc
import os
import secrets
import threading
import time
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from fedknn.access import calendar
from fedknn.access.state import State
from fedknn.errors import InputError
from fedknn.schema import Schema
from fedknn.statistics.lacking import lacks
from fedknn.tables.opening import open_parquet, open_table, parquet_files
from site_agent.config import SiteConfig
from site_agent.data import loading, value_files
from site_agent.exact.rows import NO_PRIVACY_ON_RAY, MemoryRows, ServedRows
from site_agent.private.votes import PrivateVotes
from site_agent.statistics import presence


@dataclass(frozen=True)
class Served:
    """What a stream keeps from its start to its end, whatever is reloaded meanwhile."""

    rows: ServedRows
    votes: PrivateVotes | None
    roster: Mapping[str, str] = field(default_factory=dict)
    """The key fingerprints, by name, of the sites with which this one masks its sums."""
    present: Mapping[str, int] = field(default_factory=dict)
    """How many rows have each feature."""
    version: bytes = field(default_factory=secrets.token_bytes)
    """New with each load, whether or not the rows have changed."""

    def lacked(self, min_cell: int) -> list[str]:
        """The features that few or none of the rows have."""
        return [name for name, count in self.present.items() if lacks(count, len(self.rows), min_cell)]


def prepare(rows: ServedRows, config: SiteConfig, state: State) -> Served:
    """Make loaded rows ready to serve, at the start and at each reload."""
    votes = PrivateVotes(rows, config.privacy, state) if config.privacy else None
    present = presence.added(rows.each_part(presence.count))
    return Served(rows, votes, config.roster, present)


def load_rows(config: SiteConfig) -> ServedRows:
    rows: ServedRows
    if config.data.ray is None:
        dataset, source = loading.load_dataset(config)
        rows = MemoryRows(dataset)
    else:
        rows = _load_on_ray(config, config.data.ray)
        source = str(config.data.path)
    rows.origin = {"source": source, "loaded": calendar.now().isoformat(timespec="milliseconds")}
    return rows


def _load_on_ray(config: SiteConfig, address: str) -> ServedRows:
    if config.privacy:
        raise InputError(NO_PRIVACY_ON_RAY)
    if config.data.has_query:
        raise InputError("Ray cannot run a query. Save the query's rows as a Parquet folder, or drop --ray.")
    schema = Schema.load(config.schema)
    config = value_files.filled_in(config, schema)
    folder = Path(config.data.path or "").absolute()
    files, unserved = _survey(folder, schema, config)

    from site_agent.cluster.connection import connect

    connect(address)

    from site_agent.cluster.sharding import ClusterRows

    return ClusterRows(schema, config, folder, files, unserved)


def _survey(folder: Path, schema: Schema, config: SiteConfig) -> tuple[dict[Path, int], dict[str, loading.Mask]]:
    """Each file's number of rows, and the rows passed over. What this shows to be wrong is said before Ray starts."""
    if not os.path.isdir(folder):  # the path is not repeated, since a URL may hold a password
        raise InputError("--ray needs a folder of Parquet files, and the data is no folder. Check it, or drop --ray.")
    source = open_table(folder, config.data)
    unserved = loading.passed_over(source, schema, config.columns, config.data)
    loading.log_notices(source)
    return {path: open_parquet(folder, [path]).rows for path in parquet_files(folder)}, unserved


def retire(rows: ServedRows) -> None:
    """See that replaced rows are freed soon after their last stream.

    A failed stream's traceback keeps them in a reference cycle, which a quiet agent might not collect for days.
    """
    held = weakref.ref(rows)

    def collect() -> None:
        pause = 1
        time.sleep(pause)
        while held() is not None:
            gc.collect()
            pause = min(2 * pause, 60)
            time.sleep(pause)

    threading.Thread(target=collect, daemon=True).start()
