"""An outcome as numbers to predict, alike at a site and at the coordinator."""

import numpy as np

from fedknn.schema import Outcome
from fedknn.schema.columns import EVENT
from fedknn.statistics.messages import REST, Floats, Products


def targets_of(products: Products, outcome: Outcome) -> Floats:
    """What is to be predicted, with a column for each target and a row for each of the outcome's terms."""
    names, means = [products.terms[each].category for each in products.targets], products.means[products.targets]
    if outcome.column.kind == "number" and not outcome.event:
        return np.ones((len(names), 1))
    classes, rest = np.array([bool(name) for name in names]), np.array([name == REST for name in names])
    shares = means * classes / max(means[classes].sum(), 1e-12)
    # A row of no known class counts as an average one.
    targets: Floats = np.diag(1.0 * classes) + np.outer(rest, shares)
    if not outcome.event:
        return targets
    # The events less those that a constant hazard would give in that time, which is the score of a hazard model.
    event, time = np.array([name == EVENT for name in names]), np.array([name is None for name in names])
    residual: Floats = targets @ event - time * (shares @ event) / max(means @ time, 1e-300)
    return residual[:, np.newaxis]
