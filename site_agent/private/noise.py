"""The noise on private votes: OpenDP's discrete Gaussian, and its account of what that noise guarantees."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

from fedknn.errors import import_extra

Adder = Callable[[list[int]], list[int]]


def epsilon(sigma: float, delta: float) -> float:
    """Of one count under this noise, by OpenDP's conversion from zCDP."""
    return float(_opendp("combinators").make_zCDP_to_approxDP(gaussian(sigma)).map(1.0).epsilon(delta))


@functools.lru_cache(maxsize=16)
def gaussian(sigma: float) -> Any:
    """A measurement that takes a list of counts, and adds noise to each."""
    _opendp("mod").enable_features("contrib")
    domains = _opendp("domains")
    counts = domains.vector_domain(domains.atom_domain(T="i64"))
    return _opendp("measurements").make_gaussian(counts, _opendp("metrics").l2_distance(T="f64"), scale=sigma)


def _opendp(module: str) -> ModuleType:
    # Not its prelude, which spends seconds on importing scikit-learn and polars where they are installed.
    return import_extra(f"opendp.{module}", "private", "[privacy] in site.toml")
