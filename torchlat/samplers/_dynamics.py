"""The pieces of molecular dynamics: dU/dt = P U, with kinetic energy -sum tr P^2."""

import math

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat.gauge._derivative import add_derivative
from torchlat.kernels import _su3
from torchlat.kernels._backend import checked_at_first_use, fused
from torchlat.lattice._exponential import exp_algebra
from torchlat.lattice._geometry import is_u1, site_sum
from torchlat.lattice._groups import dagger, inner, product, reunitarize
from torchlat.lattice._random import RandomStream, complex_normal


@typed
def draw_momenta(links: Tensor, random: RandomStream) -> Tensor:
    """Gaussian momenta for HMC: p^a T^a with standard normal p^a and tr(T^a T^b) = -1/2."""
    if is_u1(links):
        p = complex_normal(random._draw(links).grid(*links.shape[1:])).real
        return (1j / math.sqrt(2) * p).to(links.dtype)
    draw = random._draw(links)
    if fused(links):
        return _su3.draw_momenta(links.detach(), draw.key, draw.number, draw.replicas)
    elements = torch.arange(math.prod(links.shape[1:-2]), device=links.device)
    pairs = complex_normal(draw.words(elements[:, None], torch.arange(4, device=links.device))) / 2
    third, eighth = pairs[..., 3].real, pairs[..., 3].imag / math.sqrt(3)
    diagonal = torch.stack([eighth + third, eighth - third, -2 * eighth], -1)
    cyclic = torch.diag_embed(pairs[..., :3]).roll(1, -1)  # entries 01, 12 and 20
    momenta = cyclic - dagger(cyclic) + torch.diag_embed(1j * diagonal)
    return momenta.reshape(links.shape).to(links.dtype)


def kinetic_energy(momenta: Tensor) -> Tensor:
    """The kinetic energy of HMC, -sum tr P^2, in float64. (B,)"""
    if fused(momenta):
        return _su3.kinetic_energy(momenta)
    wide = momenta.to(torch.complex128)
    return site_sum(inner(wide, wide))


def on_group(links: Tensor) -> Tensor:
    """The links on the group, in double precision, which is where an accept step takes the action.

    Each way of rounding leaves the links' mean norm off by its own 1e-7 or so. The action would
    multiply that by the volume.
    """
    return _su3.on_group(links) if fused(links) else reunitarize(links.to(torch.complex128))


def drift(
    links: Tensor,
    momenta: Tensor,
    step: float,
    dtype: torch.dtype,
    gradient: Tensor | None = None,
    kick: float = 0.0,
) -> tuple[Tensor, Tensor]:
    """exp(step P) U, and the same in `dtype` for the forces.

    Before that, `kick` times the derivative that belongs to `gradient` is added to P in place.
    """
    if fused(links, momenta, gradient):
        moved, rounded = _su3.drift(links, momenta, gradient, kick, step, dtype != links.dtype)
        return moved, moved if dtype == links.dtype else rounded
    if gradient is not None:
        momenta += add_derivative(None, kick, links, gradient)
    moved = reunitarize(product(exp_algebra(step * momenta), links))
    return moved, moved.to(dtype)


@checked_at_first_use("molecular dynamics")
def _check(links: Tensor) -> list[Tensor]:
    momenta = draw_momenta(links, RandomStream(0, len(links), device=links.device))
    momenta = add_derivative(momenta, 0.3, links, links.roll(1, 1).to(torch.complex64))
    moved, rounded = drift(links, momenta, 0.7, torch.complex64, links.roll(2, 1), 0.2)
    return [
        kinetic_energy(momenta),
        momenta,
        moved,
        on_group(1.01 * links),
        ((rounded - moved).abs().max() < 1e-6).double(),
    ]
