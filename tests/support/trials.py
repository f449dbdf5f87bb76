"""Public studies of treatments, from R's survival package, as two hospitals each."""

import numpy as np
import pandas as pd
import pyarrow as pa

from tests.support.harness import Trial
from tests.support.sites import from_r

FIVE_YEARS = 1825
NODE_NEGATIVE = {"age": 55, "meno": 1, "size": 0, "grade": 2, "nodes": 0, "pgr": 100, "er": 100}


def _federation(folder, tables, features, arms):
    """Scales are two standard deviations, as in a draft."""
    pooled = pd.concat(tables)
    schema = {
        "label": {"name": "event", "values": ["0", "1"]},
        "outcomes": {"survival": {"kind": "survival", "time": "time", "event": "event"}},
        "features": {name: {"kind": "number", "scale": float(2 * pooled[name].std())} for name in features},
    }
    schema["features"]["arm"] = {"kind": "category", "values": arms}
    served = {
        name: pa.table(rows[[*features, "arm", "time", "event"]]) for name, rows in zip("ab", tables, strict=True)
    }
    return Trial(folder / "trial", schema, served), pooled


def colon(folder):
    """A randomised trial of three arms, and the time to death."""
    rows = pd.read_csv(from_r("colon", folder / "colon.csv")).query("etype == 2")
    rows = rows.rename(columns={"rx": "arm", "status": "event"})
    features = ["sex", "age", "obstruct", "perfor", "adhere", "nodes", "differ", "extent", "surg"]
    return _federation(folder, [rows[::2], rows[1::2]], features, ["Obs", "Lev", "Lev+5FU"])


def breast(folder):
    """Two cohorts in which no node-negative woman had hormones, and the time to recurrence or death."""
    first, second = (pd.read_csv(from_r(name, folder / f"{name}.csv")) for name in ("rotterdam", "gbsg"))
    first = first.assign(size=first["size"].map({"<=20": 0, "20-50": 1, ">50": 2}), event=first.recur | first.death)
    first["time"] = np.where(first.recur, first.rtime, first.dtime)
    second = second.assign(size=np.digitize(second["size"], [20.5, 50.5]), event=second.status, time=second.rfstime)
    tables = [rows.assign(arm=np.where(rows.hormon, "hormones", "none")) for rows in (first, second)]
    return _federation(folder, tables, list(NODE_NEGATIVE), ["none", "hormones"])
