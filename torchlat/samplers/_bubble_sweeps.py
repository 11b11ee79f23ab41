"""The sweeps round a bubble."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchlat.gauge._action import GaugeAction, couplings
from torchlat.gauge._bubble import WALL, Bubble
from torchlat.gauge._weights import Turns
from torchlat.kernels._fields import site_numbers
from torchlat.kernels._sites import ball_sites, ball_turns
from torchlat.lattice._geometry import extents, site_sum
from torchlat.lattice._random import Draw
from torchlat.samplers._sweeps import (
    Sweep,
    action_of_links,
    all_turns,
    shared_among_links,
    sweep_part,
)

# The balls that are swept while the bubble is open, in radii of the bubble. A smaller one than the
# far one would hardly hold an instanton. Even that holds fewer than a periodic lattice, and it
# outgrows the cache, so it must save much.
_NEAR, _REACH, _LEAST_SAVING = 2.1, 3.4, 4
_FAR_SHARE = 0.35  # of the wait for a change, which sweeps of the near ball do not shorten
# What a move may sweep: with which chance, how, and within so many radii plus so many links. The
# rarer and larger ones let the surroundings follow. The first is doubled, to save overhead.
_MOVES = (
    (0.70, (Sweep.HEAT_BATH, Sweep.HEAT_BATH), 1.0, 0.4),
    (0.27, (Sweep.HEAT_BATH,), 1.4, 0.0),
    (0.03, (Sweep.REFLECTION,), _NEAR, 0.0),
)
_HEAT_BATH_EVERY = 16  # sweeps of a hold
# Of a link, where one of a whole sweep costs 1: with plaquettes alone, and with rectangles.
_BALL_COSTS = 2.0, 3.0
_SITES_A_SUM = 1024  # torch may round a longer sum differently in another batch


class BubbleSweeps:
    """The sweeps round a bubble in the middle of a block. They change the links in place."""

    def __init__(
        self, action: GaugeAction, radius: float, lattice: tuple[int, ...], colours: int = 3
    ) -> None:
        beta, c1 = couplings(action)
        self.action, self.radius = action, radius
        self.bubble, self.rectangles = Bubble.of(radius, beta, c1, colours), c1 != 0
        self.reach, loop_length = _REACH * radius, 2 if self.rectangles else 1
        self.felt = radius + (WALL + loop_length) / 2 + 0.25
        """No link beyond this lies on a loop that the bubble changes."""
        side = 2 * math.ceil(self.reach + loop_length + 0.5)
        cut = tuple(min(side, extent) for extent in lattice)
        far, whole = self._ball_cost(cut, self.reach), 4 * math.prod(lattice)
        self.holds_all = _LEAST_SAVING * far >= whole
        self.sides = lattice if self.holds_all else cut
        """Of a block: the far ball, and the links that it leans on."""
        near, far = self._ball_cost(self.sides, _NEAR * radius), whole if self.holds_all else far
        # With rectangles, near sweeps have not paid: see docs/topology.md.
        near_pays = 2 * near < far and not self.rectangles
        cheapest = math.sqrt((1 / _FAR_SHARE - 1) * (far / near - 1)) if near_pays else 1
        self.far_every = cheapest
        """Of the sweeps of a hold, one in so many reaches far. The others cover the near ball."""
        self.hold_cost = near + (far - near) / cheapest
        """Of one such sweep on average, in links of a whole sweep."""
        self.slowdown = 1 + _FAR_SHARE * (cheapest - 1)
        """So many of them change the charge as often as one that reaches far."""
        self.kinds = [(sweeps, radii * radius + links) for _, sweeps, radii, links in _MOVES]
        self.chances = [chance for chance, *_ in _MOVES]
        """Of each of the `kinds` of sweep that a move may make."""
        self.frozen: Tensor | None = None
        """On a split lattice, the sites of each block that must not move."""

    @property
    def move_cost(self) -> float:
        """In links of a whole sweep."""
        costs = [len(kinds) * self._ball_cost(self.sides, radius) for kinds, radius in self.kinds]
        return float(np.dot(self.chances, costs))

    def sweep(
        self,
        links: Tensor,
        kind: int,
        shares: Tensor,
        backwards: bool,
        draw: Draw,
        tally: Tensor | None,
    ) -> None:
        """The sweep of a move. `slope_in(tally)` follows what it does to the slope."""
        sweeps, radius = self.kinds[kind]
        turns, bubble = self.turns(links, radius), self.bubble.opened(shares)
        sweep_part(links, self.action, sweeps, turns, backwards, draw, bubble, tally, self.frozen)

    def hold(
        self, links: Tensor, sweeps: int, backwards: bool, draw: Draw, rows: Tensor | None = None
    ) -> None:
        """Sweep with the bubble open. The links are these `rows` of the blocks, or else all."""
        kinds = [
            Sweep.REFLECTION if count % _HEAT_BATH_EVERY else Sweep.HEAT_BATH
            for count in range(1, sweeps + 1)
        ]
        if self.holds_all:
            far = all_turns(links, self.action, self.bubble)
        else:
            far = self.turns(links, self.reach)
        frozen = self.frozen if self.frozen is None or rows is None else self.frozen[rows]
        # The far sweeps come together, so that the lattice is packed only once.
        count, order = math.ceil(sweeps / self.far_every), -1 if backwards else 1
        for part, is_near in [(kinds[:count], False), (kinds[count:], True)][::order]:
            if part:
                turns = self.turns(links, _NEAR * self.radius) if is_near else far
                weights = self.bubble, None, frozen
                sweep_part(links, self.action, part[::order], turns, backwards, draw, *weights)
                draw = draw.later(len(part))

    def slope(self, links: Tensor) -> Tensor:
        """The action with the bubble open, less that with none."""
        bubble = self.bubble.opened(links.new_zeros(len(links), dtype=torch.float64))
        turns = self.turns(links, self.felt)
        return action_of_links(links, shared_among_links(self.action), turns, bubble)

    def new_tally(self, links: Tensor) -> Tensor:
        return site_numbers(links).zero_()

    def slope_in(self, tally: Tensor) -> Tensor:
        sites, counted = _sites_within(self.sides, self.felt, tally.device)
        near = tally.flatten(1).index_select(1, sites).view(len(tally), *counted.shape)
        return site_sum(near * counted)

    def turns(self, links: Tensor, radius: float) -> Turns:
        return ball_turns(extents(links), radius, self.rectangles, links.device)

    def _ball_cost(self, lattice: tuple[int, ...], radius: float) -> float:
        links = 4 * min(math.pi**2 / 2 * radius**4, math.prod(lattice))
        return _BALL_COSTS[self.rectangles] * links


@lru_cache(maxsize=16)
def _sites_within(
    lattice: tuple[int, ...], radius: float, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Those with such a link, padded to whole rows, and a 1 for each that is no padding."""
    coordinates = ball_sites(lattice, radius, torch.device("cpu")).coordinates
    sites = np.ravel_multi_index(tuple(coordinates.numpy()), lattice)
    padding = (0, -len(sites) % _SITES_A_SUM)
    counted = np.pad(np.ones(len(sites)), padding).reshape(-1, _SITES_A_SUM)
    return torch.tensor(np.pad(sites, padding), device=device), torch.tensor(counted, device=device)
