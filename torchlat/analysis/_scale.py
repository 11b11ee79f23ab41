"""Scale setting with the gradient flow, and scaling with the lattice spacing (section IV)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import interpolate, optimize

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.analysis._estimate import Estimate
from torchlat.analysis._gamma import gamma_method
from torchlat.analysis._series import Array, unmasked
from torchlat.lattice._groups import casimir_ratio

SQRT_T0_FM, _R0_FM = 0.1638, 0.49
# From T_c r0 = 0.7457(45) in arXiv:1503.05652. Its T_c sqrt(t0) = 0.2489(14) gives the same.
CRITICAL_TEMPERATURE = 0.7457 / _R0_FM
"""Of pure SU(3), in 1 / fm."""
SCALES = {
    "wilson": f"r0 = {_R0_FM} fm, with r0 / a from hep-lat/0612021",
    "dbw2": f"sqrt(t0) = {SQRT_T0_FM} fm, with t0 / a^2 from arXiv:2307.04742",
}


def flow_level(colours: int) -> float:
    """The t^2 E that defines t0. It is 0.3 for SU(3), and grows as E does (arXiv:1607.05939)."""
    return 0.3 * casimir_ratio(colours)


@typed
def flow_scale(
    times: Sequence[float], energies: ArrayLike, kind: str = "t0", *, colours: int = 3
) -> Estimate:
    """t0 / a^2, or w0 / a for kind "w0", from E (n, times) or (replicas, n, times).

    t^2 <E> is interpolated by a cubic spline. The error comes from the Gamma method on the linear
    response of the scale to each field's E(t). For SU(`colours`) the level that t^2 <E> must
    reach is 0.1125 (N^2 - 1) / N.
    """
    if colours < 2:
        raise InputError(f"colours must be the N of SU(N), not {colours}")
    value, shifts = scale_and_shifts(times, energies, kind, colours)
    return replace(gamma_method(shifts), mean=value)


def scale_and_shifts(
    times: Sequence[float], energies: ArrayLike, kind: str, colours: int
) -> tuple[float, Array]:
    """The scale, and how far each field alone would move it, to first order."""
    if kind not in ("t0", "w0"):
        raise InputError(f"the flow scale is 't0' or 'w0', not {kind!r}")
    t, values = unmasked(times), unmasked(energies)
    if len(t) < 4 or values.ndim not in (2, 3) or values.shape[-1] != len(t):
        raise InputError(
            f"need E at each of at least 4 flow times, got {values.shape} for {len(t)}"
        )
    level, each = flow_level(colours), interpolate.CubicSpline(t, t**2 * values, axis=-1)
    mean = interpolate.CubicSpline(t, t**2 * values.reshape(-1, len(t)).mean(0))

    def condition(spline: interpolate.CubicSpline, time: float) -> Array:
        return np.asarray(spline(time) if kind == "t0" else time * spline(time, 1)) - level

    # The last crossing: lattice artefacts can make one more at a very short time.
    above = np.array([condition(mean, time) > 0 for time in t])
    crossings = np.flatnonzero(~above[:-1] & above[1:])
    if len(crossings) == 0:
        raise InputError(f"{kind} is not reached between flow times {t[0]} and {t[-1]}")
    start, end = float(t[crossings[-1]]), float(t[crossings[-1] + 1])
    root = optimize.brentq(lambda time: float(condition(mean, time)), start, end, xtol=1e-12)
    slope = mean(root, 1) + (0 if kind == "t0" else root * mean(root, 2))
    shifts = -condition(each, root) / slope
    return (root, shifts) if kind == "t0" else (math.sqrt(root), shifts / (2 * math.sqrt(root)))


@dataclass(frozen=True)
class ScaleFit:
    """The flow scale as a function of the coupling.

    ln(t0 / a^2) = 24 pi^2 / (11 N^2) beta (1 + d1 / beta + d2 / beta^2) / (1 + d3 / beta).
    """

    d1: float
    d2: float
    d3: float
    chi2_per_dof: float = math.nan
    colours: int = 3

    def t0(self, beta: ArrayLike) -> Array:
        b = np.asarray(beta, np.float64)
        slope = 24 * np.pi**2 / (11 * self.colours**2)
        return np.exp(slope * (b**2 + self.d1 * b + self.d2) / (b + self.d3))


def fit_scale(betas: ArrayLike, t0: ArrayLike, errors: ArrayLike, *, colours: int = 3) -> ScaleFit:
    """Fit a rational function of beta to ln(t0 / a^2), as in the paper's section IV B."""
    beta, values, sigma = _fit_data(betas, t0, errors, 3)

    def residuals(d: Array) -> Array:
        curve = ScaleFit(d[0], d[1], d[2], colours=colours)
        return np.asarray(np.log(curve.t0(beta) / values) * values / sigma)

    size = colours**2 / 9  # as beta grows
    fit = optimize.least_squares(residuals, [size, -(size**2), size / 2], xtol=1e-14, ftol=1e-14)
    d1, d2, d3 = fit.x.tolist()
    return ScaleFit(d1, d2, d3, _per_dof(2 * fit.cost, len(beta) - 3), colours)


@typed
def lattice_spacing(beta: float, action: str = "wilson") -> float:
    """a in fm of SU(3), for "wilson" at 5.69 <= beta <= 6.92 or "dbw2" at 1.04 <= beta <= 1.25.

    Wilson: the fit of r0 / a in hep-lat/0612021, with r0 = 0.49 fm. It was made from 5.7 on, and
    is taken down to the deconfinement of four time slices. DBW2: the paper's fit of t0, with
    sqrt(t0) = 0.1638 fm.
    """
    ranges = {"wilson": (5.69, 6.92), "dbw2": (1.04, 1.25)}
    if action.lower() not in ranges:
        raise InputError(f"the lattice spacing is known for wilson and dbw2, not for {action!r}")
    low, high = ranges[action.lower()]
    if not low <= beta <= high:
        raise InputError(f"the {action} scale holds for {low} <= beta <= {high}, not at {beta}")
    if action.lower() == "dbw2":
        return SQRT_T0_FM / math.sqrt(ScaleFit(1.0351, -1.3763, 0.4058).t0(beta))
    ratio = (1 - 8.2384 / beta + 15.310 / beta**2) / (1 - 2.7395 / beta - 11.526 / beta**2)
    return _R0_FM / math.exp(4 * math.pi**2 / 33 * beta * ratio)


@dataclass(frozen=True)
class PowerLaw:
    """A fit of critical slowing down: tau_int = c (r0 / a)^z."""

    c: float
    z: float
    z_error: float
    chi2_per_dof: float


def fit_power_law(inverse_spacings: ArrayLike, tau_int: ArrayLike, errors: ArrayLike) -> PowerLaw:
    """Fit how autocorrelation times grow with the inverse spacing (the paper's section IV A)."""
    x, tau, sigma = _fit_data(inverse_spacings, tau_int, errors, 2)
    (z, log_c), covariance = np.polyfit(np.log(x), np.log(tau), 1, w=tau / sigma, cov="unscaled")
    chi2 = np.sum(((log_c + z * np.log(x) - np.log(tau)) * tau / sigma) ** 2)
    return PowerLaw(
        math.exp(log_c), float(z), math.sqrt(covariance[0, 0]), _per_dof(chi2, len(x) - 2)
    )


def cosh_mass(ratio: float, far: int, near: int) -> tuple[float, float]:
    """The m for which cosh(m far) / cosh(m near) is a ratio above 1, and d m / d ln(ratio)."""

    def excess(mass: float) -> float:
        logs = (np.logaddexp(mass * x, -mass * x) for x in (far, near))
        return float(next(logs) - next(logs) - math.log(ratio))

    mass = optimize.brentq(excess, 0, (math.log(ratio) + 1) / (far - near), xtol=1e-14)
    return mass, 1 / (far * math.tanh(mass * far) - near * math.tanh(mass * near))


@dataclass(frozen=True)
class ContinuumFit:
    """A dimensionless result as `value` + `slope` * a^2 / t0. The errors are those of the fit."""

    value: float
    error: float
    slope: float
    slope_error: float
    covariance: float
    chi2_per_dof: float


def fit_continuum(t0: ArrayLike, values: ArrayLike, errors: ArrayLike) -> ContinuumFit:
    """Extrapolate results to a = 0, along a straight line in a^2 / t0. `t0` is t0 / a^2 of each."""
    y = unmasked(values)
    if not np.isfinite(y).all():
        raise InputError("the values of the fit must be finite")
    scales, _, sigma = _fit_data(t0, np.ones_like(y), errors, 2)
    (slope, value), covariance = np.polyfit(1 / scales, y, 1, w=1 / sigma, cov="unscaled")
    chi2 = np.sum(((value + slope / scales - y) / sigma) ** 2)
    slope_error, error = np.sqrt(covariance.diagonal()).tolist()
    numbers = float(value), error, float(slope), slope_error, float(covariance[0, 1])
    return ContinuumFit(*numbers, _per_dof(chi2, len(y) - 2))


def _fit_data(x: ArrayLike, y: ArrayLike, errors: ArrayLike, parameters: int) -> list[Array]:
    data = [unmasked(column) for column in (x, y, errors)]
    if any(column.shape != (data[0].size,) for column in data) or len(set(data[0])) < parameters:
        raise InputError(f"the fit needs three equally long lists of at least {parameters} points")
    if not all(np.isfinite(column).all() and (column > 0).all() for column in data):
        raise InputError("the points and errors of the fit must be positive and finite")
    return data


def _per_dof(chi2: float, dof: int) -> float:
    return float(chi2 / dof) if dof else math.nan
