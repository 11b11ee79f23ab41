"""Sets of links that share no loop of the action, and so can be updated together."""

from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchlat._errors import InputError


def _ring(extent: int, reach: int) -> NDArray[np.int64]:
    """Colours around a ring that differ within `reach` steps."""
    period = reach + 1
    if extent % 2 == 0 and extent // 2 >= period:  # a ring that repeats can be folded into lanes
        return np.tile(_plain_ring(extent // 2, period), 2)
    return _plain_ring(extent, period)


def _plain_ring(extent: int, period: int) -> NDArray[np.int64]:
    if extent % period == 0:
        return np.arange(extent) % period
    if extent % (period + 1) == 0:
        return np.arange(extent) % (period + 1)
    longer = extent % period  # this many runs are one site longer
    if longer * (period + 1) > extent:
        return np.arange(extent)
    split = longer * (period + 1)
    return np.concatenate([np.arange(split) % (period + 1), np.arange(extent - split) % period])


def colours(lattice: tuple[int, ...], mu: int, rectangles: bool) -> NDArray[np.int64]:
    """A colour for each link U_mu(x).

    A plaquette joins U_mu(x) to the links at x +- nu. Rectangles add x +- 2 nu, x +- mu and
    x +- mu +- nu, so even and odd sites are not enough for them.
    """
    reach = 2 if rectangles else 1
    if min(lattice) <= reach:
        raise InputError(f"sweeps of this action need extents of at least {reach + 1}")
    x = np.indices(lattice)
    if rectangles and all(extent == 4 or extent % 8 == 0 for extent in lattice):
        return np.asarray((x.sum(0) + x[mu]) % 4)
    rings = {nu: _ring(extent, reach) for nu, extent in enumerate(lattice) if nu != mu}
    count = max(ring.max() for ring in rings.values()) + 1
    across = sum(ring[x[nu]] for nu, ring in rings.items()) % count
    return np.asarray(across + count * _ring(lattice[mu], 1)[x[mu]] if rectangles else across)


def sweep_order(lattice: tuple[int, ...], rectangles: bool) -> NDArray[np.int64]:
    """The turn of each link (direction, *lattice). Links of one turn have one direction and colour.

    In four dimensions even links go before odd ones. Overrelaxation then carries long waves along
    as molecular dynamics would. If the turns ran through the lattice instead, it would not.
    """
    order = np.stack([colours(lattice, mu, rectangles) for mu in range(len(lattice))])
    if len(lattice) == 4:
        order += (order.max() + 1) * np.stack([_parity(lattice, mu) for mu in range(4)])
    return order + (order.max() + 1) * np.arange(len(order)).reshape(-1, *[1] * len(lattice))


def _parity(lattice: tuple[int, ...], mu: int) -> NDArray[np.int64]:
    """Of the coordinates across mu. It repeats after half of each even extent, for the lanes."""
    x = np.indices(lattice)
    periods = [extent if extent % 2 else max(extent // 2, 2) for extent in lattice]
    return np.asarray(sum(x[nu] % periods[nu] for nu in range(4) if nu != mu) % 2)


def places_in_line(extent: int) -> NDArray[np.int64]:
    """The order of the links along a line that is swept as a whole, as in csrc/lines.h."""
    period = extent if extent % 2 else extent // 2
    places = np.arange(period) % 2
    places[-1] = 1 + period % 2
    return np.resize(places, extent)


def turns(order: NDArray[np.int64]) -> list[tuple[int, NDArray[np.int64]]]:
    """The direction and the coordinates (dimensions, n) of the links of each turn."""
    links = np.argsort(order, axis=None, kind="stable")
    starts = np.flatnonzero(np.diff(order.ravel()[links])) + 1
    parts = np.split(np.stack(np.unravel_index(links, order.shape)), starts, axis=1)
    return [(int(part[0, 0]), part[1:]) for part in parts]


@lru_cache(maxsize=16)
def colour_classes(
    lattice: tuple[int, ...], rectangles: bool, device: torch.device
) -> list[tuple[int, Tensor]]:
    """The turns of one sweep, on the device."""
    order = sweep_order(lattice, rectangles)
    with torch.inference_mode(False):  # the cache outlives the caller's mode
        return [(mu, torch.tensor(sites, device=device)) for mu, sites in turns(order)]


def site_index(sites: Tensor, lattice: tuple[int, ...], offset: dict[int, int]) -> Tensor:
    """The flat index of each site, moved by `offset[direction]` steps."""
    index = torch.zeros_like(sites[0])
    for mu, extent in enumerate(lattice):
        index = index * extent + (sites[mu] + offset.get(mu, 0)) % extent
    return index
