"""From ln p(CV) on a small lattice to that on a large one at the same coupling."""

import math
from collections.abc import Sequence

import numpy as np

from torchlat.bias._grid import GridBias
from torchlat.building._density import Array
from torchlat.building._umbrella import NEXT_SECTOR_FROM

_MARGIN = 0.3  # by which the range grows, to hold the wider peak of Q = 1
_WORKING_RANGE = 4.0
_SHOULDER = 0.2  # the part below the peak of Q = 1 that moves with it
_LARGEST_SHIFT = 0.15


def scale_to_volume(small: GridBias, ratio: float, next_sector: Sequence[float]) -> GridBias:
    """ln p for `ratio` >= 1 times the volume, from a `small` one on a grid symmetric about 0.

    The noise of the CV and the instantons on a barrier are both local, so the CV of the large
    lattice is the sum of `ratio` independent CVs of the small one. That fails for the large
    instantons of Q = 1, so their peak is first moved to the mean of `next_sector`: the CVs of a
    field that started with Q = 1 on the large lattice.
    """
    half, kept = (
        math.ceil((small.cv_max + extra) / small.spacing) for extra in (_WORKING_RANGE, _MARGIN)
    )
    cv = np.arange(-half, half + 1) * small.spacing
    grid, values = small.grid.cpu().numpy(), small.values.cpu().numpy()
    source = _before_move(np.abs(cv), grid, values, next_sector)
    density = np.exp(np.interp(source, grid, values - values.max(), right=-np.inf))

    copies, inner = math.floor(ratio), slice(half - kept, half + kept + 1)
    fewer = _sum_of_copies(density, copies)
    low, high = (np.log(p[inner].clip(1e-300)) for p in (fewer, _convolve(fewer, density)))
    # Linear in 1 / copies, as the logarithm of a Gaussian is.
    scaled = low + (high - low) * (1 - copies / ratio) * (copies + 1)
    # Past the reach of the samples, so that no force comes from the end of the small grid.
    scaled = np.maximum(scaled - scaled.max(), -np.ptp(values) - math.log(ratio))
    limit = kept * small.spacing
    arguments = {"cv_min": -limit, "cv_max": limit, "bins": 2 * kept, "values": scaled}
    return GridBias(**small._arguments() | arguments).to(small.values.device)


def _before_move(cv: Array, grid: Array, values: Array, next_sector: Sequence[float]) -> Array:
    """Where each of `cv` lay before the peak of Q = 1 was moved."""
    outer = grid > NEXT_SECTOR_FROM
    stayed = [value for value in next_sector if NEXT_SECTOR_FROM < value < 2 * NEXT_SECTOR_FROM]
    if not (stayed and outer.any()):
        return cv
    peak = np.average(grid[outer], weights=np.exp(values[outer] - values[outer].max()))
    shift = np.clip(np.mean(stayed) - peak, -_LARGEST_SHIFT, _LARGEST_SHIFT)
    return np.asarray(cv - np.interp(cv, [peak - _SHOULDER, peak + shift], [0, shift]))


def _sum_of_copies(density: Array, copies: int) -> Array:
    if copies == 1:
        return density
    half = _sum_of_copies(density, copies // 2)
    even = _convolve(half, half)
    return _convolve(even, density) if copies % 2 else even


def _convolve(a: Array, b: Array) -> Array:
    """Directly, since the rounding of an FFT would bury a deep barrier."""
    product = np.convolve(a, b, mode="same")
    return np.asarray(product / product.max())
