"""Building a bias with walkers that roam: by Metadynamics, OPES or variational sampling."""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from torchlat.bias._deposit import Metadynamics, gaussians
from torchlat.bias._grid import GridBias
from torchlat.building._builder import Builder, rms_difference

_GROWTH = 1.5
_FLAT = 0.3
_CELL = 0.2


class _InRounds(Builder):
    """The estimate of ln p is the bias averaged over a round.

    A round is flat if every cell of 0.2 in |CV| got at least 30% of the mean number of visits. The
    next is then 1.5 times as long. `error` compares the estimates of two flat rounds in a row.
    """

    def __init__(self, bias: GridBias, width: float, steps_per_round: int) -> None:
        super().__init__(bias)
        self.width, self.steps_per_round = width, steps_per_round
        self.was_flat = False
        self.total = torch.zeros_like(bias.values)
        self.visits = bias.values.new_zeros(math.ceil(bias.cv_max / _CELL))

    def observe(self, cvs: Tensor) -> None:
        self._learn(cvs)
        self.visits += torch.histc(cvs.abs(), len(self.visits), 0, self.bias.cv_max)
        self.total += self.bias.values
        self.steps += 1
        if self.steps >= self.steps_per_round:
            self._end_round()
        elif self.error == math.inf and not self.was_flat:
            self.estimate.values.copy_(self.bias.values)

    @abstractmethod
    def _learn(self, cvs: Tensor) -> None: ...

    def _after_flat_round(self) -> None:
        """Only Metadynamics has to be told to calm down."""

    def _inside(self, cvs: Tensor) -> tuple[Tensor, Tensor]:
        """The CVs held to the grid, and 1 for those that were on it."""
        flat, limit = cvs.to(self.bias.values).flatten().nan_to_num(math.inf), self.bias.cv_max
        return flat.clamp(-limit, limit), (flat.abs() <= limit).double()

    def _end_round(self) -> None:
        average = self.total / self.steps
        flat = bool(self.visits.min() > _FLAT * self.visits.mean())
        if flat and self.was_flat:
            self.error = rms_difference(average, self.estimate.values)
        self.estimate.values.copy_(average - average.max())
        if flat:
            self._after_flat_round()
        if flat or self.error < math.inf:
            self.steps_per_round = round(_GROWTH * self.steps_per_round)
        self.earlier_steps += self.steps
        self.was_flat, self.steps = flat, 0
        self.total.zero_()
        self.visits.zero_()


class WalkerBuilder(_InRounds):
    """Metadynamics. After a flat round it restarts from the estimate, with half the height."""

    def __init__(self, bias: GridBias, height: float, width: float, steps_per_round: int) -> None:
        super().__init__(bias, width, steps_per_round)
        self.height = height

    def _learn(self, cvs: Tensor) -> None:
        Metadynamics(self.height / cvs.shape[1], self.width).deposit(self.bias, cvs)

    def _after_flat_round(self) -> None:
        self.bias.values.copy_(self.estimate.values)
        self.height /= 2


class OpesBuilder(_InRounds):
    """On-the-fly probability enhanced sampling, for a flat target.

    V = ln(P / Z + exp(-barrier)). P is a sum of Gaussians at all CVs so far, each weighted by the
    exp(V) that it was drawn under, and Z is its mean over the CVs that have been reached.
    """

    def __init__(self, bias: GridBias, barrier: float, width: float, steps_per_round: int) -> None:
        super().__init__(bias, width, steps_per_round)
        self.barrier, self.sums = barrier, bias.values.new_zeros(2)  # of weights and their squares
        self.density, self.reached = torch.zeros_like(bias.values), torch.zeros_like(bias.values)
        bias.values.fill_(-barrier)

    def _learn(self, cvs: Tensor) -> None:
        centres, inside = self._inside(cvs)
        if not inside.any():
            return
        weights = inside * self.bias(centres).exp()
        self.sums += torch.stack([weights.sum(), weights.square().sum()])
        effective = float(self.sums[0] ** 2 / self.sums[1])
        width = max(self.width * effective**-0.2, self.bias.spacing)  # Silverman's rule
        for total, heights in ((self.density, weights / width), (self.reached, inside)):
            added = gaussians(self.bias, centres, heights, width)
            total += added + added.flip(0)
        mean = self.density[self.reached > 0.1].mean()
        self.bias.values.copy_((self.density / mean + math.exp(-self.barrier)).log())


class VariationalBuilder(_InRounds):
    """Variationally enhanced sampling, for a flat target.

    V is a sum of cosines, with as many as the width resolves. The walkers feel the running average
    of coefficients that descend the gradient: each cosine's mean over the target, which is 0, less
    that over the walkers. The average forgets, so that deep barriers are reached in time.
    """

    def __init__(self, bias: GridBias, rate: float, width: float, steps_per_round: int) -> None:
        super().__init__(bias, width, steps_per_round)
        count = math.ceil(bias.cv_max / width)
        self.waves = torch.arange(1, count + 1).to(bias.values) * math.pi / bias.cv_max
        self.latest, self.average = torch.zeros_like(self.waves), torch.zeros_like(self.waves)
        self.rate, self.memory = rate, 20

    def _learn(self, cvs: Tensor) -> None:
        centres, inside = self._inside(cvs)
        shares, cosines = inside / inside.sum().clamp(min=1), (centres[:, None] * self.waves).cos()
        means = shares @ cosines
        curvature = shares @ (cosines - means) ** 2
        self.latest += self.rate * (means - curvature * (self.latest - self.average))
        self.average += (self.latest - self.average) / self.memory
        self.bias.values.copy_((self.bias.grid[:, None] * self.waves).cos() @ self.average)

    def _after_flat_round(self) -> None:
        self.memory *= 2
