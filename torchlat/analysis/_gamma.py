"""Wolff's Gamma method (hep-lat/0306017)."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from scipy import fft, special

from torchlat._arguments import typed
from torchlat._errors import InputError, TorchlatWarning

Array = NDArray[np.float64]
Series = ArrayLike | torch.Tensor | Sequence[ArrayLike | torch.Tensor]

_SHORTEST_TOTAL = 50  # in units of tau_int
_SHORTEST_REPLICA = 10
_MANY_REPLICAS = 32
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
    try:
        values = np.asarray(series.detach().cpu() if isinstance(series, torch.Tensor) else series)
    except ValueError:
        raise InputError("expected real numbers (n,) or (replicas, n), with rows alike") from None
    if values.ndim not in (1, 2) or values.size == 0 or values.dtype.kind not in "biuf":
        raise InputError(
            f"expected real numbers (n,) or (replicas, n), got {values.dtype} {values.shape}"
        )
    if not np.isfinite(values).all():
        raise InputError("the series holds NaN or infinite values")
    return np.ascontiguousarray(np.atleast_2d(values), np.float64)


def replicas_of(series: Series) -> list[Array]:
    """The same for replicas that may differ in length."""
    rows = series if isinstance(series, list | tuple) else ()
    if rows and all(np.ndim(row) == 1 for row in rows):
        return [as_replicas(row)[0] for row in rows]
    return list(as_replicas(series))


def check_orientation(series: Series) -> None:
    replicas = replicas_of(series)
    if len(replicas) > max(_MANY_REPLICAS, *map(len, replicas)):
        warnings.warn(
            f"taking this as {len(replicas)} replicas of {len(replicas[0])} steps. If it is "
            "(steps, replicas), as in measurements.npy, transpose it, or the error is too small",
            TorchlatWarning,
            stacklevel=4,
        )


def autocorrelation(series: Series) -> Array:
    """The autocovariance up to half the length of the longest replica, about the mean of all."""
    replicas = replicas_of(series)
    length, mean = max(map(len, replicas)), np.concatenate(replicas).mean()
    size, lags = fft.next_fast_len(2 * length, real=True), np.arange(length // 2 + 1)
    power, pairs = np.zeros(size // 2 + 1), np.zeros_like(lags)
    for replica in replicas:
        power += np.abs(fft.rfft(replica - mean, size)) ** 2
        pairs += (len(replica) - lags).clip(0)
    return np.asarray(fft.irfft(power, size)[lags] / pairs)


@typed
def gamma_method(series: Series, s: float = 1.5, *, slow_window: int = 0) -> Estimate:
    """The mean of a series (n,) or (replicas, n), or of a list of replicas of any lengths.

    `s` is Wolff's S, which sets the window. That window misses a weak coupling to a slow mode. Give
    the window of the slowest observable as `slow_window`, and it is used instead if tau_int has
    grown significantly by then.
    """
    if not 0 < s < math.inf:
        raise InputError(f"s must be positive, not {s}")
    check_orientation(series)
    return mean_of(series, s, slow_window=slow_window)


def mean_of(series: Series, s: float = 1.5, *, slow_window: int = 0) -> Estimate:
    """`gamma_method` for a series whose axes are known to be right."""
    values = replicas_of(series)
    joined, lengths = np.concatenate(values), np.array([len(row) for row in values])
    replicas, length, total, mean = (
        len(values),
        int(lengths.max()),
        joined.size,
        float(joined.mean()),
    )
    if length < 2:
        return Estimate(mean, math.nan, math.nan, math.nan, problem="too short")
    if max(map(np.ptp, values)) <= 1e-14 * np.abs(joined).max():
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

    scatter = lengths @ (np.array([row.mean() for row in values]) - mean) ** 2 / summed
    problem = None
    if (
        not enough.any()
        or total < _SHORTEST_TOTAL * result
        or total < _SHORTEST_REPLICA * replicas * result
    ):
        problem = "too short"
    if replicas > 1 and special.gammaincc((replicas - 1) / 2, scatter / 2) < _LEAST_AGREEMENT:
        problem = "replicas disagree"
    return Estimate(mean, math.sqrt(summed / total), result, result_error, window, problem)


def frozen_estimate(mean: float, length: int) -> Estimate:
    return Estimate(mean, math.nan, float(length), math.nan, problem="frozen")
