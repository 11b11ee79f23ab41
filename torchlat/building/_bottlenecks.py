"""Giving a biased stream more time where a flat histogram would leave it too little."""

import math

import numpy as np

from torchlat.bias._detrend import maxima
from torchlat.bias._grid import GridBias
from torchlat.building._umbrella import NEXT_SECTOR_FROM, sector_noise

_FOOT = 4.5  # where instantons begin, in units of the noise on the small lattice
_SHOULDER = 0.16  # below the peak of Q = 1, past which the small lattice distorts them
_DIP_WIDTH = 0.04  # a narrower one would make the force stiff
_ITERATIONS = 40
_LEAST_IN_SECTORS = 0.2


def deepen_bottlenecks(large: GridBias, small: GridBias, ratio: float, share: float) -> GridBias:
    """ln p of `ratio` times the volume of `small`, less dips that hold `share` of a biased stream.

    The CV is the charge x of one instanton plus noise, and a flat histogram of the CV leaves W(x)
    far from flat: just-born and nearly grown instantons stay rare. The dips minimise the integral
    of 1 / W, which for diffusion in x is the time to cross. They vanish at both peaks.
    """
    grid, values = large.grid.cpu().numpy(), large.values.cpu().numpy()
    x, log_small = small.grid.cpu().numpy(), small.values.cpu().numpy()
    noise = sector_noise(small)
    period = min((peak for peak in grid[maxima(large)] if peak > NEXT_SECTOR_FROM), default=0.0)
    path = (x > _FOOT * noise) & (x < period - _SHOULDER)
    if not path.any():
        return large

    barrier = (grid >= 0) & (grid <= period)
    cv, log_p = grid[barrier], values[barrier]
    others = (cv[:, None] - x[path]) ** 2 / (2 * max((ratio - 1) * noise**2, large.spacing**2))
    given_cv = np.exp(log_small[path] - others - log_p[:, None])
    flat = np.exp((log_p[-1] - log_p[0]) * (cv / period) ** 2)  # the histogram after detrending
    flat *= (1 - share) / flat.sum()
    dips = np.exp(-((cv[:, None] - cv) ** 2) / (2 * _DIP_WIDTH**2))
    dips = dips[(cv > 3 * _DIP_WIDTH) & (cv < period - _SHOULDER)]
    dips *= share / dips.sum(1, keepdims=True)

    mixture = np.full(len(dips), 1 / len(dips))
    for _ in range(_ITERATIONS):
        weight = (flat + mixture @ dips) @ given_cv
        mixture *= np.sqrt(dips @ given_cv @ (weight.min() / weight) ** 2)
        mixture /= mixture.sum()
    depth = np.log1p(mixture @ dips / flat)
    return large.with_values(values - np.interp(np.abs(grid), cv, depth, right=0))


def favour_sectors(bias: GridBias) -> GridBias:
    """A detrended bias, changed so that a fifth of its stream can swap, if less of it could.

    A flat histogram leaves a narrow peak little time. The physical ensemble is mixed into it.
    """
    share = float(bias.values.exp().mean())
    added = max(_LEAST_IN_SECTORS - share, 0) / (1 - _LEAST_IN_SECTORS) / share
    return bias.with_values(math.log1p(added) - ((-bias.values).exp() + added).log())
