"""One row of measurements for each replica."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchlat.bias._grid import GridBias
from torchlat.bias._local import LocalBias
from torchlat.gauge._flow import flow_measurements
from torchlat.gauge._observables import observable
from torchlat.gauge._smearing import stout
from torchlat.kernels._memory import copy_field
from torchlat.recipe._columns import flow_name, flow_times, observable_columns
from torchlat.recipe._parts import DTYPES, Parts
from torchlat.recipe._schema import Recipe
from torchlat.samplers._hmc import action_value
from torchlat.samplers._state import Info, State
from torchlat.samplers._tempering import TemperingInfo


def measure_step(parts: Parts, states: Sequence[State], info: TemperingInfo) -> dict[str, Tensor]:
    recipe = parts.recipe
    columns = observable_columns(recipe)
    row = _observables(recipe, states[0].links, columns)
    if times := flow_times(recipe.measure.gradient_flow):
        links = _for_smoothing(recipe, states[0].links)
        for name, values in flow_measurements(
            links, times, recipe.measure.gradient_flow.step
        ).items():
            row |= {
                flow_name(name, t): value for t, value in zip(times, values.unbind(1), strict=True)
            }

    for k, (suffix, state) in enumerate(zip(recipe.suffixes, states, strict=True)):
        if suffix:
            row |= _observables(recipe, state.links, {f"q{suffix}": columns["q"]})
        if parts.bias is not None:
            row[f"cv{suffix}"] = state.value(parts.cv)
        row |= {name + suffix: value for name, value in info.streams[k].items() if value.ndim == 1}
        if (logs := info.streams[k].get("flow_log_weights")) is not None:
            row[f"flow_log_weight{suffix}"] = logs[:, -1]
        if k + 1 < len(states):
            row[f"swapped{suffix}"] = info.swapped[:, k]

    if isinstance(parts.bias, LocalBias):
        row["log_weight"] = action_value(parts.bias, states[-1])
        row["largest_lump"] = _largest_lump(parts.bias, states[-1], info.streams[-1])
    elif parts.bias is not None:
        cv = states[-1].value(parts.cv)
        growing = parts.bias if recipe.bias.grow and isinstance(parts.bias, GridBias) else None
        row["log_weight"] = parts.growth.log_weight(growing, cv) if growing else parts.bias(cv)
    return row


def _largest_lump(bias: LocalBias, state: State, info: Info) -> Tensor:
    """The highest p at the finest scale, in the field or at the marks on the way to it."""
    seen = [state._cached(bias._cv)[:, 0].flatten(1)]
    if "marks" in info:
        seen.append(info["marks"][:, :, 0].nan_to_num(-math.inf))
    return torch.cat(seen, 1).amax(1).exp()


def _observables(
    recipe: Recipe, links: Tensor, columns: dict[str, tuple[str, int]]
) -> dict[str, Tensor]:
    values, done = {}, 0
    for column, (name, level) in sorted(columns.items(), key=lambda item: item[1][1]):
        if level > done:
            links, done = (
                stout(_for_smoothing(recipe, links), recipe.measure.rho, level - done),
                level,
            )
        values[column] = observable(name, len(recipe.lattice))(links)
    return values


def _for_smoothing(recipe: Recipe, links: Tensor) -> Tensor:
    dtype = DTYPES[recipe.measure.precision]
    return links if links.dtype == dtype else copy_field(links, dtype)
