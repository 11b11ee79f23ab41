"""The two ends of a trajectory: drawing momenta, and what the accept step needs."""

import math

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat.kernels import _gauge
from torchlat.kernels._backend import Kernel, fused
from torchlat.lattice._geometry import entry_numbers, extents, site_sum
from torchlat.lattice._groups import group_of, inner, reunitarize
from torchlat.lattice._random import RandomStream, complex_normal


@typed
def draw_momenta(links: Tensor, random: RandomStream) -> Tensor:
    """Gaussian momenta for HMC: p^a T^a with standard normal p^a and tr(T^a T^b) = -1/2."""
    group, draw = group_of(links), random._draw(links)
    if fused(links, kernel=Kernel.DYNAMICS):
        return _gauge.draw_momenta(links.detach(), draw.key, draw.number, draw.replicas)
    elements = entry_numbers(links.shape[1], extents(links), 1, links.device).flatten()
    blocks = torch.arange(math.ceil(group.dimension / 2), device=links.device)
    normal = torch.view_as_real(complex_normal(draw.words(elements[:, None], blocks))).flatten(-2)
    momenta = group.algebra_element(normal[..., : group.dimension])
    return momenta.reshape(links.shape).to(links.dtype)


def kinetic_energy(momenta: Tensor) -> Tensor:
    """The kinetic energy of HMC, -sum tr P^2, in float64. (B,)"""
    if fused(momenta, kernel=Kernel.DYNAMICS):
        return _gauge.kinetic_energy(momenta)
    wide = momenta.to(torch.complex128)
    return site_sum(inner(wide, wide))


def on_group(links: Tensor) -> Tensor:
    """The links on the group, in double precision, which is where an accept step takes the action.

    Each way of rounding leaves the links' mean norm off by its own 1e-7 or so. The action would
    multiply that by the volume.
    """
    if fused(links, kernel=Kernel.DYNAMICS):
        return _gauge.on_group(links)
    return reunitarize(links.to(torch.complex128))
