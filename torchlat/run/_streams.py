"""From a recipe to the actions, biases and samplers that it describes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchlat.bias._deposit import Metadynamics
from torchlat.bias._grid import GridBias, Potential
from torchlat.bias._local import LocalBias, StoredBias
from torchlat.bias._term import BiasAction, SmearedCharge
from torchlat.flows._independence import IndependenceMetropolis
from torchlat.flows._proposal import Proposal, Target
from torchlat.gauge._action import GaugeAction
from torchlat.gauge._derivative import Functional
from torchlat.gauge._topology import plaquette_charge
from torchlat.run._imports import instantiate_seeded
from torchlat.run._inputs import built_for
from torchlat.run._schema import Import, LevelKeys, Recipe
from torchlat.samplers._heatbath import HeatBath
from torchlat.samplers._hmc import HMC
from torchlat.samplers._integrators import Level
from torchlat.samplers._local import LocalUpdates
from torchlat.samplers._metropolis import Metropolis
from torchlat.samplers._parity import ParityFlip
from torchlat.samplers._state import Chain, Sampler
from torchlat.samplers._tempering import ParallelTempering, Stream

BiasTerm = BiasAction | LocalBias
DTYPES = {"double": torch.complex128, "single": torch.complex64}


class Streams:
    """The parts of a run's algorithm. Samplers are made afresh from the settings tuned so far."""

    def __init__(
        self,
        recipe: Recipe,
        grids: dict[str, StoredBias],
        device: torch.device,
        proposal: Proposal | None = None,
    ) -> None:
        self.recipe, self.device, self.proposal = recipe, device, proposal
        self.action = GaugeAction(recipe.beta, recipe.c1)
        self.terms: list[Functional] = [self._own(term, "terms") for term in recipe.terms]
        self.cv = self._cv()
        self.grids = {name: grid.to(device) for name, grid in grids.items()}
        for grid in self.grids.values():
            if isinstance(grid, GridBias):
                grid.interpolation = recipe.bias.interpolation or grid.interpolation
        keys = recipe.bias
        self.bias: Potential | None = self.grids.get("bias")
        if keys.custom:
            self.bias = self._own(keys.custom, "bias.custom")
        elif keys.grow and self.bias is None:
            self.bias = self.empty_bias(keys.cv_max or 8.0, keys.bins, "linear")
        self.growth = Metadynamics(keys.height, keys.width, keys.well_tempered, keys.symmetric)
        self.width = recipe.metropolis.width
        self.hmc_steps: dict[str, list[int]] = {}

    def empty_bias(self, cv_max: float, bins: int, interpolation: str) -> GridBias:
        keys = self.recipe.bias
        options: dict[str, Any] = {"wall": keys.wall, "built_for": built_for(self.recipe)}
        options["interpolation"] = keys.interpolation or interpolation
        return GridBias(-cv_max, cv_max, bins, **options).to(self.device)

    @property
    def suffixes(self) -> list[str]:
        """What each stream adds to the names of its measurements."""
        if self.recipe.algorithm != "ptmetad":
            return [""]
        return ["", *(f"_ladder{k + 1}" for k in range(len(self.recipe.bias.ladder))), "_biased"]

    def tempering(self) -> ParallelTempering:
        potentials = [self.bias]
        if self.recipe.algorithm == "ptmetad" and self.bias is not None:
            rungs = [
                _scaled(self.grids.get(f"ladder{k}", self.bias), rung.scale, self.recipe.bias.grow)
                for k, rung in enumerate(self.recipe.bias.ladder, 1)
            ]
            potentials = [None, *rungs, self.bias]
        return ParallelTempering([self.stream(p) for p in potentials], self.recipe.rounds)

    def term(self, potential: Potential | None) -> BiasTerm | None:
        """A bias as a term of the action. A local one brings its own CV."""
        if potential is None or isinstance(potential, LocalBias):
            return potential
        return BiasAction(self.cv, potential)

    def stream(self, potential: Potential | None, stretch: int = 1) -> Stream:
        """Its trajectories are `stretch` times as long as the recipe's, at the same step size."""
        bias = self.term(potential)
        names = self.recipe.update if bias is None else self.recipe.biased_update
        samplers = [sampler for name in names for sampler in self._samplers(name, bias, stretch)]
        return Stream(samplers[0] if len(samplers) == 1 else Chain(*samplers), bias)

    def target(self, bias: BiasTerm | None) -> Target:
        return Target(self.action, *self.terms, *([bias] if bias else []))

    def parity_flip(self, bias: BiasTerm | None) -> ParityFlip:
        return ParityFlip((*self.terms, *([bias] if bias else [])))

    def thermaliser(self) -> Sampler:
        if self.recipe.is_u1:
            return Metropolis(self.action, None, self.width, sweeps=10)
        return HeatBath(self.action, 1, 4)

    def hmc(self, bias: BiasTerm | None, stretch: int = 1) -> HMC:
        keys = self.recipe.hmc
        given = keys.levels or [LevelKeys(["gauge", "bias"], keys.integrator, keys.steps)]
        forces: dict[str, Sequence[Functional]] = {
            "bias": [bias] if bias else [],
            "terms": self.terms,
        }
        listed = any("terms" in level.forces for level in given)
        forces["gauge"] = [self.action, *([] if listed else self.terms)]
        levels, skipped = list[Level](), 1
        for level in given:
            # A level with no force in this stream hands its steps on to the next.
            skipped *= level.steps
            if actions := [action for name in level.forces for action in forces[name]]:
                levels, skipped = [*levels, Level(actions, level.integrator, skipped)], 1
        if tuned := self.hmc_steps.get(stream_kind(bias)):
            levels = [replace(level, steps=n) for level, n in zip(levels, tuned, strict=True)]
        dtype = torch.complex64 if keys.force_precision == "single" else None
        levels[0] = replace(levels[0], steps=stretch * levels[0].steps)
        return HMC(levels, length=stretch * keys.length, force_dtype=dtype)

    def _samplers(self, name: str, bias: BiasTerm | None, stretch: int) -> list[Sampler]:
        if name == "hmc":
            return [self.hmc(bias, stretch)]
        if name == "flow" and self.proposal is not None:
            return [IndependenceMetropolis(self.proposal, self.target(bias))]
        if isinstance(bias, LocalBias):
            return [LocalUpdates(self.action, bias, self.recipe.local.blocks)]
        if name == "metropolis":
            return [Metropolis(self.action, bias, self.width, self.recipe.metropolis.sweeps)]
        keys = self.recipe.heatbath
        counts = (keys.sweeps, keys.overrelaxation, keys.reflections)
        return [HeatBath(self.action, *counts)] * keys.repeat

    def _cv(self) -> Functional:
        keys = self.recipe.cv
        if keys.custom:
            custom: Functional = self._own(keys.custom, "cv.custom")
            return custom
        return (
            plaquette_charge
            if self.recipe.is_u1
            else SmearedCharge(keys.rho, keys.steps, keys.traceless)
        )

    def _own(self, spec: Import, name: str) -> Any:
        return instantiate_seeded(spec, name, self.recipe.seed, self.device)


def stream_kind(bias: BiasTerm | None) -> str:
    return "update" if bias is None else "biased_update"


def _scaled(potential: Potential, scale: float, grows: bool) -> Potential:
    if isinstance(potential, GridBias) and not grows:
        return potential.with_values(scale * potential.values)

    def scaled(cv: Tensor) -> Tensor:
        return scale * potential(cv)

    return scaled
