"""A site's table, loaded as its agent would, from a folder that has only site.toml and schema.toml."""

import shutil
import subprocess

import pytest
import tomli_w

from site_agent.config import configure
from site_agent.data.loading import load_dataset

PRIVACY = {"epsilon": 1, "delta": 1e-6}


def site_config(folder, schema, data, **tables):
    (folder / "schema.toml").write_text(tomli_w.dumps(schema))
    (folder / "site.toml").write_text(tomli_w.dumps({"name": "north", "data": data, **tables}))
    return configure(folder / "site.toml", {})


def loaded(folder, schema, data, **tables):
    return load_dataset(site_config(folder, schema, data, **tables))[0]


def from_r(name, path):
    """A data set of R's survival package, as CSV."""
    script = f"write.csv(survival::{name}, commandArgs(TRUE), row.names = FALSE)"
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "find.package('survival')"]).returncode:
        pytest.skip("R's survival package is not installed (Debian: apt-get install r-cran-survival)")
    subprocess.run(["Rscript", "-e", script, path], check=True)
    return path
