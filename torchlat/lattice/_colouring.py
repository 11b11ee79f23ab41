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
        raise InputError(f"local updates of this action need extents of at least {reach + 1}")
    x = np.indices(lattice)
    if rectangles and all(extent % 4 == 0 for extent in lattice):
        return np.asarray((x.sum(0) + x[mu]) % 4)
    rings = {nu: _ring(extent, reach) for nu, extent in enumerate(lattice) if nu != mu}
    count = max(ring.max() for ring in rings.values()) + 1
    across = sum(ring[x[nu]] for nu, ring in rings.items()) % count
    return np.asarray(across + count * _ring(lattice[mu], 1)[x[mu]] if rectangles else across)


@lru_cache(maxsize=16)
def colour_classes(
    lattice: tuple[int, ...], rectangles: bool, device: torch.device
) -> list[tuple[int, Tensor]]:
    """One sweep, as pairs of a direction and the coordinates (dimensions, n) of its sites."""
    classes = []
    for mu in range(len(lattice)):
        colour = colours(lattice, mu, rectangles)
        for value in np.unique(colour):
            with torch.inference_mode(False):  # the cache outlives the caller's mode
                sites = torch.tensor(np.stack(np.nonzero(colour == value)), device=device)
            classes.append((mu, sites))
    return classes


def site_index(sites: Tensor, lattice: tuple[int, ...], offset: dict[int, int]) -> Tensor:
    """The flat index of each site, moved by `offset[direction]` steps."""
    index = torch.zeros_like(sites[0])
    for mu, extent in enumerate(lattice):
        index = index * extent + (sites[mu] + offset.get(mu, 0)) % extent
    return index
