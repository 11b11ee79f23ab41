"""The operators of staggered quarks, which csrc/quarks.h and csrc/u1_solver.h describe."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchlat.kernels._fields import in_order, pack, pack_and_check
from torchlat.kernels._launch import Packed
from torchlat.kernels._memory import empty_field
from torchlat.kernels._operators import dense, lanes, launch, operator
from torchlat.kernels._sites import Sites, parity_sites, sites_in_order
from torchlat.lattice._geometry import extents, is_u1


def _in_four_dimensions(links: Tensor) -> Tensor:
    return links[..., None, None] if is_u1(links) else links


class PackedHopping:
    """K on links that are packed once.

    A half field holds one parity of one quark field for each replica, as (B, rows, numbers).
    """

    def __init__(self, links: Tensor, for_solver: bool = False) -> None:
        self.shape, self.dtype = (len(links), *extents(links), links.shape[-1]), links.dtype
        links, self.entries = _in_four_dimensions(dense(links.detach())), links.shape[-1] ** 2
        width = 1 if is_u1(links) else lanes(links)
        self.even, self.odd, self.all = parity_sites(extents(links), width, links.device)
        if is_u1(links) or not for_solver:
            self.links = pack(links, self.all)
            return
        self.links, on_group = pack_and_check(links, self.all)
        if on_group:
            rows = Packed(empty_field(links, (*links.shape[:-2], 2, 3)))
            launch("KeepTwoRows", self.all, links=self.links, rows=rows)
            self.links, self.entries = rows, 6

    def apply(self, fields: Tensor, mass: float) -> Tensor:
        """(mass + K) on `fields` (B, count, *lattice, N)."""
        source: Tensor | Packed = dense(fields)
        count, result = fields.shape[1], empty_field(fields)
        if self.all.folded:
            given, source = source, Packed(empty_field(fields))
            self._hop(self.all, diagonal=given, target=source, a=1.0, count=count)
        terms = {"source": source, "b": 1.0, "diagonal": source if mass else None, "a": mass}
        self._hop(self.all, target=result, count=count, **terms)
        return result

    def even_half(self, field: Tensor) -> Tensor:
        rows = math.prod(self.shape[1:-3]) if len(self.shape) > 4 else self.shape[1]
        shape = (len(field), rows, math.prod(self.shape[1:]) // rows)
        half = empty_field(field, shape, self.dtype.to_real())
        given = dense(field.to(self.dtype))
        self._hop(self.even, diagonal=given, target=Packed(half), a=1.0, count=1, half_out=True)
        return half

    def whole(self, half: Tensor) -> Tensor:
        field = empty_field(half, self.shape, self.dtype).zero_()
        self._hop(self.even, diagonal=Packed(half), target=field, a=1.0, count=1, half_in=True)
        return field

    def normal(self, half: Tensor, shift: float) -> tuple[Tensor, Tensor]:
        """K on an even half field, and shift - K^2 on it."""
        given, odd, even = Packed(half), Packed(empty_field(half)), Packed(empty_field(half))
        halves = {"count": 1, "half_in": True, "half_out": True}
        self._hop(self.odd, source=given, target=odd, b=1.0, **halves)
        self._hop(self.even, source=odd, diagonal=given, target=even, a=shift, b=-1.0, **halves)
        return odd.tensor, even.tensor

    def _hop(self, sites: Sites, **arguments: object) -> None:
        launch("Hop", sites, links=self.links, entries=self.entries, **arguments)


def hop_backward(links: Tensor, fields: Tensor, by_result: Tensor) -> Tensor:
    gradient = empty_field(links)
    launch(
        "HopBackward",
        in_order(_in_four_dimensions(links)),
        gradient=_in_four_dimensions(gradient),
        source=dense(fields),
        by_result=dense(by_result),
        entries=links.shape[-1] ** 2,
        count=fields.shape[1],
    )
    return gradient


@operator()
def u1_solve(
    links: Tensor, source: Tensor, shifts: Sequence[float], tolerance: float, most: int
) -> tuple[Tensor, Tensor]:
    solutions = source.new_zeros(len(source), len(shifts), *source.shape[1:])
    record = links.new_empty((len(links), 2), dtype=torch.float64)
    launch(
        "U1Solve",
        sites_in_order((1, 1, 1, 1), links.device),
        links=links,
        source=source,
        shifts=record.new_tensor(shifts),
        solutions=solutions,
        record=record,
        tolerance=tolerance,
        count=len(shifts),
        most=most,
    )
    return solutions, record
