"""One row of measurements for each replica."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchlat._errors import about
from torchlat.bias._grid import Potential
from torchlat.bias._protocol import Bias
from torchlat.bias._stored import Grid
from torchlat.fermions._observables import condensate, pion_correlator
from torchlat.fermions._staggered import Staggered
from torchlat.gauge._derivative import Functional, components
from torchlat.gauge._flow import flow_measurements
from torchlat.gauge._observables import by_component, observable
from torchlat.gauge._smearing import stout
from torchlat.kernels._memory import copy_field
from torchlat.lattice._random import RandomStream
from torchlat.recipe._columns import flow_name, flow_times, observable_columns, quark_columns
from torchlat.recipe._parts import DTYPES, Parts
from torchlat.recipe._schema import Recipe
from torchlat.samplers._state import Info, State
from torchlat.samplers._tempering import TemperingInfo
from torchlat.samplers._terms import action_value

# Solves that fail in HMC only cost a trajectory. In a measurement they would drop just the fields
# with the lowest modes from the mean, so there they get this many times the iterations.
_PATIENCE = 10


class Measurer:
    def __init__(self, parts: Parts, replicas: Sequence[int] | None = None) -> None:
        self.parts, self.recipe, keys = parts, parts.recipe, parts.recipe.measure
        self.columns = observable_columns(self.recipe)
        self.costly: list[tuple[int, Callable[[Tensor], Info]]] = [
            (keys.custom[name].every, partial(_custom, name, function))
            for name, function in parts.measurements.items()
        ]
        if flow_times(keys.gradient_flow):
            self.costly.insert(0, (keys.gradient_flow.every, self._flowed))
        if quark_columns(self.recipe):
            self.costly.append((self.recipe.fermions.measure_every, self._of_quarks))
        self.replicas, self.step = replicas, 0
        self.latest: dict[int, Info] = {}

    def of_fields(self, links: Tensor, step: int) -> Info:
        """What has an interval is measured at step 0 and its multiples, and is NaN in between."""
        row, self.step = _observables(self.recipe, links, self.columns), step
        for number, (every, measure) in enumerate(self.costly):
            due = step % every == 0
            if due or number not in self.latest:  # after a resume, to learn its shape
                self.latest[number] = measure(links)
            for name, x in self.latest[number].items():
                row[name] = x if due else x.new_full((len(links), *x.shape[1:]), math.nan)
        return by_component(row)

    def row(
        self, states: Sequence[State], info: TemperingInfo, step: int, bias: Potential | None
    ) -> Info:
        """For streams that differ by a bias."""
        recipe, parts, row = self.recipe, self.parts, self.of_fields(states[0].links, step)
        for k, (suffix, state) in enumerate(zip(recipe.suffixes, states, strict=True)):
            if suffix:
                row |= _observables(recipe, state.links, {f"q{suffix}": self.columns["q"]})
            if bias is not None:
                row[f"cv{suffix}"] = state.value(parts.cv)
            record = info.streams[k]
            row |= {name + suffix: value for name, value in record.items() if value.ndim == 1}
            if (logs := record.get("flow_log_weights")) is not None:
                row[f"flow_log_weight{suffix}"] = logs[:, -1]
            if k + 1 < len(states):
                row[f"swapped{suffix}"] = info.swapped[:, k]

        if term := parts.term(bias):
            row |= self._of_bias(term, states[-1], info.streams[-1])
        return by_component(row)

    def _of_bias(self, bias: Bias, state: State, info: Info) -> Info:
        if self.recipe.bias.grow and isinstance(bias.potential, Grid):
            return {
                "log_weight": self.parts.growth.log_weight(bias.potential, state.value(bias.cv))
            }
        lump = {"largest_lump": _largest_lump(bias, state, info)} if bias.is_local else {}
        return {"log_weight": action_value(bias, state)} | lump

    def _of_quarks(self, links: Tensor) -> Info:
        keys, action, found = self.recipe.fermions, self.parts.fermions, {}
        assert action is not None
        replicas, label = self.replicas or len(links), f"noise {self.step}"
        random = RandomStream(self.recipe.seed, replicas, device=links.device, label=label)
        smeared = action.smeared(links)
        for column, (name, mass) in quark_columns(self.recipe).items():
            most = _PATIENCE * keys.max_iterations
            operator = Staggered(smeared, mass, tolerance=keys.tolerance, max_iterations=most)
            is_pion = name == "pion"
            found[column] = (
                pion_correlator(operator)
                if is_pion
                else condensate(operator, random, keys.noise_vectors)
            )
        return found

    def _flowed(self, links: Tensor) -> Info:
        keys = self.recipe.measure.gradient_flow
        times = flow_times(keys)
        return {
            flow_name(name, time): value
            for name, values in flow_measurements(
                _for_smoothing(self.recipe, links),
                times,
                keys.step,
                self.recipe.measure.margin,
                keys.slices,
            ).items()
            for time, value in zip(times, values.unbind(1), strict=True)
        }


def _custom(name: str, function: Functional, links: Tensor) -> Info:
    with about(f"measure.custom.{name}"):
        return {name: components(function, links).to(links.device, torch.float64)}


def _largest_lump(bias: Bias, state: State, info: Info) -> Tensor:
    """The highest p at the finest scale, in the field or at the marks on the way to it."""
    seen = [state.value(bias.cv)[:, 0].flatten(1)]
    if "marks" in info:
        seen.append(info["marks"][:, :, 0].nan_to_num(-math.inf))
    return torch.cat(seen, 1).amax(1).exp()


def _observables(
    recipe: Recipe, links: Tensor, columns: dict[str, tuple[str, int]]
) -> dict[str, Tensor]:
    values, done, where = {}, 0, (recipe.boundary == "open", recipe.measure.margin)
    for column, (name, level) in sorted(columns.items(), key=lambda item: item[1][1]):
        if level > done:
            links, done = (
                stout(_for_smoothing(recipe, links), recipe.measure.rho, level - done),
                level,
            )
        values[column] = observable(name, len(recipe.lattice), *where)(links)
    return values


def _for_smoothing(recipe: Recipe, links: Tensor) -> Tensor:
    dtype = DTYPES[recipe.measure.precision]
    return links if links.dtype == dtype else copy_field(links, dtype)
