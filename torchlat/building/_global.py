"""The walkers that build a bias on one number for the whole lattice."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchlat._errors import InputError
from torchlat.bias._detrend import keep_barriers
from torchlat.bias._grid import GridBias
from torchlat.bias._term import BiasAction
from torchlat.building._bottlenecks import favour_sectors
from torchlat.building._build import Build, Fields, Plan, Team
from torchlat.building._builder import Builder
from torchlat.building._seeding import BarrierSeeds
from torchlat.building._small_lattice import CROWDING, SmallLattice, uses_small_lattice
from torchlat.building._umbrella import UmbrellaBuilder, Windows
from torchlat.building._walkers import OpesBuilder, VariationalBuilder, WalkerBuilder
from torchlat.lattice._instanton import spread_charges
from torchlat.lattice._random import RandomStream
from torchlat.samplers._hmc import HMC
from torchlat.samplers._state import Chain, Sampler, State
from torchlat.samplers._tempering import ParallelTempering, Stream

SEVERAL_COMPONENTS = "a bias on several components cannot be built, but it can grow"
_SITES_AT_ONCE = 1 << 16
_SPREAD_SAMPLES = 8
_MOST_STRETCH = 8
_MOST_REJECTIONS = 4


@dataclass
class _Group:
    """The walkers that are updated as one batch."""

    numbers: list[int]
    random: RandomStream
    state: State
    tempering: ParallelTempering | None = None


class GlobalBuild(Build):
    def __init__(self, plan: Plan, team: Team) -> None:
        super().__init__(plan, team)
        self.cv_max = plan.cv_max or plan.theory.cv_range(plan.method, plan.action, plan.lattice)
        self.builder: Builder | None = None
        self.noise, self.recent = math.nan, list[Tensor]()
        self.rejections, self.refinements = [0] * plan.walkers, 0
        self.small = SmallLattice(plan, team) if uses_small_lattice(plan) else None
        lattice, crowding = (plan.cut_lattice, CROWDING) if self.small else (plan.lattice, 1.0)
        self.windows = Windows.spread(plan.walkers, self.cv_max, crowding)
        self.barrier = BarrierSeeds(plan, self.windows)

        if plan.method == "umbrella":
            charges = [round(centre + 0.1) for centre in self.windows.centres.tolist()]
        else:
            charges = spread_charges(plan.walkers, int(self.cv_max))
        batch, self.groups = max(plan.batch, _SITES_AT_ONCE // math.prod(lattice)), []
        for _, alike in itertools.groupby(team.share(plan.walkers), self.barrier.holds):
            while numbers := list(itertools.islice(alike, batch)):
                start = plan.start(lattice, [charges[n] for n in numbers])
                self.groups.append(_Group(numbers, plan.random(numbers), start))

    def progress(self) -> dict[str, Any]:
        if (builder := self.builder) is None:
            return {}
        return {"steps": builder.earlier_steps + builder.steps, "error": builder.error}

    def walkers(self) -> tuple[BiasAction, list[tuple[State, RandomStream]]]:
        assert self.builder is not None
        batches = [(group.state, group.random) for group in self.groups]
        return BiasAction(self.plan.cv, self.builder.bias), batches

    def settle(self, steps_left: int) -> None:
        """The last few steps measure the noise of the CV within a sector."""
        for group in self.groups:
            group.state = self.barrier.settle(group.state, group.random, steps_left)
        if self.small:
            self.small.settle()
        if steps_left <= _SPREAD_SAMPLES:
            cvs = self._gather([group.state.value(self.plan.cv) for group in self.groups])
            if cvs.ndim > 1:
                raise InputError(SEVERAL_COMPONENTS)
            self.recent.append(cvs.cpu()[~self.barrier.held])
        if steps_left == 1:
            builder = self._begin(float(torch.stack(self.recent).var(0).median().sqrt()))
            self.bias = self._on_own_lattice(builder.bias)

    def step(self) -> None:
        assert self.builder is not None
        rows, has_hmc = [], False
        for group in self.groups:
            group.tempering = group.tempering or self._tempering(self.builder, group)
            (group.state,), info = group.tempering.step([group.state], group.random)
            record, has_hmc = info.streams[0], "cv_path" in info.streams[0]
            cvs = record["cv_path"] if has_hmc else group.state.value(self.plan.cv)[:, None]
            accepted = record.get("accepted", record.get("flow_accepted", cvs.new_ones(len(cvs))))
            rows.append(torch.cat([accepted[:, None], cvs], 1))
        both = self._gather(rows)
        if self.small and isinstance(self.builder, UmbrellaBuilder):
            self.small.measure(self.builder)
        self.builder.observe(both[:, 1:])
        self.bias = self._on_own_lattice(self.builder.bias)
        if has_hmc:
            self._free_stuck_walkers(both[:, 0].tolist())

    def result(self) -> tuple[GridBias, GridBias]:
        assert self.builder is not None
        estimate, plan = self._on_own_lattice(self.builder.estimate), self.plan
        if plan.detrend == "none" or not plan.is_charge:
            return estimate, estimate
        deepened = self.small.deepened(estimate, self.builder.estimate) if self.small else estimate
        bias = keep_barriers(deepened, plan.widened_to, plan.detrend)
        return favour_sectors(bias) if plan.theory.has_instantons else bias, estimate

    def fields(self) -> dict[str, Tensor]:
        pairs = (zip(group.numbers, group.state.links, strict=True) for group in self.groups)
        walkers = {f"walker/{number}": links for pair in pairs for number, links in pair}
        return walkers | (self.small.fields() if self.small else {})

    def state_dict(self) -> dict[str, Any]:
        state = {"noise": self.noise, "recent": self.recent, "rejections": self.rejections}
        state |= {"refinements": self.refinements, "position": self.groups[0].random.position}
        state |= self.small.state_dict() if self.small else {}
        return state | {"builder": self.builder and self.builder.state_dict()}

    def load_state_dict(self, state: dict[str, Any], fields: Fields) -> None:
        self.rejections, self.refinements = state["rejections"], state.get("refinements", 0)
        if self.small:
            self.small.load_state_dict(state, fields)
        if state["builder"] is not None:
            builder = self._begin(state["noise"])
            builder.load_state_dict(state["builder"])
            self.bias = self._on_own_lattice(builder.bias)
        self.recent = state["recent"]
        for group in self.groups:
            group.random.position = state["position"]
            links = torch.stack([fields(f"walker/{number}") for number in group.numbers])
            group.state = State(links.to(self.plan.device))

    def _on_own_lattice(self, log_p: GridBias) -> GridBias:
        return self.small.scaled(log_p) if self.small else log_p

    def _begin(self, noise: float) -> Builder:
        """The sharpest feature of ln p is a sector's peak, so its width sets the resolution."""
        self.noise, self.recent, plan = noise, [], self.plan
        resolution = min(max(noise, 0.004), 0.1)
        grid = (-self.cv_max, self.cv_max, 2 * math.ceil(5 * self.cv_max / resolution))
        bias = GridBias(
            *grid, wall=plan.wall, interpolation=plan.interpolation, built_for=plan.built_for
        ).to(plan.device)
        if plan.method == "umbrella":
            guess = self.barrier.guess(bias.grid)
            if self.small:
                guess = self.small.guess(guess, bias.grid, resolution)
            bias.values.copy_(guess)
            self.builder = UmbrellaBuilder(bias, self.windows, resolution, plan.round)
        elif plan.method == "opes":
            self.builder = OpesBuilder(bias, plan.barrier, resolution, plan.round)
        elif plan.method == "ves":
            self.builder = VariationalBuilder(bias, plan.rate, resolution, plan.round)
        else:
            self.builder = WalkerBuilder(bias, plan.height, 0.7 * resolution, plan.round)
        return self.builder

    def _tempering(self, builder: Builder, group: _Group) -> ParallelTempering:
        """One stream, for the sake of its fused rounds."""
        bias = BiasAction(self.plan.cv, builder.potential(group.random.replicas))
        stream = Stream(self._adapted(self.plan.sampler(bias)), bias)
        return ParallelTempering([stream], self.plan.rounds)

    def _adapted(self, sampler: Sampler) -> Sampler:
        """With trajectories of about `plan.length`, and the steps that stuck walkers asked for."""
        if isinstance(sampler, Chain):
            return Chain(*map(self._adapted, sampler.samplers))
        if not isinstance(sampler, HMC):
            return sampler
        stretch = min((self.plan.length or sampler.length) / sampler.length, _MOST_STRETCH)
        (outer, *inner), steps = sampler.levels, sampler.levels[0].steps
        for _ in range(self.refinements):
            steps = min(math.ceil(1.4 * steps), 1000)
        count = steps * round(stretch) if stretch >= 1 else math.ceil(steps * stretch)
        levels = [replace(outer, steps=count), *inner]
        return HMC(levels, length=count / steps * sampler.length, force_dtype=sampler.force_dtype)

    def _free_stuck_walkers(self, accepted: list[float]) -> None:
        """On a barrier the bias force can be too stiff for the step that suits a sector."""
        pairs = zip(self.rejections, accepted, strict=True)
        self.rejections = [0 if moved else count + 1 for count, moved in pairs]
        if max(self.rejections) >= _MOST_REJECTIONS:
            self.rejections, self.refinements = [0] * len(accepted), self.refinements + 1
            for group in self.groups:
                group.tempering = None

    def _gather(self, parts: list[Tensor]) -> Tensor:
        return self.team.gather(torch.cat(parts), self.plan.walkers)
