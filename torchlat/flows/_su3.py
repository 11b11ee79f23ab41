"""A gauge-equivariant flow for SU(3) from masked stout steps (Lüscher, arXiv:0907.5491)."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchlat._arguments import typed
from torchlat.flows._proposal import Density
from torchlat.flows._trainable import TrainableFlow
from torchlat.lattice._colouring import colours, site_index
from torchlat.lattice._exponential import exp_algebra
from torchlat.lattice._groups import dagger, project_algebra

# A layer is invertible while the sizes of its six weights sum to less than 1.
_LARGEST_WEIGHT = 1 / 8
_SERIES_TERMS = {torch.float64: 21, torch.float32: 11}  # enough for that bound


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

        def link(direction: int, offset: dict[int, int]) -> Tensor:
            return direction * math.prod(lattice) + site_index(sites, lattice, offset)

        def around(nu: int) -> Tensor:
            above = link(nu, {}), link(mu, {nu: 1}), link(nu, {mu: 1})
            below = link(nu, {nu: -1}), link(mu, {nu: -1}), link(nu, {nu: -1, mu: 1})
            return torch.stack([*above, *below])

        self.register_buffer("active", link(mu, {}), persistent=False)
        table = torch.stack([around(nu) for nu in range(4) if nu != mu], 1)
        self.register_buffer("staples", table, persistent=False)

    def forward(self, links: Tensor, inverse: bool) -> tuple[Tensor, Tensor]:
        factors = links.index_select(1, self.staples.flatten()).unflatten(1, self.staples.shape)
        a, b, c, d, e, f = factors.unbind(1)
        above, below = _LARGEST_WEIGHT * self.weights.tanh()[..., None, None, None]
        staples = (above * (a @ b @ dagger(c)) + below * (dagger(d) @ e @ f)).sum(1)
        given = links.index_select(1, self.active)
        before = _unsmear(given, staples) if inverse else given
        loops = staples @ dagger(before)
        moved = before if inverse else exp_algebra(project_algebra(loops)) @ before
        log_det = _log_jacobian(loops).sum(1)
        return links.index_copy(1, self.active, moved), -log_det if inverse else log_det


def _unsmear(smeared: Tensor, staples: Tensor) -> Tensor:
    """The fixed point of U = exp(-X(U)) U', which is a contraction."""
    links, rounding = smeared, torch.finfo(smeared.dtype).eps
    for _ in range(math.ceil(math.log(rounding, 6 * _LARGEST_WEIGHT))):
        links, last = exp_algebra(-project_algebra(staples @ dagger(links))) @ smeared, links
        # Looking at the values would stall a GPU.
        if links.device.type == "cpu" and (links - last).abs().max() < 16 * rounding:
            break
    return links


def _log_jacobian(loops: Tensor) -> Tensor:
    """ln det [1 + (1 - exp(-ad X)) / ad X . dX/dU] in the basis T^a, given C U^dagger."""
    pairs = _generator_pairs(loops.dtype, loops.device)
    traces = (loops.flatten(-2) @ pairs).real.unflatten(-1, (8, 8))
    # The part that is antisymmetric in a and b comes from X alone, and so gives ad X.
    derivative, adjoint = 2 * traces, 2 * (traces.mT - traces)
    series = derivative
    for n in range(_SERIES_TERMS[traces.dtype], 1, -1):
        series = derivative - adjoint @ series / n
    unit = torch.eye(8, dtype=series.dtype, device=series.device)
    return torch.as_tensor(torch.linalg.slogdet(unit + series).logabsdet)


@lru_cache(maxsize=8)
def _generator_pairs(dtype: torch.dtype, device: torch.device) -> Tensor:
    """The matrix (9, 64) that takes the entries of M to tr(T^a M T^b)."""
    t = np.zeros((8, 3, 3), complex)
    for k, (i, j) in enumerate([(0, 1), (0, 2), (1, 2)]):
        t[k, i, j], t[k, j, i] = 0.5, -0.5
        t[3 + k, i, j] = t[3 + k, j, i] = 0.5j
    t[6], t[7] = np.diag([0.5j, -0.5j, 0]), np.diag([0.5j, 0.5j, -1j]) / math.sqrt(3)
    with torch.inference_mode(False):  # the cache outlives the caller's mode
        pairs = np.einsum("aki,bjk->ijab", t, t).reshape(9, 64)
        return torch.tensor(pairs, dtype=dtype, device=device)
