"""Opening and closing a bubble by sweeps, and the work that this takes."""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from torch import Tensor

from torchlat.gauge._action import GaugeAction, couplings
from torchlat.gauge._bubble import WALL, Bubble
from torchlat.gauge._weights import Turns
from torchlat.kernels._fields import site_numbers
from torchlat.kernels._sites import ball_turns, link_distances
from torchlat.lattice._geometry import extents, site_sum
from torchlat.lattice._random import Draw
from torchlat.samplers._sweeps import (
    Sweep,
    action_of_links,
    all_turns,
    shared_among_links,
    sweep_part,
)

# The ball that is swept while the bubble is open, in radii of the bubble. A smaller one would
# hardly hold an instanton.
_REACH = 4.0
# The surroundings follow a ramp through rarer reflections: a radius in the bubble's, and how rare.
_SHELLS = ((2.2, 96), (1.5, 12))
_HEAT_BATH_EVERY = 16  # sweeps of a hold
_BALL_COST = 2.5  # of a link, where one of a whole sweep costs 1


class Ramp:
    """The sweeps round a bubble in the middle of a block. They change the links in place."""

    def __init__(
        self, action: GaugeAction, radius: float, steps: int, lattice: tuple[int, ...]
    ) -> None:
        beta, c1 = couplings(action)
        self.action, self.radius, self.schedule = action, radius, list(_schedule(radius, steps))
        self.bubble, self.rectangles = Bubble.of(radius, beta, c1), c1 != 0
        self.reach = _REACH * radius
        self.loop_length = 2 if self.rectangles else 1
        side = 2 * math.ceil(self.reach + self.loop_length + 0.5)
        cut = tuple(min(side, extent) for extent in lattice)
        self.holds_all = _BALL_COST * _links_within(cut, self.reach) >= 4 * math.prod(lattice)
        self.sides = lattice if self.holds_all else cut
        """Of a block: the ball that is swept, and the links that it leans on."""

    @property
    def draws(self) -> int:
        return len(self.schedule)

    @property
    def cost(self) -> float:
        """Of one way, in links of a whole sweep."""
        return _BALL_COST * sum(_links_within(self.sides, r) for _, _, r in self.schedule)

    @property
    def hold_cost(self) -> float:
        """Of one sweep of a hold."""
        whole = 4 * math.prod(self.sides)
        return whole if self.holds_all else _BALL_COST * _links_within(self.sides, self.reach)

    def work(self, links: Tensor, closing: bool, draw: Draw) -> Tensor:
        """Open the bubble, or close it by the same sweeps in reverse.

        The work is the rise of the action, less what the sweeps have added to it.
        """
        heat, before = site_numbers(links).zero_(), self._action(links, closing)
        for count, (share, kind, radius) in enumerate(self.schedule[:: -1 if closing else 1]):
            turns, bubble = self._turns(links, radius), self.bubble.opened(share)
            sweep_part(links, self.action, [kind], turns, closing, draw.later(count), bubble, heat)
        return self._action(links, not closing) - before - site_sum(heat)

    def hold(self, links: Tensor, sweeps: int, backwards: bool, draw: Draw) -> None:
        """Sweep with the bubble open."""
        kinds = [
            Sweep.REFLECTION if count % _HEAT_BATH_EVERY else Sweep.HEAT_BATH
            for count in range(1, sweeps + 1)
        ][:: -1 if backwards else 1]
        if self.holds_all:
            turns = all_turns(links, self.action, self.bubble)
        else:
            turns = self._turns(links, self.reach)
        sweep_part(links, self.action, kinds, turns, backwards, draw, self.bubble)

    def _action(self, links: Tensor, is_open: bool) -> Tensor:
        """Of all loops that a ramp can change, and some that it cannot."""
        turns = self._turns(links, _SHELLS[0][0] * self.radius + self.loop_length + 1e-6)
        bubble = self.bubble.opened(is_open)
        return action_of_links(links, shared_among_links(self.action), turns, bubble)

    def _turns(self, links: Tensor, radius: float) -> Turns:
        return ball_turns(extents(links), radius, self.rectangles, links.device)


def _schedule(radius: float, steps: int) -> Iterator[tuple[float, Sweep, float]]:
    """How far the bubble is open, and the kind and the radius of each sweep of an opening."""
    for step in range(1, steps + 1):
        share = (step - 0.5) / steps
        yield share, Sweep.HEAT_BATH, radius + 0.6 * WALL
        for radii, every in _SHELLS:
            if (step + _SHELLS[0][1] // 2) % every == 0:
                yield share, Sweep.REFLECTION, radii * radius
                break


@lru_cache(maxsize=64)
def _links_within(lattice: tuple[int, ...], radius: float) -> int:
    return int(np.count_nonzero(link_distances(lattice) <= radius))
