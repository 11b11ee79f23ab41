"""Sweeps on a split lattice: a wall of frozen sites parts the ranks, so each can sweep alone."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchlat.gauge._weights import Turns
from torchlat.kernels._sites import Box, box_slices, within
from torchlat.lattice._random import Draw
from torchlat.lattice._split import HALO, Split

_KEY_STRIDE = 0x1E3779B97F4A7C15


def free_box(split: Split, rectangles: bool, draw: Draw) -> Box:
    """The sites of the slab that are neither in its halo nor on a wall.

    A wall is as thick as a loop is long, so no loop joins the links that two ranks move. Along each
    axis it lies at the lower or at the upper end of every rank's part, by a toss that all share.
    """
    ends = np.random.default_rng([draw.key, draw.number]).integers(2, size=4)
    firsts = {mu: HALO + (1 + rectangles) * int(ends[mu]) for mu in split._axes}
    return tuple((mu, x, split._sides[mu] - 1 - rectangles) for mu, x in firsts.items())


def frozen_sites(split: Split, links: Tensor, free: Box) -> Tensor:
    """1 outside the `free` box, as (B, *slab) in float64."""
    return _all_but(free, (len(links), *split.slab), links.device)


def free_turns(split: Split, turns: Turns, free: Box) -> Turns:
    """Without the sites whose lanes are all frozen."""
    found = [(mu, within(sites, split.slab, free, mu)) for mu, sites in turns]
    return [(mu, sites) for mu, sites in found if sites.count]


def own_draw(split: Split, draw: Draw) -> Draw:
    """With other numbers on each rank, since a sweep numbers the links of its slab."""
    return Draw((draw.key + split._number * _KEY_STRIDE) % 2**63, draw.number, draw.replicas)


@lru_cache(maxsize=4)
def _all_but(free: Box, shape: tuple[int, ...], device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # the cache outlives the caller's mode
        frozen = torch.ones(shape, dtype=torch.float64, device=device)
        frozen[:, *box_slices(free)].zero_()
    return frozen
