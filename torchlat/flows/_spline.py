"""Rational quadratic splines on the circle (Rezende et al., arXiv:2002.02428)."""

import math

import torch
from torch import Tensor

_TURN = 2 * math.pi
_LOG_RANGE = 4.0  # of bins and slopes, which keeps the map well conditioned


def parameter_count(knots: int) -> int:
    return 3 * knots + 2


def circular_spline(angle: Tensor, parameters: Tensor, inverse: bool) -> tuple[Tensor, Tensor]:
    """A turn, a spline and another turn. Returns the new angle and ln of its derivative.

    `angle` is (B, ...) and `parameters` (B, 3 knots + 2, ...). All zeros give the identity.
    """
    turns, shape = parameters[:, :2], parameters[:, 2:].unflatten(1, (3, -1))
    sizes = torch.exp(_LOG_RANGE * torch.tanh(shape / _LOG_RANGE))
    bins = sizes[:, :2] / sizes[:, :2].sum(2, keepdim=True)
    starts = bins.cumsum(2) - bins
    side = int(inverse)
    position = ((angle - turns[:, side]) / _TURN + 0.5) % 1
    index = (starts[:, side, 1:] <= position[:, None]).sum(1)[:, None, None]
    table = torch.cat([starts, bins, sizes[:, 2:], sizes[:, 2:].roll(-1, 2)], 1)
    chosen = table.gather(2, index.expand(-1, 6, *index.shape[2:]))
    x0, y0, width, height, left, right = chosen.squeeze(2).unbind(1)

    slope = height / width
    bend = left + right - 2 * slope
    if inverse:
        rise = (position - y0) / height
        b = left - rise * bend
        t = 2 * slope * rise / (b + (b**2 + 4 * (slope - b) * slope * rise).sqrt())
    else:
        t = (position - x0) / width
    mixed = t * (1 - t)
    denominator = slope + bend * mixed
    derivative = (right * t**2 + 2 * slope * mixed + left * (1 - t) ** 2) * (
        slope / denominator
    ) ** 2
    moved = x0 + t * width if inverse else y0 + height * (slope * t**2 + left * mixed) / denominator
    log_derivative = -derivative.log() if inverse else derivative.log()
    return (moved - 0.5) * _TURN + turns[:, 1 - side], log_derivative
