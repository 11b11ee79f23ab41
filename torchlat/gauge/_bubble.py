"""A bubble: a ball in the middle of the lattice, in which the loops of the action count less."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlat.gauge._action import coupling_ratio

WALL = 1.0
"""The thickness of the shell in which a bubble's weights return to 1."""

# Each action of plaquettes and rectangles leaves weak coupling near one value of its stiffness,
# beta (c0 + 3.4 c1). For SU(3) that is about 5.7, from the deconfinement of four time slices.
_RECTANGLE_STIFFNESS, _STIFFNESS_INSIDE, _LEAST_DROP = 3.4, 5.0, 0.05
# Rectangles keep out small instantons, so they must weaken too. Each such step costs much work.
_RECTANGLE_SHARE = 0.6


class Bubble(NamedTuple):
    """Loops have the weight 1 - drop if their middle lies `inside`, and 1 from `outside` on.

    One that is partly open has a share of its drops in each field. Sweeps leave alone a field whose
    share is NaN. The *slope* is the derivative of the action by the share.
    """

    inside: float
    outside: float
    plaquette_drop: float
    rectangle_drop: float
    shares: Tensor | None = None

    @classmethod
    def of(cls, radius: float, beta: float, c1: float, colours: int = 3) -> "Bubble":
        """One that is just strongly coupled."""
        c0, rectangles = 1 - 8 * c1, _RECTANGLE_STIFFNESS * c1
        inside = _STIFFNESS_INSIDE * coupling_ratio(colours)
        drop = max(1 - inside / max(beta * (c0 + rectangles), inside), _LEAST_DROP)
        rectangle_drop = _RECTANGLE_SHARE * drop
        plaquette_drop = drop + (drop - rectangle_drop) * rectangles / c0
        return cls(radius - WALL / 2, radius + WALL / 2, plaquette_drop, rectangle_drop)

    def opened(self, shares: Tensor) -> "Bubble":
        """On the way from no bubble, at 0, to this one, at 1. They are float64 (B,)."""
        return self._replace(shares=shares)

    def depth(self, middles: Sequence[Tensor], lattice: tuple[int, ...]) -> Tensor:
        """From 0 outside to 1 inside, for the coordinates of the middles of loops."""
        offsets = torch.stack([x - (n - 1) / 2 for x, n in zip(middles, lattice, strict=True)])
        rise = self.outside**2 - offsets.square().sum(0)
        return (rise / (self.outside**2 - self.inside**2)).clamp(0, 1)
