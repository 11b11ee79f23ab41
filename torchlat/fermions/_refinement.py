"""Solves that are judged by their true residual, and repeated on it until it is small enough."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlat.fermions._hopping import Hopping, even_sites
from torchlat.fermions._solver import Solution, solve_even
from torchlat.lattice._geometry import per_replica, site_sum

_ROUNDING = 4e-16
_CORRECTION = 1e-3  # the share of the residual that one correction leaves
_MOST_CORRECTIONS = 5
_MIXED_FROM = 0.01  # below this mass, single precision needs up to thrice the iterations, or stalls


class Refined(NamedTuple):
    field: Tensor
    """(B, *lattice, N)"""
    residual: Tensor
    """Its norm over that of the source. It is NaN where the iterations ran out."""
    iterations: Tensor
    ran_out: Tensor


class NormalEquation:
    """D^dagger D x = b on the even sites, for links in double precision and `most` iterations."""

    def __init__(self, hopping: Hopping, mass: float, most: int) -> None:
        self.hopping, self.mass, self.most = hopping, mass, most
        # The least singular value of D over the largest is at least this.
        self.conditioning = mass / math.hypot(mass, hopping.links.shape[1])

    def __call__(self, field: Tensor) -> Tensor:
        return self.mass**2 * field - self.hopping(self.hopping(field[:, None]))[:, 0]

    def roughly(self, source: Tensor, tolerance: float, heavier: Sequence[float] = ()) -> Solution:
        """One run of conjugate gradient, which can solve for `heavier` masses too."""
        if mixed := self.mass >= _MIXED_FROM:  # it would never end if it aimed below the rounding
            tolerance = max(tolerance, _ROUNDING / self.conditioning**2)
        shifts = [mass**2 for mass in (self.mass, *heavier)]
        return solve_even(self.hopping, source, shifts, max(tolerance, _ROUNDING), self.most, mixed)


class DiracEquation:
    """D x = b, which is the normal equation for the even sites. The odd ones follow from those."""

    def __init__(self, hopping: Hopping, mass: float, most: int) -> None:
        self.hopping, self.mass, self.normal = hopping, mass, NormalEquation(hopping, mass, most)

    def __call__(self, field: Tensor) -> Tensor:
        return self.hopping(field[:, None], self.mass)[:, 0]

    def roughly(self, source: Tensor, tolerance: float) -> Solution:
        """The residual is that of the normal equation over the mass, so that must be finer."""
        source = source[:, None]
        found = self.normal.roughly(
            -self.hopping(source, -self.mass)[:, 0], tolerance * self.normal.conditioning
        )
        odd = (source - self.hopping(found.fields)) / self.mass
        return found._replace(fields=found.fields.where(even_sites(self.hopping.links) == 1, odd))


def refined(
    equation: NormalEquation | DiracEquation, source: Tensor, first: Solution, tolerance: float
) -> Refined:
    """Correct the `first` solution by solving for its residual, while that is needed and helps.

    A replica that is done stands still, so none depends on the others.
    """
    field, iterations, ran_out = first.fields[:, 0], first.iterations, first.unsolved > 0
    residual = source - equation(field)
    size = _relative_norm(residual, source)
    going = size > tolerance
    for _ in range(_MOST_CORRECTIONS):
        if not going.any():
            break
        step = equation.roughly(residual.where(per_replica(going, residual), 0), _CORRECTION)
        corrected, iterations = field + step.fields[:, 0], iterations + step.iterations
        residual = source - equation(corrected)
        smaller = _relative_norm(residual, source)
        helped = going & (smaller < size)
        going = helped & (smaller > tolerance) & (smaller < size / 2)
        field, size = (
            corrected.where(per_replica(helped, field), field),
            smaller.where(helped, size),
        )
    return Refined(field, size, iterations, ran_out)


def residual_of(equation: Callable[[Tensor], Tensor], field: Tensor, source: Tensor) -> Tensor:
    return _relative_norm(source - equation(field.to(source.dtype)), source)


def _relative_norm(field: Tensor, source: Tensor) -> Tensor:
    above, below = (
        site_sum(torch.view_as_real(x.resolve_conj()).square()) for x in (field, source)
    )
    return (above / below).sqrt().where(above != 0, 0)
