"""The two ends of a trajectory: drawing momenta, and what the accept step needs."""

import math

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat.gauge._action import GaugeAction
from torchlat.gauge._loops import plaquette
from torchlat.kernels import _su3
from torchlat.kernels._backend import checked_at_first_use, fused
from torchlat.lattice._geometry import is_u1, site_sum
from torchlat.lattice._groups import dagger, inner, reunitarize
from torchlat.lattice._random import RandomStream, complex_normal
from torchlat.samplers._motion import begin_motion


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


@checked_at_first_use("molecular dynamics")
def _check(links: Tensor) -> list[Tensor]:
    momenta = draw_momenta(links, RandomStream(0, len(links), device=links.device))
    action, found = GaugeAction(1.0, "dbw2"), [kinetic_energy(momenta), on_group(1.01 * links)]
    for dtype in dict.fromkeys([links.dtype, torch.complex64]):
        motion = begin_motion(links, momenta, dtype if fused(links) else links.dtype)
        motion.drift(0.7)
        motion.kick(plaquette, 30.0)
        motion.kick(action, 0.1)
        motion.drift(0.01)
        motion.kick(GaugeAction(1.0), 0.1)
        found += [field.to(dtype) for field in motion.end()]  # which sets the tolerance
    return found
