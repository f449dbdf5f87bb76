"""Synopses made in memory with seeded NumPy noise, for work that needs many draws or the same draw every time."""

import numpy as np

from coordinator import Synopsis
from coordinator.model import fitting
from coordinator.model.sums import Noise
from coordinator.options import Options
from coordinator.synopsis import content, making
from fedknn.sums.layout import Layout
from fedknn.sums.vectors import ONE
from site_agent.sums import add_up

AT_EPSILON_1 = 4.53088
"""The noise that sites state for a whole budget of epsilon 1 and delta 1e-6."""


def sums(layout, dataset, noise, seed=0, **keywords):
    """The four sums over a site's rows, with this `Noise`."""
    rng = np.random.default_rng(seed)
    steps = fitting.fit(layout, noise, **keywords)
    asked = next(steps)
    while True:
        exact = np.array(add_up(asked, layout, dataset))
        noisy = exact + rng.normal(0, getattr(noise, asked.name) * ONE, len(exact))
        try:
            asked = steps.send(noisy.round().astype(np.int64).tolist())
        except StopIteration as finished:
            return finished.value


def synopsis(rows, seed, noise=AT_EPSILON_1, file_format=content.FORMAT, **options):
    """`rows` are from `inprocess.table`."""
    schema = rows.dataset.schema
    plan = making.plan(schema, Options.of(schema, 1, options), 1.0, False)
    even_bands = file_format == content.FIRST_FORMAT
    summed = sums(Layout(schema, plan), rows.dataset, Noise.of(plan, noise), seed, even_bands=even_bands)
    provenance = content.Provenance({"site": content.Stated(1.0, 1e-6, 1.0)}, noise)
    return Synopsis(content.new(schema, plan, provenance, summed, file_format))
