"""Wolff's Gamma method (hep-lat/0306017)."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from scipy import fft, special

from torchlat._errors import InputError

Array = NDArray[np.float64]
Series = ArrayLike | torch.Tensor

_SHORTEST_TOTAL = 50  # in units of tau_int
_SHORTEST_REPLICA = 10
_LEAST_AGREEMENT = 1e-4


@dataclass(frozen=True)
class Estimate:
    """A mean with its error, and tau_int in units of measurements (1/2 if uncorrelated).

    `problem` is None, or why the errors cannot be trusted: "frozen" (no replica ever changes, so
    `tau_int` is the length of the run, as a lower bound, and the errors are NaN), "too short", or
    "replicas disagree".
    """

    mean: float
    error: float
    tau_int: float
    tau_int_error: float
    window: int = 0
    problem: str | None = None

    @property
    def reliable(self) -> bool:
        return self.problem is None

    @property
    def frozen(self) -> bool:
        return self.problem == "frozen"


def as_replicas(series: Series) -> Array:
    """A series (n,) or (replicas, n) as float64 (replicas, n)."""
    values = np.asarray(series.detach().cpu() if isinstance(series, torch.Tensor) else series)
    if values.ndim not in (1, 2) or values.size == 0 or values.dtype.kind not in "biuf":
        raise InputError(
            f"expected real numbers (n,) or (replicas, n), got {values.dtype} {values.shape}"
        )
    if not np.isfinite(values).all():
        raise InputError("the series holds NaN or infinite values")
    return np.ascontiguousarray(np.atleast_2d(values), np.float64)


def autocorrelation(series: Series) -> Array:
    """The autocovariance up to half the length of a replica, about the mean of all replicas."""
    values = as_replicas(series)
    replicas, length = values.shape
    size, lags = fft.next_fast_len(2 * length, real=True), np.arange(length // 2 + 1)
    mean = values.mean()
    power = np.zeros(size // 2 + 1)
    for replica in values:
        power += np.abs(fft.rfft(replica - mean, size)) ** 2
    return np.asarray(fft.irfft(power, size)[lags] / (replicas * (length - lags)))


def gamma_method(series: Series, s: float = 1.5, *, slow_window: int = 0) -> Estimate:
    """The mean of a series (n,) or (replicas, n). `s` is Wolff's S, which sets the window.

    That window misses a weak coupling to a slow mode. Give the window of the slowest observable as
    `slow_window`, and it is used instead if tau_int has grown significantly by then.
    """
    values = as_replicas(series)
    (replicas, length), total, mean = values.shape, values.size, float(values.mean())
    if length < 2:
        return Estimate(mean, math.nan, math.nan, math.nan, problem="too short")
    if np.ptp(values, axis=1).max() <= 1e-14 * np.abs(values).max():
        return frozen_estimate(mean, length)

    gamma = autocorrelation(values)
    windows = np.arange(1, len(gamma))
    tau_int = 0.5 + np.cumsum(gamma[1:]) / gamma[0]
    with np.errstate(all="ignore"):
        tau = s / np.log((2 * tau_int + 1) / (2 * tau_int - 1))
        enough = (tau_int <= 0.5) | (np.exp(-windows / tau) < tau / np.sqrt(windows * total))
    window = int(windows[enough.argmax() if enough.any() else -1])
    slow = min(slow_window, len(windows))
    if slow > window and tau_int[slow - 1] > tau_int[window - 1] * (
        1 + 4 * math.sqrt(slow / total)
    ):
        window = slow

    # Never below the variance of independent data: a negative sum is noise, or too short a window.
    summed = max(2 * tau_int[window - 1], 1) * gamma[0]
    # Subtracting the estimated mean lowers every Gamma(t) by summed / total.
    variance, summed = gamma[0] + summed / total, summed * (1 + (2 * window + 1) / total)
    result = float(summed / (2 * variance))
    result_error = 2 * result * math.sqrt(max(window + 0.5 - result, 0.5) / total)

    scatter = length * np.sum((values.mean(1) - mean) ** 2) / summed
    problem = None
    if not enough.any() or total < _SHORTEST_TOTAL * result or length < _SHORTEST_REPLICA * result:
        problem = "too short"
    if replicas > 1 and special.gammaincc((replicas - 1) / 2, scatter / 2) < _LEAST_AGREEMENT:
        problem = "replicas disagree"
    return Estimate(mean, math.sqrt(summed / total), result, result_error, window, problem)


def frozen_estimate(mean: float, length: int) -> Estimate:
    return Estimate(mean, math.nan, float(length), math.nan, problem="frozen")
