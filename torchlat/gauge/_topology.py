"""Topological charges and the energy density, with epsilon(t, x, y, z) = +1."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.gauge._derivative import tracked
from torchlat.gauge._loops import fused_u1, line, plaquette, plaquette_field, u1_plaquettes
from torchlat.gauge._smearing import check_smearing, plain_stages, stout
from torchlat.kernels import _families, _gauge, _u1
from torchlat.kernels._backend import Kernel, fused
from torchlat.kernels._operators import register_backward
from torchlat.lattice._boundary import bulk, bulk_slices, is_open, open_rows, pair_weights
from torchlat.lattice._geometry import check_links, is_u1, shift, site_sum, slice_sums, volume
from torchlat.lattice._groups import anti_hermitian, dagger, inner, product, project_algebra


def clover_leaves(links: Tensor, mu: int, nu: int, n: int = 1, m: int = 1) -> Tensor:
    """C_{mu nu}: the four n x m loops around each site, all starting there."""
    a, b = line(links, mu, n), line(links, nu, m)
    right, top = shift(b, mu, n), shift(a, nu, m)
    first = product(a, right, dagger(top), dagger(b))
    second = shift(product(right, dagger(top), dagger(b), a), mu, -n)
    third = shift(shift(product(dagger(top), dagger(b), a, right), mu, -n), nu, -m)
    fourth = shift(product(dagger(b), a, right, dagger(top)), nu, -m)
    return first + second + third + fourth


def _dual_product(strength: Callable[[int, int], Tensor]) -> Tensor:
    """-epsilon tr(A A) / 8 at each site, for anti-Hermitian A_{mu nu}."""
    return (
        inner(strength(0, 1), strength(2, 3))
        - inner(strength(0, 2), strength(1, 3))
        + inner(strength(0, 3), strength(1, 2))
    )


def _plain_clover_density(links: Tensor, kind: int, *_: Any) -> Tensor:
    def strength(mu: int, nu: int) -> Tensor:
        leaves = clover_leaves(links, mu, nu)
        return anti_hermitian(leaves) if kind == _gauge.CHARGE else project_algebra(leaves)

    if kind != _gauge.ENERGY:
        return _dual_product(strength).double()
    planes = [strength(*plane) for plane in itertools.combinations(range(links.shape[1]), 2)]
    squares = [inner(plane, plane) for plane in planes]
    return sum(squares[1:], squares[0]).double()


def _plain_clover_sum(links: Tensor, kind: int, *_: Any) -> Tensor:
    return site_sum(_plain_clover_density(links, kind))


def _plain_rectangle_sum(links: Tensor, kind: int, *_: Any) -> Tensor:
    def strength(mu: int, nu: int) -> Tensor:
        leaves = clover_leaves(links, mu, nu, 2, 1) + clover_leaves(links, mu, nu, 1, 2)
        return anti_hermitian(leaves) if kind == _gauge.CHARGE else project_algebra(leaves)

    return site_sum(_dual_product(strength))


register_backward(
    _gauge.rectangle_clover,
    _plain_rectangle_sum,
    lambda weights, links, kept, *_: _gauge.rectangle_clover_backward(weights, *kept),
)
_families.differentiate_clover_sum(_plain_clover_sum, plain_stages)
register_backward(
    _gauge.clover_density,
    _plain_clover_density,
    lambda weights, links, kept, *_: _gauge.clover_density_backward(weights, *kept),
)


def _clover_density(links: Tensor, kind: int) -> Tensor:
    check_links(links, 4)
    if fused(links, kernel=Kernel.CLOVER):
        return _gauge.clover_density(links, kind, tracked(links))[0]
    return _plain_clover_density(links, kind)


def _clover_sum(links: Tensor, kind: int, rho: float | Tensor = 0.0, steps: int = 0) -> Tensor:
    """A sum quadratic in (C - C^dagger) / 2, which is 4 i F, after some stout steps."""
    has_kernel = fused(links, kernel=Kernel.CLOVER)
    if has_kernel and not isinstance(rho, Tensor) and fused(links, kernel=Kernel.STOUT):
        return _families.clover_sum(links, kind, rho, steps)
    if steps:
        return _clover_sum(stout(links, rho, steps), kind)
    return _families.clover_sum(links, kind) if has_kernel else _plain_clover_sum(links, kind)


def smeared_charge(links: Tensor, rho: float | Tensor, steps: int, traceless: bool) -> Tensor:
    """`clover_charge` of `stout`."""
    check_links(links, 4)
    check_smearing(rho, steps)
    kind = _gauge.TRACELESS_CHARGE if traceless else _gauge.CHARGE
    return _clover_sum(links, kind, rho, steps) / (64 * math.pi**2)


@typed
def clover_charge(links: Tensor, traceless: bool = False) -> Tensor:
    """The SU(N) topological charge, with the field strength F from four plaquettes a plane. (B,)

    It is near an integer only on a smoothed field. F keeps its trace unless `traceless` is set.
    This is Q_c of the paper's section III B.
    """
    return smeared_charge(links, 0.0, 0, traceless)


@typed
def improved_charge(links: Tensor, traceless: bool = False) -> Tensor:
    """The SU(N) topological charge without its errors of order a^2. (B,)

    It is 5/3 of `clover_charge` less 2/3 of the same charge from clovers of 2 x 1 rectangles.
    """
    plaquettes = clover_charge(links, traceless)
    kind = _gauge.TRACELESS_CHARGE if traceless else _gauge.CHARGE
    if fused(links, kernel=Kernel.CLOVER):
        rectangles = _gauge.rectangle_clover(links, kind, tracked(links))[0]
    else:
        rectangles = _plain_rectangle_sum(links, kind)
    return (5 * plaquettes - 2 * rectangles / (1024 * math.pi**2)) / 3


@typed
def charge_density(links: Tensor, traceless: bool = False) -> Tensor:
    """The clover charge of each site, which sums to `clover_charge`. (B, *lattice)"""
    kind = _gauge.TRACELESS_CHARGE if traceless else _gauge.CHARGE
    return _clover_density(links, kind) / (64 * math.pi**2)


def clover_energy_density(links: Tensor) -> Tensor:
    """The traceless clover energy of each site, whose mean is `energy_density`. (B, *lattice)"""
    return _clover_density(links, _gauge.ENERGY) / 16


def plaquette_charge(links: Tensor) -> Tensor:
    """The topological charge with the field strength from one plaquette a plane. (B,)

    For U(1) that is the sum of the sines of the plaquette angles over 2 pi. These are Q_p of the
    paper's section III B, and Q_meta of V B.
    """
    check_links(links)
    if is_u1(links):
        return u1_plaquettes(links)[:, 1] / (2 * math.pi)
    total = _dual_product(lambda mu, nu: anti_hermitian(plaquette_field(links, mu, nu)))
    return site_sum(total) / (4 * math.pi**2)


def geometric_charge(links: Tensor) -> Tensor:
    """The charge of U(1) links, as float64. It is an integer unless a boundary is open. (B,)"""
    check_links(links, 2)
    if fused_u1(links) and not is_open(links):
        return _u1.u1_loops(links, 1, 1)[:, 2]
    charge = site_sum(geometric_density(links))
    return torch.where(open_rows(links), charge, charge.round())


def geometric_density(links: Tensor) -> Tensor:
    loops = plaquette_field(links, 0, 1)[..., 0, 0]
    return loops.angle().double().where(loops != 0, 0) / (2 * math.pi)  # -0 has the angle pi


@typed
def energy_density(links: Tensor, kind: str = "clover", margin: int | None = None) -> Tensor:
    """The mean Yang-Mills action density, which sets the scale along the gradient flow. (B,)

    It comes from the traceless clover, or for `kind="plaquette"` is 2 sum Re tr(1 - P) a site. This
    is E of the paper's section IV B. With open boundaries it is the mean over the bulk, which lacks
    `margin` time slices at each end, by default a quarter of them.
    """
    check_links(links, 4)
    if kind == "plaquette":
        inside = bulk(links, margin) if is_open(links) else links
        return 12 * links.shape[-1] * (1 - plaquette(inside))
    if kind != "clover":
        raise InputError(f"the energy density is of kind 'clover' or 'plaquette', not {kind!r}")
    if is_open(links):
        inside = clover_energy_density(links)[:, bulk_slices(links.shape[2], margin)]
        return site_sum(inside) / inside[0].numel()
    return _clover_sum(links, _gauge.ENERGY) / (16 * volume(links))


def charge_slices(links: Tensor) -> Tensor:
    """The charge of each time slice. (B, T)"""
    return slice_sums(geometric_density(links) if is_u1(links) else charge_density(links))


def energy_slices(links: Tensor) -> Tensor:
    """The mean energy of each time slice, which for U(1) is 1 - Re P. (B, T)"""
    if is_u1(links):
        return 1 - plaquette_field(links, 0, 1)[..., 0, 0].real.double().mean(2)
    sums = slice_sums(clover_energy_density(links))
    return sums * sums.shape[1] / volume(links)


def bulk_charge_squared(links: Tensor, margin: int | None) -> Tensor:
    """Its mean over open fields is the <Q^2> that a periodic lattice would have. (B,)"""
    slices = charge_slices(links)
    pairs = pair_weights(slices.shape[1], margin).to(slices.device)
    return site_sum(slices[:, :, None] * pairs * slices[:, None])
