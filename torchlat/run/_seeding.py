"""Starting SU(3) umbrella windows on the barrier."""

import math

from torch import Tensor

from torchlat.bias._term import BiasAction
from torchlat.bias._umbrella import Windows
from torchlat.lattice._instanton import small_instanton
from torchlat.lattice._random import RandomStream
from torchlat.run._schema import SMALLEST_BUILD_EXTENT
from torchlat.run._streams import Streams
from torchlat.samplers._dynamics import draw_momenta
from torchlat.samplers._state import State

_BARRIER = (0.2, 0.7)
_RADII = (0.8, 2.5)
_THERMAL_FACTOR = 0.88  # by which fluctuations lower the CV of a smooth field
_GUESSED_HEIGHT, _GUESSED_PERIOD = 8.0, 0.82
_HEATING_TRAJECTORIES = 8


class BarrierSeeds:
    """Gives each window between two sectors a small instanton, and heats it there.

    A spring alone would stretch the noise of the CV and not make an instanton, and the barrier
    would look far too high. The heat bath would lose the instanton, so HMC heats these fields, with
    no accept step, which would refuse to heat them.
    """

    def __init__(self, streams: Streams, windows: Windows) -> None:
        self.streams, self.windows, recipe = streams, windows, streams.recipe
        self.active = (
            recipe.build.method == "umbrella"
            and not (recipe.is_u1 or recipe.cv.custom)
            and min(recipe.lattice) >= SMALLEST_BUILD_EXTENT
        )
        self.held = (windows.centres > _BARRIER[0]) & (windows.centres < _BARRIER[1]) & self.active

    def guess(self, cv: Tensor) -> Tensor:
        """The first bias. Under none, the instantons would grow, and be slow to shrink again."""
        phase = math.pi * (cv / _GUESSED_PERIOD).clamp(-1, 1)
        return -_GUESSED_HEIGHT * self.active * phase.sin() ** 2

    def _plant(self, links: Tensor, walkers: list[int]) -> Tensor:
        links = links.clone()
        for row, walker in enumerate(walkers):
            if self.held[walker]:
                radius = self._radius(float(self.windows.centres[walker]) / _THERMAL_FACTOR)
                links[row] = small_instanton(links.shape[2:-2], radius)[0]
        return links

    def heat(self, state: State, free: State, random: RandomStream, steps_left: int) -> State:
        """The held walkers of `state` after a settling step, and the others from `free`."""
        if not self.active:
            return free
        links = state.links
        held = self.held.to(links.device)[random.replicas]
        if steps_left <= _HEATING_TRAJECTORIES:
            momenta = draw_momenta(links, random)  # by every group, so that all stay in step
            if held.any():
                if steps_left == _HEATING_TRAJECTORIES:
                    state = State(self._plant(links, random.replicas.tolist()))
                tie = BiasAction(self.streams.cv, self.windows.tie(self.guess, random.replicas))
                moved = State(self.streams.hmc(tie).trajectory(state.links, momenta)[0])
                state = moved.where(moved.value(self.streams.cv).isfinite(), state)
        return state.where(held, free)

    def _radius(self, cv: float) -> float:
        """By bisection, on a lattice just large enough."""
        low, high = _RADII
        for _ in range(8):
            middle = (low + high) / 2
            too_small = self.streams.cv(small_instanton([8] * 4, middle)) < cv
            low, high = (middle, high) if too_small else (low, middle)
        return (low + high) / 2
