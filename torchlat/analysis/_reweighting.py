"""Expectation values from a biased stream, whose log-weights are V(CV)."""

from dataclasses import replace

import numpy as np

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.analysis._gamma import (
    Array,
    Estimate,
    Series,
    as_replicas,
    check_orientation,
    mean_of,
    replicas_of,
)

_FEWEST_EFFECTIVE = 50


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
    """ln <w>, which is ln Z for an importance sample. A few heavy weights cannot give its error."""
    logs, weights = as_replicas(log_weights), normalised_weights(log_weights)
    mean = float(logs.max() - np.log(weights.max()))
    if weights.min() == weights.max():
        return Estimate(mean, 0.0, 0.5, 0.0)
    found = replace(mean_of(weights), mean=mean)
    enough = effective_sample_size(logs) * logs.size >= _FEWEST_EFFECTIVE
    return found if enough else replace(found, problem="too short")


@typed
def reweighted_mean(series: Series, log_weights: Series, *, slow_window: int = 0) -> Estimate:
    """The physical mean of a series that was sampled under a bias, <O w> / <w>.

    The error and tau_int are those of the ratio, by the Gamma method.
    """
    check_orientation(series)
    return weighted_mean_of(series, log_weights, slow_window=slow_window)


def weighted_mean_of(series: Series, log_weights: Series, *, slow_window: int = 0) -> Estimate:
    rows, logs = replicas_of(series), replicas_of(log_weights)
    if (lengths := [len(row) for row in rows]) != [len(row) for row in logs]:
        raise InputError("the values and the weights do not match in shape")
    values, (weights,) = np.concatenate(rows), normalised_weights(np.concatenate(logs))
    mean, unweighted = float(np.mean(weights * values)), mean_of(rows)
    if unweighted.frozen:
        return replace(unweighted, mean=mean)
    # The weights add fast noise, under which the slow decay of the series itself would be missed.
    slow_window = max(slow_window, unweighted.window)
    shifts = np.split(weights * (values - mean), np.cumsum(lengths)[:-1])
    return replace(mean_of(shifts, slow_window=slow_window), mean=mean)
