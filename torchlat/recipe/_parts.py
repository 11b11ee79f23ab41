"""From a recipe to the actions, biases and samplers that it describes."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from torchlat._errors import InputError, about
from torchlat.bias._deposit import Metadynamics
from torchlat.bias._grid import GridBias, Potential
from torchlat.bias._grid_nd import GridBiasND
from torchlat.bias._local import LocalBias
from torchlat.bias._protocol import Bias, as_term
from torchlat.bias._stored import Grid, StoredBias, stored_values
from torchlat.bias._term import BiasAction
from torchlat.building._build import Build, Team
from torchlat.building._start import FEWEST_SETTLING_STEPS, start_build
from torchlat.fermions._action import FermionAction
from torchlat.flows._independence import IndependenceMetropolis
from torchlat.flows._proposal import Target
from torchlat.flows._stored import StoredFlow
from torchlat.gauge._action import GaugeAction, is_standard
from torchlat.gauge._derivative import Functional
from torchlat.lattice._boundary import open_boundary
from torchlat.lattice._groups import reunitarize
from torchlat.lattice._instanton import highest_charge, instanton, spread_charges
from torchlat.lattice._random import RandomStream
from torchlat.lattice._starts import cold_start, hot_start
from torchlat.recipe._biases import built_for
from torchlat.recipe._flows import flow_of
from torchlat.recipe._guard import Guard
from torchlat.recipe._imports import OwnCode
from torchlat.recipe._schema import Import, LevelKeys, Recipe
from torchlat.recipe._settings import Settings
from torchlat.samplers._bubbles import BubbleUpdates
from torchlat.samplers._heatbath import HeatBath
from torchlat.samplers._hmc import HMC
from torchlat.samplers._integrators import Level
from torchlat.samplers._ladder import DefectTempering
from torchlat.samplers._local import LocalUpdates
from torchlat.samplers._metropolis import Metropolis
from torchlat.samplers._parity import ParityFlip
from torchlat.samplers._paths import DefectPath
from torchlat.samplers._state import Chain, Sampler
from torchlat.samplers._tempering import ParallelTempering, Stream

DTYPES = {"double": torch.complex128, "single": torch.complex64}


class Parts:
    """Makes the parts of a run's algorithm, from the recipe and the `Settings` reached so far."""

    def __init__(
        self,
        recipe: Recipe,
        grids: dict[str, StoredBias],
        device: torch.device,
        own: OwnCode | None = None,
        flow: StoredFlow | None = None,
    ) -> None:
        self.recipe, self.device, self.own = recipe, device, own or OwnCode()
        self.flow = flow_of(recipe, flow, self.own, device)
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
        self.growth = Metadynamics(keys.height, keys.width, keys.well_tempered, keys.symmetric)
        self._first_bias = self._bias()

    def first_settings(self) -> Settings:
        recipe = self.recipe
        return Settings(self._first_bias, recipe.metropolis.width, bubbles=recipe.bubbles.given)

    def start(self, field: Tensor | None, random: RandomStream) -> Tensor:
        """The first links of these replicas, which are `field` if the recipe names files."""
        recipe, device, replicas = self.recipe, self.device, random.replicas.tolist()
        if field is not None:
            links = reunitarize(field).to(device).expand(len(replicas), *field.shape[1:])
        elif recipe.start == "hot":
            links = hot_start(recipe.lattice, random, colours=recipe.colours)
        elif recipe.start == "sectors":
            highest = min(int(recipe.bias.cv_max or 8) - 1 or 1, highest_charge(recipe.lattice))
            spread = spread_charges(recipe.replicas, highest)
            charges = [spread[n] for n in replicas]
            links = instanton(recipe.lattice, charges, device=device, colours=recipe.colours)
        else:
            links = cold_start(recipe.lattice, len(replicas), device=device, colours=recipe.colours)
        links = open_boundary(links) if recipe.boundary == "open" else links
        return links.to(DTYPES[recipe.precision]).contiguous()

    def start_build(self, team: Team, settings: Settings) -> Build:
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
            options["sampler"] = partial(self.sampler, settings=settings)
        return start_build(
            self.action,
            recipe.lattice,
            self.cv,
            team,
            **options | self._grid_options("cubic"),
            colours=recipe.colours,
            is_charge=not recipe.cv.custom,
            heating=partial(self.hmc, settings=settings, quenched=True),
            thermaliser=self.thermaliser(settings),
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

    def tempering(self, settings: Settings) -> ParallelTempering:
        samplers = (self.sampler(bias, settings) for bias in self.stream_biases(settings))
        return ParallelTempering([*map(Stream, samplers)], self.recipe.rounds)

    def defect_tempering(self, settings: Settings) -> DefectTempering:
        keys, sampler = self.recipe.defect, self.sampler(None, settings)
        return DefectTempering(sampler, keys.size, settings.couplings or (), keys.reaches)

    def path(self, settings: Settings) -> DefectPath:
        keys, action = self.recipe.path, self.action
        sweeps = (
            Metropolis(action, None, settings.width, keys.sweeps)
            if self.recipe.is_u1
            else HeatBath(action, keys.sweeps, 0, keys.reflections)
        )
        return DefectPath(sweeps, self.recipe.defect.size, keys.steps, keys.reaches, self.flow)

    def stream_biases(self, settings: Settings) -> list[Bias | None]:
        potentials = [last := settings.bias]
        if self.recipe.algorithm == "ptmetad" and last is not None:
            rungs = [
                _scaled(self.grids.get(f"ladder{k}", last), rung.scale, self.recipe.bias.grow)
                for k, rung in enumerate(self.recipe.bias.ladder, 1)
            ]
            potentials = [None, *rungs, last]
        return [self.term(potential) for potential in potentials]

    def term(self, potential: Potential | None) -> Bias | None:
        """A bias as a term of the action."""
        if potential is None:
            return None
        term = as_term(potential, self.cv)
        if self.recipe.bias.custom and not term.is_local and stored_values(potential) is None:
            return as_term(self.guard.watch("bias.custom", potential, may_be_wall=True), self.cv)
        return term

    def sampler(self, bias: Bias | None, settings: Settings) -> Sampler:
        names = self.recipe.update if bias is None else self.recipe.biased_update
        samplers = [sampler for name in names for sampler in self._samplers(name, bias, settings)]
        return samplers[0] if len(samplers) == 1 else Chain(*samplers)

    def target(self, bias: Bias | None) -> Target:
        return Target(self.action, *self.terms, *([bias] if bias else []))

    def parity_flip(self, bias: Bias | None) -> ParityFlip:
        return ParityFlip((*self.terms, *([bias] if bias else [])))

    def thermaliser(self, settings: Settings) -> Sampler:
        return self.recipe.theory.thermaliser(self.action, settings.width)

    def hmc(
        self, bias: Bias | None, settings: Settings | None = None, quenched: bool = False
    ) -> HMC:
        """With no `settings`, it has the steps of the recipe."""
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
        tuned = settings and settings.hmc_steps.get("update" if bias is None else "biased_update")
        if tuned and len(tuned) == len(levels):  # a quenched start may lack the quarks' levels
            levels = [replace(level, steps=n) for level, n in zip(levels, tuned, strict=True)]
        dtype = torch.complex64 if keys.force_precision == "single" else None
        return HMC(levels, length=keys.length, force_dtype=dtype)

    def _samplers(self, name: str, bias: Bias | None, settings: Settings) -> list[Sampler]:
        recipe, action = self.recipe, self.action
        match name, bias:
            case "hmc", _:
                return [self.hmc(bias, settings)]
            case "flow", _ if self.flow is not None:
                return [IndependenceMetropolis(self.flow, self.target(bias))]
            case "local", LocalBias() as local:
                return [LocalUpdates(action, local, recipe.local.blocks)]
            case "metropolis", (BiasAction() | None) as term:
                return [Metropolis(action, term, settings.width, recipe.metropolis.sweeps)]
            case "bubbles", None if settings.bubbles:
                return [BubbleUpdates(action, **settings.bubbles)]
            case "heatbath", None:
                keys = recipe.heatbath
                counts = (keys.sweeps, keys.overrelaxation, keys.reflections)
                return [HeatBath(action, *counts)] * keys.repeat
        under = "no bias" if bias is None else f"a {type(bias).__name__}"
        raise InputError(f"there is no sampler `{name}` for a stream with {under}")

    def _bias(self) -> Potential | None:
        keys = self.recipe.bias
        if keys.custom:
            return cast(Potential, self._own(keys.custom, "bias.custom"))
        if "bias" in self.grids or not keys.grow:
            return self.grids.get("bias")
        if keys.axes:
            with about("bias"):
                axes = [(axis.min, axis.max, axis.bins) for axis in keys.axes]
                return GridBiasND(axes, **self._grid_options("cubic")).to(self.device)
        cv_max, options = keys.cv_max or 8.0, self._grid_options("linear")
        return GridBias(-cv_max, cv_max, keys.bins, **options).to(self.device)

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
        built_in = is_standard(made) or self.recipe.theory.is_charge(made)
        return made if built_in else self.guard.watch(name, made, may_be_wall)

    def _own(self, spec: Import, name: str) -> Any:
        return self.own.make(spec, name, self.recipe.seed, self.device)


def _scaled(potential: Potential, scale: float, grows: bool) -> Potential:
    if isinstance(potential, Grid) and not grows:
        return potential.with_values(scale * potential.values)

    def scaled(cv: Tensor) -> Tensor:
        return scale * potential(cv)

    return scaled
