"""The physical means of a run, and what is derived from them."""

import math
import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from torchlat._errors import InputError
from torchlat.analysis._gamma import Array, Estimate, frozen_estimate, mean_of
from torchlat.analysis._reweighting import log_mean_weight, normalised_weights, weighted_mean_of
from torchlat.analysis._scale import SQRT_T0_FM, scale_and_shifts
from torchlat.analysis._sectors import integer_charges, sector_changes
from torchlat.recipe._columns import (
    components_of,
    flow_name,
    flow_times,
    observable_columns,
    quark_columns,
)
from torchlat.recipe._schema import Recipe
from torchlat.report._health import Columns

_FEWEST_CHANGES = 10
_HBAR_C = 197.327  # MeV fm


def topological_series(columns: Columns) -> dict[str, Array]:
    series = {"q": columns["q"], "q2": columns["q"] ** 2}
    others = [
        values**2 for name, values in columns.items() if re.fullmatch(r"q_(biased|ladder\d+)", name)
    ]
    return series | ({"q2_sum": sum(others, series["q2"])} if others else {})


def true_changes(recipe: Recipe, columns: Columns) -> int:
    return sector_changes(
        np.abs(columns["q"]) if recipe.parity_flip else columns["q"], columns.get("field")
    )


def estimates(recipe: Recipe, columns: Columns) -> tuple[dict[str, Estimate], str | None]:
    """Every entry of the summary, and the scale behind those in MeV."""
    if not columns:
        return {}, None
    topological = topological_estimates(recipe, columns)
    intervals = {name: 1 for name in observable_columns(recipe) if name != "q"}
    intervals |= {name: keys.every for name, keys in recipe.measure.custom.items()}
    intervals |= dict.fromkeys(quark_columns(recipe), recipe.fermions.measure_every)
    found = {
        column: _estimate(recipe, columns, columns[column], topological["q2"].window, every)
        for name, every in intervals.items()
        for column in components_of(name, columns)
    }
    found |= topological
    if "flow_log_weight" in columns and recipe.algorithm != "metad":
        found["log_z"] = log_mean_weight(columns["flow_log_weight"])
    scales = _flow_scales(recipe, columns)
    for kind, (value, shifts) in scales.items():
        found[kind] = replace(_in_steps(mean_of(shifts), _flow_interval(recipe)), mean=value)
    if found["q2"].problem == "not finite":
        return found, None
    derived, scale = _from_integer_charge(recipe, columns, scales.get("t0"), found["q2"].window)
    changes = true_changes(recipe, columns)
    return found | {n: _given_changes(e, changes, columns) for n, e in derived.items()}, scale


def topological_estimates(recipe: Recipe, columns: Columns) -> dict[str, Estimate]:
    changes = true_changes(recipe, columns) if np.isfinite(columns["q"]).all() else 0
    return {
        name: _given_changes(_estimate(recipe, columns, series), changes, columns)
        for name, series in topological_series(columns).items()
    }


def _given_changes(found: Estimate, changes: int, columns: Columns) -> Estimate:
    """The clover charge is noisy even when frozen, so the sectors decide whether it is."""
    if changes == 0 and found.problem != "not finite":
        return frozen_estimate(found.mean, columns["q"].shape[1])
    few = changes < _FEWEST_CHANGES and found.reliable
    return replace(found, problem="too short") if few else found


def _estimate(
    recipe: Recipe, columns: Columns, series: Array, slow_window: int = 0, every: int = 1
) -> Estimate:
    """The mean in the physical distribution."""
    series, slow_window = series[:, ::every], slow_window // every
    logs = columns["log_weight"][:, ::every] if recipe.algorithm == "metad" else 0 * series
    if not np.isfinite(series + logs).all():
        return Estimate(np.nan, np.nan, np.nan, np.nan, problem="not finite")
    if recipe.algorithm == "metad":
        return _in_steps(weighted_mean_of(series, logs, slow_window=slow_window), every)
    return _in_steps(mean_of(series, slow_window=slow_window), every)


def _in_steps(found: Estimate, every: int) -> Estimate:
    return replace(found, tau_int=every * found.tau_int, tau_int_error=every * found.tau_int_error)


def _flow_interval(recipe: Recipe) -> int:
    return recipe.measure.gradient_flow.every


def _weights(recipe: Recipe, columns: Columns, every: int = 1) -> Array:
    logs = columns["log_weight"] if recipe.algorithm == "metad" else np.zeros_like(columns["q"])
    return normalised_weights(logs[:, ::every])


def _flow_scales(recipe: Recipe, columns: Columns) -> dict[str, tuple[float, Array]]:
    found, every = {}, _flow_interval(recipe)
    finite = np.isfinite(columns.get("log_weight", 0)).all()
    if finite and (times := flow_times(recipe.measure.gradient_flow)):
        energies = np.stack([columns[flow_name("energy", t)][:, ::every] for t in times], -1)
        # The fluctuations of the ratio, about the reweighted mean.
        weights = _weights(recipe, columns, every)[..., None]
        mean = (weights * energies).mean((0, 1))
        for kind in ("t0", "w0"):
            with suppress(InputError):  # the flow was too short to reach it
                found[kind] = scale_and_shifts(times, mean + weights * (energies - mean), kind)
    return found


def _from_integer_charge(
    recipe: Recipe, columns: Columns, t0: tuple[float, Array] | None, window: int
) -> tuple[dict[str, Estimate], str | None]:
    """Errors come from how far each step alone would move the result, to first order."""
    squares, volume = integer_charges(columns["q"]) ** 2, math.prod(recipe.lattice)
    q2, weights = _estimate(recipe, columns, squares, window), _weights(recipe, columns)
    found = {"q2_integer": q2, "susceptibility": _scaled(q2, q2.mean / volume, 1 / volume)}
    if q2.mean == 0:
        return found, None
    q4 = float(np.mean(weights * squares**2))
    shifts = -(squares**2 - (q4 / q2.mean + 3 * q2.mean) * squares) / (12 * q2.mean)
    b2 = -(q4 - 3 * q2.mean**2) / (12 * q2.mean)
    found["b2"] = replace(_estimate(recipe, columns, shifts, window), mean=b2)

    known = recipe.theory.spacing(recipe.beta, recipe.c1) if recipe.is_pure_gauge else None
    chi = found["susceptibility"]
    if t0 is not None:
        relative = weights * (squares / q2.mean - 1)
        relative[:, :: _flow_interval(recipe)] += 2 * t0[1] / t0[0] * squares.size / t0[1].size
        value = t0[0] ** 2 * chi.mean
        chi = found["t0sq_chi"] = _scaled(mean_of(relative, slow_window=window), value, value)
        known = SQRT_T0_FM, f"sqrt(t0) = {SQRT_T0_FM} fm, with this run's t0"
    if known is None:
        return found, None
    value = chi.mean**0.25 * _HBAR_C / known[0]
    return found | {"chi_quarter_mev": _scaled(chi, value, value / (4 * chi.mean))}, known[1]


def _scaled(found: Estimate, mean: float, slope: float) -> Estimate:
    return replace(found, mean=mean, error=slope * found.error)
