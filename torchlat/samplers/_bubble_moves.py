"""The random walk of how far a bubble is open."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchlat.gauge._action import couplings
from torchlat.kernels._backend import Kernel, fused, is_gpu
from torchlat.kernels._operators import launch
from torchlat.kernels._sites import ball_sites
from torchlat.lattice._geometry import extents
from torchlat.lattice._random import Draw
from torchlat.samplers._bubble_sweeps import BubbleSweeps
from torchlat.samplers._sweeps import Sweep

DRAWS_A_MOVE = 2


class Walkers:
    """The bubble of each block, from closed. Its moves change the `fields` in place.

    `table` has the shares of the levels, and their free energies.
    """

    def __init__(
        self, sweeps: BubbleSweeps, fields: Tensor, table: Tensor, returns: int, backwards: bool
    ) -> None:
        self.sweeps, self.fields, self.table = sweeps, fields, table
        self.last_return, self.backwards = returns, backwards
        self.counts = fields.new_zeros((4, len(fields)), dtype=torch.int64)
        self.level, self.returns, self.moves, self.walking = self.counts
        self.start, self.tally = sweeps.slope(fields), sweeps.new_tally(fields)
        """The slope as it was last measured, and what sweeps have added to it since."""
        self.is_fused = not is_gpu(fields.device) and all(
            fused(fields, kernel=kernel) for kernel in (Kernel.SWEEPS, Kernel.BUBBLE)
        )
        self._plans = [self._plan(*kind) for kind in sweeps.kinds] if self.is_fused else []

    def restart(self, rows: Tensor, slopes: Tensor) -> None:
        """Other sweeps have left these slopes in these rows."""
        self.start.index_copy_(0, rows, slopes)
        self.tally.index_fill_(0, rows, 0)

    def move(self, going: Tensor, kinds: Sequence[int], uniforms: Tensor, draw: Draw) -> Tensor:
        """A move of each of the sweeps' `kinds`, for the blocks that are `going`.

        A block waits once it lands on the top level, or has ended. The result (2, moves, blocks)
        has the share in each sweep and the slope after it, which are NaN where a block waited.
        """
        self.walking.copy_(going)
        seen = self.start.new_full((2, len(kinds), len(self.fields)), math.nan)
        (self._fused_moves if self.is_fused else self._plain_moves)(kinds, uniforms, draw, seen)
        return seen

    def _plain_moves(
        self, kinds: Sequence[int], uniforms: Tensor, draw: Draw, seen: Tensor
    ) -> None:
        (shares, energies), (level, returns, moves, _) = self.table, self.counts
        walking, is_free = self.walking > 0, self.fields.device.type == "cpu"
        slope = self.start + self.sweeps.slope_in(self.tally)
        for count, kind in enumerate(kinds):
            logs = energies - slope[:, None] * shares
            level = reflected_levels(level, logs, uniforms[:, count]).where(walking, level)
            moves = moves + walking
            returns = returns + (walking & (level == 0))
            walking = walking & (returns < self.last_return) & (level < len(shares) - 1)
            if is_free and not walking.any():
                break
            share, own = shares[level].where(walking, math.nan), draw.later(count * DRAWS_A_MOVE)
            self.sweeps.sweep(self.fields, kind, share, self.backwards, own, self.tally)
            slope = self.start + self.sweeps.slope_in(self.tally)
            seen[:, count] = torch.stack([share, slope.where(walking, math.nan)])
        self.counts.copy_(torch.stack([level, returns, moves, walking]))

    def _fused_moves(
        self, kinds: Sequence[int], uniforms: Tensor, draw: Draw, seen: Tensor
    ) -> None:
        plans = [self._plans[kind][0] for kind in kinds]
        turns = np.concatenate(plans)
        turns[:, 0] = np.repeat(np.arange(len(plans)), [len(plan) for plan in plans])
        turns[:, 1] += DRAWS_A_MOVE * turns[:, 0]
        (beta, c1), shape = couplings(self.sweeps.action), self.sweeps.bubble._asdict()
        del shape["shares"]
        launch(
            "BubbleMoves",
            ball_sites(extents(self.fields), self.sweeps.felt, self.fields.device),
            links=self.fields,
            tally=self.tally,
            frozen=self.sweeps.frozen,
            turns=torch.from_numpy(turns),
            table=self.table,
            counts=self.counts,
            start=self.start,
            uniforms=uniforms.contiguous(),
            seen=seen,
            beta=beta,
            c1=c1,
            backwards=self.backwards,
            levels=self.table.shape[1],
            returns=self.last_return,
            turn_count=len(turns),
            draw=draw,
            **shape,
        )

    def _plan(self, sweeps: Sequence[Sweep], radius: float) -> tuple[NDArray[np.int64], object]:
        """Rows of `MoveTurn` in csrc/bubble_moves.h, and what keeps their addresses alive."""
        turns = self.sweeps.turns(self.fields, radius)[:: -1 if self.backwards else 1]
        rows = [
            (0, count, kind == Sweep.REFLECTION, mu, s.table.data_ptr(), s.table.shape[1], s.count)
            for count, kind in enumerate(sweeps)
            for mu, s in turns
        ]
        return np.array(rows, np.int64), turns


def shares_of_levels(levels: int) -> NDArray[np.float64]:
    """How far each is open. They lie closer near the top, where the field is slowest to follow."""
    return np.append(np.log1p((math.e - 1) * np.arange(levels - 1) / (levels - 1)), 1.0)


def reflected_levels(levels: Tensor, log_weights: Tensor, uniforms: Tensor) -> Tensor:
    """Each level goes from its quantile u of the weights (B, levels) to the quantile 1 - u.

    That keeps their distribution, and takes the level twice as far as a fresh draw would.
    """
    chances, at = log_weights.softmax(1), levels[:, None]
    up_to = chances.cumsum(1)
    quantiles = up_to.gather(1, at) - uniforms[:, None] * chances.gather(1, at)
    return (up_to[:, :-1] < 1 - quantiles).sum(1)
