"""Choosing the numbers of steps of an HMC for a target acceptance."""

import math
from dataclasses import dataclass, field, replace

import torch
from scipy.special import erfcinv
from torch import Tensor

from torchlat.lattice._random import RandomStream
from torchlat.samplers._hmc import HMC
from torchlat.samplers._integrators import Level, schedule
from torchlat.samplers._state import State

_SAMPLES = 12
_MOST_TRIALS = 6
_LONGEST_TRIAL = 2.0  # dH of a symplectic integrator hardly grows with the length


@dataclass
class StepTuner:
    """Tunes one level at a time, from the finest outwards, on trajectories that are thrown away.

    A level is tried without those above it, and may use half the variance of dH that is allowed to
    the next. `totals` are the steps that each level would take if it were the outermost.
    """

    target: float
    totals: list[int]
    least: list[int]
    depth: int
    samples: list[float] = field(default_factory=list)
    tried: dict[int, bool] = field(default_factory=dict)

    @classmethod
    def starting_from(cls, hmc: HMC, target: float, may_lower: bool = True) -> "StepTuner":
        """Without `may_lower`, the outermost level keeps at least the steps that it has."""
        totals = [
            round(level.steps * hmc.length / _longest_drift(hmc.levels[:depth], hmc.length))
            for depth, level in enumerate(hmc.levels)
        ]
        least = [1 if may_lower else totals[0]] + [1] * (len(totals) - 1)
        return cls(target, totals, least, len(totals) - 1)

    @property
    def done(self) -> bool:
        return self.depth < 0

    def levels(self, hmc: HMC) -> list[Level]:
        """The levels from the one being tuned inwards, which in the end are all of them."""
        first, levels = max(self.depth, 0), list[Level]()
        for level, total in zip(hmc.levels[first:], self.totals[first:], strict=True):
            steps = math.ceil(total * _longest_drift(levels, hmc.length) / hmc.length - 1e-9)
            levels.append(replace(level, steps=steps))
        return levels

    def trial(self, hmc: HMC, state: State, random: RandomStream) -> Tensor:
        outer, *inner = self.levels(hmc)
        steps = min(math.ceil(outer.steps * _LONGEST_TRIAL / hmc.length), outer.steps)
        levels, length = [replace(outer, steps=steps), *inner], hmc.length * steps / outer.steps
        partial = HMC(levels, length=length, force_dtype=hmc.force_dtype)
        return partial.step(state, random)[1]["delta_h"]

    def observe(self, hmc: HMC, delta_h: Tensor) -> None:
        # For a reversible map this has the mean of min(1, exp(-dH)), with less noise.
        self.samples += (2 * torch.sigmoid(-delta_h.abs())).nan_to_num().tolist()
        if len(self.samples) < _SAMPLES:
            return
        acceptance = min(max(sum(self.samples) / len(self.samples), 1e-6), 1 - 1e-12)
        excess = erfcinv(acceptance) / erfcinv(self.target) * math.sqrt(2) ** self.depth
        steps, order = (
            self.totals[self.depth],
            4 if hmc.levels[self.depth].integrator == "omf4" else 2,
        )
        self.samples, self.tried[steps] = [], bool(excess <= 1)
        steps = math.ceil(steps * min(max(excess ** (1 / order), 0.5), 2))
        failed = [count for count, passed in self.tried.items() if not passed]
        steps = max(steps, self.least[self.depth], max(failed, default=0) + 1)
        best = min((count for count, passed in self.tried.items() if passed), default=math.inf)
        self.totals[self.depth] = int(min(steps, best))
        if steps >= best or len(self.tried) == _MOST_TRIALS:
            self.totals[self.depth] = int(best) if best < math.inf else steps
            self.depth, self.tried = self.depth - 1, {}


def _longest_drift(levels: list[Level], length: float) -> float:
    return max(abs(stage.drift) for stage in schedule(levels, length))
