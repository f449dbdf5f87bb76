"""A site's table, loaded as its agent would, from a folder that has only site.toml and schema.toml."""

import shutil
import subprocess
from contextlib import closing

import pytest
import tomli_w

from fedknn.access.state import State
from site_agent.config import SiteConfig, configure
from site_agent.data.loading import load_dataset
from site_agent.private import turnover

PRIVACY = {"epsilon": 1, "delta": 1e-6}


def site_config(folder, schema, data, **tables):
    (folder / "schema.toml").write_text(tomli_w.dumps(schema))
    (folder / "site.toml").write_text(tomli_w.dumps({"name": "north", "data": data, **tables}))
    return configure(folder / "site.toml", {})


def loaded(folder, schema, data, **tables):
    return load_dataset(site_config(folder, schema, data, **tables))[0]


def confirm_other_patients(site):
    """End a hold on private answers, if a running site's new table has caused one."""
    config = SiteConfig.load(site.folder / "site.toml")
    with closing(State(config.state, config.secret)) as state:
        if turnover.open_doubt(state):
            turnover.decide(state, config.privacy, same_patients=False)


def from_r(name, path):
    """A data set of R's survival package, as CSV."""
    script = f"write.csv(survival::{name}, commandArgs(TRUE), row.names = FALSE)"
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "find.package('survival')"]).returncode:
        pytest.skip("R's survival package is not installed (Debian: apt-get install r-cran-survival)")
    subprocess.run(["Rscript", "-e", script, path], check=True)
    return path
