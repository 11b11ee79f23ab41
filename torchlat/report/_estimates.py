"""The physical means of a run, and what is derived from them.

The error of a derived number comes from its shifts: how far each step alone would move it, to first
order.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import interpolate

from torchlat._errors import InputError
from torchlat.analysis._estimate import Estimate, derived_from, doubted
from torchlat.analysis._reweighting import log_mean_weight
from torchlat.analysis._scale import CRITICAL_TEMPERATURE, SQRT_T0_FM, cosh_mass, scale_and_shifts
from torchlat.analysis._series import Array
from torchlat.lattice._geometry import has_short_time
from torchlat.recipe._columns import (
    components_of,
    flow_name,
    flow_times,
    intervals_of,
    quark_columns,
)
from torchlat.recipe._schema import Recipe
from torchlat.report._sampling import NOT_FINITE, Sampling, topological_series

_HBAR_C = 197.327  # MeV fm
_Scale = tuple[Estimate, Array]
"""With its shifts."""


def estimates(run: Sampling) -> tuple[dict[str, Estimate], str | None]:
    """Every entry of the summary, and the scale behind those in MeV."""
    recipe, columns = run.recipe, run.columns
    of_quarks = quark_columns(recipe)
    found = {
        column: (_of_quarks if name in of_quarks else Sampling.of_observable)(
            run, columns[column], every
        )
        for name, every in intervals_of(recipe).items()
        for column in components_of(name, columns)
    }
    for name in (name for name, (kind, _) in of_quarks.items() if kind == "pion"):
        found |= _effective_masses(run, name, found)
    found |= topological_estimates(run)
    if "flow_log_weight" in columns and recipe.algorithm != "metad":
        found["log_z"] = log_mean_weight(columns["flow_log_weight"])
    scales = _flow_scales(run)
    found |= {kind: scale[0] for kind, scale in scales.items()}
    if run.q2.problem == "not finite":
        return found, None
    if "t0" in scales and "q2_t0" not in found:  # a user's own measurement keeps that name
        found |= _charge_at_t0(run, scales["t0"])
    if len(scales) == 2:
        found.setdefault("w0sq_over_t0", _ratio_of_scales(run, scales["t0"], scales["w0"]))
    derived, scale = _from_integer_charge(run, scales.get("t0"))
    found |= derived | _in_thermal_units(recipe, derived["susceptibility"])
    if run.feels_boundary:
        found |= {n: doubted(e, "feels the boundary") for n, e in found.items() if n != "plaquette"}
    return found, scale


def topological_estimates(run: Sampling) -> dict[str, Estimate]:
    return {name: run.of_charge(series) for name, series in topological_series(run.columns).items()}


def _of_quarks(run: Sampling, series: Array, every: int) -> Estimate:
    """A solve that failed left NaN. Those fields have small eigenvalues, so the rest are skewed."""
    failed = np.isnan(series[:, ::every])
    if failed.all():
        return NOT_FINITE
    found = run.of_observable(np.ma.masked_invalid(series) if failed.any() else series, every)
    return doubted(found, "measurements failed" if failed.any() else None)


def _effective_masses(run: Sampling, name: str, found: dict[str, Estimate]) -> dict[str, Estimate]:
    """At each t, the m for which C(t) / C(t + 2) is that of cosh(m (T / 2 - t)).

    Staggered correlators differ between even and odd slices, hence the step of two.
    """
    every, half, masses = run.recipe.fermions.measure_every, run.recipe.lattice[0] // 2, {}
    values = run.profile(name)[:, ::every]
    folded = (values + np.roll(values[..., ::-1], 1, -1)) / 2
    weights = run.weights(every) * np.isfinite(values).all(-1)
    for t in range(half - 1) if weights.any() else ():
        pair = np.nan_to_num(folded[..., [t, t + 2]])
        near, far = np.average(pair.reshape(-1, 2), 0, weights.ravel())
        if not near > far > 0:
            continue
        mass, slope = cosh_mass(near / far, half - t, half - t - 2)
        shifts = slope * weights / weights.mean() * (pair[..., 0] / near - pair[..., 1] / far)
        inputs = (found[f"{name}[{time}]"] for time in (t, t + 2))
        masses[f"{name}_mass[{t}]"] = derived_from(run.of_shifts(shifts, mass, every), *inputs)
    return masses


def slices_along_flow(run: Sampling) -> dict[str, Any] | None:
    """By flow time: each slice's mean energy, and the correlator of their charges by distance."""
    keys = run.recipe.measure.gradient_flow
    if not (keys.slices and flow_times(keys) and run.finite):
        return None
    found = {}
    for time in flow_times(keys):
        energy, q = (run.profile(flow_name(f"{n}_slices", time)) for n in ("energy", "q"))
        q = q[..., run.bulk] if run.is_open else q
        distances = range(q.shape[-1] // 2 + 1)
        pairs = (q * np.roll(q, -d, -1) for d in distances)
        products = [x[..., : x.shape[-1] - d * run.is_open].mean(-1) for d, x in enumerate(pairs)]
        curves = {"energy": np.moveaxis(energy, -1, 0), "q_correlator": np.array(products)}
        found[f"{time:.9g}"] = {
            name: _as_lists([run.of_observable(series, keys.every) for series in curve])
            for name, curve in curves.items()
        }
    return found


def _as_lists(found: list[Estimate]) -> dict[str, Any]:
    lists = {"mean": [e.mean for e in found], "error": [e.error for e in found]}
    return lists | {"reliable": all(e.reliable for e in found)}


def _along_flow(run: Sampling, name: str) -> tuple[list[float], Array]:
    """The flow times, and the values (replicas, flowed fields, times)."""
    keys = run.recipe.measure.gradient_flow
    times = flow_times(keys)
    return times, np.stack([run.columns[flow_name(name, t)][:, :: keys.every] for t in times], -1)


def _flow_scales(run: Sampling) -> dict[str, _Scale]:
    found, keys = dict[str, _Scale](), run.recipe.measure.gradient_flow
    if not flow_times(keys) or not np.isfinite(run.columns.get("log_weight", 0)).all():
        return found
    (times, energies), weights = _along_flow(run, "energy"), run.weights(keys.every)[..., None]
    # The fluctuations of the ratio, about the reweighted mean.
    mean = (weights * energies).mean((0, 1))
    # The shifts have the weights in them, so only a plain mean can tell if those are uneven.
    energy = run.of_observable(run.columns[flow_name("energy", times[-1])], keys.every)
    uneven = energy.problem == "uneven weights"
    for kind in ("t0", "w0"):
        with suppress(InputError):  # the flow was too short to reach it
            each = mean + weights * (energies - mean)
            value, shifts = scale_and_shifts(times, each, kind, run.recipe.theory.colours)
            scale = run.of_shifts(shifts, value, keys.every)
            found[kind] = derived_from(scale, energy) if uneven else scale, shifts
    return found


def _ratio_of_scales(run: Sampling, t0: _Scale, w0: _Scale) -> Estimate:
    value, every = w0[0].mean ** 2 / t0[0].mean, run.recipe.measure.gradient_flow.every
    shifts = value * (2 * w0[1] / w0[0].mean - t0[1] / t0[0].mean)
    return derived_from(run.of_shifts(shifts, value, every), t0[0], w0[0])


def _charge_at_t0(run: Sampling, t0: _Scale) -> dict[str, Estimate]:
    """<Q^2> of the clover charge at flow time t0, not rounded, and t0^2 chi of that."""
    every, (times, charges) = run.recipe.measure.gradient_flow.every, _along_flow(run, "q")
    squares = _along_flow(run, "q2_bulk")[1] if run.is_open else charges**2
    each, weights = interpolate.CubicSpline(times, squares, axis=-1), run.weights(every)
    value, slope = (float(np.mean(weights * each(t0[0].mean, order))) for order in (0, 1))
    shifts = weights * (each(t0[0].mean) - value) + slope * t0[1]
    factor = t0[0].mean ** 2 / math.prod(run.recipe.lattice)
    scaled = factor * (shifts + 2 * value * t0[1] / t0[0].mean)
    found = {
        "q2_t0": run.of_shifts(shifts, value, every),
        "t0sq_chi_t0": run.of_shifts(scaled, factor * value, every),
    }
    own = run.recipe.measure.custom
    return {name: _like_charge(e, run.q2, t0[0]) for name, e in found.items() if name not in own}


def _from_integer_charge(
    run: Sampling, t0: _Scale | None
) -> tuple[dict[str, Estimate], str | None]:
    recipe, q2, squares = run.recipe, run.q2, run.squares
    volume, weights = math.prod(recipe.lattice), run.weights()
    chi = _scaled(q2, q2.mean / volume, 1 / volume)
    found = {"q2_integer": q2, "susceptibility": chi}
    if q2.mean <= 0:
        return found, None
    if not run.is_open:
        q4 = float(np.mean(weights * squares**2))
        shifts = -(squares**2 - (q4 / q2.mean + 3 * q2.mean) * squares) / (12 * q2.mean)
        found["b2"] = replace(run.of_charge(shifts), mean=-(q4 - 3 * q2.mean**2) / (12 * q2.mean))

    known = recipe.theory.spacing(recipe.beta, recipe.c1) if recipe.is_pure_gauge else None
    if t0 is not None:
        (scale, of_scale), every = t0, recipe.measure.gradient_flow.every
        relative = weights * (squares / q2.mean - 1)
        relative[:, ::every] += 2 * of_scale / scale.mean * squares.size / of_scale.size
        value = scale.mean**2 * chi.mean
        chi = found["t0sq_chi"] = _like_charge(run.of_shifts(value * relative, value), q2, scale)
        if recipe.colours == 3:  # no other group has a size in fm
            known = SQRT_T0_FM, f"sqrt(t0) = {SQRT_T0_FM} fm, with this run's t0"
    if known is None:
        return found, None
    value = chi.mean**0.25 * _HBAR_C / known[0]
    return found | {"chi_quarter_mev": _scaled(chi, value, value / (4 * chi.mean))}, known[1]


def temperature(recipe: Recipe) -> float | None:
    """T / T_c, if the lattice is thermal and its spacing is known."""
    if not (_is_thermal(recipe) and recipe.is_pure_gauge):
        return None
    known = recipe.theory.spacing(recipe.beta, recipe.c1)
    return known and 1 / (recipe.lattice[0] * known[0] * CRITICAL_TEMPERATURE)


def _is_thermal(recipe: Recipe) -> bool:
    is_periodic = recipe.boundary == "periodic"
    return recipe.theory.has_instantons and is_periodic and has_short_time(recipe.lattice)


def _in_thermal_units(recipe: Recipe, chi: Estimate) -> dict[str, Estimate]:
    factors = {"chi_over_t4": float(recipe.lattice[0] ** 4)} if _is_thermal(recipe) else {}
    if ratio := temperature(recipe):
        factors["chi_over_tc4"] = factors["chi_over_t4"] * ratio**4
    own = recipe.measure.custom
    return {name: _scaled(chi, x * chi.mean, x) for name, x in factors.items() if name not in own}


def _like_charge(found: Estimate, q2: Estimate, t0: Estimate) -> Estimate:
    return derived_from(replace(q2, mean=found.mean) if q2.frozen else found, q2, t0)


def _scaled(found: Estimate, mean: float, slope: float) -> Estimate:
    return replace(found, mean=mean, error=slope * found.error)
