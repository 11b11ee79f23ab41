"""The walkers that build a run's bias."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchlat.bias._bottlenecks import deepen_bottlenecks
from torchlat.bias._builder import Builder
from torchlat.bias._detrend import keep_barriers
from torchlat.bias._grid import GridBias
from torchlat.bias._umbrella import UmbrellaBuilder, Windows
from torchlat.bias._volume import scale_to_volume
from torchlat.bias._walkers import WalkerBuilder
from torchlat.lattice._random import RandomStream
from torchlat.lattice._starts import instanton
from torchlat.run._probe import Probe
from torchlat.run._ranks import Ranks
from torchlat.run._schema import Recipe
from torchlat.run._seeding import BarrierSeeds
from torchlat.run._streams import DTYPES, Streams
from torchlat.samplers._state import Info, State
from torchlat.samplers._tempering import ParallelTempering

_SITES_AT_ONCE = 1 << 16
_COSTLIEST_SECTOR = 40.0
_SPREAD_SAMPLES = 8
_MOST_STRETCH = 8
_CROWDING = 1.5
_UNBIASED_SAMPLES = 20  # a step
_GUESSED_FOOT = 10.0  # how far ln p falls on a small lattice before instantons take over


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
        self.stretch = round(
            min(max((self.keys.length or 0) / recipe.hmc.length, 1), _MOST_STRETCH)
        )

        extent = self.keys.extent if _scales_with_volume(recipe) else None
        lattice = [min(n, extent or n) for n in recipe.lattice]
        self.volume_ratio = math.prod(recipe.lattice) / math.prod(lattice)
        # By charge: the narrow peak of the walkers' lattice, and the next one of the run's own.
        self.probes = {0: Probe(streams, ranks, lattice, 0)} if extent else {}
        if self.volume_ratio > 1:
            self.probes[1] = Probe(streams, ranks, recipe.lattice, 1)
        crowding = _CROWDING if extent else 1.0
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

    def on_own_lattice(self, log_p: GridBias) -> GridBias:
        """What the walkers have learnt, for the lattice of the run."""
        if self.volume_ratio == 1:
            return log_p
        return scale_to_volume(log_p, self.volume_ratio, self.probes[1].cvs)

    def settle(self, steps_left: int) -> None:
        """One step with no bias. The last few measure the noise of the CV within a sector."""
        for group in self.groups:
            free = self.streams.thermaliser().step(group.state, group.random)[0]
            group.state = self.barrier.heat(group.state, free, group.random, steps_left)
        for probe in self.probes.values():
            probe.update()
        if steps_left <= _SPREAD_SAMPLES:
            cvs = self._gather([group.state.value(self.streams.cv) for group in self.groups])
            self.recent.append(cvs.cpu()[~self.barrier.held])
        if steps_left == 1:
            self._begin(float(torch.stack(self.recent).var(0).median().sqrt()))

    def step(self) -> None:
        assert self.builder is not None
        cvs, accepted = [], []
        for group in self.groups:
            stream = self.streams.stream(
                self.builder.potential(group.random.replicas), self.stretch
            )
            tempering = ParallelTempering([stream], self.streams.recipe.rounds)
            (group.state,), info = tempering.step([group.state], group.random)
            cvs.append(visited_cvs(self.streams, group.state, info.streams[0], True))
            record = info.streams[0]
            accepted.append(record["accepted" if "accepted" in record else "flow_accepted"])
        both = self._gather(
            [torch.cat([a[:, None], c], 1) for a, c in zip(accepted, cvs, strict=True)]
        )
        self._measure_probes()
        self.builder.observe(both[:, 1:])
        self._free_stuck_walkers(both[:, 0].tolist())

    def result(self) -> tuple[GridBias, GridBias]:
        """The bias to run with, and the ln p that it comes from."""
        assert self.builder is not None
        estimate, keys = self.on_own_lattice(self.builder.estimate), self.streams.recipe.bias
        if self.keys.detrend == "none" or self.streams.recipe.cv.custom:
            return estimate, estimate
        deepened, small, share = estimate, self.builder.estimate, self.keys.bottleneck_share
        if self.volume_ratio > 1 and share:
            deepened = deepen_bottlenecks(estimate, small, self.volume_ratio, share)
        return keep_barriers(deepened, keys.cv_max, self.keys.detrend), estimate

    def fields(self) -> dict[str, Tensor]:
        pairs = (zip(group.numbers, group.state.links, strict=True) for group in self.groups)
        walkers = {f"walker/{number}": links for pair in pairs for number, links in pair}
        return walkers | {name: u for p in self.probes.values() for name, u in p.fields().items()}

    def state_dict(self) -> dict[str, Any]:
        state = {"noise": self.noise, "recent": self.recent, "rejections": self.rejections}
        builder = self.builder and self.builder.state_dict()
        state |= {probe.name: probe.state_dict() for probe in self.probes.values()}
        return state | {"position": self.groups[0].random.position, "builder": builder}

    def load_state_dict(self, state: dict[str, Any], fields: Any) -> None:
        if state["builder"] is not None:
            self._begin(state["noise"]).load_state_dict(state["builder"])
        self.recent, self.rejections = state["recent"], state["rejections"]
        for probe in self.probes.values():
            probe.load_state_dict(state[probe.name], fields)
        for group in self.groups:
            group.random.position = state["position"]
            links = torch.stack([fields(f"walker/{number}") for number in group.numbers])
            group.state = State(links.to(self.ranks.device))

    def _begin(self, noise: float) -> Builder:
        """The sharpest feature of ln p is a sector's peak, so its width sets the resolution."""
        self.noise, self.recent, keys = noise, [], self.keys
        resolution = min(max(noise, 0.004), 0.1)
        bias = self.streams.empty_bias(
            self.cv_max, 2 * math.ceil(5 * self.cv_max / resolution), "cubic"
        )
        if keys.method == "umbrella":
            guess = self.barrier.guess(bias.grid)
            if self.probes:
                guess = torch.logaddexp(guess - _GUESSED_FOOT, -((bias.grid / resolution) ** 2) / 2)
            bias.values.copy_(guess)
            self.builder = UmbrellaBuilder(bias, self.windows, resolution, keys.round)
        else:
            self.builder = WalkerBuilder(bias, keys.height, 0.7 * resolution, keys.round)
        return self.builder

    def _measure_probes(self) -> None:
        if self.probes and isinstance(self.builder, UmbrellaBuilder):
            cvs = [self.probes[0].measure() for _ in range(_UNBIASED_SAMPLES)]
            self.builder.observe_unbiased(torch.tensor(cvs, dtype=torch.float64))
        if self.volume_ratio > 1:
            self.probes[1].measure()

    def _free_stuck_walkers(self, accepted: list[float]) -> None:
        """On a barrier the bias force can be too stiff for the step that suits a sector."""
        self.rejections = [
            0 if a else n + 1 for n, a in zip(self.rejections, accepted, strict=True)
        ]
        hmc_tuned = self.streams.hmc_steps.get("biased_update")
        if hmc_tuned and max(self.rejections) >= 5 and hmc_tuned[0] < 1000:
            hmc_tuned[0] = math.ceil(1.2 * hmc_tuned[0])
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


def _scales_with_volume(recipe: Recipe) -> bool:
    """Only the built-in SU(3) action and CV are known to be local, and a flow has one lattice.

    The weight of Q = 1 does not scale, so the trend has to be removed.
    """
    foreign = recipe.cv.custom or recipe.terms or "flow" in recipe.biased_update
    keys = recipe.build
    return keys.method == "umbrella" and keys.detrend != "none" and not (recipe.is_u1 or foreign)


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
