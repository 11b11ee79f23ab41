"""Closing a defect out of equilibrium (Bonanno, Nada and Vadacchino, arXiv:2402.06561)."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.gauge._defect import check_defect, within
from torchlat.gauge._weights import WeightedAction
from torchlat.kernels._memory import copy_field
from torchlat.lattice._boundary import refuse_open
from torchlat.lattice._geometry import check_links, extents, site_sum
from torchlat.lattice._random import RandomStream
from torchlat.samplers._blocks import rolled
from torchlat.samplers._dynamics import on_group
from torchlat.samplers._ladder_spacing import usual_couplings
from torchlat.samplers._state import Info, State, metropolis_test
from torchlat.samplers._terms import Terms
from torchlat.samplers._window import Sweeps, Window, check_sweeps, no_heat, sweep_near, with_defect

MOST_STEPS = 10**6


class PathLayers(Protocol):
    """An invertible map that helps fields to follow a change of the defect's coupling.

    It is given a box of links (B, direction, *sides, N, N), which has the defect where
    `defect_weights(sides, size)` has it. It may move the links within its `reach` of the defect,
    and may work in place unless a gradient is wanted.

    To open a defect it also needs `inverse(links, before, after)`, which undoes the same call.
    """

    reach: float

    def __call__(self, links: Tensor, before: float, after: float) -> tuple[Tensor, Tensor]:
        """The links for the coupling `after`, and ln |det| of the Jacobian. (B,)"""


class DefectPath:
    """Raises the coupling of a defect of this `size` from 0 to 1, in so many `steps`.

    Between two steps, `sampler` sweeps the links within the next of `reaches` of the defect, round
    and round that list. It is a `HeatBath` or a `Metropolis` of the periodic action. Each step may
    also pass the field through `layers`, such as a `flows.StochasticFlow`.

    The work W is what the steps add to the action, less ln |det| of the layers. Fields that sample
    the `prior`, once closed and weighted by exp(-W), sample the periodic action exactly.
    """

    @typed
    def __init__(
        self,
        sampler: Sweeps,
        size: int,
        steps: int,
        reaches: Sequence[float] = (2.0,),
        layers: PathLayers | None = None,
    ) -> None:
        check_sweeps(sampler, reaches, "paths")
        if not (1 <= steps <= MOST_STEPS and reaches):
            raise InputError(f"a path needs 1 to {MOST_STEPS} steps, and at least one reach")
        if layers is not None:
            check_layers(layers, size)
        self.sampler, self.size, self.steps = sampler, size, steps
        self.reaches, self.layers = tuple(reaches), layers

    @typed
    def prior(self, lattice: Sequence[int]) -> WeightedAction:
        """The action with the defect open."""
        return with_defect(self.sampler.action, tuple(lattice), self.size, 0.0)

    @typed
    def close(self, state: State, random: RandomStream) -> tuple[State, Info]:
        """From the open defect to the periodic lattice. The record has the `work`."""
        return self._follow(state, random, False)

    @typed
    def open(self, state: State, random: RandomStream) -> tuple[State, Info]:
        """The exact reverse of `close`."""
        return self._follow(state, random, True)

    @typed
    def swap(
        self, periodic: State, opened: State, random: RandomStream
    ) -> tuple[State, State, Info]:
        """Offer to trade the fields of a periodic chain and of one that samples the `prior`.

        Each goes along the path to the other end, and the trade is accepted on the sum of their
        works. Both chains stay exact. The record has `swapped`, and that `work`.
        """
        periodic = State(rolled(periodic.links, _random_vector(periodic.links, random)))
        (down, opening), (up, closing) = self.open(periodic, random), self.close(opened, random)
        accepted = metropolis_test(work := opening["work"] + closing["work"], random)
        info = {"swapped": accepted.double(), "work": work}
        return up.where(accepted, periodic), down.where(accepted, opened), info

    def _window(self, lattice: tuple[int, ...]) -> Window:
        check_defect(self.size, lattice)
        reach = max(*self.reaches, getattr(self.layers, "reach", 0.0))
        return Window(self.sampler.action, self.size, reach, lattice)

    def _moves(self, dimensions: int) -> Iterator[tuple[float, float, float | None]]:
        """The couplings before and after each step, and the reach of the sweeps that follow it."""
        couplings = usual_couplings(self.steps, dimensions).tolist()
        reaches = [*itertools.islice(itertools.cycle(self.reaches), self.steps - 1), None]
        return zip(couplings[:-1], couplings[1:], reaches, strict=True)

    @torch.no_grad()
    def _follow(self, state: State, random: RandomStream, opening: bool) -> tuple[State, Info]:
        links = copy_field(state.links)
        refuse_open(links, "a path")
        window, rows = self._window(extents(links)), np.arange(len(links))
        place = rows, np.zeros((len(rows), links.shape[1]), np.int64)
        boxes = window.cut(links, *place)
        heat, work = no_heat(boxes), -window.at(float(opening))(on_group(boxes))
        moves = list(self._moves(links.shape[1]))
        for count, (before, after, reach) in enumerate(moves[::-1] if opening else moves):
            if opening and reach is not None:
                boxes = window.sweep(boxes, self.sampler, after, reach, random, True, heat)
            if self.layers is not None:
                is_checked = count in (0, self.steps - 1)
                boxes, log_det = self._transformed(boxes, before, after, opening, is_checked)
                work = work - log_det
            if not opening and reach is not None:
                boxes = window.sweep(boxes, self.sampler, after, reach, random, False, heat)
        work = work + window.at(float(not opening))(on_group(boxes)) - site_sum(heat)
        window.paste(boxes, links, *place)
        return State(links), {"work": work}

    def _transformed(
        self, boxes: Tensor, before: float, after: float, inverse: bool, is_checked: bool
    ) -> tuple[Tensor, Tensor]:
        assert self.layers is not None
        if inverse and not hasattr(self.layers, "inverse"):
            raise InputError("opening a defect needs layers that have an `inverse`")
        given = copy_field(boxes) if is_checked else boxes
        found = getattr(self.layers, "inverse" if inverse else "__call__")(boxes, before, after)
        shapes = [getattr(part, "shape", None) for part in found] if type(found) is tuple else None
        if shapes != [given.shape, given.shape[:1]]:
            raise InputError("layers must return the links, and ln |det| for each field")
        moved = found[0].to(given.dtype).contiguous()
        if is_checked:
            beyond = ~torch.from_numpy(within(extents(given), self.size, self.layers.reach))
            if ((moved - given)[:, beyond].abs() > 1e-6).any():
                raise InputError(
                    f"the layers moved links beyond their reach of {self.layers.reach}"
                )
        return moved, found[1]


def check_layers(layers: object, size: int) -> None:
    reach = getattr(layers, "reach", None)
    if not (callable(layers) and isinstance(reach, int | float) and 0 <= reach < math.inf):
        raise InputError("layers must be a function (links, before, after) that has a `reach`")
    if (theirs := getattr(layers, "defect_size", size)) != size:
        raise InputError(f"the flow is for a defect of size {theirs}, not {size}")


@typed
@dataclass(frozen=True)
class PathUpdates:
    """Samples the periodic action, with a `path` as a Metropolis proposal.

    A step opens the defect at a random place, updates the whole field `hold` times by the path's
    sampler, and closes the defect. That is accepted on the sum of the two works. The record has
    `swapped`, which says whether it was, and that `work`.
    """

    path: DefectPath
    hold: int

    def __post_init__(self) -> None:
        if not isinstance(self.path, DefectPath) or not 0 <= self.hold <= MOST_STEPS:
            raise InputError(f"PathUpdates need a DefectPath, and a hold from 0 to {MOST_STEPS}")

    @property
    def target_terms(self) -> Terms:
        """The action."""
        return (self.path.sampler.action,)

    @typed
    @torch.no_grad()
    def step(self, state: State, random: RandomStream) -> tuple[State, Info]:
        check_links(state.links)
        path, vector = self.path, _random_vector(state.links, random)
        opened, opening = path.open(State(rolled(state.links, vector)), random)
        # Either way is as likely as its reverse, so the whole proposal has one too.
        backwards = bool(_shared_choices(random).integers(2))
        links, sampler = (
            opened.links,
            replace(path.sampler, action=path.prior(extents(state.links))),
        )
        for _ in range(self.hold):
            links = sweep_near(links, sampler, path.size, None, random, backwards)
        closed, closing = path.close(State(links), random)
        accepted = metropolis_test(work := opening["work"] + closing["work"], random)
        back = State(rolled(closed.links, [-steps for steps in vector]))
        return back.where(accepted, state), {"swapped": accepted.double(), "work": work}


def _shared_choices(random: RandomStream) -> np.random.Generator:
    """The same for all replicas, so that they stay one batch."""
    draw = random._draw()
    return np.random.default_rng([draw.key, draw.number])


def _random_vector(links: Tensor, random: RandomStream) -> list[int]:
    return list(_shared_choices(random).integers(extents(links)).tolist())
