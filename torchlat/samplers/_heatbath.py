"""Cabibbo-Marinari heat bath and overrelaxation for SU(3)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlat._errors import InputError
from torchlat.gauge._action import GaugeAction
from torchlat.kernels import _su3
from torchlat.kernels._backend import checked_at_first_use, fused
from torchlat.lattice._colouring import colour_classes, site_index
from torchlat.lattice._geometry import check_links, extents, volume
from torchlat.lattice._groups import dagger, product, reunitarize
from torchlat.lattice._random import Draw, RandomStream, coarse_uniform, random_phase
from torchlat.samplers._state import Info, State

_SUBGROUPS = ((0, 1), (0, 2), (1, 2))
# A link whose attempts all fail is left as it is. That is exact, since the chance of failing does
# not depend on the link's SU(2) part, and it spares a GPU from waiting for the last lane.
_ATTEMPTS = 6
_WEAK_COUPLING_FROM = 0.86  # where the two proposals pass equally often, 46% of the time


@dataclass(frozen=True)
class HeatBath:
    """`sweeps` heat bath sweeps, then `overrelaxation` sweeps, on three SU(2) subgroups.

    The paper's 1HB+4OR is `HeatBath(action, 1, 4)`.
    """

    action: GaugeAction
    sweeps: int = 1
    overrelaxation: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.action, GaugeAction):
            raise InputError("the heat bath needs a GaugeAction; use HMC for other actions")
        if min(self.sweeps, self.overrelaxation) < 0:
            raise InputError("the numbers of sweeps must not be negative")

    @torch.no_grad()
    def step(self, state: State, random: RandomStream) -> tuple[State, Info]:
        links, beta, c1 = state.links, self.action.beta, self.action.c1
        check_links(links, 4)
        if fused(links):
            draw = random._draw(links, self.sweeps)
            counts, numbers = (self.sweeps, self.overrelaxation), (draw.key, draw.number)
            return State(
                _su3.subgroup_sweeps(links, beta, c1, *counts, *numbers, draw.replicas)
            ), {}
        for _ in range(self.sweeps):
            links = _sweep(links, self.action, random._draw(links))
        for _ in range(self.overrelaxation):
            links = _sweep(links, self.action, None)
        return State(links), {}


def _sweep(links: Tensor, action: GaugeAction, draw: Draw | None) -> Tensor:
    lattice = extents(links)
    flat = links.flatten(2, -3).to(torch.complex128, copy=True)
    for mu, sites in colour_classes(lattice, action.c1 != 0, links.device):
        here = site_index(sites, lattice, {})
        u = flat.select(1, mu).index_select(1, here)
        staples = weighted_staples(flat, lattice, mu, sites, action)
        for subgroup, (i, j) in enumerate(_SUBGROUPS):
            w = u @ dagger(staples)
            # The adjoint of twice the SU(2) part of w, which is `size` times an element v.
            a, b = w[..., i, i].conj() + w[..., j, j], w[..., j, i].conj() - w[..., i, j]
            size = (a.abs().square() + b.abs().square()).sqrt()
            v = x = a / size, b / size
            changes = size > 0
            if draw is not None:
                elements = here + mu * volume(links)
                x, found = _draw_su2(action.beta / 3 * size, draw, elements, subgroup)
                changes = changes & found
            rotated = _rotate_rows(_rotate_rows(u, i, j, *v), i, j, *x)
            u = torch.where(changes[..., None, None], rotated, u)
        flat.select(1, mu).index_copy_(1, here, reunitarize(u))
    return flat.view(links.shape).to(links.dtype)


def weighted_staples(
    flat: Tensor, lattice: tuple[int, ...], mu: int, sites: Tensor, action: GaugeAction
) -> Tensor:
    """The paths from x to x + mu that close a loop of the action, weighted by c0 and c1."""

    def walk(*path: tuple[int, int]) -> Tensor:
        factors, offset = [], dict.fromkeys(range(len(lattice)), 0)
        for direction, sign in path:
            offset[direction] += min(sign, 0)
            link = flat.select(1, direction).index_select(1, site_index(sites, lattice, offset))
            factors.append(link if sign > 0 else dagger(link))
            offset[direction] += max(sign, 0)
        return product(*factors)

    terms = []
    ahead, back = (mu, 1), (mu, -1)
    for nu in range(len(lattice)):
        for out, home in [] if nu == mu else [((nu, 1), (nu, -1)), ((nu, -1), (nu, 1))]:
            terms.append(action.c0 * walk(out, ahead, home))
            if action.c1 != 0:
                terms.append(action.c1 * walk(out, out, ahead, home, home))
                terms.append(action.c1 * walk(out, ahead, ahead, home, back))
                terms.append(action.c1 * walk(back, out, ahead, ahead, home))
    return sum(terms[1:], terms[0])


def _rotate_rows(u: Tensor, i: int, j: int, a: Tensor, b: Tensor) -> Tensor:
    """Multiply rows i and j by ((a, b), (-b*, a*))."""
    rows, a, b = list(u.unbind(-2)), a[..., None], b[..., None]
    rows[i], rows[j] = a * rows[i] + b * rows[j], a.conj() * rows[j] - b.conj() * rows[i]
    return torch.stack(rows, -2)


def _draw_su2(
    alpha: Tensor, draw: Draw, elements: Tensor, subgroup: int
) -> tuple[tuple[Tensor, Tensor], Tensor]:
    """Draw x from the Haar measure times exp(alpha x0), and say where an attempt passed."""
    blocks = torch.arange(_ATTEMPTS + 1, device=alpha.device) + subgroup * (_ATTEMPTS + 1)
    numbers = [coarse_uniform(word) for word in draw.words(elements[:, None], blocks)]
    u, turn, v, test = (number[..., 1:] for number in numbers)
    cosine, alpha = random_phase(turn).real, alpha[..., None]

    kennedy_pendleton = 1 + (u.log() + cosine**2 * v.log()) / alpha
    haar = u.sqrt() * cosine
    strong = alpha < _WEAK_COUPLING_FROM
    passes = torch.where(
        strong, v.log() <= alpha * (haar - 1), 2 * test**2 <= 1 + kennedy_pendleton
    )
    first = passes & (passes.cumsum(-1) == 1)
    x0 = torch.where(first, torch.where(strong, haar, kennedy_pendleton), 0).sum(-1)

    length2, z = (1 - x0) * (1 + x0), 2 * numbers[0][..., 0] - 1
    b = (length2 * (1 - z) * (1 + z)).sqrt() * random_phase(numbers[1][..., 0])
    return (torch.complex(x0, length2.sqrt() * z), b), passes.any(-1)


@checked_at_first_use("heat bath")
def _check(links: Tensor) -> list[Tensor]:
    samplers = [HeatBath(GaugeAction(2.0, "symanzik"), 1, 0), HeatBath(GaugeAction(2.0), 0, 1)]
    streams = [RandomStream(0, len(links), device=links.device) for _ in samplers]
    # One sweep carries a rounding of its first links far, so it is compared in double precision.
    if links.dtype != torch.complex128:
        return []
    return [s.step(State(links), r)[0].links for s, r in zip(samplers, streams, strict=True)]
