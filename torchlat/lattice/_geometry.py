"""The layout of a field, (batch, direction, *lattice, N, N), and moving around in it."""

import math

import torch
from torch import Tensor

from torchlat._errors import InputError

COLOURS_BY_DIMENSION = {2: 1, 4: 3}


def check_links(links: Tensor, dimensions: int | None = None) -> None:
    """Refuse all but a batch of fields, of the given number of dimensions if there is one."""
    shapes = {4: "SU(3) links (B, 4, T, X, Y, Z, 3, 3)", 2: "U(1) links (B, 2, T, X, 1, 1)"}
    if not isinstance(links, Tensor):
        raise InputError(f"links must be a torch.Tensor, not {type(links).__name__}")
    found = links.ndim - 4
    colours = COLOURS_BY_DIMENSION.get(found)
    fits = links.shape[-2:] == (colours, colours) and links.shape[1] == found
    if not fits or dimensions not in (None, found):
        wanted = shapes[dimensions] if dimensions else " or ".join(shapes.values())
        raise InputError(f"expected {wanted}, got shape {tuple(links.shape)}")
    if links.dtype not in (torch.complex128, torch.complex64):
        raise InputError(f"links must be complex128 or complex64, not {links.dtype}")


def extents(links: Tensor) -> tuple[int, ...]:
    return tuple(links.shape[2:-2])


def volume(links: Tensor) -> int:
    return math.prod(extents(links))


def is_u1(links: Tensor) -> bool:
    return links.shape[-1] == 1


def shift(field: Tensor, direction: int, steps: int = 1) -> Tensor:
    """The value at x + steps * direction of a field (batch, *lattice, ...)."""
    return torch.roll(field, -steps, 1 + direction)


def site_sum(density: Tensor) -> Tensor:
    """Sum all but the batch axis in float64.

    One axis at a time, because torch splits a long sum among its threads, and the rounding would
    then depend on their number and on the size of the batch.
    """
    total = density.to(torch.float64).contiguous()
    while total.ndim > 1:
        total = total.sum(-1)
    return total


def per_replica(values: Tensor, like: Tensor) -> Tensor:
    """Values (B,) shaped to broadcast against `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))
