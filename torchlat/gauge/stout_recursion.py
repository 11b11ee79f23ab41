"""The MetaD force by hand: appendices B to D of arXiv:2307.04742, with no autograd.

This is the independent check of `link_derivative`. It has its own staples, clover and exponential
(the paper's closed form for SU(3), and eigenvalues for other N, but never the series), and it never
calls a fused kernel.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat.lattice._geometry import check_links, shift
from torchlat.lattice._groups import dagger, identity, product, project_algebra, trace

__all__ = ["charge_derivative", "clover_derivative", "smear", "unsmear_force"]


class _Exponential(NamedTuple):
    """Appendix D: exp(iQ) = sum f_j Q^j, and B_i = sum b_ij Q^j. The index j comes first."""

    f: Tensor
    b1: Tensor
    b2: Tensor


@typed
@torch.no_grad()
def charge_derivative(links: Tensor, rho: float = 0.12, steps: int = 4) -> Tensor:
    """The `link_derivative` of the clover charge after `steps` stout steps, with no autograd."""
    check_links(links, 4)
    levels = [links]
    for _ in range(steps):
        levels.append(smear(levels[-1], rho))
    derivative = clover_derivative(levels.pop())
    for level in reversed(levels):
        derivative = unsmear_force(derivative, level, rho)
    return derivative


@typed
@torch.no_grad()
def smear(links: Tensor, rho: float) -> Tensor:
    """One stout step, U' = exp(iQ) U."""
    q = -1j * project_algebra(rho * _staples(links) @ dagger(links))
    return _exponential(q)[0] @ links


@typed
@torch.no_grad()
def clover_derivative(links: Tensor) -> Tensor:
    """The `link_derivative` of the unsmeared clover charge (the paper's appendix B)."""
    a = torch.zeros_like(links)
    for order in itertools.permutations(range(4)):
        alpha, nu, rho, sigma = order
        if rho > sigma:
            continue  # R is antisymmetric like epsilon, hence the factor 2 below
        epsilon = (-1) ** sum(i > j for i, j in itertools.combinations(order, 2))
        clover = _clover(links, rho, sigma)
        for sign in (1, -1):
            path = [(alpha, 1), (nu, sign), (alpha, -1), (nu, -sign)]
            for corner in range(1, 5):
                loop = _walk(links, path, insert=(corner, clover - dagger(clover)))
                a[:, alpha] += 2 * epsilon * sign * loop
    return project_algebra(a) / (512 * math.pi**2)


@typed
@torch.no_grad()
def unsmear_force(force: Tensor, links: Tensor, rho: float) -> Tensor:
    """The force on `links`, given that on the links one stout step later (appendix C)."""
    c = rho * _staples(links)
    q = -1j * project_algebra(c @ dagger(links))
    rotation, gamma = _exponential(q)
    u_sigma = links @ dagger(rotation @ links) @ force
    lambda_ = -1j * project_algebra(1j * gamma(u_sigma))
    upsilon = rho * _upsilon(links, lambda_)
    return project_algebra(u_sigma @ rotation + 1j * links @ (dagger(c) @ lambda_ - upsilon))


def _at(field: Tensor, *moves: tuple[int, int]) -> Tensor:
    for direction, steps in moves:
        field = shift(field, direction, steps)
    return field


def _walk(
    links: Tensor, path: list[tuple[int, int]], insert: tuple[int, Tensor] | None = None
) -> Tensor:
    """The product of links along a path, with a site field put in after some of its moves."""
    factors = []
    for done, (direction, sign) in enumerate(path, 1):
        link = links[:, direction]
        factors.append(
            _at(link, *path[: done - 1]) if sign > 0 else dagger(_at(link, *path[:done]))
        )
        if insert is not None and insert[0] == done:
            factors.append(_at(insert[1], *path[:done]))
    return product(*factors)


def _staples(links: Tensor) -> Tensor:
    total = torch.zeros_like(links)
    for (mu, nu), sign in itertools.product(itertools.permutations(range(4), 2), (1, -1)):
        total[:, mu] += _walk(links, [(nu, sign), (mu, 1), (nu, -sign)])
    return total


def _clover(links: Tensor, mu: int, nu: int) -> Tensor:
    turn = [(mu, 1), (nu, 1), (mu, -1), (nu, -1)]
    return torch.stack([_walk(links, turn[i:] + turn[:i]) for i in range(4)]).sum(0)


def _upsilon(links: Tensor, lambda_: Tensor) -> Tensor:
    total = torch.zeros_like(links)
    for mu, nu in itertools.permutations(range(4), 2):
        u_mu, u_nu, l_mu, l_nu = links[:, mu], links[:, nu], lambda_[:, mu], lambda_[:, nu]
        ahead, up, down = (mu, 1), (nu, 1), (nu, -1)
        a, b, c = _at(u_nu, ahead), dagger(_at(u_mu, up)), dagger(u_nu)
        d, e, f = dagger(_at(u_nu, ahead, down)), dagger(_at(u_mu, down)), _at(u_nu, down)
        total[:, mu] += (
            a @ b @ c @ l_nu
            + d @ e @ _at(l_mu, down) @ f
            + d @ _at(l_nu, ahead, down) @ e @ f
            - d @ e @ _at(l_nu, down) @ f
            - _at(l_nu, ahead) @ a @ b @ c
            + a @ b @ _at(l_mu, up) @ c
        )
    return total


def _exponential(q: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """exp(iQ), and what takes any M to the Gamma with tr(M d exp(iQ)) = tr(Gamma dQ)."""
    if q.shape[-1] != 3:
        return _by_eigenvalues(q)
    f, b1, b2 = _cayley_hamilton(q)

    def gamma(m: Tensor) -> Tensor:
        return (
            trace(_polynomial(b1, q) @ m)[..., None, None] * q
            + trace(_polynomial(b2, q) @ m)[..., None, None] * (q @ q)
            + f[1, ..., None, None] * m
            + f[2, ..., None, None] * (q @ m + m @ q)
        )

    return _polynomial(f, q), gamma


def _by_eigenvalues(q: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """In the basis of Q, entry (j, k) of dQ is multiplied by a difference quotient of exp(ix)."""
    values, basis = torch.linalg.eigh(q)
    row, column = values[..., None, :], values[..., None]
    quotients = 1j * torch.exp(0.5j * (row + column)) * torch.sinc((row - column) / (2 * math.pi))
    return (
        basis * torch.exp(1j * row) @ dagger(basis),
        lambda m: basis @ (quotients * (dagger(basis) @ m @ basis)) @ dagger(basis),
    )


def _polynomial(coefficients: Tensor, q: Tensor) -> Tensor:
    c = coefficients[..., None, None]
    return c[0] * identity(q) + c[1] * q + c[2] * (q @ q)


def _cayley_hamilton(q: Tensor) -> _Exponential:
    # Always in double precision, since the closed form cancels badly for small Q.
    wide = q.to(torch.complex128)
    c0, c1 = trace(wide @ wide @ wide).real / 3, trace(wide @ wide).real / 2
    closed = _closed_form(c0.abs(), c1)
    parity = c1.new_tensor([1, -1, 1]).reshape(3, *[1] * c1.ndim)
    reflected = (parity * closed.f.conj(), parity * closed.b1.conj(), -parity * closed.b2.conj())
    parts = zip(closed, reflected, _near_zero(c0, c1), strict=True)
    return _Exponential(
        *(torch.where(c1 < 1e-5, z, torch.where(c0 < 0, r, c)).to(q.dtype) for c, r, z in parts)
    )


def _near_zero(c0: Tensor, c1: Tensor) -> _Exponential:
    """The limit is f = (1, i, -1/2). The paper's (1, 0, 0) has the wrong derivative."""
    f = [
        1 - 1j * c0 / 6 * (1 - c1 / 20),
        1j - 1j * c1 / 6 * (1 - c1 / 20) + c0 / 24,
        -0.5 + c1 / 24 + 1j * c0 / 120 + 0j,
    ]
    b1 = [1j * c0 / 120, -1j / 6 + 1j * c1 / 60, 1 / 24 - c1 / 360 + 0j]
    b2 = [-1j / 6 + 1j * c1 / 120, 1 / 24 - c1 / 360 + 0j, 1j / 120 + 0 * c1]
    return _Exponential(torch.stack(f), torch.stack(b1), torch.stack(b2))


def _closed_form(c0: Tensor, c1: Tensor) -> _Exponential:
    theta = torch.arccos((c0 / (2 * (c1 / 3) ** 1.5)).clamp(max=1))
    u, w = (c1 / 3).sqrt() * torch.cos(theta / 3), c1.sqrt() * torch.sin(theta / 3)
    u2, w2, cos = u * u, w * w, w.cos()
    xi0 = torch.sinc(w / math.pi)
    xi1 = torch.where(w < 0.115, -1 / 3 + w2 / 30 * (1 - w2 / 28 * (1 - w2 / 54)), (cos - xi0) / w2)
    e2, e1 = torch.exp(2j * u), torch.exp(-1j * u)
    h = [
        (u2 - w2) * e2 + e1 * (8 * u2 * cos + 2j * u * (3 * u2 + w2) * xi0),
        2 * u * e2 - e1 * (2 * u * cos - 1j * (3 * u2 - w2) * xi0),
        e2 - e1 * (cos + 3j * u * xi0),
    ]
    r1 = [
        2 * (u + 1j * (u2 - w2)) * e2
        + 2 * e1 * (4 * u * (2 - 1j * u) * cos + 1j * (9 * u2 + w2 - 1j * u * (3 * u2 + w2)) * xi0),
        2 * (1 + 2j * u) * e2
        + e1 * (-2 * (1 - 1j * u) * cos + 1j * (6 * u + 1j * (w2 - 3 * u2)) * xi0),
        2j * e2 + 1j * e1 * (cos - 3 * (1 - 1j * u) * xi0),
    ]
    r2 = [
        -2 * e2 + 2j * u * e1 * (cos + (1 + 4j * u) * xi0 + 3 * u2 * xi1),
        -1j * e1 * (cos + (1 + 2j * u) * xi0 - 3 * u2 * xi1),
        e1 * (xi0 - 3j * u * xi1),
    ]
    gap = 9 * u2 - w2
    f, by_u, by_w = torch.stack(h) / gap, torch.stack(r1), torch.stack(r2)
    b1 = (2 * u * by_u + (3 * u2 - w2) * by_w - 2 * (15 * u2 + w2) * f) / (2 * gap**2)
    b2 = (by_u - 3 * u * by_w - 24 * u * f) / (2 * gap**2)
    return _Exponential(f, b1, b2)
