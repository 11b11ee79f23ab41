"""A localised SU(3) instanton, which is what a field holds while it crosses a barrier."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.lattice._split import refuse_split
from torchlat.lattice._starts import cold_start

_PAULI = [[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]


@typed
def small_instanton(lattice: Sequence[int], radius: float) -> Tensor:
    """The BPST field of charge +1 in singular gauge, integrated along each link. (1, 4, ...)

    It lies in an SU(2) block, centred in a hypercube. `radius` is in lattice units and must be well
    below the extents, since the field is cut off at the boundary.
    """
    refuse_split("small_instanton")
    if len(lattice) != 4 or not 0 < radius < min(lattice) / 2:
        raise InputError(
            f"needs 4 extents and a radius within half of each, not {lattice}, {radius}"
        )
    axes = [torch.arange(n, dtype=torch.float64) - n // 2 + 0.5 for n in lattice]
    x = torch.stack(torch.meshgrid(axes, indexing="ij"))
    units = torch.cat([torch.eye(2)[None], 1j * torch.tensor(_PAULI, dtype=torch.complex128)])
    links = cold_start(lattice)
    for mu in range(4):
        across = x.clone()
        across[mu] = 0
        near = across.norm(dim=0)
        far = (near**2 + radius**2).sqrt()
        direction = torch.einsum("n...,nij->...ij", across / near + 0j, units @ units[mu].mH)
        start, end = ((y / near).atan() - near / far * (y / far).atan() for y in (x[mu], x[mu] + 1))
        angle = (end - start)[..., None, None]
        links[0, mu, ..., :2, :2] = angle.cos() * units[0] + angle.sin() * direction
    return links
