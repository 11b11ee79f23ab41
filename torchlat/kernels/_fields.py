"""The fields that kernels hand to each other, and the sites that they visit."""

import torch
from torch import Tensor

from torchlat.kernels._backend import is_gpu
from torchlat.kernels._launch import Packed, unwrap
from torchlat.kernels._memory import empty_field
from torchlat.kernels._operators import lanes, launch
from torchlat.kernels._sites import Sites, sites_in_order, stencil_sites, within
from torchlat.lattice._geometry import extents
from torchlat.lattice._split import HALO, active_split, cut_axes


def stencil(links: Tensor) -> Sites:
    return stencil_sites(extents(links), lanes(links), links.device, cut_axes())


def own_sites(links: Tensor, below: int = 0) -> Sites:
    """The `stencil` without the halo of a slab, but for so many layers `below` the rank's part."""
    if (split := active_split()) is None:
        return stencil(links)
    box = tuple((mu, HALO - below, split._sides[mu] + below) for mu in split._axes)
    return within(stencil(links), split.slab, box)


def in_order(links: Tensor) -> Sites:
    return sites_in_order(extents(links), links.device)


def scratch(like: Tensor, dtype: torch.dtype | None = None) -> Packed:
    return Packed(empty_field(like, dtype=dtype))


def algebra(links: Tensor, components: int = 4) -> Packed:
    """Room for anti-Hermitian matrices, of N^2 real numbers each."""
    shape = (len(links), components, *links.shape[2:])
    return Packed(empty_field(links, shape, links.dtype.to_real()))


def site_numbers(links: Tensor, *components: int) -> Tensor:
    return links.new_empty((len(links), *components, *extents(links)), dtype=torch.float64)


def pack(links: Tensor, sites: Sites, must_copy: bool = False) -> Packed:
    if not (sites.folded or must_copy):
        return Packed(links)
    packed = scratch(links)
    launch("Copy", sites, source=links, target=packed)
    return packed


def pack_rows(links: Tensor | Packed, sites: Sites) -> Packed:
    """All that is needed of links on the group: `kept_rows` of csrc/unitary.h."""
    *outer, _, colours = (like := unwrap(links)).shape
    rows = Packed(empty_field(like, (*outer, colours - (colours <= 3), colours)))
    launch("KeepRows", sites, links=links, rows=rows)
    return rows


def pack_and_check(links: Tensor, sites: Sites | None = None) -> tuple[Packed, bool]:
    """Also whether the links are known to be on the group. On a GPU, asking would mean waiting."""
    sites = sites or stencil(links)
    if is_gpu(links.device) or type(links) is not Tensor:
        return pack(links, sites), False
    packed = scratch(links) if sites.folded else None
    off_group = torch.zeros(1, dtype=torch.float64)
    launch("Copy", sites, source=links, target=packed, off_group=off_group)
    if split := active_split():  # all ranks must take the same kernels
        off_group = split._total(off_group)
    return packed or Packed(links), not off_group.item()
