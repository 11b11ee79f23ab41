"""Open boundaries in time. A field has them if its time links on the last slice are zero."""

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.lattice._geometry import check_links, extents
from torchlat.lattice._split import refuse_split


@typed
def open_boundary(links: Tensor) -> Tensor:
    """The fields with open boundaries in time: the links from the last slice to the first are zero.

    Every loop through those links then drops out of actions, forces, smearing and measurements.
    Samplers leave them at zero, so nothing else needs to be told of the boundary.
    """
    check_links(links)
    refuse_split("an open boundary")
    cut = links.clone()
    cut[:, 0, -1] = 0
    return cut


def open_rows(links: Tensor) -> Tensor:
    """Which fields (B,) are open, found without waiting for a GPU."""
    return (links[:, 0, -1].flatten(1, -3)[:, 0, 0] == 0).all(1)


def is_open(links: Tensor) -> bool:
    """Links that are only being traced have no values to look at, and count as periodic."""
    traced = torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()
    has_values = type(links) in (Tensor, torch.nn.Parameter) and not (traced or links.is_meta)
    return has_values and bool(open_rows(links).any())


def refuse_open(links: Tensor, name: str) -> None:
    if is_open(links):
        raise InputError(f"{name} cannot take open boundaries")


def bulk_slices(time_extent: int, margin: int | None) -> slice:
    """The time slices that are left without `margin` at each end, by default a quarter."""
    margin = time_extent // 4 if margin is None else margin
    if not 0 <= 2 * margin <= time_extent - 2:
        raise InputError(f"a margin of {margin} leaves no bulk among {time_extent} time slices")
    return slice(margin, time_extent - margin)


def bulk(links: Tensor, margin: int | None) -> Tensor:
    """The middle of open fields, as open fields of their own."""
    return open_boundary(links[:, :, bulk_slices(extents(links)[0], margin)])


def pair_weights(time_extent: int, margin: int | None, distance: int | None = None) -> Tensor:
    """The matrix M for which q M q estimates <Q^2> of a periodic lattice, from the slices' charges.

    That is T times their correlator in the bulk, summed up to a `distance` of half the bulk.
    """
    inside = bulk_slices(time_extent, margin)
    length = inside.stop - inside.start
    gaps = (torch.arange(length)[:, None] - torch.arange(length)).abs().double()
    weights = torch.zeros(time_extent, time_extent, dtype=torch.float64)
    near = gaps <= (length // 2 if distance is None else distance)
    weights[inside, inside] = near * time_extent / (length - gaps)
    return weights
