"""The staggered Dirac operator, and its inverse."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchlat._arguments import typed
from torchlat._errors import InputError, warn
from torchlat.fermions._hopping import Hopping, even_sites
from torchlat.fermions._refinement import DiracEquation, NormalEquation, refined, residual_of
from torchlat.fermions._solver import FINEST_IN_SINGLE, Solution
from torchlat.lattice._geometry import extents, per_replica

TOLERANCE, MOST_ITERATIONS = 1e-10, 10000
_HEAVIEST = 1e150  # whose square is still a number


def check_masses(masses: Sequence[float]) -> None:
    if not masses or not all(0 < mass < math.inf for mass in masses):
        raise InputError(f"a quark mass must be positive and finite, got {list(masses)}")
    if max(masses) > _HEAVIEST:
        raise InputError(f"a quark mass must be at most {_HEAVIEST:g}, got {list(masses)}")


@typed
class Staggered:
    """D = m + the sum of eta_mu [U_mu(x) shift - U_mu(x - mu)^dagger unshift] / 2.

    eta_mu(x) is -1 to the sum of the coordinates before mu, and quarks are antiperiodic in time.
    det D is four flavours in four dimensions, and two in two. Calling it on a quark field
    (B, *lattice, N) is differentiable by that and by the links, which may be smeared ones.

    A solve ends when its true residual is `tolerance` times its source. For links in single
    precision that is at least 1e-6: they are solved in double, and the result is rounded. A solve
    that misses this warns. It gives NaN for its replica if it took over `max_iterations`, or if it
    did not even reach 1e-6 before that rounding. `iterations` (B,) are those of the last one.
    """

    def __init__(
        self,
        links: Tensor,
        mass: float,
        *,
        tolerance: float = TOLERANCE,
        max_iterations: int = MOST_ITERATIONS,
    ) -> None:
        check_masses([mass])
        if not 0 < tolerance < 1 or max_iterations < 1:
            raise InputError("a solve needs 0 < tolerance < 1 and max_iterations >= 1")
        self._hopping, self.mass = Hopping(links), mass
        self.tolerance, self.max_iterations = tolerance, max_iterations
        self.iterations = links.new_zeros(len(links), dtype=torch.float64)

    def __call__(self, field: Tensor) -> Tensor:
        return self._hopping(self._checked(field)[:, None], self.mass)[:, 0]

    def solve(self, source: Tensor) -> Tensor:
        """D^-1 source, by conjugate gradient on the even sites. It has first derivatives."""
        found: Tensor = _Solve.apply(self._hopping.links, self._checked(source), self)
        return found

    @typed
    def solve_even(self, source: Tensor, masses: Sequence[float] | None = None) -> Tensor:
        """(D^dagger D)^-1 on the even sites of `source`, for each of `masses` in one solve.

        The result is (B, masses, *lattice, N), by default for this operator's mass alone. It has
        no derivatives.
        """
        masses = [self.mass] if masses is None else masses
        check_masses(masses)
        return self._even_inverses(self._checked(source), masses, self._hopping.links.dtype)

    @torch.no_grad()
    def _even_inverses(self, source: Tensor, masses: Sequence[float], dtype: torch.dtype) -> Tensor:
        hopping, ordered = self._in_double(), sorted(masses)
        source = source.to(torch.complex128) * even_sites(hopping.links)
        equations = [NormalEquation(hopping, mass, self.max_iterations) for mass in ordered]
        first = equations[0].roughly(source, self._aim, ordered[1:])
        self.iterations = first.iterations
        fields = [
            self._finished(equation, source, first._replace(fields=field[:, None]), dtype)
            for equation, field in zip(equations, first.fields.unbind(1), strict=True)
        ]
        return torch.stack([fields[ordered.index(mass)] for mass in masses], 1)

    @torch.no_grad()
    def _inverse(self, source: Tensor, dtype: torch.dtype) -> Tensor:
        equation = DiracEquation(self._in_double(), self.mass, self.max_iterations)
        source = source.to(torch.complex128)
        first = equation.roughly(source, self._aim)
        self.iterations = first.iterations
        return self._finished(equation, source, first, dtype)

    def _finished(
        self,
        equation: NormalEquation | DiracEquation,
        source: Tensor,
        first: Solution,
        dtype: torch.dtype,
    ) -> Tensor:
        """The refined solution in this precision, with a warning if it misses the tolerance."""
        found, subject = refined(equation, source, first, self._aim), f"mass {equation.mass}"
        self.iterations = self.iterations + found.iterations - first.iterations
        usable = found.residual <= max(self.tolerance, FINEST_IN_SINGLE)
        field = found.field.where(per_replica(usable, found.field), math.nan).to(dtype)
        if found.ran_out.any():
            warn(f"a solve at {subject} did not converge in {self.max_iterations} iterations")
        residual, precision = found.residual, "double"
        if dtype != source.dtype:
            residual = residual_of(equation, field, source).where(usable, residual)
            precision = "single"
        missed = residual[~found.ran_out & ~(residual <= self._promised)]
        if len(missed):
            warn(
                f"a solve at {subject} did not converge to {self._promised:g}: in {precision} "
                f"precision its residual stays at {missed.max():.0e} of its source"
            )
        return field

    def _in_double(self) -> Hopping:
        links = self._hopping.links
        return Hopping(links.detach().to(torch.complex128)) if self._is_single else self._hopping

    @property
    def _is_single(self) -> bool:
        return self._hopping.links.dtype == torch.complex64

    @property
    def _promised(self) -> float:
        return max(self.tolerance, FINEST_IN_SINGLE) if self._is_single else self.tolerance

    @property
    def _aim(self) -> float:
        """In single precision it leaves room for the rounding of the result."""
        return self._promised / 2 if self._is_single else self._promised

    def _checked(self, field: Tensor) -> Tensor:
        links = self._hopping.links
        shape = (len(links), *extents(links), links.shape[-1])
        if not isinstance(field, Tensor) or (field.shape, field.device) != (shape, links.device):
            found = (
                f"{tuple(field.shape)} on {field.device}"
                if isinstance(field, Tensor)
                else type(field)
            )
            raise InputError(
                f"expected a quark field of shape {shape} on {links.device}, got {found}"
            )
        return field.to(links.dtype)


class _Solve(torch.autograd.Function):
    """Differentiates the equation that the solution obeys, and not the iterations."""

    @staticmethod
    def forward(ctx: Any, links: Tensor, source: Tensor, operator: Staggered) -> Tensor:
        ctx.operator, solution = operator, operator._inverse(source, links.dtype)
        ctx.save_for_backward(links, solution)
        return solution

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        links, solution = (saved.detach() for saved in ctx.saved_tensors)
        signs = 2 * even_sites(links) - 1  # which turn D into its adjoint
        by_source = signs * ctx.operator._inverse(signs * gradient, links.dtype)
        with torch.enable_grad():
            hopped = Hopping(links.requires_grad_())(solution[:, None])[:, 0]
        return torch.autograd.grad(hopped, links, -by_source)[0], by_source, None
