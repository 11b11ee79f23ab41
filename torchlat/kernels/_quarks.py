"""The operators of staggered quarks, which csrc/quarks.h and the solvers there describe."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchlat.kernels._backend import is_gpu
from torchlat.kernels._fields import in_order, pack_and_check, pack_rows
from torchlat.kernels._halos import clear_halo, refresh, refresh_half
from torchlat.kernels._launch import Packed
from torchlat.kernels._memory import empty_field
from torchlat.kernels._operators import dense, lanes, launch, operator
from torchlat.kernels._sites import Sites, parity_sites, sites_in_order
from torchlat.lattice._geometry import extents, is_u1
from torchlat.lattice._split import active_split

_HALVES = {"count": 1, "half_in": True, "half_out": True}


def _in_four_dimensions(links: Tensor) -> Tensor:
    return links[..., None, None] if is_u1(links) else links


def _antiperiodic(links: Tensor) -> Tensor:
    """The kernels change the sign where a tensor's time ends, which in a slab is in the halo."""
    if (split := active_split()) is None or split.parts[0] == 1:
        return links
    is_last = split._coordinates(0, links.device) == split.lattice[0] - 1
    signed = links.clone()
    signed[:, 0] *= (1 - 2 * is_last).view(-1, 1, 1, 1, 1, 1)
    return signed


def folds_only_in_double(links: Tensor) -> bool:
    """Whether the lattice fills the lanes in double precision, but not the many more of single.

    Double is then the faster, since a lattice that is not folded is gathered lane by lane.
    """
    if is_u1(links):
        return False
    single, double = (
        parity_sites(extents(links), lanes(links, dtype), links.device)[2].folded
        for dtype in (torch.complex64, torch.complex128)
    )
    return double and not single


class PackedHopping:
    """K on links that are packed once.

    A half field holds one parity of a quark field for each replica, as (B, rows, numbers).
    """

    def __init__(self, links: Tensor) -> None:
        self.shape, self.dtype = (len(links), *extents(links), links.shape[-1]), links.dtype
        links = _antiperiodic(dense(links.detach()))
        links, self.entries = _in_four_dimensions(links), links.shape[-1] ** 2
        width = 1 if is_u1(links) else lanes(links)
        self.even, self.odd, self.all = parity_sites(extents(links), width, links.device)
        self.links, on_group = (
            (Packed(links), False) if is_u1(links) else pack_and_check(links, self.all)
        )
        if on_group:
            self.links, self.entries = pack_rows(self.links, self.all), 6

    def apply(self, fields: Tensor, mass: float) -> Tensor:
        """(mass + K) on `fields` (B, count, *lattice, N)."""
        source: Tensor | Packed = dense(fields)
        count, result = fields.shape[1], empty_field(fields)
        if self.all.folded:
            given, source = source, Packed(empty_field(fields))
            self._hop(self.all, diagonal=given, target=source, a=1.0, count=count)
        terms = {"source": source, "b": 1.0, "diagonal": source if mass else None, "a": mass}
        self._hop(self.all, target=result, count=count, **terms)
        refresh(result, self.all)
        return result

    def even_half(self, field: Tensor) -> Tensor:
        half, given = self._empty(), dense(field.to(self.dtype))
        self._hop(self.even, diagonal=given, target=half, a=1.0, count=1, half_out=True)
        return half.tensor

    def whole(self, half: Tensor) -> Tensor:
        field = empty_field(half, self.shape, self.dtype).zero_()
        self._hop(self.even, diagonal=Packed(half), target=field, a=1.0, count=1, half_in=True)
        refresh(field[:, None], self.all)
        return field

    def to_odd(self, half: Tensor) -> tuple[Tensor, Tensor]:
        """K on an even half field, and numbers that add up to the square of that."""
        odd, norms = self._empty(), self._norms()
        refresh_half(half, self.all)  # deep enough for the hop back too
        self._hop(self.odd, source=Packed(half), target=odd, norms=norms, b=1.0, **_HALVES)
        return odd.tensor, norms.tensor

    def add_normal(
        self, target: Tensor, steps: Tensor, half: Tensor, odd: Tensor, shift: float
    ) -> Tensor:
        """Add `steps` (B,) times (shift - K^2) `half`, given its `to_odd`. Gives the norms."""
        terms = {"source": Packed(odd), "b": -1.0, "diagonal": Packed(half), "a": shift}
        norms = self._norms()
        self._hop(self.even, target=Packed(target), steps=steps, norms=norms, **terms, **_HALVES)
        return norms.tensor

    def advance(
        self, residual: Tensor, solutions: Tensor, directions: Tensor, factors: Tensor, alive: int
    ) -> Tensor:
        """The kernel `Advance`, on fields (count, B, ...). Gives the first direction's norms."""
        norms = self._norms()
        launch(
            "Advance",
            self.even,
            links=self.links,
            residual=Packed(residual),
            solutions=Packed(solutions),
            directions=Packed(directions),
            factors=factors,
            norms=norms,
            entries=self.entries,
            count=len(solutions),
            alive=alive,
        )
        return norms.tensor

    def clear_halo(self, numbers: Tensor) -> None:
        clear_halo(numbers, self.all)

    @property
    def can_iterate(self) -> bool:
        return self.all.folded and not (is_gpu(self.links.tensor.device) or active_split())

    def iterate(
        self, fields: Sequence[Tensor], shifts: Sequence[float], record: Tensor, most: int
    ) -> None:
        """The kernel `Iterate`, on the residual, the solutions and the directions."""
        residual, solutions, directions = map(Packed, fields)
        launch(
            "Iterate",
            self.even,
            links=self.links,
            residual=residual,
            solutions=solutions,
            directions=directions,
            odd=self._empty(),
            odd_sites=self.odd.table,
            shifts=record.new_tensor(shifts),
            record=record,
            entries=self.entries,
            count=len(shifts),
            most=most,
        )

    def _empty(self, numbers: int | None = None) -> Packed:
        batch, *lattice, colours = self.shape
        rows = math.prod(lattice[: len(lattice) // 2])
        shape = (batch, rows, math.prod(lattice) // (2 * rows) * (numbers or 2 * colours))
        return Packed(empty_field(self.links.tensor, shape, self.dtype.to_real()))

    def _norms(self) -> Packed:
        return self._empty(1)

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
    refresh(gradient, in_order(_in_four_dimensions(links)))
    return _antiperiodic(gradient)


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
