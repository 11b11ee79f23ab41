"""Expectation values from a biased stream, whose log-weights are V(CV)."""

from dataclasses import replace

import numpy as np

from torchlat._errors import InputError
from torchlat.analysis._gamma import Array, Estimate, Series, as_replicas, gamma_method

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
    return float(1 / np.mean(normalised_weights(log_weights) ** 2))


def log_mean_weight(log_weights: Series) -> Estimate:
    """ln <w>, which is ln Z for an importance sample. A few heavy weights cannot give its error."""
    logs, weights = as_replicas(log_weights), normalised_weights(log_weights)
    mean = float(logs.max() - np.log(weights.max()))
    if weights.min() == weights.max():
        return Estimate(mean, 0.0, 0.5, 0.0)
    found = replace(gamma_method(weights), mean=mean)
    enough = effective_sample_size(logs) * logs.size >= _FEWEST_EFFECTIVE
    return found if enough else replace(found, problem="too short")


def reweighted_mean(series: Series, log_weights: Series, *, slow_window: int = 0) -> Estimate:
    """The physical mean of a series that was sampled under a bias, <O w> / <w>.

    The error and tau_int are those of the ratio, by the Gamma method.
    """
    values, weights = as_replicas(series), normalised_weights(log_weights)
    if values.shape != weights.shape:
        raise InputError(f"{values.shape} values do not match {weights.shape} weights")
    mean, unweighted = float(np.mean(weights * values)), gamma_method(values)
    if unweighted.frozen:
        return replace(unweighted, mean=mean)
    # The weights add fast noise, under which the slow decay of the series itself would be missed.
    slow_window = max(slow_window, unweighted.window)
    return replace(gamma_method(weights * (values - mean), slow_window=slow_window), mean=mean)
