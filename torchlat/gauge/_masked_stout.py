"""A stout step on links that share no plaquette, with its Jacobian (Lüscher, arXiv:0907.5491).

It is U -> exp(X) U with X = P(C U^dagger), where C sums the staples, each with a rate of its own.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchlat.lattice._colouring import site_index
from torchlat.lattice._exponential import exp_algebra
from torchlat.lattice._geometry import is_u1
from torchlat.lattice._groups import dagger, product, project_algebra

_LARGEST_SUM = 0.75  # of the sizes of a link's rates. Below 1 the step is invertible.
_SERIES_TERMS = {torch.float64: 21, torch.float32: 11}  # enough for that bound


def largest_rate(dimensions: int) -> float:
    return _LARGEST_SUM / (2 * dimensions - 2)


def most_iterations(dtype: torch.dtype) -> int:
    """That undoing a step can take."""
    return math.ceil(math.log(torch.finfo(dtype).eps, _LARGEST_SUM))


def link_tables(mu: int, sites: Tensor, lattice: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The numbers of the links (n,), and of those of their staples (6, other directions, n)."""

    def link(direction: int, offset: dict[int, int]) -> Tensor:
        return direction * math.prod(lattice) + site_index(sites, lattice, offset)

    def around(nu: int) -> Tensor:
        above = link(nu, {}), link(mu, {nu: 1}), link(nu, {mu: 1})
        below = link(nu, {nu: -1}), link(mu, {nu: -1}), link(nu, {nu: -1, mu: 1})
        return torch.stack([*above, *below])

    return link(mu, {}), torch.stack([around(nu) for nu in range(len(lattice)) if nu != mu], 1)


def plain_step(
    links: Tensor, active: Tensor, table: Tensor, above: Tensor, below: Tensor, inverse: bool
) -> tuple[Tensor, Tensor]:
    """On links (B, number, N, N), with rates (other directions, n or 1). Also gives ln det."""
    a, b, c, d, e, f = links.index_select(1, table.flatten()).unflatten(1, table.shape).unbind(1)
    upper, lower = product(a, b, dagger(c)), product(dagger(d), e, f)
    staples = (above[..., None, None] * upper + below[..., None, None] * lower).sum(1)
    given = links.index_select(1, active)
    before = _unsmear(given, staples) if inverse else given
    loops = product(staples, dagger(before))
    moved = before if inverse else product(exp_algebra(project_algebra(loops)), before)
    log_det = _log_jacobian(loops).sum(1)
    return links.index_copy(1, active, moved), -log_det if inverse else log_det


def _unsmear(smeared: Tensor, staples: Tensor) -> Tensor:
    """The fixed point of U = exp(-X(U)) U', which is a contraction."""
    links, rounding = smeared, torch.finfo(smeared.dtype).eps
    for _ in range(most_iterations(smeared.dtype)):
        back = exp_algebra(-project_algebra(product(staples, dagger(links))))
        links, last = product(back, smeared), links
        # Looking at the values would stall a GPU.
        if links.device.type == "cpu" and (links - last).abs().max() < 16 * rounding:
            break
    return links


def _log_jacobian(loops: Tensor) -> Tensor:
    """ln det [1 + (1 - exp(-ad X)) / ad X . dX/dU] in the basis T^a, given C U^dagger."""
    if is_u1(loops):
        return torch.log1p(-loops[..., 0, 0].real)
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
