"""Fields to start from. Two extents mean U(1), and four mean SU(3), or SU(`colours`)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.lattice._geometry import check_links, colours_in, entry_numbers
from torchlat.lattice._groups import reunitarize
from torchlat.lattice._random import RandomStream, complex_normal
from torchlat.lattice._split import active_split


def field_shape(lattice: Sequence[int], colours: int | None = None) -> tuple[int, ...]:
    if len(lattice) not in (2, 4) or min(lattice) < 1:
        raise InputError(
            f"lattice must be 4 positive extents for SU(N) or 2 for U(1), got {list(lattice)}"
        )
    colours = colours_in(len(lattice), colours)
    if split := active_split():
        if tuple(lattice) != split.lattice:
            raise InputError(f"the split is of {list(split.lattice)}, not of {list(lattice)}")
        lattice = split.slab
    return (len(lattice), *lattice, colours, colours)


@typed
def cold_start(
    lattice: Sequence[int],
    replicas: int = 1,
    *,
    dtype: torch.dtype = torch.complex128,
    device: torch.device | str = "cpu",
    colours: int | None = None,
) -> Tensor:
    """Unit links. With four extents they are of SU(3), unless `colours` gives another N."""
    shape = field_shape(lattice, colours)
    if replicas < 1:
        raise InputError(f"replicas must be at least 1, got {replicas}")
    return torch.eye(shape[-1], dtype=dtype, device=device).expand(replicas, *shape).clone()


@typed
def hot_start(
    lattice: Sequence[int],
    random: RandomStream,
    *,
    dtype: torch.dtype = torch.complex128,
    colours: int | None = None,
) -> Tensor:
    """Haar-distributed links, one field for each replica of `random` and on its device."""
    shape, device = field_shape(lattice, colours), random.replicas.device
    entries = entry_numbers(shape[0], shape[1:-2], shape[-1] ** 2, device).view(shape)
    links = reunitarize(complex_normal(random._draw().words(entries)))
    # Many random rows are at times nearly dependent, and one pass then leaves them less orthogonal.
    return (reunitarize(links) if shape[-1] > 3 else links).to(dtype)


@typed
def from_angles(angles: Tensor) -> Tensor:
    """U(1) links from angles (B, 2, T, X) on any branch."""
    if angles.ndim != 4 or angles.shape[1] != 2 or not angles.is_floating_point():
        raise InputError(
            f"expected real angles (B, 2, T, X), got {angles.dtype} {tuple(angles.shape)}"
        )
    return torch.complex(angles.cos(), angles.sin())[..., None, None]


def to_angles(links: Tensor) -> Tensor:
    """The angles (B, 2, T, X) of U(1) links, between -pi and pi."""
    check_links(links, 2)
    return links[..., 0, 0].angle()
