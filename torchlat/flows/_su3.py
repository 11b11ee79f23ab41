"""A gauge-equivariant flow for SU(3) from masked stout steps (Lüscher, arXiv:0907.5491)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchlat._arguments import typed
from torchlat.flows._proposal import Density
from torchlat.flows._trainable import TrainableFlow
from torchlat.gauge._masked_stout import largest_rate, link_tables, plain_step
from torchlat.lattice._colouring import colours


@typed
class SU3Flow(TrainableFlow):
    """Stout steps on the even or odd links of one direction, with a weight for each staple.

    Eight layers move every link once. The extents must be even. `training` takes `batch`,
    `learning_rate`, and the `seed` of the fields drawn for training.
    """

    _dimensions, _extent_multiple = 4, 2

    def __init__(
        self,
        lattice: Sequence[int],
        target: Density | None = None,
        *,
        layers: int = 16,
        **training: Any,
    ) -> None:
        super().__init__(lattice, target, {"layers": layers}, **training)
        self.layers.extend(_MaskedStout(self.lattice, n // 2 % 4, n % 2) for n in range(layers))

    def _transform(self, links: Tensor, inverse: bool) -> tuple[Tensor, Tensor]:
        moved, log_det = self._through_layers(links.flatten(1, -3), inverse)
        return moved.view(links.shape), log_det


class _MaskedStout(nn.Module):
    """U -> exp(X) U with X = P(C U^dagger). No link that moves is in the staples C of another."""

    active: Tensor
    staples: Tensor

    def __init__(self, lattice: tuple[int, ...], mu: int, parity: int) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(2, 3))
        sites = torch.tensor(np.stack(np.nonzero(colours(lattice, mu, False) == parity)))
        for name, table in zip(("active", "staples"), link_tables(mu, sites, lattice), strict=True):
            self.register_buffer(name, table, persistent=False)

    def forward(self, links: Tensor, inverse: bool) -> tuple[Tensor, Tensor]:
        above, below = largest_rate(4) * self.weights.tanh()[..., None]
        return plain_step(links, self.active, self.staples, above, below, inverse)
