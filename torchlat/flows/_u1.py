"""A gauge-equivariant flow for U(1), after Kanwar et al., arXiv:2003.06413."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchlat._arguments import typed
from torchlat.flows._proposal import Density
from torchlat.flows._spline import circular_spline, parameter_count
from torchlat.flows._trainable import TrainableFlow
from torchlat.lattice._geometry import shift
from torchlat.lattice._starts import from_angles, to_angles

_STRIDE = 4


@typed
class U1Flow(TrainableFlow):
    """Coupling layers that each pass a quarter of the plaquettes through a circular spline.

    Eight layers move every link once. `hidden` is the width of the convolutions that give the
    splines. The extents must be multiples of 4. `training` is as for `SU3Flow`.
    """

    _dimensions, _extent_multiple = 2, _STRIDE

    def __init__(
        self,
        lattice: Sequence[int],
        target: Density | None = None,
        *,
        layers: int = 16,
        hidden: int = 24,
        knots: int = 6,
        **training: Any,
    ) -> None:
        shape = {"layers": layers, "hidden": hidden, "knots": knots}
        super().__init__(lattice, target, shape, **training)
        # In this order, the plaquettes that one layer disturbs are those that the next one shapes.
        self.layers.extend(
            _Coupling(n // _STRIDE % 2, n % _STRIDE, hidden, knots) for n in range(layers)
        )

    def _transform(self, links: Tensor, inverse: bool) -> tuple[Tensor, Tensor]:
        angles, log_det = self._through_layers(to_angles(links), inverse)
        return from_angles(angles), log_det


class _Coupling(nn.Module):
    """Moves every fourth row of the links of one direction.

    Each such link lies between a plaquette that is shaped, and the next, which takes up the change.
    Their sum and the two plaquettes beyond stay fixed, and set the spline.
    """

    def __init__(self, direction: int, offset: int, hidden: int, knots: int) -> None:
        super().__init__()
        self.direction, self.offset = direction, offset
        last = nn.Conv2d(hidden, parameter_count(knots), 1)
        for weights in last.parameters():
            nn.init.zeros_(weights)
        first = nn.Conv2d(2 * (_STRIDE - 1), hidden, 3, padding=1, padding_mode="circular")
        self.net = nn.Sequential(first, nn.SiLU(), nn.Conv2d(hidden, hidden, 1), nn.SiLU(), last)

    def forward(self, angles: Tensor, inverse: bool) -> tuple[Tensor, Tensor]:
        along, across = (angles.flip(1).mT if self.direction else angles).unbind(1)
        plaquettes = along + shift(across, 0) - shift(along, 1) - across
        rows = shift(plaquettes, 1, self.offset).unflatten(2, (-1, _STRIDE))
        shaped, passive, *frozen = rows.unbind(3)
        fixed = torch.stack([shaped + passive, *frozen], 1)
        parameters = self.net(torch.cat([fixed.cos(), fixed.sin()], 1))
        new, log_derivative = circular_spline(shaped, parameters, inverse)
        change = nn.functional.pad((shaped - new)[..., None], (1, _STRIDE - 2))
        moved = torch.stack([along + shift(change.flatten(2), 1, -self.offset), across], 1)
        return moved.flip(1).mT if self.direction else moved, log_derivative.sum((1, 2))
