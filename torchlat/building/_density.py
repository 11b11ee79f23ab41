"""The maximum-likelihood estimate of ln p(CV) from samples taken under known potentials."""

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BSpline
from scipy.special import logsumexp, softmax

Array = NDArray[np.float64]
_ROUGHNESS = 0.7  # the prior's standard deviation for third differences from knot to knot
_TAIL_KNOTS, _TAIL_ROUGHNESS = 0.2, 0.4  # the latter for second differences


def fit_log_density(cv: Array, counts: Array, potentials: Array, knot_spacing: float) -> Array:
    """An even cubic spline on the grid `cv`, with its highest value at 0.

    Row k of `counts` is a histogram on the grid, drawn from p exp(-potentials[k]). Each row has its
    own normalisation, so a walker needs to be in equilibrium only where its potential keeps it.
    """
    pieces = int(np.abs(cv).max() / knot_spacing) + 1
    knots = np.arange(-3, pieces + 4) * knot_spacing
    even = np.eye(pieces + 2)[[1, *range(pieces + 2)]]  # the first spline mirrors the third
    basis = BSpline.design_matrix(np.abs(cv), knots, 3).toarray() @ even
    differences = np.diff(even, 3, axis=0) / _ROUGHNESS
    return _most_likely(basis, differences, counts, potentials)


def fit_log_tail(cv: Array, counts: Array, potentials: Array) -> Array:
    """The same for a spline that need not be even, and goes straight on past the last samples."""
    pieces = round(np.ptp(cv) / _TAIL_KNOTS) + 1
    knots = cv[0] + np.arange(-3, pieces + 4) * _TAIL_KNOTS
    differences = np.diff(np.eye(pieces + 3), 2, axis=0) / _TAIL_ROUGHNESS
    basis = BSpline.design_matrix(cv, knots, 3).toarray()
    return _most_likely(basis, differences, counts, potentials, ridge=1e-9)


def _most_likely(
    basis: Array, differences: Array, counts: Array, potentials: Array, ridge: float = 1e-6
) -> Array:
    prior = differences.T @ differences + ridge * np.eye(basis.shape[1])
    totals, observed = counts.sum(1), counts.sum(0) @ basis

    def cost(theta: Array) -> float:
        normalisation = totals @ logsumexp(basis @ theta - potentials, axis=1)
        return float(normalisation - observed @ theta + theta @ prior @ theta / 2)

    theta = np.zeros(basis.shape[1])
    for _ in range(200):  # Newton's method; the cost is convex
        densities = softmax(basis @ theta - potentials, axis=1)
        means = densities @ basis
        slope = totals @ means - observed + prior @ theta
        curvature = basis.T * (totals @ densities) @ basis - means.T * totals @ means + prior
        step = np.linalg.solve(curvature, slope)
        if slope @ step < 1e-8:
            break
        while cost(theta - step) > cost(theta):
            step /= 2
        theta = theta - step
    values = basis @ theta
    return np.asarray(values - values.max())
