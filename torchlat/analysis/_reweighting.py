"""Expectation values from a biased stream, whose log-weights are V(CV)."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchlat._arguments import typed
from torchlat.analysis._estimate import Estimate, doubted
from torchlat.analysis._gamma import MARGIN, SlowMode, mean_of
from torchlat.analysis._series import (
    Array,
    Series,
    as_replicas,
    check_orientation,
    matched,
    replicas_of,
)

_FEWEST_FOR_LOG, _FEWEST_FOR_RATIO = 50, 30  # samples that count
_LARGEST_VARIANCE = 0.1  # of the mean weight
_SHORTEST_TAIL, _HEAVIEST_TAIL = 20, 0.65


def normalised_weights(log_weights: Series) -> Array:
    """Weights with mean 1."""
    logs = as_replicas(log_weights)
    weights = np.exp(logs - logs.max())
    return np.asarray(weights / weights.mean())


def effective_sample_size(log_weights: Series) -> float:
    """The fraction of the samples that still counts once they are weighted by exp(`log_weights`).

    It is (sum w)^2 / sum w^2 over their number, as in the paper's section V B.
    """
    return float(1 / np.mean(normalised_weights(np.concatenate(replicas_of(log_weights))) ** 2))


def log_mean_weight(log_weights: Series) -> Estimate:
    """ln <w>, which is ln Z for an importance sample."""
    logs, weights = as_replicas(log_weights), normalised_weights(log_weights)
    mean = float(logs.max() - np.log(weights.max()))
    if weights.min() == weights.max():
        return Estimate(mean, 0.0, 0.5, 0.0)
    return _given_weights(replace(mean_of(weights), mean=mean), list(weights), _FEWEST_FOR_LOG)


@typed
def reweighted_mean(series: Series, log_weights: Series, *, slow_window: int = 0) -> Estimate:
    """The physical mean of a series that was sampled under a bias, <O w> / <w>.

    The error and tau_int are those of the ratio, by the Gamma method. If a few samples hold most of
    the weight, the estimate has the problem "uneven weights".
    """
    check_orientation(series)
    return weighted_mean_of(series, log_weights, slow_window=slow_window)


def weighted_mean_of(
    series: Series, log_weights: Series, *, slow_window: int = 0, modes: Sequence[SlowMode] = ()
) -> Estimate:
    rows, logs = matched(series, log_weights, what="the values and the weights")
    values, (weights,) = np.concatenate(rows), normalised_weights(np.concatenate(logs))
    mean, unweighted = float(np.mean(weights * values)), mean_of(rows)
    if unweighted.frozen:
        return replace(unweighted, mean=mean)
    # The weights add fast noise, under which the slow decay of the series itself would be missed.
    slow_window, ends = max(slow_window, unweighted.window), np.cumsum([*map(len, rows)])[:-1]
    shifts: Series = np.split(weights * (values - mean), ends)
    if modes:  # they have every step, so the gaps of the series come back
        gaps = np.ma.getmaskarray(np.ma.asarray(series) + np.ma.asarray(log_weights))
        shifts = np.ma.masked_array(np.zeros(gaps.shape), gaps)
        shifts[~gaps] = weights * (values - mean)
    found = mean_of(shifts, slow_window=slow_window, modes=modes)
    if found.frozen:  # one sample holds all the weight
        found = replace(unweighted, error=0.0)
    # The error of the denominator makes the ratio's own error uncertain.
    error = found.error * (1 + math.sqrt(2 * found.tau_int * weights.var() / weights.size))
    found = replace(found, mean=mean, error=error)
    found = _given_weights(found, np.split(weights, ends), _FEWEST_FOR_RATIO)
    if found.problem != "uneven weights":
        return found
    # The few heavy samples lie at the mean that they make, so their scatter about it says nothing.
    least = math.sqrt(values.var() * np.mean(weights**2) / values.size)
    return replace(found, error=max(found.error, least))


def _given_weights(found: Estimate, weights: list[Array], fewest: int) -> Estimate:
    """The weights have mean 1. Its error tells if the heavy ones all come from a few stretches."""
    length, joined = max(map(len, weights)), np.concatenate(weights)
    needed = np.fmax(fewest, 2 * mean_of(weights).tau_int / _LARGEST_VARIANCE)
    shortfall = max(needed, _needed_for_tail(joined)) * joined.var() / joined.size
    if shortfall <= 1:
        return found
    return doubted(found, "uneven weights", length * (MARGIN * shortfall - 1))


def _needed_for_tail(weights: Array) -> float:
    """If the largest weights fall as a power -1/k, a mean settles after 10^(1/(1 - k)) samples."""
    effective = weights.size / np.mean(weights**2)
    tail = int(max(min(effective / 10, 3 * math.sqrt(weights.size)), _SHORTEST_TAIL))
    logs = np.log(np.sort(weights)[-tail - 1 :].clip(1e-300))
    k = float(np.mean(logs[1:] - logs[0])) if len(logs) > 1 else 0.0  # Hill's estimate
    k *= 1 + 1 / math.sqrt(tail)  # with its error
    return float(10 ** (1 / (1 - min(k, _HEAVIEST_TAIL))))
