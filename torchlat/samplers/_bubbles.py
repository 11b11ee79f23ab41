"""Changing sector through bubbles of strong coupling. docs/topology.md derives the method."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.gauge._action import GaugeAction, is_standard
from torchlat.gauge._bubble import WALL
from torchlat.lattice._boundary import refuse_open
from torchlat.lattice._geometry import check_links, extents, per_replica
from torchlat.lattice._random import Draw, RandomStream, fine_uniform
from torchlat.lattice._split import HALO, active_split, unsplit
from torchlat.samplers._blocks import Blocks
from torchlat.samplers._bubble_moves import DRAWS_A_MOVE, Walkers, shares_of_levels
from torchlat.samplers._bubble_sweeps import BubbleSweeps
from torchlat.samplers._state import Info, State, combine
from torchlat.samplers._terms import Terms
from torchlat.samplers._walls import free_box, frozen_sites, own_draw

SMALLEST_RADIUS = 1.0
MOST_COUNT = 10**6
_MOVES_A_ROUND = 32  # between two waits for the device
_LONGEST = 200  # a try that takes more moves than this for each level and each return is undone


def room(lattice: Sequence[int], parts: Sequence[int] = ()) -> tuple[int, ...]:
    """The extents that a bubble can use: in a slab, those without its halo and a wall."""
    parts = split.parts if (split := active_split()) else parts or [1] * len(lattice)
    return tuple(n - 3 * HALO * (count > 1) for n, count in zip(lattice, parts, strict=True))


def largest_radius(lattice: tuple[int, ...]) -> float:
    """A bubble must not reach the loops that wind round the edge of the lattice."""
    return (min(lattice) - 1 - WALL) / 2


def check_fit(radius: float, lattice: tuple[int, ...]) -> None:
    if radius > largest_radius(lattice):
        raise InputError(
            f"a bubble of radius {radius:g} needs extents of at least "
            f"{math.ceil(2 * radius + 1 + WALL)}, not {list(lattice)}"
        )


class Walk(NamedTuple):
    """What the blocks of a try did. Each row is a block, and those of a replica are neighbours."""

    shares: Tensor
    """How far the bubble was open in each sweep of the walk, and NaN where it waited."""
    slopes: Tensor
    """After each of those sweeps, and NaN where it waited."""
    holds: Tensor
    undone: Tensor


@typed
@dataclass(frozen=True)
class BubbleUpdates:
    """Samples exp(-action), and lets the charge change. `tune_bubbles` finds all of its settings.

    A bubble is a ball of `radius` at a random place, in which the coupling is so strong that charge
    can come and go. How far it is open is a random walk over so many `levels`, from closed to open.
    Each time that it is fully open, the field gets `hold` sweeps. Each of a step's `tries` ends at
    the last of so many `returns` to the closed level, so every field that comes out is physical.
    A large lattice is cut into blocks, with a bubble each.

    `free_energy` has that of the bubble at equal steps from closed to open. Like the other
    settings, it changes only the speed. The record has the share of bubbles that `opened`, their
    `holds`, and the `moves` of their walks.
    """

    action: GaugeAction
    radius: float
    levels: int
    hold: int
    free_energy: Sequence[float]
    returns: int = 1
    tries: int = 1

    def __post_init__(self) -> None:
        if not is_standard(self.action):
            raise InputError("bubbles need a GaugeAction with no `__call__` of a subclass")
        if not SMALLEST_RADIUS <= self.radius < math.inf:
            raise InputError(f"a bubble needs a radius of at least 1, got {self.radius}")
        for name, least in (("levels", 2), ("hold", 1), ("returns", 1), ("tries", 1)):
            if not least <= (count := getattr(self, name)) <= MOST_COUNT:
                raise InputError(f"{name} must lie between {least} and {MOST_COUNT}, got {count}")
        if len(self.free_energy) < 2 or not np.isfinite(self.free_energy).all():
            raise InputError("the free energy of a bubble must be two or more finite numbers")

    @property
    def target_terms(self) -> Terms:
        """The action."""
        return (self.action,)

    @typed
    @torch.no_grad()
    def step(self, state: State, random: RandomStream) -> tuple[State, Info]:
        records = []
        for _ in range(self.tries):
            state, walk = self._try(state, random)
            moves = (~walk.shares.isnan()).sum(1)
            found = {"opened": walk.holds > 0, "holds": walk.holds, "moves": moves}
            records.append(
                {name: x.double().view(len(state.links), -1).mean(1) for name, x in found.items()}
            )
        record = combine(records)
        if split := active_split():
            record = {name: split._total(x) / split.size for name, x in record.items()}
        return state, record

    def _try(self, state: State, random: RandomStream, most: int = 0) -> tuple[State, Walk]:
        """`most` is a lower limit than the usual on the moves."""
        most = most or _LONGEST * self.levels * self.returns
        sweeps, blocks, choices, draw = self._prepare(state, random, most * self._draws_a_round)
        fields = blocks.cut(state.links)
        with unsplit():
            walk = self._walk(sweeps, fields, choices, draw, most)
        if walk.undone.any():
            fields = torch.where(per_replica(walk.undone, fields), blocks.cut(state.links), fields)
        return _pasted(blocks, fields, state), walk

    def _walk(
        self,
        sweeps: BubbleSweeps,
        fields: Tensor,
        choices: np.random.Generator,
        draw: Draw,
        most: int,
    ) -> Walk:
        """In rounds of moves. After each, the blocks that have reached the top get their hold."""
        energy = CubicSpline(np.linspace(0, 1, len(self.free_energy)), self.free_energy)
        grid, top = shares_of_levels(self.levels), self.levels - 1
        table = torch.tensor(np.stack([grid, energy(grid)]), device=fields.device)
        backwards = bool(choices.integers(2))
        walkers = Walkers(sweeps, fields, table, self.returns, backwards)
        holds, going, seen = torch.zeros_like(walkers.level), walkers.level == 0, []
        while True:
            uniforms = fine_uniform(*draw.grid(_MOVES_A_ROUND)[:2])
            kinds = choices.choice(len(sweeps.kinds), _MOVES_A_ROUND, p=sweeps.chances).tolist()
            seen.append(walkers.move(going, kinds, uniforms, draw.later(1 + self.hold)))
            going = (walkers.returns < self.returns) & (walkers.moves <= most)
            is_going, is_open = torch.stack([going, held := going & (walkers.level == top)]).cpu()
            if not is_going.any():
                break
            if is_open.any():
                rows = is_open.nonzero()[:, 0].to(fields.device)
                walkers.restart(rows, self._hold(sweeps, fields, rows, backwards, draw))
                holds, at_top = holds + held, [torch.ones_like(walkers.start), walkers.start]
                seen.append(torch.stack(at_top).where(held, math.nan)[:, None])
            draw = draw.later(self._draws_a_round)
        at, slopes = torch.cat(seen, 1).mT
        return Walk(at, slopes, holds, walkers.moves > most)

    def _hold(
        self, sweeps: BubbleSweeps, fields: Tensor, rows: Tensor, backwards: bool, draw: Draw
    ) -> Tensor:
        """Of these rows. It gives their slopes."""
        held = fields if len(rows) == len(fields) else fields[rows]
        own = Draw(draw.key, draw.number + 1, draw.replicas[rows])
        sweeps.hold(held, self.hold, backwards, own, rows)
        if held is not fields:
            fields[rows] = held
        return sweeps.slope(held)

    def _forced_trip(self, state: State, random: RandomStream) -> tuple[State, Walk]:
        """Through all levels and back with a hold between, whatever the field. It is not exact."""
        sweeps, blocks, choices, draw = self._prepare(state, random, 2 * self.levels * DRAWS_A_MOVE)
        held, draw = draw, draw.later(self.hold)
        fields, seen = blocks.cut(state.links), []
        shares = torch.tensor(shares_of_levels(self.levels), device=fields.device)
        with unsplit():
            for way in (shares, shares.flip(0)):
                start, tally = sweeps.slope(fields), sweeps.new_tally(fields)
                kinds = choices.choice(len(sweeps.kinds), self.levels, p=sweeps.chances)
                for share, kind in zip(way[:, None].repeat(1, len(fields)), kinds, strict=True):
                    before, draw = sweeps.slope_in(tally), draw.later(DRAWS_A_MOVE)
                    sweeps.sweep(fields, kind, share, False, draw, tally)
                    seen.append((share, start + (before + sweeps.slope_in(tally)) / 2))
                if way is shares:
                    sweeps.hold(fields, self.hold, False, held)
        at, slopes = (torch.stack(series, 1) for series in zip(*seen, strict=True))
        once = torch.ones_like(draw.replicas)
        return _pasted(blocks, fields, state), Walk(at, slopes, once, once == 0)

    @property
    def _draws_a_round(self) -> int:
        return 1 + self.hold + _MOVES_A_ROUND * DRAWS_A_MOVE

    def _prepare(
        self, state: State, random: RandomStream, draws: int
    ) -> tuple[BubbleSweeps, Blocks, np.random.Generator, Draw]:
        check_links(state.links, 4)
        refuse_open(state.links, "bubbles")
        lattice = extents(state.links)
        check_fit(self.radius, room(lattice))
        sweeps = BubbleSweeps(self.action, self.radius, lattice, state.links.shape[-1])
        draw = random._draw(state.links, draws + self._draws_a_round)
        own = own_draw(split, draw) if (split := active_split()) else draw
        # All replicas share these, so that they stay one batch.
        choices = np.random.default_rng([own.key, own.number])
        shift = choices.integers(lattice) * np.equal(split.parts if split else 1, 1)
        blocks = Blocks(lattice, sweeps.sides, shift.tolist())
        if split:
            frozen = frozen_sites(split, state.links, free_box(split, sweeps.rectangles, draw))
            sweeps.frozen = blocks.cut(frozen[:, None, ..., None, None]).view(-1, *sweeps.sides)
        return sweeps, blocks, choices, blocks.draw(own)


def _pasted(blocks: Blocks, fields: Tensor, state: State) -> State:
    links = blocks.pasted(fields, state.links)
    return State(split._refresh(links, 2) if (split := active_split()) else links)
