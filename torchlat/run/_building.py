"""The walkers that build a run's bias."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchlat.bias._bottlenecks import favour_sectors
from torchlat.bias._builder import Builder
from torchlat.bias._detrend import keep_barriers
from torchlat.bias._grid import GridBias
from torchlat.bias._term import BiasAction
from torchlat.bias._umbrella import UmbrellaBuilder, Windows
from torchlat.bias._walkers import WalkerBuilder
from torchlat.lattice._random import RandomStream
from torchlat.lattice._starts import instanton
from torchlat.run._ranks import Ranks
from torchlat.run._seeding import BarrierSeeds
from torchlat.run._small_lattice import CROWDING, SmallLattice, uses_small_lattice
from torchlat.run._streams import DTYPES, Streams
from torchlat.samplers._state import Info, State
from torchlat.samplers._tempering import ParallelTempering

_SITES_AT_ONCE = 1 << 16
_COSTLIEST_SECTOR = 40.0
_SPREAD_SAMPLES = 8
_MOST_STRETCH = 8
_MOST_REJECTIONS = 4


@dataclass
class _Group:
    """The walkers that are updated as one batch."""

    numbers: range
    random: RandomStream
    state: State


class Building:
    """Walkers settle in their sectors without a bias, and then learn one."""

    def __init__(self, streams: Streams, ranks: Ranks) -> None:
        self.streams, self.ranks, recipe = streams, ranks, streams.recipe
        self.keys, self.cv_max = recipe.build, recipe.build.cv_max or _default_range(streams)
        self.builder: Builder | None = None
        self.noise, self.recent = math.nan, list[Tensor]()
        self.rejections = [0] * self.keys.walkers
        multiple = (self.keys.length or 0) / recipe.hmc.length
        self.stretch = round(min(max(multiple, 1), _MOST_STRETCH))
        self.small = SmallLattice(streams, ranks) if uses_small_lattice(recipe) else None
        lattice, crowding = (self.small.lattice, CROWDING) if self.small else (recipe.lattice, 1.0)
        self.windows = Windows.spread(self.keys.walkers, self.cv_max, crowding)
        self.barrier = BarrierSeeds(streams, self.windows)

        if self.keys.method == "umbrella":
            charges = [round(centre + 0.1) for centre in self.windows.centres.tolist()]
        else:
            charges = spread_charges(self.keys.walkers, int(self.cv_max))
        mine, size = ranks.share(self.keys.walkers), math.prod(lattice)
        batch = max(len(ranks.share(recipe.replicas)), _SITES_AT_ONCE // size, 1)
        self.groups = []
        for numbers in (mine[first : first + batch] for first in range(0, len(mine), batch)):
            random = RandomStream(recipe.seed, numbers, device=ranks.device, label="walkers")
            links = instanton(lattice, [charges[n] for n in numbers], device=ranks.device)
            self.groups.append(_Group(numbers, random, State(links.to(DTYPES[recipe.precision]))))

    @property
    def converged(self) -> bool:
        return self.builder is not None and self.builder.error < self.keys.tolerance

    @cached_property
    def bias(self) -> GridBias:
        """What the walkers feel, for the lattice of the run. Each step forgets it."""
        assert self.builder is not None
        return self._on_own_lattice(self.builder.bias)

    def progress(self) -> dict[str, Any]:
        return {}

    def walkers(self) -> tuple[BiasAction, list[tuple[State, RandomStream]]]:
        """The bias that they share, less their springs, and this rank's batches of them."""
        assert self.builder is not None
        batches = [(group.state, group.random) for group in self.groups]
        return BiasAction(self.streams.cv, self.builder.bias), batches

    def settle(self, steps_left: int) -> None:
        """One step with no bias. The last few measure the noise of the CV within a sector."""
        for group in self.groups:
            free = self.streams.thermaliser().step(group.state, group.random)[0]
            group.state = self.barrier.heat(group.state, free, group.random, steps_left)
        if self.small:
            self.small.settle()
        if steps_left <= _SPREAD_SAMPLES:
            cvs = self._gather([group.state.value(self.streams.cv) for group in self.groups])
            self.recent.append(cvs.cpu()[~self.barrier.held])
        if steps_left == 1:
            self._begin(float(torch.stack(self.recent).var(0).median().sqrt()))

    def step(self) -> None:
        assert self.builder is not None
        cvs, accepted = [], []
        for group in self.groups:
            potential = self.builder.potential(group.random.replicas)
            stream = self.streams.stream(potential, self.stretch)
            tempering = ParallelTempering([stream], self.streams.recipe.rounds)
            (group.state,), info = tempering.step([group.state], group.random)
            cvs.append(visited_cvs(self.streams, group.state, info.streams[0], True))
            record = info.streams[0]
            accepted.append(record["accepted" if "accepted" in record else "flow_accepted"])
        both = self._gather(
            [torch.cat([a[:, None], c], 1) for a, c in zip(accepted, cvs, strict=True)]
        )
        if self.small and isinstance(self.builder, UmbrellaBuilder):
            self.small.measure(self.builder)
        self.builder.observe(both[:, 1:])
        vars(self).pop("bias", None)
        self._free_stuck_walkers(both[:, 0].tolist())

    def result(self) -> tuple[GridBias, GridBias]:
        """The bias to run with, and the ln p that it comes from."""
        assert self.builder is not None
        estimate, keys = self._on_own_lattice(self.builder.estimate), self.streams.recipe.bias
        if self.keys.detrend == "none" or self.streams.recipe.cv.custom:
            return estimate, estimate
        deepened = self.small.deepened(estimate, self.builder.estimate) if self.small else estimate
        bias = keep_barriers(deepened, keys.cv_max, self.keys.detrend)
        return bias if self.streams.recipe.is_u1 else favour_sectors(bias), estimate

    def fields(self) -> dict[str, Tensor]:
        pairs = (zip(group.numbers, group.state.links, strict=True) for group in self.groups)
        walkers = {f"walker/{number}": links for pair in pairs for number, links in pair}
        return walkers | (self.small.fields() if self.small else {})

    def state_dict(self) -> dict[str, Any]:
        state = {"noise": self.noise, "recent": self.recent, "rejections": self.rejections}
        builder = self.builder and self.builder.state_dict()
        state |= self.small.state_dict() if self.small else {}
        return state | {"position": self.groups[0].random.position, "builder": builder}

    def load_state_dict(self, state: dict[str, Any], fields: Any) -> None:
        if state["builder"] is not None:
            self._begin(state["noise"]).load_state_dict(state["builder"])
        self.recent, self.rejections = state["recent"], state["rejections"]
        if self.small:
            self.small.load_state_dict(state, fields)
        for group in self.groups:
            group.random.position = state["position"]
            links = torch.stack([fields(f"walker/{number}") for number in group.numbers])
            group.state = State(links.to(self.ranks.device))

    def _on_own_lattice(self, log_p: GridBias) -> GridBias:
        return self.small.scaled(log_p) if self.small else log_p

    def _begin(self, noise: float) -> Builder:
        """The sharpest feature of ln p is a sector's peak, so its width sets the resolution."""
        self.noise, self.recent, keys = noise, [], self.keys
        resolution = min(max(noise, 0.004), 0.1)
        bias = self.streams.empty_bias(
            self.cv_max, 2 * math.ceil(5 * self.cv_max / resolution), "cubic"
        )
        if keys.method == "umbrella":
            guess = self.barrier.guess(bias.grid)
            if self.small:
                guess = self.small.guess(guess, bias.grid, resolution)
            bias.values.copy_(guess)
            self.builder = UmbrellaBuilder(bias, self.windows, resolution, keys.round)
        else:
            self.builder = WalkerBuilder(bias, keys.height, 0.7 * resolution, keys.round)
        return self.builder

    def _free_stuck_walkers(self, accepted: list[float]) -> None:
        """On a barrier the bias force can be too stiff for the step that suits a sector."""
        self.rejections = [
            0 if a else n + 1 for n, a in zip(self.rejections, accepted, strict=True)
        ]
        streams = self.streams
        if "hmc" in streams.recipe.biased_update and max(self.rejections) >= _MOST_REJECTIONS:
            outer, *inner = (level.steps for level in streams.hmc(self.walkers()[0]).levels)
            streams.hmc_steps["biased_update"] = [min(math.ceil(1.4 * outer), 1000), *inner]
            self.rejections = [0] * len(accepted)

    def _gather(self, parts: list[Tensor]) -> Tensor:
        return self.ranks.gather(torch.cat(parts), self.keys.walkers)


def visited_cvs(streams: Streams, state: State, info: Info, along_trajectory: bool) -> Tensor:
    """Where a step deposits. (B, points)"""
    if along_trajectory and "cv_path" in info:
        return info["cv_path"]
    return state.value(streams.cv)[:, None]


def spread_charges(count: int, highest: int) -> list[int]:
    """0, 1, -1, 2, -2, ... up to `highest`, and round again."""
    cycle = (n % (2 * highest + 1) for n in range(count))
    return [(n + 1) // 2 if n % 2 else -n // 2 for n in cycle]


def _default_range(streams: Streams) -> float:
    """One barrier for umbrella windows. For walkers three, unless those sectors have no weight."""
    recipe = streams.recipe
    if recipe.build.method == "umbrella":
        return 1.0 if not recipe.is_u1 else 1.15
    if not recipe.is_u1:
        return 1.1
    classical = 2 * math.pi**2 * max(recipe.beta, 1e-9) / math.prod(recipe.lattice)  # S / Q^2
    reachable = 0.1 * math.prod(recipe.lattice)  # |Q_meta| is at most V / 2 pi
    return min(max(math.sqrt(_COSTLIEST_SECTOR / classical), 1.3), 3.4, reachable)
