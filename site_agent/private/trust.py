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
    found = [Trust(*each) for each in json.loads(fact(db, "trusted", "[]"))]
    return [Trust(honest, {}), *found] if (honest := fact(db, "most trusted", 0)) else found


def record(db: sqlite3.Connection, settings: SharedNoise) -> None:
    if (trust := Trust.of(settings)) not in (found := [each for each in used(db) if each.sites]):
        set_fact(db, "trusted", json.dumps([*found, trust]))
