"""Building a bias from umbrella windows, for streams whose steps are costly."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import binary_dilation, gaussian_filter1d
from torch import Tensor

from torchlat.bias._detrend import maxima
from torchlat.bias._grid import GridBias, Potential
from torchlat.building._builder import Builder, rms_difference
from torchlat.building._density import Array, fit_log_density

SECTOR_WIDTH, NEXT_SECTOR_FROM = 0.3, 0.6
_SPRING_WIDTH = 0.45  # of a window on a flat landscape, in units of the windows' spacing
_FEWEST_ROUNDS = 12
_COARSEST = 0.05  # the spacing that knots grow to; closer ones would make the force stiff
_KNOT_GROWTH = 0.25
_WALL = 1e3


@dataclass(frozen=True)
class Windows:
    """The springs that tie each walker to its own CV."""

    centres: Tensor
    springs: Tensor

    @classmethod
    def spread(cls, count: int, cv_max: float, crowding: float = 1.0) -> "Windows":
        """From 0 to `cv_max`: evenly, or with `crowding` > 1 more closely near 0."""
        place = (torch.arange(count, dtype=torch.float64) + 0.25) / (count + 0.25)
        spacing = cv_max / count * crowding * (place + 0.25 / count) ** (crowding - 1)
        return cls(cv_max * place**crowding, (_SPRING_WIDTH * spacing) ** -2)

    def tie(self, potential: Potential, walkers: Tensor) -> Potential:
        """`potential` plus the springs of the walkers with these numbers."""
        centres, springs = (x.to(walkers.device)[walkers] for x in (self.centres, self.springs))
        return lambda cv: potential(cv) + springs / 2 * (cv - centres) ** 2


class UmbrellaBuilder(Builder):
    """Each walker is tied by a spring to its own CV.

    After each round, ln p is fitted to all but the first third of the rounds, and becomes the bias
    that the walkers share. That flattens every window, and no walker has to cross a barrier.
    `error` compares separate fits to the two halves of those rounds, once the windows overlap. Each
    has about twice the variance of the estimate, so `error` is half of their rms difference.
    """

    def __init__(
        self, bias: GridBias, windows: Windows, resolution: float, steps_per_round: int
    ) -> None:
        super().__init__(bias)
        self.windows, self.resolution, self.steps_per_round = windows, resolution, steps_per_round
        self.counts: list[Tensor] = []
        self.biases: list[Tensor] = []
        self.unbiased = torch.zeros(1, bias.bins + 1, dtype=torch.float64)

    def potential(self, walkers: Tensor) -> Potential:
        return self.windows.tie(self.bias, walkers)

    def state_dict(self) -> dict[str, Any]:
        """The windows follow from the recipe."""
        return {name: value for name, value in super().state_dict().items() if name != "windows"}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        windows = ("centres", "spring")  # some checkpoints hold them too
        super().load_state_dict({name: state[name] for name in state if name not in windows})

    def observe(self, cvs: Tensor) -> None:
        grid = self.bias
        if self.steps % self.steps_per_round == 0:
            self.counts.append(torch.zeros(len(cvs), grid.bins + 1, dtype=torch.float64))
            self.biases.append(grid.values.cpu().clone())
        self.counts[-1] += self._histograms(cvs) / cvs.shape[1]
        self.steps += 1
        if self.steps % self.steps_per_round == 0:
            self._end_round()

    def observe_unbiased(self, cvs: Tensor) -> None:
        """Take independent CVs of the sector Q = 0, which were drawn under no bias."""
        self.unbiased += self._histograms(cvs[None])

    def samples(self, first: int | None = None, last: int | None = None) -> tuple[Tensor, Tensor]:
        """Histograms and their potentials, as (round, window, CV). By default those fitted."""
        rounds = slice(self._first_round if first is None else first, last)
        walkers = torch.arange(len(self.windows.centres))
        springs = self.windows.tie(torch.zeros_like, walkers)(self.bias.grid.cpu()[:, None]).T
        return torch.stack(self.counts[rounds]), torch.stack(self.biases[rounds])[:, None] + springs

    @property
    def _first_round(self) -> int:
        return len(self.counts) // 3

    def _histograms(self, cvs: Tensor) -> Tensor:
        grid = self.bias
        points = ((cvs.cpu().nan_to_num(math.inf) - grid.cv_min) / grid.spacing).round()
        inside = ((points >= 0) & (points <= grid.bins)).double()
        empty = inside.new_zeros(len(cvs), grid.bins + 1)
        return empty.scatter_add(1, points.clamp(0, grid.bins).long(), inside)

    def _end_round(self) -> None:
        first, last = self._first_round, len(self.counts)
        values, connected = self._fit(first, last)
        self.estimate.values.copy_(torch.from_numpy(values))
        # Past the centre of the next sector nothing is needed, and flattening the steep slope there
        # would drive a walker into rough fields.
        cv = self.estimate.grid.abs()
        peaks = cv[maxima(self.estimate, lowest_barrier=0.0)]
        last_peak = max(peaks[peaks > NEXT_SECTOR_FROM].tolist(), default=self.estimate.cv_max)
        self.bias.values.copy_(self.estimate(cv.clamp(max=last_peak)))
        needed = (cv <= last_peak).cpu().numpy()
        self.error = math.inf
        if connected and last >= _FEWEST_ROUNDS:
            halves = self._fit(first, (first + last) // 2), self._fit((first + last) // 2, last)
            self.error = rms_difference(*(torch.from_numpy(half[0][needed]) for half in halves)) / 2

    def _fit(self, first: int, last: int) -> tuple[Array, bool]:
        """The estimate from some rounds, and whether their samples leave no gap."""
        cv = self.estimate.grid.cpu()
        histograms, biased = (part.flatten(0, 1) for part in self.samples(first, last))
        outside = cv.abs()[None] > SECTOR_WIDTH  # where a frozen field cannot go
        potentials = torch.cat([biased, _WALL * outside]).numpy()
        counts = torch.cat([histograms, self.unbiased * ~outside]).numpy()
        values = fit_log_density(_knot_numbers(cv.numpy(), self.resolution), counts, potentials, 1)
        # Far from any sample the spline means nothing, and a walker would fall into its dips.
        reach = max(self.resolution, _COARSEST) / self.estimate.spacing
        visits = counts.sum(0)
        known = binary_dilation(visits + visits[::-1] > 0, iterations=math.ceil(reach))
        if not known.any():
            return np.zeros_like(values), False
        bridged = np.interp(cv.numpy(), cv.numpy()[known], values[known])
        smooth = values + gaussian_filter1d(bridged - values, reach / 3, mode="nearest")
        connected = np.count_nonzero(np.diff(np.flatnonzero(known)) > 1) == 0
        return smooth - smooth.max(), bool(connected)


def sector_noise(log_p: GridBias) -> float:
    """The width of the peak of Q = 0."""
    core = log_p.grid.abs() < SECTOR_WIDTH
    return float((log_p.values[core].softmax(0) @ log_p.grid[core] ** 2).sqrt())


def _knot_numbers(cv: Array, resolution: float) -> Array:
    """How many knots lie between 0 and each CV. The peak of Q = 0 needs the closest ones."""
    spacing = np.hypot(resolution, _KNOT_GROWTH * cv).clip(max=max(resolution, _COARSEST))
    numbers = cumulative_trapezoid(1 / spacing, cv, initial=0)
    return np.asarray(numbers - np.interp(0, cv, numbers))
