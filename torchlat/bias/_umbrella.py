"""Building a bias from umbrella windows, for streams whose steps are costly."""

import math

import numpy as np
import torch
from scipy.ndimage import binary_dilation, gaussian_filter1d
from torch import Tensor

from torchlat.bias._builder import Builder, rms_difference
from torchlat.bias._density import Array, fit_log_density
from torchlat.bias._detrend import maxima
from torchlat.bias._grid import GridBias, Potential

_SPRING_WIDTH = 0.45  # of a window on a flat landscape, in units of the windows' spacing
_FEWEST_ROUNDS = 12
_NEXT_SECTOR_FROM = 0.6


class UmbrellaBuilder(Builder):
    """Each walker is tied by a spring to its own CV, evenly spaced from 0 to the end of the grid.

    After each round, ln p is fitted to the later half of the rounds, and becomes the bias that
    the walkers share. That flattens every window, and no walker has to cross a barrier. `error`
    compares separate fits to the two halves of those rounds, once the windows overlap. Each has
    about twice the variance of the estimate, so `error` is half of their rms difference.
    """

    def __init__(
        self, bias: GridBias, walkers: int, resolution: float, steps_per_round: int
    ) -> None:
        super().__init__(bias)
        self.resolution, self.steps_per_round = resolution, steps_per_round
        self.centres = window_centres(walkers, bias.cv_max).to(bias.values.device)
        self.spring = spring_constant(walkers, bias.cv_max)
        self.counts: list[Tensor] = []
        self.biases: list[Tensor] = []

    def potential(self, walkers: Tensor) -> Potential:
        centres = self.centres[walkers]
        return lambda cv: self.bias(cv) + self.spring / 2 * (cv - centres) ** 2

    def observe(self, cvs: Tensor) -> None:
        grid = self.bias
        if self.steps % self.steps_per_round == 0:
            self.counts.append(torch.zeros(len(cvs), grid.bins + 1, dtype=torch.float64))
            self.biases.append(grid.values.cpu().clone())
        points = ((cvs.cpu().nan_to_num(math.inf) - grid.cv_min) / grid.spacing).round()
        weights = ((points >= 0) & (points <= grid.bins)).double() / cvs.shape[1]
        self.counts[-1].scatter_add_(1, points.clamp(0, grid.bins).long(), weights)
        self.steps += 1
        if self.steps % self.steps_per_round == 0:
            self._end_round()

    def _end_round(self) -> None:
        first, last = len(self.counts) // 2, len(self.counts)
        values, connected = self._fit(first, last)
        self.estimate.values.copy_(torch.from_numpy(values))
        # Past the centre of the next sector nothing is needed, and flattening the steep slope there
        # would drive a walker into rough fields.
        cv = self.estimate.grid.abs()
        peaks = cv[maxima(self.estimate, lowest_barrier=0.0)]
        last_peak = max(peaks[peaks > _NEXT_SECTOR_FROM].tolist(), default=self.estimate.cv_max)
        self.bias.values.copy_(self.estimate(cv.clamp(max=last_peak)))
        needed = (cv <= last_peak).cpu().numpy()
        self.error = math.inf
        if connected and last >= _FEWEST_ROUNDS:
            halves = self._fit(first, (first + last) // 2), self._fit((first + last) // 2, last)
            self.error = rms_difference(*(torch.from_numpy(half[0][needed]) for half in halves)) / 2

    def _fit(self, first: int, last: int) -> tuple[Array, bool]:
        """The estimate from some rounds, and whether their samples leave no gap."""
        cv = self.estimate.grid.cpu()
        springs = self.spring / 2 * (cv - self.centres.cpu()[:, None]) ** 2
        potentials = torch.cat([bias + springs for bias in self.biases[first:last]]).numpy()
        counts = torch.cat(self.counts[first:last]).numpy()
        values = fit_log_density(cv.numpy(), counts, potentials, self.resolution)
        # Far from any sample the spline means nothing, and a walker would fall into its dips.
        reach = self.resolution / self.estimate.spacing
        visits = counts.sum(0)
        known = binary_dilation(visits + visits[::-1] > 0, iterations=math.ceil(reach))
        if not known.any():
            return np.zeros_like(values), False
        bridged = np.interp(cv.numpy(), cv.numpy()[known], values[known])
        smooth = values + gaussian_filter1d(bridged - values, reach / 3, mode="nearest")
        connected = np.count_nonzero(np.diff(np.flatnonzero(known)) > 1) == 0
        return smooth - smooth.max(), bool(connected)


def spring_constant(walkers: int, cv_max: float) -> float:
    return (_SPRING_WIDTH * cv_max / walkers) ** -2


def window_centres(walkers: int, cv_max: float) -> Tensor:
    return (torch.arange(walkers, dtype=torch.float64) + 0.25) * (cv_max / (walkers + 0.25))
