"""Every list of sites that a ledger's guarantee has ever rested on. A later setting cannot take one back."""

import json
import sqlite3
from typing import NamedTuple

from fedknn.access.state import fact, set_fact
from site_agent.config import SharedNoise


class Trust(NamedTuple):
    honest: int
    sites: dict[str, str]
    """Key fingerprints by name. It is empty for version 0.2.0's votes, which recorded only `honest`."""

    @staticmethod
    def of(settings: SharedNoise) -> "Trust":
        return Trust(settings.honest, settings.fingerprints)


def used(db: sqlite3.Connection) -> list[Trust]:
    lists = [Trust(*stored) for stored in json.loads(fact(db, "trusted", "[]"))]
    honest_in_0_2_0 = fact(db, "most trusted", 0)
    return [Trust(honest_in_0_2_0, {}), *lists] if honest_in_0_2_0 else lists


def record(db: sqlite3.Connection, settings: SharedNoise) -> None:
    trust = Trust.of(settings)
    lists = [earlier for earlier in used(db) if earlier.sites]
    if trust not in lists:
        set_fact(db, "trusted", json.dumps([*lists, trust]))
