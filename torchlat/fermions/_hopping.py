"""K = D - m, the part of the staggered operator that hops between even and odd sites."""

from typing import Any

import torch
from torch import Tensor

from torchlat._errors import InputError
from torchlat.kernels._backend import Kernel, kernels_accept
from torchlat.kernels._memory import copy_field
from torchlat.kernels._operators import is_batched
from torchlat.kernels._quarks import PackedHopping, hop_backward
from torchlat.lattice._geometry import (
    check_links,
    extents,
    is_u1,
    refuse_other_colours,
    shift,
    whole_extents,
)
from torchlat.lattice._split import active_split


def check_lattice(links: Tensor) -> None:
    check_links(links)
    refuse_other_colours(links.shape[-1], "staggered quarks")
    if any(extent % 2 for extent in extents(links)):
        raise InputError(f"staggered quarks need even extents, not {list(extents(links))}")


def has_kernels(links: Tensor, *others: Tensor) -> bool:
    large_enough = is_u1(links) or min(extents(links)) > 2
    wanted = large_enough and not torch.compiler.is_compiling()
    return wanted and kernels_accept(links, *others, kernel=Kernel.STAGGERED)


def coordinates(links: Tensor) -> tuple[Tensor, ...]:
    """Of each site in the whole lattice."""
    if split := active_split():
        ranges = [split._coordinates(mu, links.device) for mu in range(4)]
    else:
        ranges = [torch.arange(extent, device=links.device) for extent in extents(links)]
    return torch.meshgrid(*ranges, indexing="ij")


def even_sites(links: Tensor) -> Tensor:
    """1 on even sites and 0 on odd ones. (*lattice, 1)"""
    return (1 - torch.stack(coordinates(links)).sum(0) % 2)[..., None]


def plain_hop(links: Tensor, fields: Tensor) -> Tensor:
    """The sum of eta_mu(x) [U_mu(x) f(x + mu) - U_mu(x - mu)^dagger f(x - mu)] / 2.

    `fields` are (B, count, *lattice, N), and antiperiodic in time.
    """
    x, terms, last = coordinates(links), [], whole_extents(links)[0] - 1

    def moved(several: Tensor, mu: int, steps: int) -> Tensor:
        return shift(several.flatten(0, 1), mu, steps).view(several.shape)

    for mu, link in enumerate(links[:, None].unbind(2)):
        flips = torch.stack(x[:mu]).sum(0) if mu else (x[0] == last).long()
        link = link * (0.5 - flips % 2)[..., None, None]
        ahead = (link * moved(fields, mu, 1)[..., None, :]).sum(-1)
        terms.append(ahead - moved((link.conj() * fields[..., None]).sum(-2), mu, -1))
    return sum(terms[1:], terms[0])


class Hopping:
    """K on fixed links, differentiable by those and by the fields."""

    def __init__(self, links: Tensor) -> None:
        check_lattice(links)
        self.links, self._version = links, 0
        self._packed: dict[torch.dtype, PackedHopping] = {}

    def __call__(self, fields: Tensor, mass: float = 0.0) -> Tensor:
        """(mass + K) on `fields` (B, count, *lattice, N)."""
        if not has_kernels(self.links, fields):
            return mass * fields + plain_hop(self.links, fields)
        result: Tensor = _FusedHop.apply(self.links, fields, mass, self)
        return result

    def packed(self, dtype: torch.dtype) -> PackedHopping:
        """Kept until the links change in place, as under an optimizer."""
        links = self.links.detach()
        if not links.is_inference() and links._version != self._version:
            self._packed, self._version = {}, links._version
        if dtype not in self._packed:
            rounded = links if dtype == links.dtype else copy_field(links, dtype)
            self._packed[dtype] = PackedHopping(rounded)
        return self._packed[dtype]


class _FusedHop(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, links: Tensor, fields: Tensor, mass: float, hopping: Hopping) -> Tensor:
        ctx.save_for_backward(links, fields)
        ctx.mass, ctx.packed = mass, hopping.packed(links.dtype)
        return ctx.packed.apply(fields, mass)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (links, fields), wanted = ctx.saved_tensors, ctx.needs_input_grad
        if torch.is_grad_enabled() or is_batched(gradient):
            _, pull_back, *_ = torch.func.vjp(plain_hop, links, fields)
            by_links, by_fields = pull_back(gradient)
            return by_links, by_fields + ctx.mass * gradient, None, None
        by_links = hop_backward(links, fields, gradient) if wanted[0] else None
        by_fields = -ctx.packed.apply(gradient, -ctx.mass) if wanted[1] else None
        return by_links, by_fields, None, None
