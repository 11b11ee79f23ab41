"""Sweeps on a split lattice: a wall of frozen sites parts the ranks, so each can sweep alone."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchlat.lattice._random import Draw
from torchlat.lattice._split import HALO, Split

_KEY_STRIDE = 0x1E3779B97F4A7C15


def frozen_sites(split: Split, links: Tensor, rectangles: bool, draw: Draw) -> Tensor:
    """1 on the halo and on the walls, as (B, *slab) in float64.

    A wall is as thick as a loop is long, so no loop joins the links that two ranks move. Along each
    axis it lies at the lower or at the upper end of every rank's part, by a toss that all share.
    """
    ends = np.random.default_rng([draw.key, draw.number]).integers(2, size=4)
    firsts = {mu: HALO + (1 + rectangles) * int(ends[mu]) for mu in split._axes}
    free = tuple((mu, x, split._sides[mu] - 1 - rectangles) for mu, x in firsts.items())
    return _all_but(free, (len(links), *split.slab), links.device)


def own_draw(split: Split, draw: Draw) -> Draw:
    """With other numbers on each rank, since a sweep numbers the links of its slab."""
    return Draw((draw.key + split._number * _KEY_STRIDE) % 2**63, draw.number, draw.replicas)


@lru_cache(maxsize=4)
def _all_but(
    free: tuple[tuple[int, int, int], ...], shape: tuple[int, ...], device: torch.device
) -> Tensor:
    with torch.inference_mode(False):  # the cache outlives the caller's mode
        inside = frozen = torch.ones(shape, dtype=torch.float64, device=device)
        for mu, first, length in free:
            inside = inside.narrow(1 + mu, first, length)
        inside.zero_()
    return frozen
