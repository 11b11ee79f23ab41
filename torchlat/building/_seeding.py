"""Starting SU(N) umbrella windows on the barrier."""

import math

import torch
from torch import Tensor

from torchlat.bias._term import BiasAction
from torchlat.building._build import Plan
from torchlat.building._umbrella import Windows
from torchlat.lattice._instanton import small_instanton
from torchlat.lattice._random import RandomStream
from torchlat.samplers._dynamics import draw_momenta
from torchlat.samplers._state import State

SMALLEST_EXTENT = 6  # that holds an instanton
_BARRIER = (0.2, 0.7)
_RADII = (0.8, 2.5)
_THERMAL_FACTOR = 0.88  # by which fluctuations lower the CV of a smooth field
_GUESSED_HEIGHT, _GUESSED_PERIOD = 8.0, 0.82  # for SU(3). An instanton's action grows as N.
_HEATING_TRAJECTORIES = 8


class BarrierSeeds:
    """Gives each window between two sectors a small instanton, and heats it there.

    A spring alone would stretch the noise of the CV and not make an instanton, and the barrier
    would look far too high. The heat bath would lose the instanton, so HMC heats these fields, with
    no accept step, which would refuse to heat them.
    """

    def __init__(self, plan: Plan, windows: Windows) -> None:
        self.plan, self.windows = plan, windows
        known = plan.theory.has_instantons and plan.is_charge
        self.active = known and plan.method == "umbrella" and min(plan.lattice) >= SMALLEST_EXTENT
        self.held = (windows.centres > _BARRIER[0]) & (windows.centres < _BARRIER[1]) & self.active

    def guess(self, cv: Tensor) -> Tensor:
        """The first bias. Under none, the instantons would grow, and be slow to shrink again."""
        phase = math.pi * (cv / _GUESSED_PERIOD).clamp(-1, 1)
        return -_GUESSED_HEIGHT * (self.plan.theory.colours / 3) * self.active * phase.sin() ** 2

    def holds(self, walker: int) -> bool:
        return bool(self.held[walker])

    def settle(self, state: State, random: RandomStream, steps_left: int) -> State:
        """A step of walkers that are all held or all free. Either takes as many draws."""
        walkers, cv = random.replicas, self.plan.cv
        heating = self.active and steps_left <= _HEATING_TRAJECTORIES
        if not self.holds(int(walkers[0])):
            state = self.plan.thermaliser.step(state, random)[0]
            random.position += heating
            return state
        random.position += 1
        if not heating:
            return state
        if steps_left == _HEATING_TRAJECTORIES:
            state = State(torch.cat([self._instanton(state.links, n) for n in walkers.tolist()]))
        hmc = self.plan.heating(BiasAction(cv, self.windows.tie(self.guess, walkers)))
        moved = State(hmc.trajectory(state.links, draw_momenta(state.links, random))[0])
        return moved.where(moved.value(cv).isfinite(), state)

    def _instanton(self, like: Tensor, walker: int) -> Tensor:
        radius = self._radius(float(self.windows.centres[walker]) / _THERMAL_FACTOR)
        return small_instanton(like.shape[2:-2], radius, colours=like.shape[-1]).to(like)

    def _radius(self, cv: float) -> float:
        """By bisection, on a lattice just large enough."""
        low, high = _RADII
        for _ in range(8):
            middle = (low + high) / 2
            lump = small_instanton([8] * 4, middle, colours=self.plan.theory.colours)
            too_small = self.plan.cv(lump) < cv
            low, high = (middle, high) if too_small else (low, middle)
        return (low + high) / 2
