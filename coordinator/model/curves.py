"""Fitting a curve to the cells.

A band's bins should be its number of patients times the bins that the curve expects at its scores. They differ from
that by sampling and by noise. The fit is least squares, weighted for both, with the prior as a penalty. Without noise
that is ordinary penalised likelihood.

The number of patients in each band is unknown too, so each step of the fit estimates it afresh.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coordinator.model.links.base import Link, Prior
from fedknn.model import BENDS, Curve, as_matrix, shapes
from fedknn.sums.vectors import Floats

_MOST_STEPS = 60
_FULL_STEPS = 15  # later ones are halved, which ends any swinging to and fro
_SETTLED = 0.01  # standard errors
_NUDGE = 1e-5
_LEAST_NOISE = 1e-4  # so that an empty band has some variance


@dataclass(frozen=True)
class FittedCurve:
    curve: Curve
    covariance: Floats
    """Of its coefficients, written out flat."""
    patients: Floats
    """In each band. Noise can make a number negative."""
    totals: Floats
    """The bins of all bands together."""


class _Evidence(NamedTuple):
    """What the cells say about a change to the coefficients."""

    gradient: Floats
    information: Floats
    patients: Floats


def fit_curve(
    link: Link, cells: Floats, noise: float, places: Floats, trend: Floats | None, like: Curve | None = None
) -> FittedCurve:
    """`cells` is bands by bins, each with noise of this standard error. `places` has typical scores for each band.

    Where its own cells say little, the curve takes the shape of the one that it is `like`, though not its height.
    """
    totals = cells.sum(axis=0)
    prior = link.prior(totals, noise * np.sqrt(len(cells)), trend)
    expected, precision = _coefficients(prior)
    if like:
        expected[:, 1:] = np.array(like.coefficients)[:, 1:]
    coefficients = expected.copy()
    for number in range(_MOST_STEPS):
        evidence = _evidence(link, cells, max(noise, _LEAST_NOISE), places, coefficients, prior.level_sds * _NUDGE)
        information = evidence.information + precision
        gradient = evidence.gradient - precision @ (coefficients - expected).ravel()
        step = np.linalg.solve(information, gradient)
        if step @ gradient < _SETTLED**2:
            break
        step = step.reshape(coefficients.shape)
        length = np.abs(step / prior.level_sds[:, np.newaxis]).max()
        coefficients += step / max(length, 1 if number < _FULL_STEPS else 2)
    covariance = np.linalg.inv(information).astype(np.float64)
    return FittedCurve(Curve(as_matrix(coefficients)), covariance, evidence.patients, totals)


def _coefficients(prior: Prior) -> tuple[Floats, Floats]:
    """The coefficients that the prior expects, as levels by shapes, and the inverse of their covariance."""
    expected = np.zeros((len(prior.levels), 2 + len(BENDS)))
    expected[:, 0] = prior.levels
    expected[:, 1] = prior.slopes
    for_bends = [prior.kinship * np.outer(prior.bend_sds, prior.bend_sds)] * len(BENDS)
    by_shape = [np.diag(prior.level_sds**2), prior.kinship * np.outer(prior.slope_sds, prior.slope_sds), *for_bends]
    precision = np.zeros((expected.size, expected.size))
    for shape, covariance in enumerate(by_shape):
        precision[shape :: len(by_shape), shape :: len(by_shape)] = np.linalg.inv(covariance)
    return expected, precision


def _evidence(
    link: Link, cells: Floats, noise: float, places: Floats, coefficients: Floats, nudges: Floats
) -> _Evidence:
    """In the sums below, c is a band, a and b are bins, and p is a coefficient."""
    bins, slopes = _expected_bins(link, places, coefficients, nudges)
    rough_patients = np.maximum((bins * cells).sum(axis=1) / (bins * bins).sum(axis=1), 0)
    sampling = rough_patients[:, np.newaxis, np.newaxis] * link.bin_products(bins)
    weights = np.linalg.inv(sampling + noise**2 * np.eye(cells.shape[1]))

    weighted_bins = np.einsum("cab,cb->ca", weights, bins)
    counting = weighted_bins / (weighted_bins * bins).sum(axis=1, keepdims=True)
    patients = (counting * cells).sum(axis=1)
    weights -= np.einsum("ca,cb->cab", weighted_bins, counting)  # a band's size says nothing about the curve

    # An empty band seems to hold a few patients, whose outcomes are pure noise. So sizes near the noise count as 0.
    sizes = np.maximum(patients, _LEAST_NOISE)
    size_variances = noise**2 * (counting**2).sum(axis=1)
    trusted_sizes = np.maximum(sizes - 2 * size_variances / sizes, 0)

    weighted_slopes = (weights @ slopes) * trusted_sizes[:, np.newaxis, np.newaxis]
    gradient = np.einsum("cap,ca->p", weighted_slopes, cells - patients[:, np.newaxis] * bins)
    information = np.tensordot(slopes * sizes[:, np.newaxis, np.newaxis], weighted_slopes, axes=([0, 1], [0, 1]))
    return _Evidence(gradient, (information + information.T) / 2, patients)


def _expected_bins(link: Link, places: Floats, coefficients: Floats, nudges: Floats) -> tuple[Floats, Floats]:
    """One patient's in each band, and how they change with each coefficient."""
    at_places = shapes(places)
    levels = at_places @ coefficients.T
    bins = link.bins(levels)
    nudged = link.bins(levels[:, :, np.newaxis] + np.diag(nudges))
    by_level = (nudged - bins[:, :, np.newaxis]) / nudges[:, np.newaxis]
    slopes = np.einsum("cqlb,cqs->cbls", by_level, at_places) / places.shape[1]
    return bins.mean(axis=1), slopes.reshape(len(places), bins.shape[-1], coefficients.size)
