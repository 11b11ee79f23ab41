"""Powers of D^dagger D as sums of poles, each of which is one shift of the solver."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchlat._errors import InputError

Array = NDArray[np.float64]
_FINEST, _SAMPLES, _MOST_POLES, _RELOCATIONS = 1e-11, 400, 48, 8
LIGHTEST, _HEAVIEST = 1e-30, 1e70  # masses beyond which a fit may overflow


class Rational(NamedTuple):
    """constant + the sum of weight / (x + shift), with increasing shifts."""

    constant: float
    weights: tuple[float, ...]
    shifts: tuple[float, ...]


@lru_cache(maxsize=256)
def approximate(
    power: float, light: float, heavy: float | None, top: float, tolerance: float
) -> Rational:
    """((x + light) / (x + heavy))^power from x = 0 to `top`, to a relative `tolerance`.

    The poles are found by vector fitting. SciPy's AAA bounds the absolute error, so it takes
    more of them, and can fail at a mass of 0.001.
    """
    if power == -1:
        return Rational(
            float(heavy is not None), (1.0 if heavy is None else heavy - light,), (light,)
        )
    if not LIGHTEST**2 <= light <= _HEAVIEST**2:
        raise InputError(f"a rational function needs a mass from {LIGHTEST:g} to {_HEAVIEST:g}")
    spread = (1 - np.cos(np.linspace(0, np.pi, 5 * _SAMPLES + 1))) / 2
    y = light * (1 + top / light) ** spread
    exact = (y / (1 if heavy is None else y + heavy - light)) ** power
    for count in range(1, _MOST_POLES):
        shifts = np.geomspace(light / 2, heavy - light if heavy else light + top, count)
        for _ in range(_RELOCATIONS):
            shifts = _relocated(shifts, y[::5], exact[::5])
        relative = _basis(shifts, y) / exact[:, None]
        weights = _fit_to_one(relative[::5])
        if np.abs(relative @ weights - 1).max() < max(tolerance, _FINEST):
            constant, *rest = weights.tolist()
            return Rational(constant, tuple(rest), tuple((shifts + light).tolist()))
    raise InputError(f"no rational function reaches {tolerance:g} at a mass of {light**0.5:g}")


def _basis(shifts: Array, y: Array) -> Array:
    return np.column_stack([np.ones_like(y), 1 / (y[:, None] + shifts)])


def _fit_to_one(columns: Array) -> Array:
    scales = np.linalg.norm(columns, axis=0)
    return np.asarray(np.linalg.lstsq(columns / scales, np.ones(len(columns)), rcond=0)[0] / scales)


def _relocated(shifts: Array, y: Array, exact: Array) -> Array:
    """Fit a ratio of two sums over these poles, and take the zeros of its denominator."""
    basis = _basis(shifts, y)
    lower = _fit_to_one(np.hstack([-basis[:, 1:], basis / exact[:, None]]))[: len(shifts)]
    return np.sort(np.abs(np.linalg.eigvals(np.diag(shifts) + lower)))
