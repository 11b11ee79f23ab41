"""The quarks' term of the action, and the pseudofermions that stand for it in a trajectory."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat._subclasses import inherits
from torchlat.fermions._hopping import Hopping, check_lattice, even_sites
from torchlat.fermions._rational import Rational, approximate
from torchlat.fermions._solver import solve_even
from torchlat.fermions._staggered import MOST_ITERATIONS, TOLERANCE, check_masses
from torchlat.gauge._derivative import tracked
from torchlat.gauge._smearing import stout
from torchlat.lattice._geometry import entry_numbers, extents, site_sum
from torchlat.lattice._groups import dagger, identity, inner, product
from torchlat.lattice._random import RandomStream, complex_normal
from torchlat.lattice._split import active_split, refuse_split

_LARGEST_MATRIX = 4096
_MARGIN = 1.01  # of the range of a rational function, beyond the spectrum on the group
_MOST_FIELDS = 256  # the blocks of one draw


class _Factor(NamedTuple):
    """(det D(light) / det D(heavy))^power, with a power of at most 1. It gets one field."""

    power: float
    light: float
    heavy: float | None


@typed
@dataclass(frozen=True, eq=False)
class FermionAction:
    """-ln of the determinant of staggered quarks, as a term of the action for `HMC`.

    It is the sum over `mass` of -flavours / 4 ln det D, or / 2 in two dimensions, on links after
    `stout_steps` steps. 2 + 1 flavours are `FermionAction([light, strange], [2, 1])`.

    HMC stands for each whole power of det D by pseudofermions, and for the rest by their rational
    form (RHMC). With increasing `hasenbusch` masses the lightest determinant is split into ratios,
    whose forces are smaller. Solves for the force end at `force_tolerance`, which leaves HMC exact.

    Calling it gives (B,) from the dense matrix, which is for small lattices.
    """

    mass: float | Sequence[float]
    flavours: int | Sequence[int]
    stout_steps: int = 0
    rho: float = 0.12
    hasenbusch: Sequence[float] = ()
    tolerance: float = TOLERANCE
    force_tolerance: float = 1e-6
    max_iterations: int = MOST_ITERATIONS

    def __post_init__(self) -> None:
        masses, counts = _listed(self.mass), _listed(self.flavours)
        check_masses(masses)
        if len(counts) != len(masses) or min(counts) < 1:
            raise InputError(f"flavours must be at least 1 for each of {masses}, not {counts}")
        chain = [min(masses), *self.hasenbusch]
        if chain != sorted(set(chain)) or not math.isfinite(sum(chain)):
            raise InputError(
                f"hasenbusch masses must increase from above {chain[0]}, not {chain[1:]}"
            )
        check_masses(chain)
        if self.stout_steps < 0 or self.max_iterations < 1:
            raise InputError("stout_steps must be at least 0, and max_iterations at least 1")
        if not (0 < self.tolerance < 1 and 0 < self.force_tolerance < 1):
            raise InputError("tolerance and force_tolerance must lie between 0 and 1")
        if len(self._factors(2)) > _MOST_FIELDS:
            raise InputError(f"these flavours need more than {_MOST_FIELDS} pseudofermion fields")

    def __call__(self, links: Tensor) -> Tensor:
        refuse_split("the whole determinant")
        hopping, even = Hopping(self.smeared(links)), even_sites(links)
        chosen = even.expand(*extents(links), links.shape[-1]).flatten() == 1
        if len(chosen) > 2 * _LARGEST_MATRIX:
            raise InputError(
                f"the determinant on {list(extents(links))} is too large to compute; HMC draws "
                "pseudofermions in its place, as `draw` does"
            )
        basis = torch.eye(len(chosen), dtype=links.dtype, device=links.device)[chosen]
        basis = basis.view(1, len(basis), *extents(links), -1).expand(
            len(links), *[-1] * (even.ndim + 1)
        )
        block = hopping(basis).flatten(2)[..., ~chosen].to(torch.complex128)
        square = block @ dagger(block)

        def log_det(mass: float | None) -> Tensor:
            if mass is None:
                return square.real.new_zeros(len(links))
            return (square + mass**2 * identity(square)).slogdet()[1]

        terms = [
            f.power * (log_det(f.heavy) - log_det(f.light)) for f in self._factors(links.shape[1])
        ]
        return sum(terms[1:], terms[0])

    def smeared(self, links: Tensor) -> Tensor:
        """The links that the quarks feel."""
        return stout(links, self.rho, self.stout_steps)

    def split(self) -> tuple["FermionAction", "FermionAction"]:
        """The Hasenbusch ratios, and the rest. The rest is cheaper, and suits a finer `Level`."""
        if not self.hasenbusch or isinstance(self, _Ratios | _Rest):
            raise InputError("only a whole action with hasenbusch masses can be split")
        return _Ratios(**asdict(self)), _Rest(**asdict(self))

    @typed
    @torch.no_grad()
    def draw(self, links: Tensor, random: RandomStream) -> "Pseudofermions":
        """Pseudofermions from their distribution on these links."""
        check_lattice(links)
        if inherits(self, FermionAction, "draw") and not inherits(self, FermionAction, "__call__"):
            raise InputError(
                f"pseudofermions cannot stand for the `__call__` of {type(self).__name__}; give "
                "HMC the FermionAction, and the change as another term"
            )
        draw, shape = random._draw(links), (len(links), *extents(links), links.shape[-1])
        elements = entry_numbers(1, extents(links), links.shape[-1], links.device).flatten()
        blocks = range(len(self._factors(links.shape[1])))
        noise = [complex_normal(draw.words(elements, n)).view(shape) / math.sqrt(2) for n in blocks]
        return Pseudofermions(self, links, noise)

    def _factors(self, dimensions: int) -> list[_Factor]:
        factors, masses = [], _listed(self.mass)
        for number, (mass, count) in enumerate(zip(masses, _listed(self.flavours), strict=True)):
            whole, rest = divmod(count / 2 ** (dimensions // 2), 1)
            chain = [mass, *(self.hasenbusch if number == masses.index(min(masses)) else ())]
            factors += [
                _Factor(power, light, heavy)
                for light, heavy in zip(chain, [*chain[1:], None], strict=True)
                for power in [1.0] * int(whole) + [rest] * (rest > 0)
            ]
        return [factor for factor in factors if self._holds(factor)]

    def _holds(self, factor: _Factor) -> bool:
        return True


class _Ratios(FermionAction):
    def _holds(self, factor: _Factor) -> bool:
        return factor.heavy is not None


class _Rest(FermionAction):
    def _holds(self, factor: _Factor) -> bool:
        return factor.heavy is None


def same_determinant(ours: Sequence[FermionAction], theirs: Sequence[FermionAction]) -> bool:
    """Whether two sums are one action, however they are split and solved."""
    powers = defaultdict[object, float](float)
    for sign, actions in ((1, ours), (-1, theirs)):
        for action in actions:
            known = inherits(action, FermionAction, "__call__", "smeared", "draw")
            links = (action.stout_steps, action.stout_steps and action.rho) if known else id(action)
            for factor in action._factors(4):
                powers[links, factor.light] += sign * factor.power
                if factor.heavy is not None:
                    powers[links, factor.heavy] -= sign * factor.power
    return not any(powers.values())


class Pseudofermions:
    """The sum of phi^dagger (D^dagger D)^-power phi on the even sites, as a function of the links.

    `FermionAction.draw` makes them from Gaussian `noise`. `iterations` (B,) counts those of all
    their solves, and `unsolved` the solves that did not converge and so gave NaN.
    """

    def __init__(self, action: FermionAction, links: Tensor, noise: Sequence[Tensor]) -> None:
        self.action, self._factors = action, action._factors(links.shape[1])
        self.iterations = self.unsolved = links.new_zeros(len(links), dtype=torch.float64)
        hopping = self._hopping(links.detach().to(torch.complex128))
        self.fields = [
            self._coloured(hopping, *pair) * even_sites(links)
            for pair in zip(self._factors, noise, strict=True)
        ]

    def __call__(self, links: Tensor) -> Tensor:
        """phi^dagger A^-1 phi is the maximum over chi of 2 Re phi^dagger chi - chi^dagger A chi.

        So with chi from the solver held fixed, autograd gives the force.
        """
        for_force = tracked(links)
        tolerance = self.action.force_tolerance if for_force else self.action.tolerance
        hopping, terms = self._hopping(links, for_force), []
        for factor, phi in zip(self._factors, self.fields, strict=True):
            constant, weights, shifts = _rational(factor, -factor.power, links, tolerance)
            chi = self._solve(hopping, phi, shifts, tolerance)
            overlaps = _overlaps(chi, 2 * phi[:, None].to(chi.dtype) - _by_shift(shifts, chi) * chi)
            parts = overlaps - _overlaps(*[hopping(chi)] * 2)
            terms.append(
                constant * _overlaps(*[phi[:, None]] * 2)[:, 0]
                + (parts * parts.new_tensor(weights)).sum(1)
            )
        return sum(terms[1:], terms[0])

    def _hopping(self, links: Tensor, for_force: bool = False) -> Hopping:
        smeared = self.action.smeared(links)
        if not for_force and any(factor.power < 1 for factor in self._factors):
            _check_spectrum(smeared)
        return Hopping(_FirstDerivativeOnly.apply(smeared) if for_force else smeared)

    def _coloured(self, hopping: Hopping, factor: _Factor, noise: Tensor) -> Tensor:
        """Its even sites have the covariance (D^dagger D)^power, over that of the heavy mass."""
        tolerance = self.action.tolerance
        if factor.power < 1:
            constant, weights, shifts = _rational(
                factor, factor.power / 2, hopping.links, tolerance
            )
            chi = self._solve(hopping, noise, shifts, tolerance)
            return constant * noise + (_by_shift(weights, chi) * chi).sum(1)
        phi = hopping(noise[:, None], factor.light)
        if factor.heavy is not None:
            phi = self._solve(
                hopping, -hopping(phi, -factor.heavy)[:, 0], [factor.heavy**2], tolerance
            )
        return phi[:, 0]

    def _solve(
        self, hopping: Hopping, source: Tensor, shifts: Sequence[float], tolerance: float
    ) -> Tensor:
        found = solve_even(hopping, source, shifts, tolerance, self.action.max_iterations)
        self.iterations = self.iterations + found.iterations
        self.unsolved = self.unsolved + found.unsolved
        return found.fields


class _FirstDerivativeOnly(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, links: Tensor) -> Tensor:
        return links.view_as(links)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        if torch.is_grad_enabled():  # it would miss the change of the solution
            raise InputError("the force of pseudofermions cannot be differentiated again")
        return gradient


def _rational(factor: _Factor, power: float, links: Tensor, tolerance: float) -> Rational:
    heavy = None if factor.heavy is None else factor.heavy**2
    return approximate(power, factor.light**2, heavy, _MARGIN * links.shape[1] ** 2, tolerance)


def _check_spectrum(links: Tensor) -> None:
    """-K^2 lies between 0 and the square of the dimensions times the largest norm of a link."""
    defect = product(dagger(links), links) - identity(links)
    if (inner(defect, defect) > (_MARGIN - 1) ** 2).any():
        raise InputError(
            "the spectrum of the quarks may leave the range of their rational function, since the "
            "links are not unitary"
        )


def _overlaps(a: Tensor, b: Tensor) -> Tensor:
    """Re a^dagger b for each of the fields (B, count, *lattice, N). (B, count)"""
    first = -2 if active_split() else -3  # with the last axis of the lattice, which is faster
    products = (torch.view_as_real(a) * torch.view_as_real(b)).flatten(first).sum(-1)
    return site_sum(products.flatten(0, 1)).view(a.shape[:2])


def _by_shift(numbers: Sequence[float], fields: Tensor) -> Tensor:
    return fields.real.new_tensor(numbers).view(-1, *[1] * (fields.ndim - 2))


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Sequence) else [value]
