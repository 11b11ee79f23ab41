"""Closing a defect out of equilibrium (Bonanno, Nada and Vadacchino, arXiv:2402.06561)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, cast

import numpy as np
import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat._subclasses import is_ours
from torchlat.gauge._defect import check_defect, within
from torchlat.gauge._weights import WeightedAction
from torchlat.kernels._memory import copy_field
from torchlat.lattice._boundary import refuse_open
from torchlat.lattice._geometry import check_links, extents, site_sum
from torchlat.lattice._random import RandomStream
from torchlat.lattice._split import refuse_split
from torchlat.samplers._blocks import rolled
from torchlat.samplers._dynamics import on_group
from torchlat.samplers._ladder_spacing import usual_couplings
from torchlat.samplers._state import Info, State, metropolis_test
from torchlat.samplers._terms import Terms
from torchlat.samplers._window import Sweeps, Window, check_sweeps, no_heat, sweep_near, with_defect

MOST_STEPS = 10**6
_RARER = 4

LayerStep = Callable[[Tensor, int], Tensor]
"""Takes boxes through the layers of the step with this number."""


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

    Between two steps, `sampler` sweeps the links within the first of `reaches` of the defect. Each
    fourth time it takes the second, each sixteenth the third, and so on, so that the surroundings
    can follow. It is a `HeatBath` or a `Metropolis` of the periodic action. Each step may also pass
    the field through `layers`, such as a `flows.StochasticFlow`.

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

    def _reach_after(self, step: int) -> float:
        return [reach for k, reach in enumerate(self.reaches) if step % _RARER**k == 0][-1]

    @torch.no_grad()
    def _follow(self, state: State, random: RandomStream, opening: bool) -> tuple[State, Info]:
        links = copy_field(state.links)
        refuse_open(links, "a path")
        refuse_split("a path")
        window, rows = self._window(extents(links)), np.arange(len(links))
        place = rows, np.zeros((len(rows), links.shape[1]), np.int64)
        boxes, couplings = window.cut(links, *place), usual_couplings(self.steps, links.shape[1])
        # The work is the rise of the action, less the heat of the sweeps and ln det of the layers.
        before, not_work = window.at(float(opening))(on_group(boxes)), no_heat(boxes)
        transform = _layer_steps(
            self.layers, self.size, boxes, couplings.tolist(), opening, not_work
        )
        for count, step in enumerate(range(self.steps)[:: -1 if opening else 1]):
            if count:
                passed = step + opening
                coupling, reach = couplings[passed], self._reach_after(passed)
                boxes = window.sweep(
                    boxes, self.sampler, coupling, reach, random, opening, not_work
                )
            boxes = transform(boxes, step)
        work = window.at(float(not opening))(on_group(boxes)) - before - site_sum(not_work)
        window.paste(boxes, links, *place)
        return State(links), {"work": work}


def _layer_steps(
    layers: PathLayers | None,
    size: int,
    like: Tensor,
    couplings: list[float],
    inverse: bool,
    tally: Tensor,
) -> LayerStep:
    """Each adds its ln det to `tally`. A user's layers are checked at both ends of the path."""
    if is_ours(layers):  # a flow only hands on to its layers
        layers = getattr(layers, "layers", layers)
    if layers is None:
        return lambda boxes, _: boxes
    if is_ours(layers) and hasattr(layers, "_along"):
        return cast(LayerStep, layers._along(like, couplings, inverse, tally))
    if (move := getattr(layers, "inverse", None) if inverse else layers) is None:
        raise InputError("opening a defect needs layers that have an `inverse`")
    beyond = ~torch.from_numpy(within(extents(like), size, reach := layers.reach))

    def checked(boxes: Tensor, step: int) -> Tensor:
        given = copy_field(boxes) if step in (0, len(couplings) - 2) else None
        found = move(boxes, *couplings[step : step + 2])
        shapes = [getattr(part, "shape", None) for part in found] if type(found) is tuple else None
        if shapes != [like.shape, like.shape[:1]]:
            raise InputError("layers must return the links, and ln |det| for each field")
        if given is not None and ((found[0] - given)[:, beyond].abs() > 1e-6).any():
            raise InputError(f"the layers moved links beyond their reach of {reach}")
        tally.flatten(1)[:, 0] += found[1]
        return cast(Tensor, found[0].to(like.dtype).contiguous())

    return checked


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
