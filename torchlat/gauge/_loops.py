"""Wilson and Polyakov loops, normalised to 1 on a cold field."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError, warn
from torchlat.kernels import _families, _gauge, _u1
from torchlat.kernels._backend import Kernel, fused, is_gpu, kernels_accept
from torchlat.kernels._operators import register_backward, tracked
from torchlat.lattice._boundary import open_rows, refuse_open
from torchlat.lattice._geometry import check_links, is_u1, shift, site_sum, volume, whole_extents
from torchlat.lattice._groups import dagger, inner, product, trace
from torchlat.lattice._split import HALO, active_split


def fused_u1(links: Tensor) -> bool:
    """The kernel for U(1) loops is for measuring on a CPU, and has no backward."""
    return is_u1(links) and not tracked(links) and has_u1_kernels(links)


def has_u1_kernels(links: Tensor) -> bool:
    return not is_gpu(links.device) and kernels_accept(links, kernel=Kernel.U1)


def line(links: Tensor, mu: int, length: int) -> Tensor:
    """The product of `length` links from each site along mu."""
    if length == 1:
        return links[:, mu]
    half = line(links, mu, length // 2)
    even = product(half, shift(half, mu, length // 2))
    return product(even, shift(links[:, mu], mu, length - 1)) if length % 2 else even


def plaquette_field(links: Tensor, mu: int, nu: int) -> Tensor:
    """P_{mu nu} at every site."""
    a, b = links[:, mu], links[:, nu]
    return product(a, shift(b, mu), dagger(product(b, shift(a, nu))))


def _planes(dimensions: int, n: int, m: int) -> list[tuple[int, ...]]:
    pairs = itertools.combinations if n == m else itertools.permutations
    return list(pairs(range(dimensions), 2))


def _loop_deficit(links: Tensor, n: int, m: int) -> Tensor:
    """The sum of N - Re tr over all n x m loops."""
    deficits = []
    for mu, nu in _planes(links.shape[1], n, m):
        a, b = line(links, mu, n), line(links, nu, m)
        loops = inner(product(b, shift(a, nu, m)), product(a, shift(b, mu, n)))
        deficits.append(links.shape[-1] - loops.double())
    return site_sum(sum(deficits[1:], deficits[0]))


def _plain_action_deficits(links: Tensor, rectangles: bool, *_: Any) -> Tensor:
    plaquettes = _loop_deficit(links, 1, 1)
    longer = _loop_deficit(links, 2, 1) if rectangles else torch.zeros_like(plaquettes)
    return torch.stack([plaquettes, longer], 1)


_families.differentiate_action_deficits(_plain_action_deficits)


def _plain_u1_plaquettes(links: Tensor) -> Tensor:
    loops = plaquette_field(links, 0, 1)
    return torch.stack([site_sum(loops.real), site_sum(loops.imag)], 1)


register_backward(
    _u1.u1_plaquettes,
    _plain_u1_plaquettes,
    lambda weights, links, _: _u1.u1_plaquettes_backward(weights, links),
)


def u1_plaquettes(links: Tensor) -> Tensor:
    """The sums (B, 2) of the real and imaginary parts of the plaquettes."""
    return _u1.u1_plaquettes(links)[0] if has_u1_kernels(links) else _plain_u1_plaquettes(links)


def action_deficits(links: Tensor, rectangles: bool) -> Tensor:
    """The sums (B, 2) of N - Re tr over plaquettes and, if asked for, 1 x 2 rectangles."""
    if fused(links, kernel=Kernel.ACTION):
        return _families.action_deficits(links, rectangles)
    if is_u1(links) and not rectangles:
        deficits = volume(links) - u1_plaquettes(links)[:, :1]
        return torch.nn.functional.pad(deficits, (0, 1))
    return _plain_action_deficits(links, rectangles)


def wrapping_loop(n: int, m: int, lattice: Sequence[int]) -> str:
    return f"a loop of {n} x {m} wraps round a lattice of {list(lattice)}, so it is no Wilson loop"


@typed
def wilson_loop(links: Tensor, n: int, m: int | None = None) -> Tensor:
    """The mean of Re tr / N over all planar n x m loops, in both orientations. (B,)

    Loops that would cross an open boundary are left out.
    """
    check_links(links)
    m = n if m is None else m
    if min(n, m) < 1:
        raise InputError(f"the sides of a Wilson loop must be at least 1, got {n} x {m}")
    if max(n, m) > min(lattice := whole_extents(links)):
        warn(wrapping_loop(n, m, lattice))
    planes, times = _planes(links.shape[1], n, m), lattice[0]
    crossing = sum(min((mu == 0) * n + (nu == 0) * m, times) for mu, nu in planes)
    mean, present = _mean_loop(links, n, m), 1 - crossing / (times * len(planes))
    return torch.where(open_rows(links), mean / present if present else math.nan, mean)


def _mean_loop(links: Tensor, n: int, m: int) -> Tensor:
    if fused_u1(links):
        sums = [_u1.u1_loops(links, *sides)[:, 0] for sides in dict.fromkeys([(n, m), (m, n)])]
        return (sums[0] + sums[-1]) / (2 * volume(links))
    in_reach = max(n, m) <= HALO or not active_split()
    if n == m == 1:
        deficit = action_deficits(links, rectangles=False)[:, 0]
    elif in_reach and fused(links, kernel=Kernel.WILSON_LOOP) and not tracked(links):
        deficit = _gauge.loop_deficit(links, n, m)
    else:
        deficit = _loop_deficit(links, n, m)
    return 1 - deficit / (links.shape[-1] * volume(links) * len(_planes(links.shape[1], n, m)))


def plaquette(links: Tensor) -> Tensor:
    """The mean of Re tr / N over all plaquettes. (B,)"""
    return wilson_loop(links, 1)


def polyakov_loop(links: Tensor) -> Tensor:
    """The mean of tr / N over the loops that wind around time. (B,), complex."""
    check_links(links)
    refuse_open(links, "the Polyakov loop")
    if split := active_split():  # from every site, since only whole slabs can be shifted
        loops, starts = trace(line(links, 0, split.lattice[0])), volume(links)
    else:
        loops = trace(product(*links[:, 0].unbind(1)))
        starts = math.prod(loops.shape[1:])
    count = links.shape[-1] * starts
    return torch.complex(site_sum(loops.real) / count, site_sum(loops.imag) / count)
