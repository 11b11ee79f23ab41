"""Operators for links that are known to be on the group, at about half the cost of the others.

Their backward gives only the part of the gradient that lies along the group. A force needs no more.
`_families.py` decides when they are taken. Kernels here read each other's results only at and below
their own site, so on a slab they leave out most of the halo.
"""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchlat.kernels._fields import algebra, own_sites, scratch, site_numbers, stencil
from torchlat.kernels._halos import refresh
from torchlat.kernels._launch import Packed
from torchlat.kernels._memory import empty_field
from torchlat.kernels._operators import dense, launch, operator
from torchlat.kernels._sites import Sites
from torchlat.lattice._geometry import site_sum

LARGEST_RHO = 1 / 6  # up to which the series of the backward holds on any field


class Force(NamedTuple):
    """P(G U^dagger) for a gradient G, in the parts that csrc/group_backward.h describes."""

    direct: Packed | None = None
    carried: Packed | None = None
    beside: Packed | None = None


def carries(keeps: Sequence[float]) -> list[bool]:
    """Which stages hand their exponent on."""
    return [keep != 0 for keep in keeps[1:]] + [False]


def smear(
    links: Packed,
    rhos: Sequence[float],
    keeps: Sequence[float],
    unpacked: Tensor | None = None,
    kept: list[Tensor] | None = None,
) -> Packed:
    """Each stage appends its exponent and its links to `kept`. The last fills `unpacked`."""
    sites, before = stencil(links.tensor), None
    for stage, (rho, keep) in enumerate(zip(rhos, keeps, strict=True)):
        last = stage + 1 == len(rhos)
        needed = kept is not None or carries(keeps)[stage]
        generators, smeared = algebra(links.tensor) if needed else None, scratch(links.tensor)
        launch(
            "GroupStout",
            own_sites(links.tensor),
            links=links,
            plaquettes=_loop_parts(links),
            before=before if keep else None,
            smeared=None if last and unpacked is not None and kept is None else smeared,
            unpacked=unpacked if last else None,
            generators=generators,
            rho=rho,
            keep=keep,
        )
        if last and unpacked is not None:
            refresh(unpacked, sites)
            refresh(None if kept is None else smeared, sites)
        else:
            refresh(smeared, sites, 1)
        if kept is not None and generators:
            kept += [generators.tensor, smeared.tensor]
        links, before = smeared, generators
    return links


def clover_densities(links: Packed, kind: int, by_leaves: Packed | None = None) -> Tensor:
    found = site_numbers(links.tensor)
    launch(
        "GroupClover",
        own_sites(links.tensor),
        links=links,
        plaquettes=_loop_parts(links),
        density=found,
        by_leaves=by_leaves,
        kind=kind,
    )
    refresh(by_leaves, stencil(links.tensor), 1)
    return found


def loop_force(
    links: Packed,
    weights: Tensor,
    rectangles: bool,
    before: Packed | None = None,
    on_links: tuple[Sites, dict[str, Tensor]] | None = None,
) -> Force:
    """Of the deficits of plaquettes and rectangles with `weights` (B, 2), added to `before`.

    Weights `on_links` come as the sites whose loops feel them, and the arguments of `WeighLoops`.
    """
    longer = algebra(links.tensor, 12) if rectangles else None
    parts = {"plaquettes": _loop_parts(links, longer), "rectangles": longer}
    if on_links and (near := on_links[0]).count:
        launch("WeighLoops", near, links=links, directions=near.directions, **parts, **on_links[1])
    force = Force(before or algebra(links.tensor), algebra(links.tensor) if rectangles else None)
    launch(
        "LoopForce",
        own_sites(links.tensor, int(rectangles)),
        links=links,
        **parts,
        weights=weights,
        before=before,
        direct=force.direct,
        carried=force.carried,
    )
    return force


def gradient_to_force(
    links: Packed, gradient: Tensor, factor: float, before: Packed | None = None
) -> Packed:
    direct = before or algebra(links.tensor)
    launch(
        "GradientToForce",
        own_sites(links.tensor),
        links=links,
        gradient=dense(gradient),
        before=before,
        direct=direct,
        factor=factor,
    )
    return direct


def force_to_matrix(force: Force, links: Packed, factor: float, times_links: bool) -> Tensor:
    matrices = empty_field(links.tensor)
    launch(
        "ForceToMatrix",
        own_sites(matrices),
        matrices=matrices,
        links=links if times_links else None,
        factor=factor,
        **force._asdict(),
    )
    refresh(matrices, stencil(matrices))
    return matrices


def _loop_parts(links: Packed, rectangles: Packed | None = None) -> Packed:
    plaquettes = algebra(links.tensor, 6)
    launch(
        "LoopParts",
        own_sites(links.tensor, 2 if rectangles else 1),
        links=links,
        plaquettes=plaquettes,
        rectangles=rectangles,
    )
    return plaquettes


@operator()
def group_stout(
    links: Tensor, packed: Tensor, rhos: Sequence[float]
) -> tuple[Tensor, list[Tensor]]:
    result, kept = empty_field(links), list[Tensor]()
    smear(Packed(packed), rhos, [0.0] * len(rhos), result, kept)
    return result, kept


@operator()
def group_stout_backward(
    gradient: Tensor, packed: Tensor, kept: list[Tensor], rhos: Sequence[float]
) -> Tensor:
    force = Force(gradient_to_force(Packed(kept[-1]), gradient, 1.0))
    return _unsmeared(force, packed, kept, rhos)


def _unsmeared(force: Force, packed: Tensor, kept: list[Tensor], rhos: Sequence[float]) -> Tensor:
    """The gradient by the links, from the force on the smeared ones, which it overwrites."""
    sites, fields = stencil(packed), [Packed(field) for field in (packed, *kept)][:-1]
    direct, by_generators, beside = force.direct, algebra(packed), force.beside
    beside = beside or algebra(packed, 12)
    for rho in reversed(rhos):
        launch(
            "RotationBackward",
            own_sites(packed),
            generators=fields.pop(),
            by_generators=by_generators,
            factor=-rho,
            **force._asdict(),
        )
        refresh(by_generators, sites, 1)
        launch(
            "InsertAtLinks",
            own_sites(packed, 1),
            links=fields.pop(),
            inserted=by_generators,
            before=direct,
            direct=direct,
            beside=beside,
        )
        force = Force(direct, beside=beside)
    return force_to_matrix(force, Packed(packed), 1.0, times_links=True)


@operator()
def group_clover(
    links: Tensor, packed: Tensor, kind: int, rho: float, steps: int
) -> tuple[Tensor, list[Tensor]]:
    """After some stout steps. As one operator, the two hand no matrices to each other."""
    by_leaves, kept = algebra(links, 6), list[Tensor]()
    smeared = smear(Packed(packed), [rho] * steps, [0.0] * steps, None, kept)
    return site_sum(clover_densities(smeared, kind, by_leaves)), [by_leaves.tensor, *kept]


@operator()
def group_clover_backward(
    weights: Tensor, packed: Tensor, kept: list[Tensor], rho: float, steps: int
) -> Tensor:
    force = Force(algebra(packed), beside=algebra(packed, 12))
    launch(
        "InsertAtCorners",
        own_sites(packed, 1),
        links=Packed(kept[-1] if steps else packed),
        inserted=Packed(kept[0]),
        weights=weights,
        direct=force.direct,
        beside=force.beside,
    )
    return _unsmeared(force, packed, kept[1:], [rho] * steps)


@operator()
def group_action_gradient(weights: Tensor, packed: Tensor, rectangles: bool) -> Tensor:
    force = loop_force(Packed(packed), weights, rectangles)
    return force_to_matrix(force, Packed(packed), 1.0, times_links=True)
