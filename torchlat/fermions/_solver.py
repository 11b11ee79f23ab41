"""Conjugate gradient for (shift - K^2) x = b on the even sites, for several shifts at once."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlat.fermions._hopping import even_sites, has_kernels, plain_hop
from torchlat.kernels._memory import copy_field
from torchlat.kernels._quarks import PackedHopping, u1_solve
from torchlat.lattice._geometry import is_u1, per_replica

_FINEST_IN_SINGLE = 1e-6
_MIXED_BELOW, _DROP = 1e-5, 1e-3  # of the residual, between two corrections in double precision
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

    def normal(self, half: Tensor, shift: float) -> tuple[Tensor, Tensor]:
        odd = plain_hop(self.links, self.whole(half)[:, None])
        return self._numbers(odd), shift * half - self._numbers(plain_hop(self.links, odd))

    def _numbers(self, field: Tensor) -> Tensor:
        return torch.view_as_real(field.contiguous()).view(*self.shape[:2], -1)


def _squared(half: Tensor) -> Tensor:
    """Row by row, so that the rounding depends on neither the threads nor the batch."""
    return torch.linalg.vector_norm(half, dim=-1).double().square().sum(-1)


class _Iteration:
    """The residuals of all shifts are multiples zeta of one (Jegerlehner, hep-lat/9612014).

    A replica or a shift that has converged stands still, so none depends on the others.
    """

    def __init__(
        self, hopping: PackedHopping | _PlainHopping, source: Tensor, shifts: Sequence[float]
    ) -> None:
        self.hopping, self.shift, self.residual = hopping, shifts[0], hopping.even_half(source)
        self.rr, count = _squared(self.residual), len(shifts)
        self.directions = self.residual.expand(count, -1, -1, -1).clone()
        self.solutions = torch.zeros_like(self.directions)
        self.excess = self.rr.new_tensor(shifts)[:, None] - shifts[0]
        self.zeta = self.ratio = self.rr.new_ones(count, len(source))
        self.carry, self.count = torch.zeros_like(self.rr), torch.zeros_like(self.rr)

    def run(self, target: Tensor, most: int) -> None:
        """Until each squared residual is below its target, or a replica has had `most` in all."""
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
        self.rr = _squared(self.residual)

    def _step(self, active: Tensor, alive: int) -> None:
        directions, going = self.directions[:alive], active[0]
        odd, product = self.hopping.normal(directions[0], self.shift)
        alpha = (self.rr / _squared(odd).add_(_squared(directions[0]), alpha=self.shift)).where(
            going, 0
        )
        self.residual.addcmul_(product, alpha.to(product.dtype)[:, None, None], value=-1)
        before, self.rr = self.rr, _squared(self.residual)
        beta = (self.rr / before).where(going, 0)
        if len(self.zeta) > 1:
            self.ratio = 1 / (1 + alpha * (self.excess + self.carry * (1 - self.ratio)))
            self.zeta, self.carry = self.zeta * self.ratio, (beta / alpha).where(going, 0)
        keep = (beta * self.ratio.square()).where(active, 1)
        factors = torch.stack([alpha * self.ratio * active, keep, self.zeta * active])
        step, keep, add = factors[:, :alive, :, None, None].to(product.dtype)
        self.solutions[:alive].addcmul_(step, directions)
        directions.mul_(keep).addcmul_(add, self.residual)
        self.count += going


@torch.no_grad()
def solve_even(
    links: Tensor, source: Tensor, shifts: Sequence[float], tolerance: float, most: int
) -> Solution:
    """For increasing positive `shifts`, from the even sites of `source` (B, *lattice, N).

    It starts from zero, so the result is a function of the links, as reversibility needs.
    """
    links, source, kernels = links.detach(), source.detach().to(links.dtype), has_kernels(links)
    if links.dtype == torch.complex64:
        tolerance = max(tolerance, _FINEST_IN_SINGLE)
    if kernels and is_u1(links) and links.device.type == "cpu":
        fields, record = u1_solve(links, source, shifts, tolerance, most)
        iterations, unsolved = record.unbind(1)
    else:
        hopping = PackedHopping(links, for_solver=True) if kernels else _PlainHopping(links)
        mixes = kernels and len(shifts) == 1 and links.dtype == torch.complex128
        method = _mixed if mixes and tolerance < _MIXED_BELOW else _direct
        fields, iterations, unsolved = method(hopping, links, source, shifts, tolerance, most)
    return Solution(
        fields.masked_fill_(per_replica(unsolved > 0, fields), math.nan), iterations, unsolved
    )


def _direct(
    hopping: PackedHopping | _PlainHopping,
    links: Tensor,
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
    exact: PackedHopping | _PlainHopping,
    links: Tensor,
    source: Tensor,
    shifts: Sequence[float],
    tolerance: float,
    most: int,
) -> Solution:
    """Iterations in single precision, with reliable updates (Clark et al., arXiv:0911.3191)."""
    rough = PackedHopping(copy_field(links, torch.complex64), for_solver=True)
    wanted = exact.even_half(source)
    size = _squared(wanted).sqrt().clamp(min=1e-150)  # single precision has a narrow range
    wanted /= per_replica(size, wanted)
    iteration = _Iteration(rough, exact.whole(wanted), shifts)
    solution, open_ = torch.zeros_like(wanted), iteration.rr > 0
    while (open_ & (iteration.count < most)).any():
        target = (_DROP**2 * iteration.rr).clamp(min=tolerance**2 / 2)
        iteration.run(target.where(open_, math.inf), most)
        solution += exact.even_half(rough.whole(iteration.solutions[0]))
        iteration.solutions.zero_()
        residual = wanted - exact.normal(solution, shifts[0])[1]
        open_ = _squared(residual) > tolerance**2
        iteration.correct(rough.even_half(exact.whole(residual)), open_)
    fields = exact.whole(solution * per_replica(size + 0 * iteration.rr, solution))
    return Solution(fields[:, None], iteration.count, open_.double())
