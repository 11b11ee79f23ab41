"""Changing sector through bubbles of strong coupling. docs/topology.md derives the method."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.gauge._action import GaugeAction, is_standard
from torchlat.gauge._bubble import WALL
from torchlat.kernels._memory import copy_field
from torchlat.lattice._boundary import refuse_open
from torchlat.lattice._geometry import check_links, extents, per_replica
from torchlat.lattice._random import Draw, RandomStream, fine_uniform
from torchlat.samplers._blocks import Blocks
from torchlat.samplers._ramp import Ramp
from torchlat.samplers._state import Info, State, combine
from torchlat.samplers._terms import Terms

SMALLEST_RADIUS = 1.0
_MOST_STEPS = 10**6
_MOST_HOLDS = 24  # a block that is still open then goes back to where it began


def largest_radius(lattice: tuple[int, ...]) -> float:
    """A bubble must not reach the loops that wind round the edge of the lattice."""
    return (min(lattice) - 1 - WALL) / 2


def check_fit(radius: float, lattice: tuple[int, ...]) -> None:
    if radius > largest_radius(lattice):
        raise InputError(
            f"a bubble of radius {radius:g} needs extents of at least "
            f"{math.ceil(2 * radius + 1 + WALL)}, not {list(lattice)}"
        )


@typed
@dataclass(frozen=True)
class BubbleUpdates:
    """Samples exp(-action), and lets the charge change. `tune_bubbles` finds all of its settings.

    A bubble is a ball of `radius` at a random place, in which the coupling is so strong that charge
    can come and go. Each of a step's `tries` opens one in `ramp` small steps. If that is accepted,
    the field gets `hold` sweeps and then a try at closing it, again and again until one passes. So
    every field that comes out is physical. A large lattice is cut into blocks, with a bubble each.

    `free_energy` is the work that an endlessly slow ramp would take. Like the other settings, it
    changes only the speed. The record has the share of bubbles that `opened`, and their `holds`.
    """

    action: GaugeAction
    radius: float
    ramp: int
    hold: int
    free_energy: float
    tries: int = 1

    def __post_init__(self) -> None:
        if not is_standard(self.action):
            raise InputError("bubbles need a GaugeAction with no `__call__` of a subclass")
        if not SMALLEST_RADIUS <= self.radius < math.inf:
            raise InputError(f"a bubble needs a radius of at least 1, got {self.radius}")
        for name in ("ramp", "hold", "tries"):
            if not 1 <= (count := getattr(self, name)) <= _MOST_STEPS:
                raise InputError(f"{name} must lie between 1 and {_MOST_STEPS}, got {count}")
        if not math.isfinite(self.free_energy):
            raise InputError(f"the free energy of a bubble must be finite, got {self.free_energy}")

    @property
    def target_terms(self) -> Terms:
        """The action."""
        return (self.action,)

    @typed
    @torch.no_grad()
    def step(self, state: State, random: RandomStream) -> tuple[State, Info]:
        records = []
        for _ in range(self.tries):
            state, opened, works = self._try(state, random)
            holds = (~works[..., 1:].isnan()).sum(2)
            records.append({"opened": opened.double().mean(1), "holds": holds.double().mean(1)})
        return state, combine(records)

    def _try(self, state: State, random: RandomStream) -> tuple[State, Tensor, Tensor]:
        """Also which blocks (B, n) opened, and the works of that and of each closing, then NaN."""
        ramp, blocks, backwards, draw = self._prepare(state, random)
        start = blocks.cut(state.links)
        fields = copy_field(start)
        works = start.new_full((len(start), 1 + _MOST_HOLDS), math.nan, dtype=torch.float64)
        opened, works[:, 0] = self._switch(ramp, fields, False, draw)
        closed = torch.zeros_like(opened)
        for count in range(1, 1 + _MOST_HOLDS):
            # The one wait for the device, which many sweeps follow.
            rows = (opened & ~closed).nonzero()[:, 0]
            if not len(rows):
                break
            draw = draw.later(ramp.draws + 1 + self.hold)
            ours, held = Draw(draw.key, draw.number, draw.replicas[rows]), fields[rows]
            ramp.hold(held, self.hold, backwards, ours.later(ramp.draws + 1))
            trial = copy_field(held)
            closed[rows], works[rows, count] = self._switch(ramp, trial, True, ours)
            fields[rows] = torch.where(per_replica(closed[rows], trial), trial, held)
        links = blocks.pasted(torch.where(per_replica(closed, start), fields, start), state.links)
        return State(links), opened.view(len(links), -1), works.unflatten(0, (len(links), -1))

    def _round_trip(self, state: State, random: RandomStream) -> tuple[State, Tensor]:
        """Open, hold and close with no accept step, which is not exact. The works are (B, n, 2)."""
        ramp, blocks, backwards, draw = self._prepare(state, random)
        fields = blocks.cut(state.links)
        opening = ramp.work(fields, False, draw)
        ramp.hold(fields, self.hold, backwards, draw.later(ramp.draws))
        closing = ramp.work(fields, True, draw.later(ramp.draws + self.hold))
        works = torch.stack([opening, closing], 1).view(len(state.links), -1, 2)
        return State(blocks.pasted(fields, state.links)), works

    def _prepare(self, state: State, random: RandomStream) -> tuple[Ramp, Blocks, bool, Draw]:
        check_links(state.links, 4)
        refuse_open(state.links, "bubbles")
        lattice = extents(state.links)
        check_fit(self.radius, lattice)
        ramp = Ramp(self.action, self.radius, self.ramp, lattice)
        draw = random._draw(state.links, (_MOST_HOLDS + 1) * (ramp.draws + 1 + self.hold))
        # All replicas share these, so that they stay one batch.
        choices = np.random.default_rng([draw.key, draw.number])
        blocks = Blocks(lattice, ramp.sides, choices.integers(lattice).tolist())
        return ramp, blocks, bool(choices.integers(2)), blocks.draw(draw)

    def _switch(
        self, ramp: Ramp, fields: Tensor, closing: bool, draw: Draw
    ) -> tuple[Tensor, Tensor]:
        """Take the fields along the ramp. Gives whether that is accepted, and its work."""
        work = ramp.work(fields, closing, draw)
        waste = work + self.free_energy if closing else work - self.free_energy
        return fine_uniform(*draw.later(ramp.draws).grid()[:2]).log() <= -waste, work
