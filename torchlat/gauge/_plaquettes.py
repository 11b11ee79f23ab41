"""The plaquette action site by site."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchlat.gauge._derivative import tracked
from torchlat.gauge._loops import plaquette_field
from torchlat.gauge._smearing import stout
from torchlat.kernels import _gauge
from torchlat.kernels._backend import Kernel, fused
from torchlat.kernels._operators import register_backward
from torchlat.lattice._geometry import check_links, shift
from torchlat.lattice._groups import trace

PLANES = tuple(itertools.combinations(range(4), 2))


def _plain_deficits(links: Tensor) -> Tensor:
    loops = [trace(plaquette_field(links, mu, nu)).real for mu, nu in PLANES]
    return links.shape[-1] - torch.stack(loops, 1).double()


register_backward(
    _gauge.plane_deficits,
    _plain_deficits,
    lambda weights, links, _: _gauge.plane_deficits_backward(weights, links),
)


def _deficits(links: Tensor) -> Tensor:
    """N - Re tr of each plaquette. (B, 6, *lattice)"""
    if fused(links, kernel=Kernel.PLAQUETTE_DENSITY):
        return _gauge.plane_deficits(links)[0]
    return _plain_deficits(links)


def smeared_deficits(links: Tensor, rho: float, steps: Sequence[int]) -> list[Tensor]:
    """N - Re tr of each plaquette (B, 6, *lattice), after each of the increasing `steps`."""
    check_links(links, 4)
    both = fused(links, kernel=Kernel.PLAQUETTE_DENSITY) and fused(links, kernel=Kernel.STOUT)
    if both and not tracked(links):
        return _gauge.smeared_plane_deficits(links, rho, steps)
    deficits = []
    for before, after in itertools.pairwise([0, *steps]):
        links = stout(links, rho, after - before)
        deficits.append(_deficits(links))
    return deficits


def by_hypercube(deficits: Tensor) -> Tensor:
    """The mean of a hypercube's four faces in each plane, summed over the planes."""
    means = []
    for faces, plane in zip(deficits.unbind(1), PLANES, strict=True):
        for across in (mu for mu in range(4) if mu not in plane):
            faces = faces + shift(faces, across)
        means.append(faces)
    return sum(means[1:], means[0]) / 4


def plaquette_density(links: Tensor) -> Tensor:
    """The plaquette action of the hypercube that starts at each site. (B, *lattice)

    It is N - Re tr, averaged over the hypercube's four faces in each plane and summed over the six
    planes. Its sum times beta / N is the Wilson action.
    """
    check_links(links, 4)
    return by_hypercube(_deficits(links))
