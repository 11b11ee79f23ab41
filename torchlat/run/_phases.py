"""The phases of a run. To add one, write its class and put it in `PHASES`."""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, replace
from typing import Any, cast

import torch
from torch import Tensor

from torchlat.bias._protocol import Bias
from torchlat.building._build import Build
from torchlat.lattice._geometry import extents
from torchlat.recipe._schema import uses_bubbles
from torchlat.run._algorithms import algorithm_of
from torchlat.run._ladder_simulation import LadderSimulation
from torchlat.run._measuring import Measurer
from torchlat.run._simulation import Simulation
from torchlat.samplers._bubble_tuning import BubbleTuner
from torchlat.samplers._hmc import HMC
from torchlat.samplers._ladder import DefectTempering
from torchlat.samplers._ladder_spacing import space_ladder
from torchlat.samplers._metropolis import Metropolis
from torchlat.samplers._state import State
from torchlat.samplers._tuning import StepTuner

_BARRIER_ACCEPTANCE = 0.75  # of the worst third of the walkers


class Phase(ABC):
    """It is made when its turn comes, and then either begins or loads its state."""

    name: str

    def __init__(self, run: Simulation) -> None:
        self.run, self.recipe, self.parts = run, run.recipe, run.parts
        self.settings = run.settings

    @property
    def planned(self) -> int | None:
        """Its steps, where that is known."""
        return None

    @property
    def done(self) -> bool:
        return self.run.step >= (self.planned or 0)

    @property
    def build(self) -> Build:
        assert self.run.build is not None
        return self.run.build

    @abstractmethod
    def step(self) -> None: ...

    def begin(self) -> None: ...

    def end(self) -> None: ...

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None: ...


class Thermalise(Phase):
    name = "thermalise"

    @property
    def planned(self) -> int:
        return self.recipe.thermalisation

    def step(self) -> None:
        run, sampler = self.run, self.parts.thermaliser(self.settings)
        state, info = sampler.step(run.states[0], run.random)
        run.states, target = [state] * len(run.states), self.recipe.metropolis.target_acceptance
        if isinstance(sampler, Metropolis) and target is not None:
            accepted = math.fsum(run.gather(info["accepted"]).tolist())
            sampler.tune(accepted / self.recipe.replicas, target)
            self.settings.width = sampler.width


class TuneBubbles(Phase):
    name = "bubbles"

    def __init__(self, run: Simulation) -> None:
        super().__init__(run)
        self.tuner = BubbleTuner(self.recipe.bubbles.radius)

    @property
    def planned(self) -> int:
        tunes = uses_bubbles(self.recipe) and not self.recipe.bubbles.given
        return self.tuner.planned if tunes else 0

    def step(self) -> None:
        run, action, lattice = self.run, self.parts.action, extents(self.run.states[0].links)
        run.states[0] = self.tuner.step(action, run.states[0], run.random, run.gather)
        if self.tuner.done:
            self.settings.bubbles = self.tuner.settings(action, lattice)
            if advice := self.tuner.advice(action, lattice):
                run.warnings.append(f"{advice}, so take update=[heatbath]")

    def state_dict(self) -> dict[str, Any]:
        return {"bubble_tuner": asdict(self.tuner)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.tuner = BubbleTuner(**state["bubble_tuner"])


class Settle(Phase):
    name = "settle"

    @property
    def planned(self) -> int:
        return self.build.plan.settling if self.run.build else 0

    def begin(self) -> None:
        if self.recipe.builds_bias:
            self.run.build = self.parts.start_build(self.run.ranks, self.settings)

    def step(self) -> None:
        self.build.settle(self.planned - self.run.step)


class Learn(Phase):
    name = "build"

    @property
    def planned(self) -> int:
        return self.recipe.build.budget if self.run.build else 0

    @property
    def done(self) -> bool:
        return super().done or self.recipe.build.finish or self.build.converged

    def step(self) -> None:
        self.build.step()
        error, history = self.build.progress()["error"], self.run.build_errors
        if math.isfinite(error) and (not history or history[-1][1] != error):
            history.append([self.run.step + 1, error])


class Tune(Phase):
    """Trial trajectories choose the steps of each stream's HMC."""

    name = "tune"

    def __init__(self, run: Simulation) -> None:
        super().__init__(run)
        self.tuners: dict[str, StepTuner] = {}

    @property
    def done(self) -> bool:
        return not self.tuners

    def begin(self) -> None:
        target = self.recipe.hmc.target_acceptance
        for kind, (bias, _) in self._streams().items() if target else ():
            # The fields at hand need not be on a barrier, where the bias force is stiffest.
            hmc, may_lower = self.parts.hmc(bias, self.settings), bias is None
            self.tuners[kind] = StepTuner.starting_from(hmc, target or 0, may_lower)

    def step(self) -> None:
        kind, tuner = next(iter(self.tuners.items()))
        hmc, delta_h = self._trial(kind, tuner)
        tuner.observe(hmc, delta_h)
        if tuner.done:
            self.settings.hmc_steps[kind] = [level.steps for level in tuner.levels(hmc)]
            del self.tuners[kind]

    def state_dict(self) -> dict[str, Any]:
        return {"tuners": {kind: asdict(tuner) for kind, tuner in self.tuners.items()}}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.tuners = {kind: StepTuner(**tuner) for kind, tuner in state["tuners"].items()}

    def _streams(self) -> dict[str, tuple[Bias | None, State]]:
        run = self.run
        biased = self.parts.term(run.bias), run.states[-1]
        streams = {"update": (None, run.states[0]), "biased_update": biased}
        return {k: streams[k] for k, names in self.recipe.samplers.items() if "hmc" in names}

    def _trial(self, kind: str, tuner: StepTuner) -> tuple[HMC, Tensor]:
        bias, state = self._streams()[kind]
        run, hmc = self.run, self.parts.hmc(bias, self.settings)
        if not (isinstance(run, LadderSimulation) and run.ladder):
            return hmc, run.gather(tuner.trial(hmc, state, run.random))
        tempering = DefectTempering(hmc, self.recipe.defect.size, self.settings.couplings or ())
        on_rungs, random = tempering._sampler_of(run.ladder), run.ladder._random(run.random)
        delta_h = tuner.trial(cast(HMC, on_rungs), State(run.ladder.links), random)
        run.random.position = random.position
        return hmc, run.gather_fields(delta_h)

    def _trial_of_walkers(self, tuner: StepTuner) -> tuple[HMC, Tensor]:
        bias, batches = self.build.walkers()
        hmc = self.parts.hmc(bias, self.settings)
        trials = torch.cat([tuner.trial(hmc, *batch) for batch in batches])
        return hmc, self.run.ranks.gather(trials, self.recipe.build.walkers)


class Pretune(Tune):
    """The same for walkers before they learn, and for quenched fields before they meet quarks."""

    name = "pretune"

    def _streams(self) -> dict[str, tuple[Bias | None, State]]:
        if self.recipe.fermions.mass:
            return super()._streams()
        streams = super()._streams() if self.run.build else {}
        return {kind: pair for kind, pair in streams.items() if kind == "biased_update"}

    def _trial(self, kind: str, tuner: StepTuner) -> tuple[HMC, Tensor]:
        if self.recipe.fermions.mass:
            return super()._trial(kind, tuner)
        return self._trial_of_walkers(tuner)  # their lattice may be far smaller than the run's


class Retune(Tune):
    """The walkers stand all over the barrier, where the bias force is stiffest. Then they go."""

    name = "retune"

    def begin(self) -> None:
        if self.run.build and "hmc" in self.recipe.biased_update:
            self.settings.hmc_steps.pop("biased_update", None)  # those were for their springs
            hmc = self.parts.hmc(self.build.walkers()[0], self.settings)
            tuner = StepTuner.starting_from(hmc, _BARRIER_ACCEPTANCE, may_lower=False)
            self.tuners["biased_update"] = replace(tuner, depth=0)

    def end(self) -> None:
        if build := self.run.build:
            self.run.warnings += [] if build.converged else [build.shortfall()]
            self.settings.bias, self.run.built_bias = build.result()
            self.run.build_record, self.run.build = self.run.status()["build"], None

    def _trial(self, kind: str, tuner: StepTuner) -> tuple[HMC, Tensor]:
        hmc, delta_h = self._trial_of_walkers(tuner)
        sizes = delta_h.nan_to_num(math.inf).abs()
        return hmc, sizes.topk(math.ceil(len(sizes) / 3)).values


class SpaceLadder(Phase):
    name = "ladder"

    @property
    def planned(self) -> int:
        return int(self.recipe.algorithm == "ptbc")

    def step(self) -> None:
        run, keys, found = self.run, self.recipe.defect, self.recipe.defect.couplings
        assert isinstance(run, LadderSimulation)
        if not found and run.ranks.rank == 0:
            links, seed = run.states[0].links, self.recipe.seed
            found = space_ladder(self.parts.action, links, keys.size, keys.swap_rate, seed=seed)
        run.climb(run.ranks.broadcast(found))


class Equilibrate(Phase):
    name = "equilibrate"

    def __init__(self, run: Simulation) -> None:
        super().__init__(run)
        self.algorithm = algorithm_of(run)

    @property
    def planned(self) -> int:
        return self.recipe.equilibration

    def step(self) -> None:
        self.algorithm.step(None)


class Measure(Equilibrate):
    name = "measure"

    def __init__(self, run: Simulation) -> None:
        super().__init__(run)
        self.measurer = Measurer(self.parts, run.replicas)

    @property
    def planned(self) -> int:
        return self.recipe.steps

    def step(self) -> None:
        self.algorithm.step(self.measurer)


PHASES: list[type[Phase]] = [Thermalise, TuneBubbles, Settle, Pretune, Learn, Retune]
PHASES += [SpaceLadder, Equilibrate, Tune, Measure]
