"""The SU(3) operators. csrc/ says what each kernel computes."""

import torch
from torch import Tensor

from torchlat.kernels._launch import sweep_sites
from torchlat.kernels._memory import copy_field, empty_field
from torchlat.kernels._operators import launch, operator
from torchlat.lattice._geometry import extents, site_sum

CHARGE, TRACELESS_CHARGE, ENERGY = range(3)


def _densities(links: Tensor) -> Tensor:
    return links.new_empty((len(links), *extents(links)), dtype=torch.float64)


def _or_nothing(field: Tensor | None, like: Tensor) -> Tensor:
    return like.new_empty(0) if field is None else field


def _join(first: Tensor, length: int, second: Tensor) -> Tensor:
    joined = empty_field(first)
    launch("JoinLines", [first, second, joined], integer=[length])
    return joined


def _lines(links: Tensor, length: int) -> Tensor:
    if length == 1:
        return links
    half = _lines(links, length // 2)
    even = _join(half, length // 2, half)
    return _join(even, length - 1, links) if length % 2 else even


def _deficit(links: Tensor, n: int, m: int) -> Tensor:
    along, densities = _lines(links, n), _densities(links)
    launch("LoopDeficit", [along, along if n == m else _lines(links, m), densities], integer=[n, m])
    return site_sum(densities)


@operator()
def stout(
    links: Tensor, before: Tensor | None, rho: float, keep: float, carry: bool, for_backward: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The smeared links, their generators if `carry`, and the staples if `for_backward`."""
    smeared = empty_field(links)
    generators = empty_field(links) if carry else None
    staples = empty_field(links) if for_backward else None
    launch("Stout", [links, before, smeared, staples, generators], [rho, keep])
    return smeared, _or_nothing(generators, links), _or_nothing(staples, links)


@operator()
def stout_backward(
    links: Tensor,
    before: Tensor | None,
    staples: Tensor,
    by_smeared: Tensor,
    by_generators: Tensor | None,
    rho: float,
    keep: float,
) -> tuple[Tensor, Tensor]:
    by_links, by_staples = empty_field(links), empty_field(links)
    by_before = None if before is None else empty_field(links)
    fields = [links, before, staples, by_smeared, by_generators, by_links, by_staples, by_before]
    launch("StoutLinkBackward", fields, [rho, keep])
    launch("StaplesBackward", [links, by_staples, by_links])
    return by_links, _or_nothing(by_before, links)


@operator()
def loop_deficit(links: Tensor, n: int, m: int) -> Tensor:
    """The sum of 3 - Re tr over all n x m loops. It has no backward."""
    return _deficit(links, n, m)


@operator()
def action_deficits(links: Tensor, rectangles: bool) -> Tensor:
    """The deficits (B, 2) of the plaquettes and the rectangles."""
    plaquettes = _deficit(links, 1, 1)
    return torch.stack([plaquettes, _deficit(links, 2, 1) if rectangles else 0 * plaquettes], 1)


@operator()
def action_gradient(links: Tensor, weights: Tensor, rectangles: bool) -> Tensor:
    gradient = empty_field(links)
    doubled, by_doubled = (_lines(links, 2), empty_field(links)) if rectangles else (None, None)
    launch("LoopGradient", [links, doubled, weights, gradient, by_doubled])
    if rectangles:
        launch("DoubleLinkBackward", [links, by_doubled, gradient])
    return gradient


@operator()
def clover(links: Tensor, kind: int, for_backward: bool) -> tuple[Tensor, Tensor]:
    densities = _densities(links)
    by_leaves = empty_field(links, (len(links), 6, *links.shape[2:])) if for_backward else None
    launch("Clover", [links, densities, by_leaves], integer=[kind])
    return site_sum(densities), _or_nothing(by_leaves, links)


@operator()
def clover_backward(links: Tensor, by_leaves: Tensor, weights: Tensor) -> Tensor:
    gradient = empty_field(links)
    launch("CloverBackward", [links, by_leaves, weights, gradient])
    return gradient


@operator()
def draw_momenta(links: Tensor, key: int, number: int, replicas: Tensor) -> Tensor:
    momenta = empty_field(links)
    launch("DrawMomenta", [momenta, *[None] * 6, replicas], integer=[key, number])
    return momenta


@operator()
def kinetic_energy(momenta: Tensor) -> Tensor:
    densities = _densities(momenta)
    launch("KineticEnergy", [momenta, densities])
    return site_sum(densities)


@operator()
def kick(links: Tensor, gradient: Tensor, momenta: Tensor | None, step: float) -> Tensor:
    kicked = empty_field(links)
    single = gradient.dtype == torch.complex64
    launch("Kick", [links, gradient, momenta, kicked], [step], [single])
    return kicked


@operator()
def drift(links: Tensor, momenta: Tensor, step: float, round_too: bool) -> tuple[Tensor, Tensor]:
    moved = empty_field(links)
    rounded = empty_field(links, dtype=torch.complex64) if round_too else None
    launch("Drift", [links, momenta, moved, rounded], [step])
    return moved, _or_nothing(rounded, links)


@operator()
def subgroup_sweeps(
    links: Tensor,
    beta: float,
    c1: float,
    heat_bath: int,
    overrelaxation: int,
    key: int,
    number: int,
    replicas: Tensor,
) -> Tensor:
    updated = copy_field(links)
    data = [updated, *[None] * 6, replicas]
    for sweep, name in enumerate(["HeatBath"] * heat_bath + ["Overrelax"] * overrelaxation):
        for mu, sites in sweep_sites(extents(links), c1 != 0, links.device):
            launch(name, data, [beta, c1], [key, number + sweep, mu], sites)
    return updated
