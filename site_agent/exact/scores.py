"""The score that a model gives each row of a point's list."""

import numpy as np
from numpy.typing import NDArray

from fedknn.protocol.messages import Question
from fedknn.protocol.runs import Ints
from fedknn.scoring import Scoring
from fedknn.sums.layout import Layout
from fedknn.sums.vectors import Floats
from site_agent.data.dataset import Dataset

_VALUES_AT_ONCE = 2**20


def score_rows(question: Question, dataset: Dataset, sizes: Ints, rows: NDArray[np.int64]) -> Floats:
    """The points' lists lie end to end in `rows`, and `sizes` has their lengths.

    A row is scored only on the features that its point has. Otherwise the score would explain away what a filter or a
    group chose the rows for, such as a treatment, and the answer would lose its effect.
    """
    scoring = Scoring.decode(question.scores)
    callers_schema, _ = question.as_asked(dataset.schema)
    layout = Layout(callers_schema, scoring.scope)
    offsets = dataset.schema.offsets
    lacked_by_point = np.isnan(scoring.inputs(layout, dataset.encode(question.points).T, dataset.codes, offsets))
    patterns, pattern_of_point = np.unique(lacked_by_point, axis=1, return_inverse=True)

    # Many points share rows, so each row is scored once for each pattern of unknown features.
    pairs = pattern_of_point.ravel().repeat(sizes) * len(dataset) + rows
    distinct_pairs, places = np.unique(pairs, return_inverse=True)
    scores = np.empty(len(distinct_pairs))
    rows_at_once = max(_VALUES_AT_ONCE // max(len(layout.terms), dataset.schema.dimensions), 1)
    for start in range(0, len(distinct_pairs), rows_at_once):
        part = slice(start, start + rows_at_once)
        pattern_of_row, part_rows = np.divmod(distinct_pairs[part], len(dataset))
        inputs = scoring.inputs(layout, dataset.values[:, part_rows], dataset.codes, offsets)
        inputs[patterns[:, pattern_of_row]] = np.nan
        scores[part] = scoring.score.of(layout, inputs).values
    return scores[places]
