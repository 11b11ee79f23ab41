"""The SU(N) operators. csrc/ says what each kernel computes.

Inputs and results have torch's layout. Fields in between are packed where the lattice allows it.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchlat.kernels import _group
from torchlat.kernels._backend import is_gpu
from torchlat.kernels._fields import (
    in_order,
    own_sites,
    pack,
    pack_and_check,
    pack_rows,
    scratch,
    site_numbers,
    stencil,
)
from torchlat.kernels._halos import refresh
from torchlat.kernels._launch import Packed, Passes
from torchlat.kernels._memory import empty_field
from torchlat.kernels._operators import lanes, launch, launch_passes, operator
from torchlat.kernels._sites import Sites, sites_in_order, sweep_sites
from torchlat.lattice._geometry import extents, site_sum, volume
from torchlat.lattice._random import Draw
from torchlat.lattice._split import active_split, cut_axes

CHARGE, TRACELESS_CHARGE, ENERGY = range(3)
SWEEPS = ("HeatBath", "Overrelax", "Reflect")


def _packed_for(links: Tensor, backward: bool) -> tuple[Packed, bool]:
    """The packed links, and whether the kernels for links on the group may take them."""
    return (pack(links, stencil(links), True), False) if backward else pack_and_check(links)


def _join(first: Packed, length: int, second: Packed) -> Packed:
    joined = scratch(first.tensor)
    launch(
        "JoinLines",
        stencil(first.tensor),
        first=first,
        second=second,
        joined=joined,
        length=length,
    )
    refresh(joined, stencil(first.tensor))
    return joined


def _sum_with_doubled(
    sites: Sites, links: Packed, by_doubled: Packed, direct: Packed, gradient: Tensor
) -> None:
    """Fill `gradient` with the direct part plus the one through the lines of two links."""
    refresh(by_doubled, sites)
    launch(
        "DoubleLinkBackward",
        sites,
        links=links,
        by_doubled=by_doubled,
        direct=direct,
        gradient=gradient,
    )
    refresh(gradient, sites)


def _lines(links: Packed, length: int) -> Packed:
    if length == 1:
        return links
    half = _lines(links, length // 2)
    even = _join(half, length // 2, half)
    return _join(even, length - 1, links) if length % 2 else even


def _deficit(links: Packed, n: int, m: int) -> Tensor:
    along, deficits = _lines(links, n), site_numbers(links.tensor)
    across = along if n == m else _lines(links, m)
    launch(
        "LoopDeficit",
        own_sites(links.tensor),
        along=along,
        across=across,
        deficits=deficits,
        n=n,
        m=m,
    )
    return site_sum(deficits)


def _plane_deficits(links: Packed) -> Tensor:
    deficits = site_numbers(links.tensor, 6)
    launch("PlaneDeficits", stencil(links.tensor), links=links, deficits=deficits)
    refresh(deficits, stencil(links.tensor))
    return deficits


def _clover(
    links: Tensor, kind: int, for_backward: bool, rectangles: bool = False
) -> tuple[Tensor, list[Tensor]]:
    sites, densities = stencil(links), site_numbers(links)
    packed, on_group = _packed_for(links, for_backward)
    if on_group and not rectangles:
        return _group.clover_densities(packed, kind), []
    planes = (len(links), 6, *links.shape[2:])
    kept = [packed.tensor, empty_field(links, planes)] if for_backward else []
    by_leaves = Packed(kept[1]) if kept else None
    doubled = _lines(packed, 2) if rectangles else None
    launch(
        "Clover",
        sites,
        links=packed,
        doubled=doubled,
        density=densities,
        by_leaves=by_leaves,
        kind=kind,
    )
    refresh(by_leaves, sites)
    return densities, kept


@operator()
def stout(
    links: Tensor, rhos: Sequence[float], keeps: Sequence[float], for_backward: bool
) -> tuple[Tensor, list[Tensor]]:
    """The links after all stages, and the links, staples and earlier exponent of each."""
    sites, result, kept = stencil(links), empty_field(links), list[Tensor]()
    (level, on_group), before = _packed_for(links, for_backward), None
    if on_group:
        _group.smear(level, rhos, keeps, result)
        return result, kept
    for stage, carries in enumerate(_group.carries(keeps)):
        staples = scratch(links) if for_backward else None
        exponent = scratch(links) if carries else None
        smeared = scratch(links) if stage + 1 < len(rhos) else result
        launch(
            "Stout",
            sites,
            links=level,
            before=before,
            smeared=smeared,
            staples=staples,
            generators=exponent,
            rho=rhos[stage],
            keep=keeps[stage],
        )
        refresh(smeared, sites)
        if for_backward:
            kept += [field.tensor for field in (level, staples, before) if field is not None]
        if isinstance(smeared, Packed):
            level, before = smeared, exponent
    return result, kept


@operator()
def stout_backward(
    gradient: Tensor, kept: list[Tensor], rhos: Sequence[float], keeps: Sequence[float]
) -> Tensor:
    sites, fields = stencil(gradient), [Packed(field) for field in kept]
    result, direct, by_staples = empty_field(gradient), scratch(gradient), scratch(gradient)
    by_smeared: Tensor | Packed = gradient
    by_exponent = None
    for stage in reversed(range(len(rhos))):
        before = fields.pop() if stage > 0 and keeps[stage] != 0 else None
        staples, level = fields.pop(), fields.pop()
        by_before = before and scratch(gradient)
        launch(
            "StoutLinkBackward",
            sites,
            links=level,
            before=before,
            staples=staples,
            by_smeared=by_smeared,
            by_generator=by_exponent,
            by_links=direct,
            by_staples=by_staples,
            by_before=by_before,
            rho=rhos[stage],
            keep=keeps[stage],
        )
        by_smeared, by_exponent = direct if stage > 0 else result, by_before
        launch(
            "StaplesBackward",
            sites,
            links=level,
            by_staples=by_staples,
            direct=direct,
            gradient=by_smeared,
        )
        refresh(by_smeared, sites)
    return result


@operator()
def loop_deficit(links: Tensor, n: int, m: int) -> Tensor:
    """The sum of N - Re tr over all n x m loops. It has no backward."""
    return _deficit(pack(links, stencil(links)), n, m)


@operator()
def action_deficits(
    links: Tensor, rectangles: bool, packed: Tensor | None
) -> tuple[Tensor, list[Tensor]]:
    """The deficits (B, 2) of plaquettes and rectangles. Tagged links bring their `packed` copy."""
    field = pack(links, stencil(links)) if packed is None else Packed(packed)
    plaquettes = _deficit(field, 1, 1)
    longer = _deficit(field, 2, 1) if rectangles else torch.zeros_like(plaquettes)
    return torch.stack([plaquettes, longer], 1), []


@operator()
def action_gradient(links: Tensor, weights: Tensor, rectangles: bool) -> Tensor:
    sites, gradient = stencil(links), empty_field(links)
    packed = pack(links, sites)
    if not rectangles:
        launch("LoopGradient", sites, links=packed, weights=weights, by_links=gradient)
        refresh(gradient, sites)
        return gradient
    direct, by_doubled = scratch(links), scratch(links)
    launch(
        "LoopGradient",
        sites,
        links=packed,
        doubled=_lines(packed, 2),
        weights=weights,
        by_links=direct,
        by_doubled=by_doubled,
    )
    _sum_with_doubled(sites, packed, by_doubled, direct, gradient)
    return gradient


@operator()
def clover(links: Tensor, kind: int, for_backward: bool) -> tuple[Tensor, list[Tensor]]:
    densities, kept = _clover(links, kind, for_backward)
    return site_sum(densities), kept


@operator()
def clover_backward(weights: Tensor, packed: Tensor, by_leaves: Tensor) -> Tensor:
    gradient = empty_field(packed)
    launch(
        "CloverBackward",
        stencil(packed),
        links=Packed(packed),
        by_leaves=Packed(by_leaves),
        weights=weights,
        gradient=gradient,
    )
    refresh(gradient, stencil(packed))
    return gradient


@operator()
def rectangle_clover(links: Tensor, kind: int, for_backward: bool) -> tuple[Tensor, list[Tensor]]:
    densities, kept = _clover(links, kind, for_backward, rectangles=True)
    return site_sum(densities), kept


@operator()
def rectangle_clover_backward(weights: Tensor, packed: Tensor, by_leaves: Tensor) -> Tensor:
    sites, links, gradient = stencil(packed), Packed(packed), empty_field(packed)
    direct, by_doubled = scratch(packed), scratch(packed)
    launch(
        "CloverBackward",
        sites,
        links=links,
        doubled=_lines(links, 2),
        by_leaves=Packed(by_leaves),
        weights=weights,
        gradient=direct,
        by_doubled=by_doubled,
    )
    _sum_with_doubled(sites, links, by_doubled, direct, gradient)
    return gradient


@operator()
def clover_density(links: Tensor, kind: int, for_backward: bool) -> tuple[Tensor, list[Tensor]]:
    densities, kept = _clover(links, kind, for_backward)
    refresh(densities[:, None], stencil(links))
    return densities, kept


@operator()
def clover_density_backward(weights: Tensor, packed: Tensor, by_leaves: Tensor) -> Tensor:
    weighted = scratch(by_leaves)
    launch(
        "WeighPlanes",
        stencil(packed),
        planes=Packed(by_leaves),
        weights=weights,
        weighted=weighted,
    )
    return clover_backward(weights.new_ones(len(packed)), packed, weighted.tensor)


@operator()
def plane_deficits(links: Tensor) -> tuple[Tensor, list[Tensor]]:
    """N - Re tr of each plaquette (B, 6, *lattice). The backward needs nothing kept."""
    return _plane_deficits(pack(links, stencil(links))), []


@operator()
def plane_deficits_backward(weights: Tensor, links: Tensor) -> Tensor:
    sites, gradient = stencil(links), empty_field(links)
    launch(
        "PlaneDeficitsBackward",
        sites,
        links=pack(links, sites),
        weights=weights,
        gradient=gradient,
    )
    refresh(gradient, sites)
    return gradient


@operator()
def smeared_plane_deficits(links: Tensor, rho: float, steps: Sequence[int]) -> list[Tensor]:
    """`plane_deficits` after each of the increasing numbers of stout steps. It has no backward."""
    sites, deficits = stencil(links), []
    level, on_group = pack_and_check(links)
    for before, after in itertools.pairwise([0, *steps]):
        for _ in range(after - before):
            if on_group:
                level = _group.smear(level, [rho], [0.0])
                continue
            smeared = scratch(links)
            launch("Stout", sites, links=level, smeared=smeared, rho=rho)
            refresh(level := smeared, sites)
        deficits.append(_plane_deficits(level))
    return deficits


@operator()
def draw_momenta(links: Tensor, key: int, number: int, replicas: Tensor) -> Tensor:
    momenta, draw, place = empty_field(links), Draw(key, number, replicas), dict[str, Any]()
    if split := active_split():
        numbers = site_numbers(links).copy_(split._site_numbers(links.device))
        place = {"numbers": numbers, "volume": volume(links)}
    launch("DrawMomenta", in_order(links), momenta=momenta, draw=draw, **place)
    return momenta


@operator()
def kinetic_energy(momenta: Tensor) -> Tensor:
    densities = site_numbers(momenta)
    launch("KineticEnergy", in_order(momenta), momenta=momenta, density=densities)
    return site_sum(densities)


@operator()
def on_group(links: Tensor) -> Tensor:
    projected = empty_field(links, dtype=torch.complex128)
    launch("Reunitarize", in_order(links), links=links, projected=projected)
    return projected


@operator()
def derivative(links: Tensor, gradient: Tensor) -> Tensor:
    found = empty_field(links)
    launch("Derivative", in_order(links), links=links, gradient=gradient, derivative=found)
    return found


@operator()
def sweeps(
    links: Tensor,
    beta: float,
    c1: float,
    kinds: Sequence[int],
    key: int,
    number: int,
    replicas: Tensor,
) -> Tensor:
    """The links after a sweep of each of `kinds`, which number the entries of `SWEEPS`."""
    updated, turns = empty_field(links), whole_sweep(links, c1, lanes(links))
    sweep_turns(links, updated, beta, c1, kinds, turns, False, Draw(key, number, replicas))
    return updated


def whole_sweep(links: Tensor, c1: float, width: int) -> list[tuple[int, Sites]]:
    """Whole lines save products of rectangles, but are too few to fill a GPU."""
    lines = c1 != 0 and not is_gpu(links.device)
    return sweep_sites(extents(links), c1 != 0, width, links.device, lines, cut_axes())


def sweep_turns(
    links: Tensor,
    updated: Tensor,
    beta: float,
    c1: float,
    kinds: Sequence[int],
    turns: Sequence[tuple[int, Sites]],
    backwards: bool,
    draw: Draw,
    family: str = "",
    **weights: float | Tensor | None,
) -> None:
    """Sweep only these turns. `updated` may be `links` itself.

    The `family` of kernels is "Bubble", "PartlyOpen" or "Weighted". csrc/sweeps.h names their
    `weights`.
    """
    whole = sites_in_order(extents(links), links.device, turns[0][1].folds)
    by_rows = whole.folded and not is_gpu(links.device)  # see csrc/surroundings.h
    work = pack_rows(links, whole) if by_rows else pack(links, whole, updated is not links)
    passes = _passes(turns)
    for count, kind in enumerate(kinds):
        settings = {"beta": beta, "c1": c1, "backwards": backwards, "draw": draw.later(count)}
        launch_passes(family + SWEEPS[kind], passes, links=work, **settings, **weights)
    if by_rows:
        launch("CompleteRows", whole, links=updated, rows=work)
    elif work.tensor is not updated:
        launch("Copy", whole, source=work, target=updated)


def action_of_links(
    links: Tensor,
    beta: float,
    c1: float,
    turns: Sequence[tuple[int, Sites]],
    family: str,
    **weights: float | Tensor | None,
) -> Tensor:
    """The sum over these links, which must be unfolded, of the action of the loops through each."""
    tally, settings = site_numbers(links).zero_(), {"beta": beta, "c1": c1} | weights
    launch_passes(f"{family}Action", _passes(turns), links=links, tally=tally, **settings)
    return site_sum(tally)


def masked_stout(
    links: Tensor,
    turns: Sequence[tuple[int, Sites]],
    classes: Tensor,
    rates: Tensor,
    undo: int,
    tally: Tensor,
) -> None:
    """Move the links of unfolded turns in place, or `undo` that in so many iterations at most."""
    passes = [(sites, {"mu": mu}) for mu, sites in turns]
    settings = {"classes": classes, "rates": rates, "iterations": undo}
    launch_passes("MaskedStout", passes, links=links, tally=tally, **settings)


def _passes(turns: Sequence[tuple[int, Sites]]) -> Passes:
    return [(s, {"mu": mu, "lines": s.lines, "directions": s.directions}) for mu, s in turns]
