"""Umbrella windows on a lattice cut to `build.extent`, and the way back to the run's own."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchlat.bias._bottlenecks import deepen_bottlenecks
from torchlat.bias._grid import GridBias
from torchlat.bias._umbrella import UmbrellaBuilder
from torchlat.bias._volume import scale_to_volume
from torchlat.lattice._random import RandomStream
from torchlat.lattice._starts import instanton
from torchlat.run._ranks import Ranks
from torchlat.run._schema import Recipe
from torchlat.run._streams import DTYPES, Streams
from torchlat.samplers._state import State

CROWDING = 1.5  # of the windows, towards the narrow peak of Q = 0
_UNBIASED_SAMPLES = 20  # a step
_GUESSED_FOOT = 10.0  # how far ln p falls before instantons take over


def uses_small_lattice(recipe: Recipe) -> bool:
    """Only the built-in SU(3) action and CV are known to be local, and a flow has one lattice.

    The weight of Q = 1 does not scale, so the trend has to be removed.
    """
    keys = recipe.build
    foreign = recipe.is_u1 or recipe.cv.custom or recipe.terms or "flow" in recipe.biased_update
    return (
        bool(keys.extent) and keys.method == "umbrella" and keys.detrend != "none" and not foreign
    )


class SmallLattice:
    """`probes` follow Q = 0 on this lattice and, if the run's own is larger, Q = 1 on that."""

    def __init__(self, streams: Streams, ranks: Ranks) -> None:
        recipe = streams.recipe
        self.lattice = [min(n, recipe.build.extent or n) for n in recipe.lattice]
        self.ratio = math.prod(recipe.lattice) / math.prod(self.lattice)
        self.share = recipe.build.bottleneck_share
        self.probes = [_Probe(streams, ranks, self.lattice, 0)]
        if self.ratio > 1:
            self.probes.append(_Probe(streams, ranks, recipe.lattice, 1))

    def guess(self, barrier: Tensor, cv: Tensor, noise: float) -> Tensor:
        """A guessed barrier, below the steep peak that a small lattice has."""
        return torch.logaddexp(barrier - _GUESSED_FOOT, -((cv / noise) ** 2) / 2)

    def settle(self) -> None:
        for probe in self.probes:
            probe.update()

    def measure(self, builder: UmbrellaBuilder) -> None:
        builder.observe_unbiased(self.probes[0].measure(_UNBIASED_SAMPLES))
        if self.ratio > 1:
            self.probes[1].cvs += self.probes[1].measure(1).tolist()

    def scaled(self, log_p: GridBias) -> GridBias:
        return scale_to_volume(log_p, self.ratio, self.probes[1].cvs) if self.ratio > 1 else log_p

    def deepened(self, large: GridBias, log_p: GridBias) -> GridBias:
        hidden = self.ratio > 1 and self.share > 0
        return deepen_bottlenecks(large, log_p, self.ratio, self.share) if hidden else large

    def fields(self) -> dict[str, Tensor]:
        return {probe.name: probe.state.links for probe in self.probes if probe.ranks.rank == 0}

    def state_dict(self) -> dict[str, Any]:
        return {p.name: {"position": p.random.position, "cvs": p.cvs} for p in self.probes}

    def load_state_dict(self, state: dict[str, Any], fields: Callable[[str], Tensor]) -> None:
        for probe in self.probes:
            probe.random.position, probe.cvs = (state[probe.name][k] for k in ("position", "cvs"))
            probe.state = State(fields(probe.name).clone().to(probe.ranks.device))


class _Probe:
    """One field under the heat bath, which measures a sector's peak far more cheaply than HMC.

    Every rank follows it, and the first stores it.
    """

    def __init__(self, streams: Streams, ranks: Ranks, lattice: Sequence[int], charge: int) -> None:
        self.streams, self.ranks, self.name = streams, ranks, f"probe/{charge}"
        links = instanton(lattice, [charge], device=ranks.device)
        self.state = State(links.to(DTYPES[streams.recipe.precision]))
        self.random = RandomStream(streams.recipe.seed, 1, device=ranks.device, label=self.name)
        self.cvs: list[float] = []

    def update(self) -> None:
        self.state = self.streams.thermaliser().step(self.state, self.random)[0]

    def measure(self, updates: int) -> Tensor:
        """The CV after each update: that of the first rank, should their rounding differ."""
        cvs = []
        for _ in range(updates):
            self.update()
            cvs.append(self.state.value(self.streams.cv))
        return self.ranks.gather(torch.stack(cvs, 1), self.ranks.size)[0].cpu()
