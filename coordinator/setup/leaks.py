"""Whether one feature predicts the label so well that it was probably recorded after the outcome."""

import numpy as np
from numpy.typing import NDArray

_SUSPICIOUS_AUC = 0.87
_LEAST_ROWS = 10
_BINS = 10
_MOST_GROUPS = 50

Floats = NDArray[np.float64]


def giveaway(feature: Floats, label: Floats, *, amounts: bool, number_label: bool) -> str | None:
    """Why a feature is suspect, if it is. Categories and classes come as codes, and missing values as NaN."""
    labelled = ~np.isnan(label)
    feature = feature[labelled]
    label = label[labelled]
    if len(label) < 2 * _LEAST_ROWS:
        return None
    groups = _groups(feature, amounts)
    targets = _targets(label, number_label)
    aucs = [_auc(_held_out(groups, target), target) for target in targets]
    if amounts and not np.isnan(feature).any():  # the amount itself is a score too, in either direction
        aucs += [0.5 + abs(_auc(feature, target) - 0.5) for target in targets]
    best = max(aucs, default=0.0)
    if best >= _SUSPICIOUS_AUC:
        return f"it predicts the label suspiciously well (AUC {best:.2f} on its own)"
    if not amounts and any(_rules_out(groups, target) for target in targets):
        return "it predicts the label suspiciously well (one of its common values rules a class out)"
    return None


def _targets(label: Floats, number_label: bool) -> list[NDArray[np.bool_]]:
    """The label as yes-or-no questions, each with enough rows on both sides."""
    targets = [label > np.median(label)] if number_label else [label == code for code in _commonest(label)]
    return [target for target in targets if _LEAST_ROWS <= target.sum() <= len(target) - _LEAST_ROWS]


def _commonest(label: Floats) -> Floats:
    classes, counts = np.unique(label, return_counts=True)
    return classes[np.argsort(-counts, kind="stable")[:_MOST_GROUPS]]


def _groups(feature: Floats, amounts: bool) -> NDArray[np.intp]:
    """Each row's group: its category, or the decile of its amount.

    Missing values form a group too, since a cause of death is blank for the living.
    """
    absent = np.isnan(feature)
    if amounts and not absent.all():
        edges = np.quantile(feature[~absent], np.linspace(0, 1, _BINS + 1)[1:-1])
        feature = np.where(absent, np.nan, np.searchsorted(edges, feature))
    return np.unique(feature, return_inverse=True)[1]


def _held_out(groups: NDArray[np.intp], target: NDArray[np.bool_]) -> Floats:
    """Each row's score is its group's rate in the other half of the rows, so that rare values earn nothing."""
    half = np.random.default_rng(0).permutation(len(groups)) % 2 == 0
    scores = np.empty(len(groups))
    group_count = groups.max() + 1
    for known in (half, ~half):
        hits = np.bincount(groups[known], weights=target[known], minlength=group_count)
        rows = np.bincount(groups[known], minlength=group_count)
        rates = (hits + target.mean()) / (rows + 1)
        scores[~known] = rates[groups[~known]]
    return scores


def _auc(scores: Floats, target: NDArray[np.bool_]) -> float:
    """The chance that a row with the target scores above one without. A tie counts as half."""
    others = np.sort(scores[~target])
    below = np.searchsorted(others, scores[target], "left") + np.searchsorted(others, scores[target], "right")
    return float(below.mean() / 2 / len(others))


def _rules_out(groups: NDArray[np.intp], target: NDArray[np.bool_]) -> bool:
    """Whether a tenth of the rows share a value, and have none of a class where dozens were to be expected."""
    rows = np.bincount(groups)
    hits = np.bincount(groups, weights=target)
    common = 10 * rows >= len(groups)
    expected_hits = rows * target.mean()
    return bool((common & (hits == 0) & (expected_hits >= 30)).any())
