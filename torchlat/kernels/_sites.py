"""Which sites a kernel visits, in what order, and how they are spread over SIMD lanes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch._subclasses.fake_tensor import unset_fake_temporarily

from torchlat.lattice._colouring import places_in_line, sweep_order, turns

Folds = tuple[int, ...]
"""For each direction, the bit of the lane number that moves half a lattice along it, or 0."""
Box = tuple[tuple[int, int, int], ...]
"""An axis, the first coordinate along it and a length, for each axis that is not taken whole."""

_UNFOLDED = (0, 0, 0, 0)
_WIDEST_VECTOR = 16
_SITES_PER_SLAB = 1024  # three slabs of links fit a few MB of cache


@dataclass(frozen=True, eq=False)
class Sites:
    """The sites of one launch, as csrc/call.h wants them."""

    table: Tensor
    count: int
    folds: Folds
    lines: bool = False
    """Whether each site stands for the whole line of links that begins there."""
    directions: int = 0
    """A bit for each direction in which links near these sites have weights."""

    @classmethod
    def of(cls, coordinates: NDArray[np.int64], folds: Folds, device: torch.device) -> "Sites":
        padded = np.pad(coordinates, ((0, 0), (0, _WIDEST_VECTOR)), "edge")
        with unset_fake_temporarily():  # the caches outlive the tracing of torch.compile
            table = torch.tensor(np.ascontiguousarray(padded, np.int32), device=device)
        return cls(table, coordinates.shape[1], folds)

    @property
    def coordinates(self) -> Tensor:
        return self.table[:, : self.count].long()

    @property
    def folded(self) -> bool:
        return any(self.folds)


@lru_cache(maxsize=32)
def sites_in_order(
    lattice: tuple[int, ...], device: torch.device, folds: Folds = _UNFOLDED
) -> Sites:
    return Sites.of(np.indices(_spans(lattice, folds)).reshape(4, -1), folds, device)


@lru_cache(maxsize=32)
def stencil_sites(
    lattice: tuple[int, ...], lanes: int, device: torch.device, cut: tuple[int, ...] = ()
) -> Sites:
    """Every site, in slabs that run through time, so that time neighbours are still in cache.

    The lattice is folded into the lanes if it can be (see csrc/field.h).
    """
    folds = _folds(lattice, lanes, [extent % 2 == 0 for extent in lattice], cut)
    return Sites.of(_in_slabs(lattice, lanes, folds), folds, device)


@lru_cache(maxsize=16)
def parity_sites(
    lattice: tuple[int, ...], lanes: int, device: torch.device
) -> tuple[Sites, Sites, Sites]:
    """The even sites, the odd ones and all, folded only where that keeps the parity."""
    folds = _folds(lattice, lanes, [extent % 4 == 0 for extent in lattice])
    # A hop to one parity reads each link once, so slabs would only break its streams.
    x = np.indices(_spans(lattice, folds)).reshape(4, -1)
    even, odd = (Sites.of(x[:, x.sum(0) % 2 == parity], folds, device) for parity in (0, 1))
    return even, odd, Sites.of(_in_slabs(lattice, lanes, folds), folds, device)


@lru_cache(maxsize=16)
def sweep_sites(
    lattice: tuple[int, ...],
    rectangles: bool,
    lanes: int,
    device: torch.device,
    lines: bool,
    cut: tuple[int, ...] = (),
) -> list[tuple[int, Sites]]:
    """One sweep, as pairs of a direction and the sites of one colour.

    With `lines`, each line of links has the turn of its first.
    """
    order = sweep_order(lattice, rectangles)
    repeats = [
        extent % 2 == 0 and np.array_equal(order, np.roll(order, extent // 2, 1 + mu))
        for mu, extent in enumerate(lattice)
    ]
    folds = _folds(lattice, lanes, repeats, cut)
    first_lane = order[:, *(slice(span) for span in _spans(lattice, folds))]
    found = [(mu, sites[:, sites[mu] == 0] if lines else sites) for mu, sites in turns(first_lane)]
    return [
        (mu, replace(Sites.of(sites, folds, device), lines=lines))
        for mu, sites in found
        if sites.size
    ]


def links_in_turn(mu: int, sites: Sites, lattice: tuple[int, ...]) -> list[Tensor]:
    """The coordinates of the links of an unfolded turn, in sets that are updated together."""
    if not sites.lines:
        return [sites.coordinates]
    places, sets = places_in_line(lattice[mu]), []
    for place in np.unique(places):
        along = torch.tensor(np.flatnonzero(places == place), device=sites.table.device)
        links = sites.coordinates.repeat(1, len(along))
        links[mu] = along.repeat_interleave(sites.count)
        sets.append(links)
    return sets


def chosen_turns(
    chosen: NDArray[np.bool_], rectangles: bool, device: torch.device, wraps: bool = True
) -> list[tuple[int, Sites]]:
    """A sweep over the links (direction, *lattice) that are chosen.

    Unless a loop `wraps` round the lattice from one to another, they take the fewest colours.
    """
    lattice = chosen.shape[1:]
    coloured = lattice if wraps else tuple(-(-extent // 8) * 8 for extent in lattice)
    order = np.where(chosen, sweep_order(coloured, rectangles)[:, *map(slice, lattice)], -1)
    left_out = 0 if chosen.all() else 1
    return [(mu, Sites.of(sites, _UNFOLDED, device)) for mu, sites in turns(order)[left_out:]]


def split_by_mask(
    sites: Sites, mask: NDArray[np.bool_], along: int | None = None
) -> tuple[Sites, Sites]:
    """The sites at which no lane meets the mask (*lattice), and the others.

    If the sites stand for lines, those run `along` a direction.
    """
    if sites.lines and along is not None:
        mask = np.broadcast_to(mask.any(along, keepdims=True), mask.shape)
    for mu in np.flatnonzero(sites.folds):
        mask = mask | np.roll(mask, mask.shape[mu] // 2, mu)
    x = sites.coordinates.cpu().numpy()
    far, near = (
        replace(Sites.of(x[:, chosen], sites.folds, sites.table.device), lines=sites.lines)
        if chosen.any()
        else replace(sites, count=0)
        for chosen in (~mask[*x], mask[*x])
    )
    return far, near


def box_slices(box: Box) -> tuple[slice, ...]:
    ranges = {mu: slice(first, first + length) for mu, first, length in box}
    return tuple(ranges.get(mu, slice(None)) for mu in range(4))


@lru_cache(maxsize=1024)
def within(sites: Sites, lattice: tuple[int, ...], box: Box, along: int | None = None) -> Sites:
    """Those that have a lane in the box, or whose line `along` a direction has."""
    mask = np.zeros(lattice, bool)
    mask[box_slices(box)] = True
    return split_by_mask(sites, mask, along)[1]


def link_distances(
    lattice: tuple[int, ...], centre: Sequence[float] | None = None
) -> NDArray[np.float64]:
    """Of the middle of each link (direction, *lattice), from that of the lattice unless given."""
    centre = centre or [(extent - 1) / 2 for extent in lattice]
    x = np.indices(lattice) - np.reshape(centre, (4, 1, 1, 1, 1))
    return np.asarray(np.sqrt((x**2).sum(0) + x + 0.25))


@lru_cache(maxsize=16)
def ball_turns(
    lattice: tuple[int, ...], radius: float, rectangles: bool, device: torch.device
) -> list[tuple[int, Sites]]:
    """A sweep over the links within a radius of the middle of the lattice."""
    wraps = min(lattice) - 2 * radius <= 1 + rectangles
    return chosen_turns(link_distances(lattice) <= radius, rectangles, device, wraps)


@lru_cache(maxsize=16)
def ball_sites(lattice: tuple[int, ...], radius: float, device: torch.device) -> Sites:
    """Those with a link within a radius of the middle of the lattice."""
    return Sites.of(np.argwhere((link_distances(lattice) <= radius).any(0)).T, _UNFOLDED, device)


def _in_slabs(lattice: tuple[int, ...], lanes: int, folds: Folds) -> NDArray[np.int64]:
    spans = _spans(lattice, folds)
    x = np.indices(spans).reshape(4, -1)
    side = (_SITES_PER_SLAB / (lanes if any(folds) else 1) / spans[3]) ** 0.5
    slab = [x[mu] * max(round(spans[mu] / side), 1) // spans[mu] for mu in (2, 1)]
    return x[:, np.lexsort(slab)]


def _folds(
    lattice: tuple[int, ...], lanes: int, allowed: list[bool], cut: tuple[int, ...] = ()
) -> Folds:
    """The longest directions have the fewest hops across a fold.

    Those along which a slab is `cut` come last, since a halo that is folded cannot be skipped.
    """
    axes = (mu for mu in (1, 2, 0, 3) if allowed[mu])
    chosen = sorted(axes, key=lambda mu: (mu in cut, -lattice[mu]))
    chosen = chosen[: lanes.bit_length() - 1]
    if 2 ** len(chosen) != lanes:
        return _UNFOLDED
    return tuple(1 << chosen.index(mu) if mu in chosen else 0 for mu in range(4))


def _spans(lattice: tuple[int, ...], folds: Folds) -> list[int]:
    return [extent // 2 if fold else extent for extent, fold in zip(lattice, folds, strict=True)]
