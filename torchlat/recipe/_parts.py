"""From a recipe to the actions, biases and samplers that it describes."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchlat._errors import about
from torchlat.bias._deposit import Metadynamics
from torchlat.bias._grid import GridBias, Potential
from torchlat.bias._grid_nd import GridBiasND
from torchlat.bias._local import LocalBias
from torchlat.bias._stored import Grid, StoredBias, stored_values
from torchlat.bias._term import BiasAction
from torchlat.building._build import Build, Team
from torchlat.building._start import FEWEST_SETTLING_STEPS, start_build
from torchlat.fermions._action import FermionAction
from torchlat.flows._independence import IndependenceMetropolis
from torchlat.flows._proposal import Target
from torchlat.flows._stored import StoredFlow
from torchlat.gauge._action import GaugeAction
from torchlat.gauge._derivative import Functional
from torchlat.lattice._groups import reunitarize
from torchlat.lattice._random import RandomStream
from torchlat.lattice._starts import (
    cold_start,
    highest_charge,
    hot_start,
    instanton,
    spread_charges,
)
from torchlat.recipe._biases import built_for
from torchlat.recipe._flows import proposal
from torchlat.recipe._guard import Guard
from torchlat.recipe._imports import OwnCode
from torchlat.recipe._schema import Import, LevelKeys, Recipe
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


class Parts:
    """The parts of a run's algorithm. Samplers are made afresh from the settings tuned so far."""

    def __init__(
        self,
        recipe: Recipe,
        grids: dict[str, StoredBias],
        device: torch.device,
        own: OwnCode | None = None,
        flow: StoredFlow | None = None,
    ) -> None:
        self.recipe, self.device, self.own = recipe, device, own or OwnCode()
        self.proposal = proposal(recipe, flow, self.own, device)
        self.guard = Guard()
        self.action = GaugeAction(recipe.beta, recipe.c1)
        self.fermions = self._fermions()
        self.terms: list[Functional] = [
            self._watched(term, f"terms[{k}]", may_be_wall=True)
            for k, term in enumerate(recipe.terms)
        ]
        self.measurements: dict[str, Functional] = {
            name: self._watched(spec, f"measure.custom.{name}")
            for name, spec in recipe.measure.custom.items()
        }
        self.cv = self._cv()
        self.grids = {name: grid.to(device) for name, grid in grids.items()}
        for grid in self.grids.values():
            if isinstance(grid, Grid):
                grid.interpolation = recipe.bias.interpolation or grid.interpolation
        keys = recipe.bias
        self.bias: Potential | None = self.grids.get("bias")
        if keys.custom:
            self.bias = self._own(keys.custom, "bias.custom")
        elif keys.grow and self.bias is None and keys.axes:
            with about("bias"):
                axes = [(axis.min, axis.max, axis.bins) for axis in keys.axes]
                self.bias = GridBiasND(axes, **self._grid_options("cubic")).to(device)
        elif keys.grow and self.bias is None:
            cv_max, options = keys.cv_max or 8.0, self._grid_options("linear")
            self.bias = GridBias(-cv_max, cv_max, keys.bins, **options).to(device)
        self.growth = Metadynamics(keys.height, keys.width, keys.well_tempered, keys.symmetric)
        self.width = recipe.metropolis.width
        self.hmc_steps: dict[str, list[int]] = {}

    def start(self, field: Tensor | None, random: RandomStream) -> Tensor:
        """The first links of these replicas, which are `field` if the recipe names files."""
        recipe, device, replicas = self.recipe, self.device, random.replicas.tolist()
        if field is not None:
            links = reunitarize(field).to(device).expand(len(replicas), *field.shape[1:])
        elif recipe.start == "hot":
            links = hot_start(recipe.lattice, random)
        elif recipe.start == "sectors":
            highest = min(int(recipe.bias.cv_max or 8) - 1 or 1, highest_charge(recipe.lattice))
            charges = spread_charges(recipe.replicas, highest)
            links = instanton(recipe.lattice, [charges[n] for n in replicas], device=device)
        else:
            links = cold_start(recipe.lattice, len(replicas), device=device)
        return links.to(DTYPES[recipe.precision]).contiguous()

    def start_build(self, team: Team) -> Build:
        recipe, options = self.recipe, asdict(self.recipe.build)
        del options["finish"]
        # Only the built-in action is known to be local, and a flow has one lattice.
        if (
            not recipe.is_pure_gauge or "flow" in recipe.biased_update
        ) and not recipe.cv.local_steps:
            options["extent"] = None
        if recipe.cv.local_steps and recipe.is_pure_gauge:  # where sweeps build it fastest
            options["blocks"] = recipe.local.blocks
        else:
            options["sampler"] = self.sampler
        return start_build(
            self.action,
            recipe.lattice,
            self.cv,
            team,
            **options | self._grid_options("cubic"),
            is_charge=not recipe.cv.custom,
            heating=partial(self.hmc, quenched=True),
            thermaliser=self.thermaliser(),
            local_steps=recipe.cv.local_steps,
            rho=recipe.cv.rho,
            settling=max(recipe.thermalisation, FEWEST_SETTLING_STEPS),
            rounds=recipe.rounds,
            batch=len(team.share(recipe.replicas)),
            widened_to=recipe.bias.cv_max,
            seed=recipe.seed,
            dtype=DTYPES[recipe.precision],
            device=self.device,
        )

    def tempering(self) -> ParallelTempering:
        potentials = [self.bias]
        if self.recipe.algorithm == "ptmetad" and self.bias is not None:
            rungs = [
                _scaled(self.grids.get(f"ladder{k}", self.bias), rung.scale, self.recipe.bias.grow)
                for k, rung in enumerate(self.recipe.bias.ladder, 1)
            ]
            potentials = [None, *rungs, self.bias]
        streams = [Stream(self.sampler(term), term) for term in map(self.term, potentials)]
        return ParallelTempering(streams, self.recipe.rounds)

    def term(self, potential: Potential | None) -> BiasTerm | None:
        """A bias as a term of the action. A local one brings its own CV."""
        if potential is None or isinstance(potential, LocalBias):
            return potential
        if self.recipe.bias.custom and stored_values(potential) is None:
            potential = self.guard.watch("bias.custom", potential, may_be_wall=True)
        return BiasAction(self.cv, potential)

    def sampler(self, bias: BiasTerm | None) -> Sampler:
        names = self.recipe.update if bias is None else self.recipe.biased_update
        samplers = [sampler for name in names for sampler in self._samplers(name, bias)]
        return samplers[0] if len(samplers) == 1 else Chain(*samplers)

    def target(self, bias: BiasTerm | None) -> Target:
        return Target(self.action, *self.terms, *([bias] if bias else []))

    def parity_flip(self, bias: BiasTerm | None) -> ParityFlip:
        return ParityFlip((*self.terms, *([bias] if bias else [])))

    def thermaliser(self) -> Sampler:
        return self.recipe.theory.thermaliser(self.action, self.width)

    def hmc(self, bias: BiasTerm | None, quenched: bool = False) -> HMC:
        keys = self.recipe.hmc
        given = keys.levels or [LevelKeys(["gauge", "bias"], keys.integrator, keys.steps)]
        forces: dict[str, Sequence[Functional]] = {
            "bias": [bias] if bias else [],
            "terms": self.terms,
        }
        listed = {name for level in given for name in level.forces}
        quarks = [] if quenched or self.fermions is None else [self.fermions]
        forces["fermions"], forces["heavy_fermions"] = quarks, []
        if quarks and "heavy_fermions" in listed:
            forces["fermions"], forces["heavy_fermions"] = ([part] for part in quarks[0].split())
        unlisted = [
            term for name in ("terms", "fermions") if name not in listed for term in forces[name]
        ]
        forces["gauge"] = [self.action, *unlisted]
        levels, skipped = list[Level](), 1
        for level in given:
            # A level with no force in this stream hands its steps on to the next.
            skipped *= level.steps_over(keys.length)
            if actions := [action for name in level.forces for action in forces[name]]:
                levels, skipped = [*levels, Level(actions, level.integrator, skipped)], 1
        tuned = self.hmc_steps.get("update" if bias is None else "biased_update")
        if tuned and len(tuned) == len(levels):  # a quenched start may lack the quarks' levels
            levels = [replace(level, steps=n) for level, n in zip(levels, tuned, strict=True)]
        dtype = torch.complex64 if keys.force_precision == "single" else None
        return HMC(levels, length=keys.length, force_dtype=dtype)

    def _samplers(self, name: str, bias: BiasTerm | None) -> list[Sampler]:
        if name == "hmc":
            return [self.hmc(bias)]
        if name == "flow" and self.proposal is not None:
            return [IndependenceMetropolis(self.proposal, self.target(bias))]
        if isinstance(bias, LocalBias):
            return [LocalUpdates(self.action, bias, self.recipe.local.blocks)]
        if name == "metropolis":
            return [Metropolis(self.action, bias, self.width, self.recipe.metropolis.sweeps)]
        keys = self.recipe.heatbath
        counts = (keys.sweeps, keys.overrelaxation, keys.reflections)
        return [HeatBath(self.action, *counts)] * keys.repeat

    def _fermions(self) -> FermionAction | None:
        keys = asdict(self.recipe.fermions)
        for of_measurements in ("noise_vectors", "pion", "measure_every"):
            del keys[of_measurements]
        return FermionAction(**keys) if keys["mass"] else None

    def _cv(self) -> Functional:
        keys = self.recipe.cv
        if keys.custom:
            return self._watched(keys.custom, "cv.custom")
        theory = self.recipe.theory
        return theory.cv(**{name: getattr(keys, name) for name in theory.cv_keys})

    def _grid_options(self, interpolation: str) -> dict[str, Any]:
        keys = self.recipe.bias
        options = {"wall": keys.wall, "interpolation": keys.interpolation or interpolation}
        return options | {"built_for": built_for(self.recipe)}

    def _watched(self, spec: Import, name: str, may_be_wall: bool = False) -> Functional:
        made: Functional = self._own(spec, name)
        built_in = isinstance(made, GaugeAction) or self.recipe.theory.is_charge(made)
        return made if built_in else self.guard.watch(name, made, may_be_wall)

    def _own(self, spec: Import, name: str) -> Any:
        return self.own.make(spec, name, self.recipe.seed, self.device)


def _scaled(potential: Potential, scale: float, grows: bool) -> Potential:
    if isinstance(potential, Grid) and not grows:
        return potential.with_values(scale * potential.values)

    def scaled(cv: Tensor) -> Tensor:
        return scale * potential(cv)

    return scaled
