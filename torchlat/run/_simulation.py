"""The state of a run and the phases that it passes through. There is no I/O here."""

import math
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from torchlat.bias._grid import GridBias
from torchlat.bias._local import LocalBias, StoredBias, stored_values
from torchlat.lattice._groups import reunitarize
from torchlat.lattice._random import RandomStream
from torchlat.lattice._starts import cold_start, hot_start, instanton
from torchlat.run._building import Building, spread_charges, visited_cvs
from torchlat.run._local_building import LocalBuilding
from torchlat.run._measuring import measure_step
from torchlat.run._ranks import Ranks
from torchlat.run._streams import DTYPES, BiasTerm, Streams
from torchlat.samplers._hmc import HMC
from torchlat.samplers._metropolis import Metropolis
from torchlat.samplers._state import State
from torchlat.samplers._tempering import ParallelTempering, TemperingInfo
from torchlat.samplers._tuning import StepTuner

PHASES = ("thermalise", "settle", "pretune", "build", "retune", "equilibrate", "tune", "measure")
_FEWEST_SETTLING_STEPS = 16
_BARRIER_ACCEPTANCE = 0.75  # of the worst third of the walkers


class Simulation:
    """What callbacks see of a run.

    `recipe`, `phase` and `step` (the steps done in that phase) say where it is. `states` are this
    rank's streams with the measured one first, `replicas` their numbers, and `row` the last
    measurements of all replicas.
    """

    def __init__(self, streams: Streams, ranks: Ranks, start: Tensor | None) -> None:
        self._streams, self._ranks, self.recipe = streams, ranks, streams.recipe
        recipe, self.replicas = self.recipe, ranks.share(self.recipe.replicas)
        self._random = RandomStream(recipe.seed, self.replicas, device=ranks.device)
        self.states = [State(self._start(start))] * len(streams.suffixes)
        # Which of the fields that the streams began with each stream now holds.
        labels = torch.arange(len(self.states), device=ranks.device)
        self._labels = labels.repeat(len(self.replicas), 1)
        self.phase, self.step, self.row = PHASES[0], 0, dict[str, Tensor]()
        self.seconds = dict.fromkeys(PHASES, 0.0)
        self.warnings: list[str] = []
        self._built: dict[str, Any] | None = None
        self._estimate: StoredBias | None = None
        self._building: Building | LocalBuilding | None = None
        if recipe.builds_bias:
            self._building = (LocalBuilding if recipe.cv.local_steps else Building)(streams, ranks)
        self._tuners: dict[str, StepTuner] = {}
        self._tempering: ParallelTempering | None = None

    @property
    def bias(self) -> Any:
        """The potential of the biased stream, or of the walkers while they build it, or None."""
        if self._building and self._building.builder:
            return self._building.bias
        return self._streams.bias

    @property
    def measured(self) -> int:
        return self.step if self.phase == "measure" else 0

    @property
    def finished(self) -> bool:
        return self.phase == "measure" and self.step >= self.recipe.steps

    @property
    def planned(self) -> int | None:
        """The steps of this phase, where that is known."""
        recipe, builds = self.recipe, self._building is not None
        return {
            "thermalise": recipe.thermalisation,
            "settle": max(recipe.thermalisation, _FEWEST_SETTLING_STEPS) if builds else 0,
            "build": recipe.build.budget if builds else 0,
            "equilibrate": recipe.equilibration,
            "measure": recipe.steps,
        }.get(self.phase)

    def status(self) -> dict[str, Any]:
        return {
            "phase": self.phase,
            "seconds": self.seconds,
            "build": self._built or self._build_status(),
            "hmc_steps": self._streams.hmc_steps,
            "metropolis_width": self._streams.width if self.recipe.is_u1 else None,
            "warnings": self.warnings,
        }

    def _build_status(self) -> dict[str, Any] | None:
        if not (self._building and (builder := self._building.builder)):
            return None
        status = {"converged": self._building.converged, "steps": builder.steps}
        return status | {"error": builder.error} | self._building.progress()

    @torch.no_grad()
    def _advance(self) -> None:
        start = time.perf_counter()
        if self.phase == "thermalise":
            self._thermalise()
        elif self.phase == "settle" and self._building:
            self._building.settle((self.planned or 0) - self.step)
        elif self.phase == "build" and self._building:
            self._building.step()
        elif self.phase == "retune" and self._building:
            self._retune(self._building)
        elif self._tuners:
            self._tune()
        elif self.phase == "equilibrate":
            self._update(measure=False)
        else:
            self._update(measure=True)
        self.step += 1
        self.seconds[self.phase] += time.perf_counter() - start

    def _leave_finished_phases(self) -> None:
        while self.phase != "measure" and self._phase_is_over():
            if self.phase == "retune" and self._building:
                self._freeze_bias(self._building)
            self.phase, self.step, self._tempering = PHASES[PHASES.index(self.phase) + 1], 0, None
            if self.phase == "tune" or (self.phase == "pretune" and self._building):
                self._start_tuning()
            elif self.phase == "retune" and self._building:
                self._start_retuning(self._building)

    def _phase_is_over(self) -> bool:
        if self.phase == "build" and self._building:
            budget = 0 if self.recipe.build.finish else self.recipe.build.budget
            return self._building.converged or self.step >= budget
        return not self._tuners if self.planned is None else self.step >= self.planned

    def _start(self, field: Tensor | None) -> Tensor:
        recipe, device = self.recipe, self._ranks.device
        if field is not None:
            links = reunitarize(field).to(device).expand(len(self.replicas), *field.shape[1:])
        elif recipe.start == "hot":
            links = hot_start(recipe.lattice, self._random)
        elif recipe.start == "sectors":
            charges = spread_charges(recipe.replicas, int(recipe.bias.cv_max or 8) - 1 or 1)
            links = instanton(recipe.lattice, [charges[n] for n in self.replicas], device=device)
        else:
            links = cold_start(recipe.lattice, len(self.replicas), device=device)
        return links.to(DTYPES[recipe.precision]).contiguous()

    def _gather(self, values: Tensor) -> Tensor:
        return self._ranks.gather(values, self.recipe.replicas)

    def _thermalise(self) -> None:
        sampler, target = self._streams.thermaliser(), self.recipe.metropolis.target_acceptance
        state, info = sampler.step(self.states[0], self._random)
        self.states = [state] * len(self.states)
        if isinstance(sampler, Metropolis) and target is not None:
            sampler.tune(
                math.fsum(self._gather(info["accepted"]).tolist()) / self.recipe.replicas, target
            )
            self._streams.width = sampler.width

    def _update(self, measure: bool) -> None:
        streams, keys = self._streams, self.recipe.bias
        tempering = self._tempering = self._tempering or streams.tempering()
        self.states, info = tempering.step(self.states, self._random)
        self._labels = self._labels.gather(1, info.origin)
        if self.recipe.parity_flip:
            pairs = zip(tempering.streams, self.states, strict=True)
            self.states = [streams.parity_flip(s.bias).step(u, self._random)[0] for s, u in pairs]
        if measure:
            self._measure(info)
        if keys.grow and isinstance(streams.bias, GridBias):
            cvs = visited_cvs(streams, self.states[-1], info.streams[-1], keys.along_trajectory)
            streams.growth.deposit(streams.bias, self._gather(cvs))

    def _measure(self, info: TemperingInfo) -> None:
        row = measure_step(self._streams, self.states, info)
        if len(self.states) > 1:
            row["field"] = self._labels[:, 0]
        table = self._gather(torch.stack([value.double() for value in row.values()], 1)).cpu()
        self.row = dict(zip(row, table.unbind(1), strict=True))

    def _hmc_streams(self) -> dict[str, tuple[BiasTerm | None, State]]:
        """The streams whose HMC is to be tuned: the walkers' before they build, else the run's."""
        found: dict[str, tuple[BiasTerm | None, State]] = {}
        if self.recipe.algorithm != "metad" and self._building is None:
            found["update"] = None, self.states[0]
        found["biased_update"] = self._streams.term(self.bias), self.states[-1]
        if self.bias is None:
            del found["biased_update"]
        return {kind: pair for kind, pair in found.items() if "hmc" in getattr(self.recipe, kind)}

    def _start_tuning(self) -> None:
        target = self.recipe.hmc.target_acceptance
        if target is None:
            return
        for kind, (bias, _) in self._hmc_streams().items():
            # The fields at hand need not be on a barrier, where the bias force is stiffest.
            hmc, may_lower = self._streams.hmc(bias), bias is None
            self._tuners[kind] = StepTuner.starting_from(hmc, target, may_lower)

    def _tune(self) -> None:
        kind, tuner = next(iter(self._tuners.items()))
        bias, state = self._hmc_streams()[kind]
        hmc = self._streams.hmc(bias)
        self._observe(kind, hmc, self._gather(tuner.trial(hmc, state, self._random)))

    def _start_retuning(self, building: Building | LocalBuilding) -> None:
        """The walkers stand all over the barrier, where the bias force is stiffest."""
        if "hmc" in self.recipe.biased_update:
            self._streams.hmc_steps.pop("biased_update", None)  # those were for their springs
            hmc = self._streams.hmc(building.walkers()[0])
            tuner = StepTuner.starting_from(hmc, _BARRIER_ACCEPTANCE, may_lower=False)
            self._tuners["biased_update"] = replace(tuner, depth=0)

    def _retune(self, building: Building | LocalBuilding) -> None:
        tuner, (bias, batches) = self._tuners["biased_update"], building.walkers()
        hmc, count = self._streams.hmc(bias), self.recipe.build.walkers
        trials = torch.cat([tuner.trial(hmc, *batch) for batch in batches])
        sizes = self._ranks.gather(trials, count).nan_to_num(math.inf).abs()
        self._observe("biased_update", hmc, sizes.topk(math.ceil(count / 3)).values)

    def _observe(self, kind: str, hmc: HMC, delta_h: Tensor) -> None:
        tuner = self._tuners[kind]
        tuner.observe(hmc, delta_h)
        if tuner.done:
            self._streams.hmc_steps[kind] = [level.steps for level in tuner.levels(hmc)]
            del self._tuners[kind]

    def _freeze_bias(self, building: Building | LocalBuilding) -> None:
        assert building.builder is not None
        error, keys = building.builder.error, self.recipe.build
        self._built = self._build_status()
        if not building.converged:
            reached = (
                f"its error is {error:.2g}" if error < math.inf else "the range is not yet covered"
            )
            self.warnings.append(
                f"the bias has not converged in {building.builder.steps} steps of building "
                f"({reached}, and build.tolerance={keys.tolerance}): the run is still exact, but "
                "may tunnel rarely"
            )
        self._streams.bias, self._estimate = building.result()
        self._building = None

    def _fields(self) -> dict[str, Tensor]:
        """What this rank alone holds, by replica, so that other ranks can take it over."""
        fields = self._building.fields() if self._building else {}
        for row, replica in enumerate(self.replicas):
            fields[f"labels/{replica}"] = self._labels[row]
            fields |= {f"stream{k}/{replica}": s.links[row] for k, s in enumerate(self.states)}
        return fields

    def _state_dict(self) -> dict[str, Any]:
        """What all ranks hold alike."""
        grids = {"bias": self._streams.bias, "estimate": self._estimate}
        return self.status() | {
            "step": self.step,
            "position": self._random.position,
            "build": self._built,
            "metropolis_width": self._streams.width,
            "building": self._building and self._building.state_dict(),
            "tuners": {kind: asdict(tuner) for kind, tuner in self._tuners.items()},
            "grids": {name: g._arguments() for name, g in grids.items() if type(g) is GridBias},
            "local_biases": {
                name: bias._arguments()
                for name, bias in grids.items()
                if type(bias) is LocalBias and stored_values(bias) is not None
            },
        }

    def _load_state_dict(self, state: dict[str, Any], fields: Callable[[str], Tensor]) -> None:
        streams, device = self._streams, self._ranks.device
        self.phase, self.step, self._built = state["phase"], state["step"], state["build"]
        self.seconds, self.warnings = self.seconds | state["seconds"], state["warnings"]
        self._random.position = state["position"]
        streams.width, streams.hmc_steps = state["metropolis_width"], state["hmc_steps"]
        self._tuners = {kind: StepTuner(**tuner) for kind, tuner in state["tuners"].items()}
        grids: dict[str, StoredBias] = {
            name: GridBias(**grid).to(device) for name, grid in state["grids"].items()
        }
        for name, arguments in state.get("local_biases", {}).items():
            grids[name] = LocalBias._from_arguments(arguments).to(device)
        streams.bias, self._estimate = grids.get("bias", streams.bias), grids.get("estimate")
        if self._building and state["building"]:
            self._building.load_state_dict(state["building"], fields)
        else:
            self._building = None

        def stacked(name: str) -> Tensor:
            return torch.stack([fields(f"{name}/{n}") for n in self.replicas]).to(device)

        self.states = [State(stacked(f"stream{k}")) for k in range(len(self.states))]
        self._labels = stacked("labels")
