"""Updates of single SU(N) links, a colour at a time."""

from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from torchlat.gauge._action import GaugeAction, couplings, is_standard
from torchlat.gauge._bubble import Bubble
from torchlat.gauge._staples import Staples, check_linear, staples_at
from torchlat.gauge._weights import Turns, has_staples, weights_of
from torchlat.kernels import _gauge
from torchlat.kernels._backend import Kernel, fused, is_gpu
from torchlat.kernels._memory import copy_field, empty_field
from torchlat.kernels._operators import dense, lanes
from torchlat.kernels._sites import links_in_turn
from torchlat.lattice._colouring import colour_classes, site_index
from torchlat.lattice._geometry import extents, per_replica, site_sum, volume
from torchlat.lattice._groups import (
    dagger,
    determinant,
    group_of,
    identity,
    inner,
    orthonormal,
    reunitarize,
    with_last_row_turned,
)
from torchlat.lattice._random import Draw, coarse_uniform, random_phase
from torchlat.lattice._split import active_split, refuse_split, unsplit
from torchlat.samplers._walls import free_box, free_turns, frozen_sites, own_draw

# A link whose attempts all fail is left as it is. That is exact, since the chance of failing does
# not depend on the link's SU(2) part, and it spares a GPU from waiting for the last lane.
_ATTEMPTS = 6
_WEAK_COUPLING_FROM = 0.86  # where the two proposals pass equally often, 46% of the time


class Sweep(IntEnum):
    """What is done to each link, in the order of `_gauge.SWEEPS`."""

    HEAT_BATH = 0
    OVERRELAXATION = 1
    REFLECTION = 2


def swept(links: Tensor, action: GaugeAction, kinds: Sequence[Sweep], draw: Draw) -> Tensor:
    """The links after a whole sweep of each kind. Each takes the next draw."""
    if split := active_split():
        if not is_standard(action):
            refuse_split(f"a sweep of {type(action).__name__}")
        free, updated = free_box(split, couplings(action)[1] != 0, draw), copy_field(links)
        frozen, draw = frozen_sites(split, links, free), own_draw(split, draw)
        turns = free_turns(split, all_turns(links, action), free)
        with unsplit():
            sweep_part(updated, action, kinds, turns, False, draw, frozen=frozen)
        return split._refresh(updated, 2)
    if _has_kernel(links, action):
        if is_standard(action):
            (beta, c1), numbers = couplings(action), [int(kind) for kind in kinds]
            return _gauge.sweeps(links, beta, c1, numbers, draw.key, draw.number, draw.replicas)
        updated, turns = empty_field(links), all_turns(links, action)
        _sweep_by_kernel(dense(links), updated, action, kinds, turns, False, draw)
        return updated
    links = links.clone()
    if not is_gpu(links.device):
        sweep_part(links, action, kinds, all_turns(links, action), False, draw)
        return links
    # A GPU does not sweep whole lines, so it needs none of the kernels' tables.
    colours = colour_classes(extents(links), couplings(action)[1] != 0, links.device)
    for count, kind in enumerate(kinds):
        _plain_sweep(links, action, kind, colours, False, draw.later(count))
    return links


def all_turns(links: Tensor, action: GaugeAction, bubble: Bubble | None = None) -> Turns:
    width = lanes(links) if _has_kernel(links, action, bubble) else 1
    return _gauge.whole_sweep(links, couplings(action)[1], width)


def sweep_part(
    links: Tensor,
    action: GaugeAction,
    kinds: Sequence[Sweep],
    turns: Turns,
    backwards: bool,
    draw: Draw,
    bubble: Bubble | None = None,
    heat: Tensor | None = None,
    frozen: Tensor | None = None,
) -> None:
    """Update in place the links of these turns. Going `backwards` is the reverse of going forwards.

    So the two together obey detailed balance, which either alone does not. With weights, the
    change of the action is added to the numbers (B, *lattice) in `heat`. With a `bubble` that is
    partly open, those get the change of its slope. Sites with a 1 in `frozen` keep their links.
    """
    more = bubble, heat, frozen
    if _has_kernel(links, action, bubble):
        _sweep_by_kernel(links, links, action, kinds, turns, backwards, draw, *more)
        return
    listed = [(mu, x) for mu, sites in turns for x in links_in_turn(mu, sites, extents(links))]
    listed = listed[::-1] if backwards else listed
    for count, kind in enumerate(kinds):
        _plain_sweep(links, action, kind, listed, backwards, draw.later(count), *more)


def action_of_links(
    links: Tensor, action: GaugeAction, turns: Turns, bubble: Bubble | None = None
) -> Tensor:
    """The sum over these single links of the action of the loops through each, less its constant.

    It takes weights. For a bubble that is partly open, it gives the slope in place of the action.
    """
    if _has_kernel(links, action, bubble):
        turns, family, weights = _kernels_for(links, action, turns, bubble)
        return _gauge.action_of_links(links, *couplings(action), turns, family, **weights)
    field, sums = links.to(torch.complex128), []
    for mu, sites in turns:
        staples = staples_at(action, field, mu, sites.coordinates, bubble)
        here = site_index(sites.coordinates, extents(links), {})
        own = field.flatten(2, -3).select(1, mu).index_select(1, here)
        sums.append(-staples.weight * site_sum(inner(_tallied(staples), own)))
    return site_sum(torch.stack(sums, 1))


def shared_among_links(action: GaugeAction) -> GaugeAction:
    """Summed over all links, its `action_of_links` counts each loop of `action` once."""
    beta, c1 = couplings(action)
    plaquette, rectangle = beta * (1 - 8 * c1) / 4, beta * c1 / 6
    return GaugeAction(total := plaquette + 8 * rectangle, rectangle / (total or 1))


def _has_kernel(links: Tensor, action: GaugeAction, bubble: Bubble | None = None) -> bool:
    kernels = [Kernel.SWEEPS] + [Kernel.BUBBLE] * (bubble is not None)
    kernels += [Kernel.WEIGHTS] * (weights_of(action) is not None)
    return has_staples(action) and all(fused(links, kernel=kernel) for kernel in kernels)


def _kernels_for(
    links: Tensor, action: GaugeAction, turns: Turns, bubble: Bubble | None
) -> tuple[Turns, str, dict[str, Any]]:
    """The turns as a family of kernels wants them, its name, and its arguments."""
    if weights := weights_of(action):
        arguments = weights.arguments(links)
        return weights.depths.marked(turns, couplings(action)[1] != 0), "Weighted", arguments
    if bubble is None:
        return turns, "", {}
    shape = bubble._asdict()
    shape["drops"] = shape.pop("shares")
    return turns, "Bubble" if bubble.shares is None else "PartlyOpen", shape


def _tallied(staples: Staples) -> Tensor:
    return staples.paths if staples.slopes is None else staples.slopes


def _sweep_by_kernel(
    links: Tensor,
    updated: Tensor,
    action: GaugeAction,
    kinds: Sequence[Sweep],
    turns: Turns,
    backwards: bool,
    draw: Draw,
    bubble: Bubble | None = None,
    heat: Tensor | None = None,
    frozen: Tensor | None = None,
) -> None:
    turns, family, weights = _kernels_for(links, action, turns, bubble)
    (beta, c1), turns = couplings(action), turns[::-1] if backwards else turns
    weights |= {"tally": heat, "frozen": frozen}
    _gauge.sweep_turns(links, updated, beta, c1, kinds, turns, backwards, draw, family, **weights)


def _plain_sweep(
    links: Tensor,
    action: GaugeAction,
    kind: Sweep,
    turns: Iterable[tuple[int, Tensor]],
    backwards: bool,
    draw: Draw,
    bubble: Bubble | None = None,
    heat: Tensor | None = None,
    frozen: Tensor | None = None,
) -> None:
    lattice, subgroups = extents(links), list(enumerate(group_of(links).su2_subgroups))
    field = links.to(torch.complex128, memory_format=torch.contiguous_format, copy=True)
    for mu, sites in turns:
        here, along = site_index(sites, lattice, {}), field.flatten(2, -3).select(1, mu)
        old, elements = along.index_select(1, here), here + mu * volume(links)
        staples = staples_at(action, field, mu, sites, bubble)
        if kind == Sweep.REFLECTION:
            u = _reflect(old, staples, coarse_uniform(draw.words(elements)[0]))
        else:
            u, noise = old, draw if kind == Sweep.HEAT_BATH else None
            for number, rows in reversed(subgroups) if backwards else subgroups:
                u = _update_subgroup(u, staples, number, rows, noise, elements)
            u = reunitarize(u)
        if bubble is not None and bubble.shares is not None:
            u = torch.where(per_replica(bubble.shares.isnan(), u), old, u)
        if frozen is not None:
            u = torch.where(frozen.flatten(1).index_select(1, here)[..., None, None] > 0, old, u)
        before = None if has_staples(action) else field.clone()
        along.index_copy_(1, here, u)
        if heat is not None:
            heat.flatten(1).index_add_(1, here, staples.weight * inner(_tallied(staples), old - u))
        if before is not None:
            check_linear(action, before, field, staples, u - old)
    links.copy_(field)


def _update_subgroup(
    u: Tensor,
    staples: Staples,
    subgroup: int,
    rows: tuple[int, int],
    draw: Draw | None,
    elements: Tensor,
) -> Tensor:
    """The heat bath of Cabibbo and Marinari, or with no draw its overrelaxation."""
    (i, j), w = rows, u @ dagger(staples.paths)
    # The adjoint of twice the SU(2) part of w, which is `size` times an element v.
    a, b = w[..., i, i].conj() + w[..., j, j], w[..., j, i].conj() - w[..., i, j]
    size = (a.abs().square() + b.abs().square()).sqrt()
    changes = size > 0  # a link with no weight feels nothing, and is drawn from the Haar measure
    v = x = (a / size).where(changes, 1), (b / size).where(changes, 0)
    if draw is not None:
        x, changes = _draw_su2(staples.weight * size, draw, elements, subgroup)
    rotated = _rotate_rows(_rotate_rows(u, i, j, *v), i, j, *x)
    return torch.where(changes[..., None, None], rotated, u)


def _reflect(u: Tensor, staples: Staples, uniform: Tensor) -> Tensor:
    """Overrelaxation in the whole group (de Forcrand and Jahn, hep-lat/0503041).

    U -> W U^dagger W undoes itself and keeps the measure for any W that does not depend on U, so
    the accept step makes it exact however roughly W is found.
    """
    centre = _nearest_in_group(staples.paths)
    reflected = reunitarize(centre @ dagger(u) @ centre)
    accepted = uniform.log() <= staples.weight * inner(staples.paths, reflected - u)
    return torch.where(accepted[..., None, None], reflected, u)


def _nearest_in_group(x: Tensor) -> Tensor:
    """Roughly. A sum of elements of SU(2) is a multiple of one."""
    colours = x.shape[-1]
    x = x * (colours / inner(x, x)).sqrt()[..., None, None]
    return reunitarize(x) if colours == 2 else _by_cofactors(x) if colours == 3 else _by_products(x)


def _by_products(x: Tensor) -> Tensor:
    """Each step of Newton and Schulz brings the singular values closer together."""
    colours = x.shape[-1]
    for _ in range(3 if colours > 5 else 2):
        x = x @ (1.5 * identity(x) - (colours / 2 / inner(x, x))[..., None, None] * dagger(x) @ x)
    unitary = orthonormal(x)
    phase = determinant(unitary)
    # All rows share the phase, as far as first order finds it. The last row takes what is left.
    turn = (colours - 1j * phase.imag).sgn()
    return with_last_row_turned(turn[..., None, None] * unitary, (phase * turn**colours).conj())


def _by_cofactors(x: Tensor) -> Tensor:
    """Two steps of Newton's iteration: a matrix and its cofactors err in opposite ways."""
    once = x + _cofactors(x)
    # The phase of det x would otherwise be left on the third row alone.
    turn = 2 - 1j / 3 * (x[..., 0, :] * once[..., 0, :].conj()).sum(-1).imag
    return reunitarize(turn[..., None, None] * once + _cofactors(once))


def _cofactors(x: Tensor) -> Tensor:
    """Conjugated, so that they equal x itself if that is in SU(3)."""
    return torch.linalg.cross(x.roll(-1, -2), x.roll(1, -2)).conj()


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
