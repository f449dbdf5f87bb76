"""An outcome as numbers to predict, alike at a site and at the coordinator."""

import numpy as np

from fedknn.schema import Outcome
from fedknn.schema.columns import EVENT
from fedknn.statistics.messages import REST, Floats, Products


def targets_of(products: Products, outcome: Outcome) -> Floats:
    """What is to be predicted, with a column for each target and a row for each of the outcome's terms."""
    categories = [products.terms[position].category for position in products.targets]
    if outcome.column.kind == "number" and not outcome.event:
        return np.ones((len(categories), 1))
    means = products.means[products.targets]
    is_class = np.array([bool(category) for category in categories])
    is_rest = np.array([category == REST for category in categories])
    shares = means * is_class / max(means[is_class].sum(), 1e-12)
    # A row of no known class counts as an average one.
    targets: Floats = np.diag(1.0 * is_class) + np.outer(is_rest, shares)
    if not outcome.event:
        return targets
    # The events less those that a constant hazard would give in that time, which is the score of a hazard model.
    is_event = np.array([category == EVENT for category in categories])
    is_time = np.array([category is None for category in categories])
    residual: Floats = targets @ is_event - is_time * (shares @ is_event) / max(means @ is_time, 1e-300)
    return residual[:, np.newaxis]
