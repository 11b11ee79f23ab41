"""A defect: a cube of time links in the middle of the lattice, whose weight is lowered."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.gauge._weights import Depths
from torchlat.lattice._starts import field_shape


@typed
def defect_weights(lattice: Sequence[int], size: int, coupling: float = 0.0) -> Tensor:
    """Weights for a `WeightedAction`: `coupling` on a defect, and 1 on all other links.

    The defect is the time links that start from a cube of `size` sites a side, in the middle of one
    time slice. With a coupling of 0 it is a patch of open boundary, through which charge can pass.
    """
    field_shape(lattice)
    return torch.tensor(1 - (1 - coupling) * defect_depths(tuple(lattice), size).values)


def check_defect(size: int, lattice: Sequence[int]) -> None:
    if not 1 <= size <= min(lattice[1:]):
        raise InputError(
            f"a defect must have a size from 1 to the {min(lattice[1:])} sites across a lattice of "
            f"{list(lattice)}, not {size}"
        )


def corner(lattice: Sequence[int], size: int) -> NDArray[np.int64]:
    """The first site from which a link of the defect starts."""
    return (np.array(lattice) - [2, *[size] * (len(lattice) - 1)]) // 2


def link_offsets(lattice: Sequence[int], size: int) -> NDArray[np.float64]:
    """(axis, direction, *lattice): from the middle of the defect to that of each link."""
    dimensions, flat = len(lattice), [1] * len(lattice)
    middle = corner(lattice, size) + np.array([0.5, *[(size - 1) / 2] * (dimensions - 1)])
    sites = np.indices(lattice) - middle.reshape(-1, *flat)
    return sites[:, None] + np.eye(dimensions).reshape(dimensions, dimensions, *flat) / 2


def within(lattice: Sequence[int], size: int, reach: float) -> NDArray[np.bool_]:
    """The links whose middles lie at most `reach` from the defect. With 0 they are its own."""
    beyond = np.abs(link_offsets(lattice, size))
    beyond[1:] = np.maximum(beyond[1:] - (size - 1) / 2, 0)
    return np.asarray((beyond**2).sum(0) <= reach**2)


@lru_cache(maxsize=16)
def defect_depths(lattice: tuple[int, ...], size: int) -> Depths:
    check_defect(size, lattice)
    depths = np.zeros((len(lattice), *lattice))
    time, *space = corner(lattice, size)
    depths[0, time, *(slice(start, start + size) for start in space)] = 1
    return Depths(depths)
