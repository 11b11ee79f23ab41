"""Umbrella windows on a lattice cut to `extent`, and the way back to the whole one."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchlat.bias._grid import GridBias
from torchlat.building._bottlenecks import deepen_bottlenecks
from torchlat.building._build import Fields, Plan, Team
from torchlat.building._umbrella import UmbrellaBuilder
from torchlat.building._volume import scale_to_volume
from torchlat.samplers._state import State

CROWDING = 1.5  # of the windows, towards the narrow peak of Q = 0
_UNBIASED_SAMPLES = 20  # a step
_GUESSED_FOOT = 10.0  # how far ln p falls before instantons of SU(3) take over


def uses_small_lattice(plan: Plan) -> bool:
    """The weight of Q = 1 does not scale, so the trend has to be removed."""
    known = plan.theory.has_instantons and plan.is_charge
    return known and bool(plan.extent) and plan.method == "umbrella" and plan.detrend != "none"


class SmallLattice:
    """`probes` follow Q = 0 on this lattice and, if the whole one is larger, Q = 1 on that."""

    def __init__(self, plan: Plan, team: Team) -> None:
        self.plan, self.team, self.share = plan, team, plan.bottleneck_share
        self.ratio = math.prod(plan.lattice) / math.prod(plan.cut_lattice)
        self.probes = [_Probe(plan, team, plan.cut_lattice, 0)]
        if self.ratio > 1:
            self.probes.append(_Probe(plan, team, plan.lattice, 1))

    def guess(self, barrier: Tensor, cv: Tensor, noise: float) -> Tensor:
        """A guessed barrier, below the steep peak that a small lattice has."""
        foot = _GUESSED_FOOT * self.plan.theory.colours / 3
        return torch.logaddexp(barrier - foot, -((cv / noise) ** 2) / 2)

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
        first = 0 in self.team.share(self.team.size)
        return {probe.name: probe.state.links for probe in self.probes if first}

    def state_dict(self) -> dict[str, Any]:
        return {p.name: {"position": p.random.position, "cvs": p.cvs} for p in self.probes}

    def load_state_dict(self, state: dict[str, Any], fields: Fields) -> None:
        for probe in self.probes:
            probe.random.position, probe.cvs = (state[probe.name][k] for k in ("position", "cvs"))
            probe.state = State(fields(probe.name).clone().to(self.plan.device))


class _Probe:
    """One field under the heat bath, which measures a sector's peak far more cheaply than HMC.

    Every process follows it, and the first stores it.
    """

    def __init__(self, plan: Plan, team: Team, lattice: Sequence[int], charge: int) -> None:
        self.plan, self.team, self.name = plan, team, f"probe/{charge}"
        self.state, self.random = plan.start(lattice, [charge]), plan.random([0], self.name)
        self.cvs: list[float] = []

    def update(self) -> None:
        self.state = self.plan.thermaliser.step(self.state, self.random)[0]

    def measure(self, updates: int) -> Tensor:
        """The CV after each update: that of the first process, should their rounding differ."""
        cvs = []
        for _ in range(updates):
            self.update()
            cvs.append(self.state.value(self.plan.cv))
        return self.team.gather(torch.stack(cvs, 1), self.team.size)[0].cpu()
