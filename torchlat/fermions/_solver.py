"""Conjugate gradient for (shift - K^2) x = b on the even sites, for several shifts at once."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlat.fermions._hopping import Hopping, even_sites, has_kernels, plain_hop
from torchlat.kernels._backend import is_gpu
from torchlat.kernels._halos import clear_halo
from torchlat.kernels._quarks import PackedHopping, folds_only_in_double, u1_solve
from torchlat.lattice._geometry import is_u1, per_replica
from torchlat.lattice._split import active_split

FINEST_IN_SINGLE = 1e-6
_MOST_COUNTED = 2**31 - 1  # iterations, by the kernels
_DROP = 1e-3  # of the residual, between two corrections in double precision
_LOOK_EVERY = 10  # iterations on a GPU, where asking whether they are done means waiting


class Solution(NamedTuple):
    fields: Tensor
    """(B, shifts, *lattice, N), which are NaN for a replica that did not converge."""
    iterations: Tensor
    unsolved: Tensor
    """1 where the iterations ran out."""


class _PlainHopping:
    """`PackedHopping` in plain torch, where a half field keeps the zeros of the other sites."""

    def __init__(self, links: Tensor) -> None:
        self.links, self.shape = links, (len(links), *links.shape[2:-1])

    def even_half(self, field: Tensor) -> Tensor:
        return self._numbers(field * even_sites(self.links))

    def whole(self, half: Tensor) -> Tensor:
        return torch.view_as_complex(half.view(*self.shape, 2)).clone()

    def to_odd(self, half: Tensor) -> tuple[Tensor, Tensor]:
        odd = self._numbers(plain_hop(self.links, self.whole(half)[:, None]))
        return odd, odd.square()

    def add_normal(
        self, target: Tensor, steps: Tensor, half: Tensor, odd: Tensor, shift: float
    ) -> Tensor:
        target += per_replica(steps, half) * (shift * half - self.to_odd(odd)[0])
        return target.square()

    def advance(
        self, residual: Tensor, solutions: Tensor, directions: Tensor, factors: Tensor, alive: int
    ) -> Tensor:
        step, keep, add = factors.permute(2, 1, 0)[..., None, None].to(residual.dtype)
        solutions += step * directions
        directions.mul_(keep).addcmul_(add, residual)
        return directions[0].square()

    def clear_halo(self, numbers: Tensor) -> None:
        clear_halo(numbers, None)

    def _numbers(self, field: Tensor) -> Tensor:
        return torch.view_as_real(field.contiguous()).view(*self.shape[:2], -1)


def _total(hopping: PackedHopping | _PlainHopping, norms: Tensor) -> Tensor:
    """Row by row, so that the rounding depends on neither the threads nor the batch."""
    hopping.clear_halo(norms)
    total = norms.sum(-1).sum(-1, dtype=torch.float64)
    return split._total(total) if (split := active_split()) else total


def _squared(hopping: PackedHopping | _PlainHopping, half: Tensor) -> Tensor:
    return _total(hopping, half.square())


class _Iteration:
    """The residuals of all shifts are multiples zeta of one (Jegerlehner, hep-lat/9612014).

    A replica or a shift that has converged stands still, so none depends on the others.
    """

    def __init__(
        self, hopping: PackedHopping | _PlainHopping, source: Tensor, shifts: Sequence[float]
    ) -> None:
        self.hopping, self.shifts, self.residual = hopping, shifts, hopping.even_half(source)
        self.rr = self.pp = _squared(hopping, self.residual)
        self.directions = self.residual.expand(len(shifts), -1, -1, -1).clone()
        self.solutions = torch.zeros_like(self.directions)
        self.excess = self.rr.new_tensor(shifts)[:, None] - shifts[0]
        self.zeta = self.ratio = self.rr.new_ones(len(shifts), len(source))
        self.carry, self.count = torch.zeros_like(self.rr), torch.zeros_like(self.rr)

    def run(self, target: Tensor, most: int) -> None:
        """Until each squared residual is below its target, or a replica has had `most` in all."""
        if isinstance(self.hopping, PackedHopping) and self.hopping.can_iterate:
            record = torch.stack([target, self.rr, self.pp, self.count], 1)
            fields = self.residual, self.solutions, self.directions
            self.hopping.iterate(fields, self.shifts, record, most)
            _, self.rr, self.pp, self.count = record.unbind(1)
            return
        active = (self.rr > target).expand_as(self.zeta) & (self.count < most)
        every = 1 if self.rr.device.type == "cpu" else _LOOK_EVERY
        while any(needed := active.any(1).tolist()):
            alive = len(needed) - needed[::-1].index(True)
            for _ in range(every):
                self._step(active, alive)
                active = active & (self.zeta.square() * self.rr > target) & (self.count < most)

    def correct(self, residual: Tensor, chosen: Tensor) -> None:
        """Go on from the true residual, and keep the direction. It is for a single shift."""
        change = (residual - self.residual) * per_replica(chosen, residual)
        self.directions += change
        self.residual += change
        self.rr = _squared(self.hopping, self.residual).where(chosen, self.rr)
        self.pp = _squared(self.hopping, self.directions[0]).where(chosen, self.pp)

    def _step(self, active: Tensor, alive: int) -> None:
        hopping, direction, going = self.hopping, self.directions[0], active[0]
        odd, norms = hopping.to_odd(direction)
        curvature = _total(hopping, norms).add_(self.pp, alpha=self.shifts[0])
        alpha = (self.rr / curvature).where(going, 0)
        norms = hopping.add_normal(self.residual, -alpha, direction, odd, self.shifts[0])
        rr = _total(hopping, norms)
        step, keep = alpha[None], (rr / self.rr)[None]
        if len(self.zeta) > 1:
            self.ratio = 1 / (1 + alpha * (self.excess + self.carry * (1 - self.ratio)))
            self.zeta, self.carry = self.zeta * self.ratio, (keep[0] / alpha).where(going, 0)
            step, keep = step * self.ratio * active, keep * self.ratio.square()
        factors = torch.stack([step.T, keep.where(active, 1).T, (self.zeta * active).T], 2)
        norms = hopping.advance(self.residual, self.solutions, self.directions, factors, alive)
        pp = _total(hopping, norms)
        self.rr, self.pp = rr.where(going, self.rr), pp.where(going, self.pp)
        self.count += going


@torch.no_grad()
def solve_even(
    hopping: Hopping,
    source: Tensor,
    shifts: Sequence[float],
    tolerance: float,
    most: int,
    may_mix_precisions: bool = True,
) -> Solution:
    """For increasing positive `shifts`, from the even sites of `source` (B, *lattice, N).

    It starts from zero, so the result is a function of the links, as reversibility needs.
    """
    links = hopping.links.detach()
    source, most = source.detach().to(links.dtype), min(most, _MOST_COUNTED)
    if links.dtype == torch.complex64:
        tolerance = max(tolerance, FINEST_IN_SINGLE)
    if not has_kernels(links):
        found = _direct(_PlainHopping(links), source, shifts, tolerance, most)
    elif is_u1(links) and not is_gpu(links.device):
        fields, record = u1_solve(links, source, shifts, tolerance, most)
        found = Solution(fields, *record.unbind(1))
    elif folds_only_in_double(links):
        found = _direct(hopping.packed(torch.complex128), source, shifts, tolerance, most)
        found = found._replace(fields=found.fields.to(links.dtype))
    elif may_mix_precisions and len(shifts) == 1 and links.dtype == torch.complex128:
        exact, rough = hopping.packed(links.dtype), hopping.packed(torch.complex64)
        found = _mixed(exact, rough, source, shifts, tolerance, most)
    else:
        found = _direct(hopping.packed(links.dtype), source, shifts, tolerance, most)
    found.fields.masked_fill_(per_replica(found.unsolved > 0, found.fields), math.nan)
    return found


def _direct(
    hopping: PackedHopping | _PlainHopping,
    source: Tensor,
    shifts: Sequence[float],
    tolerance: float,
    most: int,
) -> Solution:
    iteration = _Iteration(hopping, source, shifts)
    iteration.run(target := tolerance**2 * iteration.rr, most)
    fields = torch.stack([hopping.whole(half) for half in iteration.solutions], 1)
    fields += per_replica(0 * iteration.rr, fields)  # NaN stays NaN
    return Solution(fields, iteration.count, (iteration.rr > target).double())


def _mixed(
    exact: PackedHopping,
    rough: PackedHopping,
    source: Tensor,
    shifts: Sequence[float],
    tolerance: float,
    most: int,
) -> Solution:
    """Iterations in single precision, with reliable updates (Clark et al., arXiv:0911.3191)."""
    wanted = exact.even_half(source)
    size = _squared(exact, wanted).sqrt().clamp(min=1e-150)  # single precision has a narrow range
    wanted /= per_replica(size, wanted)
    iteration = _Iteration(rough, exact.whole(wanted), shifts)
    solution, open_ = torch.zeros_like(wanted), iteration.rr > 0
    while (open_ & (iteration.count < most)).any():
        target = (_DROP**2 * iteration.rr).clamp(min=tolerance**2 / 2)
        iteration.run(target.where(open_, math.inf), most)
        solution += exact.even_half(rough.whole(iteration.solutions[0]))
        iteration.solutions.zero_()
        residual, odd = wanted.clone(), exact.to_odd(solution)[0]
        norms = exact.add_normal(residual, -torch.ones_like(size), solution, odd, shifts[0])
        open_ = _total(exact, norms) > tolerance**2
        iteration.correct(rough.even_half(exact.whole(residual)), open_)
    fields = exact.whole(solution * per_replica(size + 0 * iteration.rr, solution))
    return Solution(fields[:, None], iteration.count, open_.double())
