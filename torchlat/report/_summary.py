"""A run's results, from its measurements."""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchlat.analysis._estimate import Estimate
from torchlat.analysis._reweighting import (
    effective_sample_size,
    log_mean_weight,
    normalised_weights,
)
from torchlat.bias._grid import GridBias
from torchlat.bias._stored import StoredBias
from torchlat.recipe._columns import components_of
from torchlat.recipe._schema import Recipe, has_bias, is_reweighted
from torchlat.report._estimates import estimates, slices_along_flow, temperature
from torchlat.report._health import (
    barrier_visits,
    stalls,
    trajectories_with,
    unsolved_warning,
)
from torchlat.report._sampling import Columns, Sampling, stays_marked

_EDGE, _MOST_AT_EDGE = 0.5, 1e-3
_ENOUGH_TO_LOSE_A_MARK = 100  # samples
_FEELS_BOUNDARY = (
    "the energy is not flat across the bulk, so the boundary still affects it: see the report's "
    "figure, and take a larger measure.margin or a longer lattice"
)
_VERDICT = ("reliable", "problem", "more_steps")
ENTRY_KEYS = ("mean", "error", "tau_int", "tau_int_error", *_VERDICT)


def summarise(
    recipe: Recipe, columns: Columns, status: dict[str, Any], bias: StoredBias | None
) -> dict[str, Any]:
    steps = columns["q"].shape[1] if columns else 0
    main = "_biased" if recipe.algorithm == "ptmetad" else ""
    sampling = Sampling(recipe, columns) if steps else None
    found, scale = estimates(sampling) if sampling else ({}, None)
    is_made_here = recipe.algorithm != "files"
    cost = sampling.sample_cost(core_seconds(recipe, status)) if sampling and is_made_here else None
    ess_of = "flow" if "flow_log_weight" in columns else None
    weighted = "biased stream" if has_bias(recipe) else "path"
    rungs = components_of("swap_rates", columns) if recipe.algorithm == "ptbc" else []
    summary = {
        "format": 1,
        "lasting_changes": sampling.lasting if sampling else 0,
        "core_seconds_per_sample": cost.mean if cost and cost.reliable else None,
        "sample_cost": cost and {key: getattr(cost, key) for key in ("mean", "error", *_VERDICT)},
        "steps": steps,
        "complete": status.get("phase") == "measure" and steps >= recipe.steps,
        "replicas": recipe.replicas,
        "c1": recipe.c1,
        "seconds_per_step": status["seconds"]["measure"] / steps if steps and status else None,
        "swap_rate": _mean(columns, "swapped"),
        "swap_rates": [_mean(columns, name) for name in rungs] or None,
        "round_trips": int(columns["round_trips"].sum()) if rungs else None,
        "waste": _waste(recipe, columns),
        "ess": _ess(columns, "log_weight", "flow_log_weight"),
        "ess_of": weighted if "log_weight" in columns else ess_of,
        "acceptance": _mean(columns, f"accepted{main}", f"flow_accepted{main}"),
        "flow_ess": _ess(columns, "flow_log_weight", "flow_log_weight_biased"),
        "flow_acceptance": _mean(columns, "flow_accepted", "flow_accepted_biased"),
        "invalid_trajectories": trajectories_with("invalid", recipe, columns),
        "solver_iterations": _mean(columns, f"solver_iterations{main}"),
        "sector_changes": sampling.changes if sampling else 0,
        "charge_factor": sampling and sampling.factor,
        "barrier_visits": barrier_visits(columns, bias),
        "observables": {name: _entry(recipe, name, e) for name, e in found.items()},
        "slices": sampling and slices_along_flow(sampling),
        "scale": scale,
        "t_over_tc": temperature(recipe),
    }
    warnings = [
        *status.get("warnings", []),
        *(_warnings(recipe, columns, summary, bias) if steps else []),
        *([_FEELS_BOUNDARY] if sampling and sampling.feels_boundary else []),
    ]
    stored = {key: value for key, value in status.items() if key != "format"}
    return without_nan(summary | stored | {"warnings": warnings})


def without_nan(value: Any) -> Any:
    """What is undefined becomes null."""
    if isinstance(value, dict):
        return {name: without_nan(item) for name, item in value.items()}
    if isinstance(value, list):
        return [without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def core_seconds(recipe: Recipe, status: dict[str, Any]) -> float:
    """Of measuring. Where only the time on the clock is stored, each thread counts as busy."""
    if "core_seconds" in status:
        return (
            math.nan if (found := status["core_seconds"].get("measure")) is None else float(found)
        )
    on_the_clock = status.get("seconds", {}).get("measure", math.nan)
    return float(on_the_clock * recipe.ranks * (recipe.threads or math.nan))


def _entry(recipe: Recipe, name: str, found: Estimate) -> dict[str, Any]:
    point = recipe.lattice, recipe.beta, recipe.boundary == "open"
    is_known = recipe.is_pure_gauge and (recipe.beta > 0 or recipe.algorithm != "files")
    exact = recipe.theory.exact(name, *point) if is_known else None
    return {key: getattr(found, key) for key in ENTRY_KEYS} | (
        {} if exact is None else {"exact": exact}
    )


def _mean(columns: Columns, *names: str) -> float | None:
    """Of the first of these columns that there is."""
    return next((float(columns[name].mean()) for name in names if name in columns), None)


def _waste(recipe: Recipe, columns: Columns) -> float | None:
    """The mean work of a path beyond the free energy. Swaps and proposals take two paths."""
    if recipe.algorithm != "paths" or not columns or not np.isfinite(columns["work"]).all():
        return None
    work = float(columns["work"].mean())
    return work + log_mean_weight(-columns["work"]).mean if is_reweighted(recipe) else work / 2


def _ess(columns: Columns, *names: str) -> float | None:
    logs = next((columns[name] for name in names if name in columns), None)
    return effective_sample_size(logs) if logs is not None and np.isfinite(logs).all() else None


def _doubts(recipe: Recipe, summary: dict[str, Any]) -> Iterator[str]:
    entries = summary["observables"]
    q2 = entries.get("q2_integer", entries["q2"])
    if q2["more_steps"] is not None and recipe.algorithm == "files":
        yield (
            "the ensemble is too short to sample the sectors, so every error may be too small: it "
            f"needs about {q2['more_steps']} more fields"
        )
    elif q2["more_steps"] is not None:
        total = summary["steps"] + q2["more_steps"]
        yield (
            "the run is too short to sample the sectors, so every error may be too small: it needs "
            f"about {q2['more_steps']} more steps, so resume it with steps={total}"
        )
    if early := [name for name, e in entries.items() if e["problem"] == "remembers its start"]:
        yield (
            f"the first steps shift the mean of {', '.join(early[:3])} by more than its error: "
            "leave them out with Run.part(first=...), and raise `equilibration` in new runs"
        )


def _warnings(
    recipe: Recipe, columns: Columns, summary: dict[str, Any], bias: StoredBias | None
) -> Iterator[str]:
    stalled = dict(stalls(recipe, columns))
    for name, values in columns.items():
        stuck = np.count_nonzero(~values.any(1))
        if name.startswith("accepted") and stuck and name not in stalled:
            stream = name.partition("_")[2] or "measured"
            yield f"the {stream} stream accepted nothing in {stuck} replicas: take smaller steps"
        if name.startswith("flow_accepted") and stuck:
            yield f"{name}: no field of the flow was accepted in {stuck} replicas"
    yield from (text for kind, text in stalled.items() if kind != "unsolved")
    failed = trajectories_with("unsolved", recipe, columns) if recipe.fermions.mass else 0
    if failed:
        yield unsolved_warning(failed)
    if (others := summary["invalid_trajectories"] - failed) > 0:
        yield f"{others} trajectories gave NaN and were rejected"
    if columns["q"].size >= _ENOUGH_TO_LOSE_A_MARK and stays_marked(recipe, columns):
        yield (
            "the bias seems too strong: it kept a lump in nearly every field, so the means may be "
            "far from the physical ones; start a run with bias.file=null and a larger build.budget"
        )
    elif summary["sector_changes"] == 0:
        yield "Q is frozen: the streams never tunnelled, so results hold for fixed sectors only"
    else:
        yield from _doubts(recipe, summary)
    for name, entry in summary["observables"].items():
        if entry["problem"] == "measurements failed" and not re.search(r"\[[1-9]", name):
            yield (
                f"{name}: some solves did not converge, and their fields are left out of its mean, "
                "which may skew it: raise fermions.max_iterations"
            )
    if recipe.bias.grow:
        yield "the bias grew while measuring, so no stream was exactly in equilibrium"
    if isinstance(bias, GridBias) and summary["ess"] is not None:
        edge = min(_EDGE, (bias.cv_max - bias.cv_min) / 20)
        outer = (columns["cv"] < bias.cv_min + edge) | (columns["cv"] > bias.cv_max - edge)
        weights = normalised_weights(columns["log_weight"]) if recipe.algorithm == "metad" else 1
        if (share := np.mean(outer * weights)) > _MOST_AT_EDGE:
            yield (
                f"the range of the CV is too narrow: {share:.1%} of the weight lies at the ends of "
                f"[{bias.cv_min:.3g}, {bias.cv_max:.3g}], so higher sectors are undersampled; "
                "raise bias.cv_max"
            )
