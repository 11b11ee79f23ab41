"""The chiral condensate and the pion."""

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.fermions._staggered import Staggered
from torchlat.lattice._geometry import entry_numbers, extents, site_sum, slice_sums, volume
from torchlat.lattice._random import RandomStream, coarse_uniform, random_phase


@typed
@torch.no_grad()
def condensate(operator: Staggered, random: RandomStream, vectors: int = 1) -> Tensor:
    """tr D^-1 over the volume, from `vectors` of random phases on the even sites. (B,)

    It is that of all the flavours of one D: four in four dimensions, and two in two.
    """
    if vectors < 1:
        raise InputError(f"the condensate needs at least one noise vector, got {vectors}")
    links, traces = operator._hopping.links, []
    entries = entry_numbers(1, extents(links), links.shape[-1], links.device)[0]
    for _ in range(vectors):
        words = random._draw(links).words(entries)
        noise = random_phase(coarse_uniform(words[0]))
        solution = operator._even_inverses(noise, [operator.mass], torch.complex128)[:, 0]
        traces.append(site_sum((noise.conj() * solution).real))
    return 2 * operator.mass * sum(traces[1:], traces[0]) / (vectors * volume(links))


@torch.no_grad()
def pion_correlator(operator: Staggered) -> Tensor:
    """The Goldstone pion from a point at the origin: the sum of |D^-1|^2 in each slice. (B, T)"""
    links, slices = operator._hopping.links, []
    entries = entry_numbers(1, extents(links), links.shape[-1], links.device)
    for colour in range(links.shape[-1]):
        source = (entries == colour).to(links.dtype).expand(len(links), *entries.shape[1:])
        quark = operator._inverse(source.contiguous(), torch.complex128)
        slices.append(slice_sums(quark.abs().square().sum(-1)))
    return sum(slices[1:], slices[0])
