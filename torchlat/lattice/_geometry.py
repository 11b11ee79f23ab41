"""The layout of a field, (batch, direction, *lattice, N, N), and moving around in it."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchlat._errors import InputError
from torchlat.lattice._split import HALO, Split, active_split

_COLOURS = {2: range(1, 2), 4: range(2, 9)}


def colours_in(dimensions: int, colours: int | None) -> int:
    """The size of the matrices. Two dimensions have U(1), and four have SU(3) unless N is given."""
    if colours is None:
        return 1 if dimensions == 2 else 3
    if colours not in _COLOURS.get(dimensions, ()):
        known = "1, since two extents mean U(1)" if dimensions == 2 else "the N of SU(N), 2 to 8"
        raise InputError(f"colours must be {known}, not {colours}")
    return colours


def group_name(colours: int) -> str:
    return "U(1)" if colours == 1 else f"SU({colours})"


def refuse_other_colours(colours: int, name: str) -> None:
    if colours not in (1, 3):
        raise InputError(f"{name} take U(1) or SU(3), not {group_name(colours)}")


def check_links(links: Tensor, dimensions: int | None = None) -> None:
    """Refuse all but a batch of fields, of the given number of dimensions if there is one."""
    shapes = {
        4: "links (B, 4, T, X, Y, Z, N, N) of SU(2), SU(3), ... SU(8)",
        2: "U(1) links (B, 2, T, X, 1, 1)",
    }
    if not isinstance(links, Tensor):
        raise InputError(f"links must be a torch.Tensor, not {type(links).__name__}")
    found = links.ndim - 4
    fits = found in _COLOURS and links.shape[1] == found and links.shape[-1] in _COLOURS[found]
    if not fits or links.shape[-2] != links.shape[-1] or dimensions not in (None, found):
        wanted = shapes[dimensions] if dimensions else " or ".join(shapes.values())
        raise InputError(f"expected {wanted}, got shape {tuple(links.shape)}")
    if links.dtype not in (torch.complex128, torch.complex64):
        raise InputError(f"links must be complex128 or complex64, not {links.dtype}")
    if (split := active_split()) and extents(links) != split.slab:
        raise InputError(
            f"inside a split, links are slabs of {list(split.slab)}, not {list(extents(links))}; "
            "make them inside it, or by its `cut`"
        )


def extents(links: Tensor) -> tuple[int, ...]:
    """Of the tensor, which on a split lattice is a slab."""
    return tuple(links.shape[2:-2])


def whole_extents(links: Tensor) -> tuple[int, ...]:
    return split.lattice if (split := active_split()) else extents(links)


def volume(links: Tensor) -> int:
    """Of the whole lattice."""
    return math.prod(whole_extents(links))


def is_u1(links: Tensor) -> bool:
    return links.shape[-1] == 1


def entry_numbers(fields: int, lattice: tuple[int, ...], each: int, device: torch.device) -> Tensor:
    """Those of an array (fields, *lattice, each) in order. A slab has its sites' numbers."""
    if (split := active_split()) is None:
        count = fields * math.prod(lattice) * each
        return torch.arange(count, device=device).view(fields, *lattice, each)
    starts = torch.arange(fields, device=device).view(-1, 1, 1, 1, 1) * math.prod(split.lattice)
    sites = starts + split._site_numbers(device)
    return sites[..., None] * each + torch.arange(each, device=device)


def shift(field: Tensor, direction: int, steps: int = 1) -> Tensor:
    """The value at x + steps * direction of a field (batch, *lattice, ...)."""
    if (split := active_split()) is None:
        return torch.roll(field, -steps, 1 + direction)
    if tuple(field.shape[1:5]) != split.slab or direction not in range(4):
        raise InputError(
            f"inside a split, shift takes a field (batch, {str(split.slab)[1:-1]}, ...) and a "
            f"direction from 0 to 3, not {tuple(field.shape)} and {direction}"
        )
    shifted: Tensor = _Shift.apply(field, direction, steps, split)
    return shifted


def site_sum(density: Tensor) -> Tensor:
    """The sum over the lattice, and over all other axes but that of the batch, in float64. (B,)

    Its rounding depends on neither the threads nor the size of the batch. On a split lattice it
    leaves out the halo, and adds up all ranks.
    """
    if (split := active_split()) is None:
        return _axis_by_axis(density)
    axes = [k for k in range(1, density.ndim) if tuple(density.shape[k : k + 4]) == split.slab]
    if len(axes) != 1:
        raise InputError(
            f"inside a split, site_sum must find the axes {split.slab} just once in the shape "
            f"{tuple(density.shape)}"
        )
    total: Tensor = _SiteSum.apply(density, axes[0], split)
    return total


def has_short_time(lattice: Sequence[int]) -> bool:
    """Whether space is at least twice as long as time, as it is for a temperature."""
    return 2 * lattice[0] <= min(lattice[1:])


def slice_sums(density: Tensor) -> Tensor:
    """The sums (B, T) of a density (B, *lattice) over each time slice."""
    if (split := active_split()) is None:
        return _axis_by_axis(density.flatten(0, 1)).view(density.shape[:2])
    if torch.is_grad_enabled() and density.requires_grad:
        raise InputError("the time slices of a split lattice have no derivative")
    own, start = split._own(density, 1), split._origin[0]
    sums = _axis_by_axis(own.flatten(0, 1)).view(own.shape[:2])
    later = split.lattice[0] - start - own.shape[1]
    return split._total(torch.nn.functional.pad(sums, (start, later)))


def _axis_by_axis(density: Tensor) -> Tensor:
    """torch would split one long sum among its threads."""
    total = density.to(torch.float64).contiguous()
    while total.ndim > 1:
        total = total.sum(-1)
    return total


# Like any field of a split lattice, a gradient has copies of its neighbours' values in its halo.
class _Shift(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, field: Tensor, direction: int, steps: int, split: Split) -> Tensor:
        ctx.back = direction, -steps, split
        reach = HALO if direction in split._axes else abs(steps)
        while True:
            hop = max(min(steps, reach), -reach)
            field = split._refresh(torch.roll(field, -hop, 1 + direction), 1, [direction])
            if (steps := steps - hop) == 0:
                return field

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return _Shift.apply(gradient, *ctx.back), None, None, None


class _SiteSum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, density: Tensor, time_axis: int, split: Split) -> Tensor:
        ctx.shape, ctx.dtype = density.shape, density.dtype
        return split._total(_axis_by_axis(split._own(density, time_axis)))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        spread = gradient.to(ctx.dtype).reshape(-1, *[1] * (len(ctx.shape) - 1))
        return spread.expand(ctx.shape), None, None


def per_replica(values: Tensor, like: Tensor) -> Tensor:
    """Values (B,) shaped to broadcast against `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))
