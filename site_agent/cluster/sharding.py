"""The agent's side of a cluster: gives each node some files, and merges the nodes' shortlists."""

import itertools
import logging
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import ray
from ray.exceptions import GetTimeoutError, RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from fedknn.errors import InputError, UnavailableError
from fedknn.protocol.messages import Question
from fedknn.schema import Schema
from site_agent.cluster.shard import Assignment, Failure, Loaded, Shard
from site_agent.config import SiteConfig
from site_agent.data.dataset import Dataset
from site_agent.data.loading import Mask
from site_agent.data.outcomes import commonest
from site_agent.exact.shortlists import Shortlists

T = TypeVar("T")

log = logging.getLogger("fedknn")

_START_SECONDS = 120
_SEARCH_SECONDS = 600  # so that a frozen worker cannot hold a client's threads for ever

_OPTIONS: dict[str, Any] = {
    "num_cpus": 0.001,  # keeps shards off nodes with no CPUs, and leaves room for a reload's new shards
    "max_restarts": -1,
    "max_task_retries": 0,  # a query fails at once, rather than wait for a load or kill the next worker too
    "max_concurrency": 16,
}
_Actor: Any = ray.remote(**_OPTIONS)(Shard)


class ClusterRows:
    """Ray ends the actors when the last reference to this table goes, so open streams keep theirs."""

    def __init__(
        self, schema: Schema, config: SiteConfig, folder: Path, files: dict[Path, int], unserved: dict[str, Mask]
    ) -> None:
        """`files` gives each file's number of rows, in the order in which rows are numbered."""
        self.schema = schema
        self.origin: dict[str, str] = {}
        known = ray.nodes()  # type: ignore[no-untyped-call]
        nodes = sorted(node["NodeID"] for node in known if node["Alive"] and node["Resources"].get("CPU"))
        if not nodes:
            raise UnavailableError("The Ray cluster has no node with a CPU. Start its workers first.")
        self._actors = []
        first_row = 0
        for node, share in zip(nodes, divide(files, len(nodes)), strict=False):
            rows = sum(files[path] for path in share)
            share_unserved = {reason: mask[first_row : first_row + rows] for reason, mask in unserved.items()}
            assignment = Assignment(schema, config.columns, config.data, folder, share, first_row, rows, share_unserved)
            placed = _Actor.options(scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=True))
            self._actors.append(placed.remote(assignment))
            first_row += rows
        try:
            self._loaded = self._load()
        except BaseException:
            self.close()
            raise
        self._renamed = {
            outcome.name: _site_spellings([shard.spellings[outcome.name] for shard in self._loaded])
            for outcome in schema.outcomes
        }

    def __len__(self) -> int:
        return sum(loaded.rows for loaded in self._loaded)

    def shortlists(self, question: Question, k: int, max_distance: float, secret: bytes) -> Shortlists:
        replies = self._ask_all("search", question, k, max_distance, secret)
        renamed = self._renamed[self.schema.outcome(question.outcome).name]
        best = Shortlists.merge(replies, k)
        if renamed:
            best.labels[:] = [renamed.get(label, label) for label in best.labels]
        return best

    def each_part(self, work: Callable[[Dataset], T]) -> list[T]:
        return self._ask_all("apply", work)

    def close(self) -> None:
        for actor in self._actors:
            ray.kill(actor)

    def _ask_all(self, method: str, *arguments: object) -> list[Any]:
        calls = [
            getattr(actor, method).remote(loaded.digest, *arguments)
            for actor, loaded in zip(self._actors, self._loaded, strict=True)
        ]
        try:
            replies: list[Any] = ray.get(calls, timeout=_SEARCH_SECONDS)
        except RayError as error:
            raise UnavailableError("a worker of its cluster is lost or restarting. Retry in a while") from error
        for reply in replies:
            if isinstance(reply, Failure):
                log.error("%s", reply.reason)  # it names files, so it stays at the site
                raise UnavailableError("part of its table cannot be searched. Its log tells its administrator why")
        return replies

    def _load(self) -> list[Loaded]:
        try:
            ray.get([actor.ready.remote() for actor in self._actors], timeout=_START_SECONDS)
            replies: list[Any] = ray.get([actor.load.remote() for actor in self._actors])
        except GetTimeoutError:
            raise UnavailableError(
                f"Ray started no worker within {_START_SECONDS} seconds. Check that other jobs leave a CPU free."
            ) from None
        except RayError as error:
            raise UnavailableError(
                f"A Ray worker stopped before it had loaded its files ({type(error).__name__}). "
                "Check that every node has this version of fedknn, and memory for its share."
            ) from None
        for reply in replies:
            if isinstance(reply, Failure):
                raise InputError(reply.reason)
        return replies


def divide(files: dict[Path, int], nodes: int) -> list[list[Path]]:
    """At most `nodes` runs of consecutive files, with about as many rows in each."""
    total = sum(files.values())
    shares: dict[int, list[Path]] = {}
    for (path, rows), end in zip(files.items(), itertools.accumulate(files.values()), strict=True):
        if rows:
            shares.setdefault((2 * end - rows) * nodes // (2 * total), []).append(path)  # by its middle row
    return list(shares.values()) or [list(files)]


def _site_spellings(shards: Sequence[dict[str, Counter[str]]]) -> dict[str, str]:
    """A shard names an undeclared class by its own commonest spelling. This maps that to the whole site's."""
    pooled: dict[str, Counter[str]] = {}
    for shard in shards:
        for value, counts in shard.items():
            pooled.setdefault(value, Counter()).update(counts)
    pairs = ((commonest(counts), commonest(pooled[value])) for shard in shards for value, counts in shard.items())
    return {in_shard: at_site for in_shard, at_site in pairs if in_shard != at_site}
