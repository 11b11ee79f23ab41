"""Building a bias by Metadynamics with many walkers, with a test of convergence."""

import math

import torch
from torch import Tensor

from torchlat.bias._deposit import Metadynamics
from torchlat.bias._grid import GridBias
from torchlat.building._builder import Builder, rms_difference

_GROWTH = 1.5
_FLAT = 0.3
_CELL = 0.2


class WalkerBuilder(Builder):
    """Metadynamics in rounds, whose estimate of ln p is the bias averaged over a round.

    A round is flat if every cell of 0.2 in |CV| got at least 30% of the mean number of visits.
    After a flat round the bias restarts from the estimate, with half the height, for a round 1.5
    times as long. `error` compares the estimates of two flat rounds in a row.
    """

    def __init__(self, bias: GridBias, height: float, width: float, steps_per_round: int) -> None:
        super().__init__(bias)
        self.height, self.width, self.steps_per_round = height, width, steps_per_round
        self.was_flat = False
        self.total = torch.zeros_like(bias.values)
        self.visits = bias.values.new_zeros(math.ceil(bias.cv_max / _CELL))

    def observe(self, cvs: Tensor) -> None:
        Metadynamics(self.height / cvs.shape[1], self.width).deposit(self.bias, cvs)
        self.visits += torch.histc(cvs.abs(), len(self.visits), 0, self.bias.cv_max)
        self.total += self.bias.values
        self.steps += 1
        if self.steps >= self.steps_per_round:
            self._end_round()
        elif self.error == math.inf and not self.was_flat:
            self.estimate.values.copy_(self.bias.values)

    def _end_round(self) -> None:
        average = self.total / self.steps
        flat = bool(self.visits.min() > _FLAT * self.visits.mean())
        if flat and self.was_flat:
            self.error = rms_difference(average, self.estimate.values)
        self.estimate.values.copy_(average - average.max())
        if flat:
            self.bias.values.copy_(self.estimate.values)
            self.height /= 2
        if flat or self.error < math.inf:
            self.steps_per_round = round(_GROWTH * self.steps_per_round)
        self.was_flat, self.steps = flat, 0
        self.total.zero_()
        self.visits.zero_()
