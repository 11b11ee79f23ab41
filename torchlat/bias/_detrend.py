"""Keeping only the barriers of a bias, and not the weights of the sectors (sections V B, VI B)."""

import math

import numpy as np
from numpy.typing import NDArray

from torchlat._arguments import typed
from torchlat._errors import InputError, suggestion
from torchlat.bias._grid import GridBias
from torchlat.bias._parametric import ParametricBias

Array = NDArray[np.float64]
METHODS = ("parabola", "ssa", "piecewise")
_CLOSEST_SECTORS = 0.45


@typed
def detrend(bias: GridBias, method: str = "parabola") -> GridBias:
    """The bias less its trend, with its highest value at 0.

    "parabola" subtracts the quadratic term of `ParametricBias.fit`. "ssa" subtracts the slow
    components of a singular spectrum analysis. "piecewise" subtracts a + b Q^2 between each maximum
    and the next, so that all maxima are level.
    """
    cv, values = bias.grid.cpu().numpy(), bias.values.cpu().numpy()
    if method == "parabola":
        trend = ParametricBias.fit(bias).a.item() * cv**2
    elif method == "ssa":
        trend = _slow_components(bias)
    elif method == "piecewise":
        trend = _through_maxima(cv, values, maxima(bias))
    else:
        raise InputError(f"unknown way to detrend {method!r}{suggestion(method, METHODS)}")
    return bias.with_values(values - trend - (values - trend).max())


def maxima(bias: GridBias, lowest_barrier: float = 0.5) -> NDArray[np.intp]:
    """The grid points of the sectors' centres: maxima with a barrier on either side."""
    from scipy.signal import find_peaks  # slow to import

    distance = max(_CLOSEST_SECTORS / bias.spacing, 1)
    return find_peaks(bias.values.cpu().numpy(), distance=distance, prominence=lowest_barrier)[0]


@typed
def repeat_barriers(bias: GridBias, cv_max: float, period: float) -> GridBias:
    """A symmetric, detrended bias out to +-`cv_max`, by repeating its last whole period."""
    end = math.floor(bias.cv_max / period + 1e-9) * period
    if end == 0:
        raise InputError(f"the bias ends at {bias.cv_max}, before its first period of {period}")
    half = math.ceil(cv_max / bias.spacing - 1e-9)
    cv = np.abs(np.arange(-half, half + 1)) * bias.spacing
    folded = np.where(cv <= end, cv, end - period + cv % period)
    grid, values = bias.grid.cpu().numpy(), bias.values.cpu().numpy()
    # A slope is taken out of the repeated piece, so that its copies join up.
    start_value, end_value = np.interp([end - period, end], grid, values)
    tilt = np.where(cv <= end, 0, (end_value - start_value) * (end - folded) / period)
    return GridBias(
        -half * bias.spacing,
        half * bias.spacing,
        2 * half,
        wall=bias.wall,
        interpolation=bias.interpolation,
        values=np.interp(folded, grid, values) + tilt,
        built_for=bias.built_for,
    ).to(bias.values.device)


def keep_barriers(bias: GridBias, cv_max: float | None, method: str = "piecewise") -> GridBias:
    """Detrend a symmetric ln p(CV), and widen it to `cv_max`.

    By default that is where the trend has fallen by 14, and between 8 and 64.
    """
    fit, peaks = ParametricBias.fit(bias), bias.grid.cpu().numpy()[maxima(bias)]
    cv_max = cv_max or min(max(math.sqrt(14 / max(-fit.a.item(), 1e-9)), 8.0), 64.0)
    sectors = np.count_nonzero(peaks > _CLOSEST_SECTORS)
    # A lone maximum off the centre is the higher end of one wide top, and no second sector.
    if sectors and len(peaks) > 1:
        flattened, period = detrend(bias, method), peaks[-1] / sectors
    else:
        flattened = detrend(bias, "parabola" if method == "piecewise" else method)
        period = min(1 / fit.f[0].item(), bias.cv_max)
    widened = repeat_barriers(flattened, cv_max, period)
    return widened.with_values(widened.values - widened.values.max())


def _through_maxima(cv: Array, values: Array, peaks: NDArray[np.intp]) -> Array:
    if len(peaks) < 2:
        raise InputError(f"piecewise detrending needs two maxima, and this bias has {len(peaks)}")
    # Signed, so that the two maxima of a piece differ in it even where they enclose zero.
    square = cv * np.abs(cv)
    piece = np.clip(np.searchsorted(cv[peaks], cv) - 1, 0, len(peaks) - 2)
    left, right = peaks[piece], peaks[piece + 1]
    slope = (values[right] - values[left]) / (square[right] - square[left])
    return np.asarray(values[left] + slope * (square - square[left]))


def _slow_components(bias: GridBias) -> Array:
    """Singular spectrum analysis, with a window of two periods."""
    values = bias.values.cpu().numpy()
    period = 1 / ParametricBias.fit(bias).f[0].item() / bias.spacing
    window = round(min(2 * period, len(values) // 2))
    # Lowered, so that the singular values of the trend stay clear of those of the barriers.
    offset = 100 * np.ptp(values) + 1
    lagged = np.lib.stride_tricks.sliding_window_view(values - offset, window)
    left, weights, right = np.linalg.svd(lagged, full_matrices=False)
    trend = np.zeros_like(values)
    for scores, weight, shape in zip(left.T, weights, right, strict=True):
        power = np.abs(np.fft.rfft(scores * np.hanning(len(scores)))) ** 2
        if power[np.fft.rfftfreq(len(scores)) < 0.5 / period].sum() > power.sum() / 2:
            trend += weight * np.convolve(scores, shape)
    return np.asarray(trend / np.convolve(np.ones(len(lagged)), np.ones(window)) + offset)
