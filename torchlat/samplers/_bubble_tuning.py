"""Finding the settings of `BubbleUpdates` from the fields themselves."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import warn
from torchlat.gauge._action import GaugeAction, couplings
from torchlat.gauge._smearing import stout
from torchlat.gauge._topology import energy_density, improved_charge
from torchlat.lattice._boundary import refuse_open
from torchlat.lattice._geometry import check_links, extents, whole_extents
from torchlat.lattice._groups import casimir_ratio
from torchlat.lattice._random import RandomStream
from torchlat.lattice._split import active_split
from torchlat.samplers._blocks import Blocks
from torchlat.samplers._bubble_sweeps import BubbleSweeps
from torchlat.samplers._bubbles import (
    SMALLEST_RADIUS,
    BubbleUpdates,
    Walk,
    check_fit,
    largest_radius,
    room,
)
from torchlat.samplers._heatbath import HeatBath
from torchlat.samplers._state import Chain, State

_SCOUTING_STEPS, _UNSETTLED = 12, 4
_SWEEPS_A_FLOW_TIME = 32  # between two looks at the field
_RHO, _LEAST_SMOOTHING = 0.125, 10
_LEVEL = 0.1  # of t^2 E in SU(3), at a quarter of t0. That depends little on the box or the sector.
_FEWEST_CHANGES = 3

# A model of the costs, fitted to runs of Wilson's action and DBW2. The usual radius is 1.9 times
# the root of that flow time. Rectangles stiffen a field on the scale of a link, and add to it.
_RADIUS, _RECTANGLE_REACH = 1.9, 0.8
_WAIT = 120  # sweeps for each unit of that flow time, in which a bubble of that radius changes Q
_WAIT_POWER = 6  # of the radius, as which the wait falls
_MOVES = 13  # moves of a try, over the fourth power of the radius
_RECTANGLE_MOVES = 5  # more, times -c1
_SUSCEPTIBILITY = 4e-5  # times the square of that flow time, from t0^2 chi = 6.5e-4
_MOST_SPREAD = 2  # Charge from far off is slow to reach one bubble, so longer holds gain nothing.
_WIDENINGS = np.linspace(0.7, 1.5, 81)

_KNOTS = 9  # of the free energy
_FORCED_TRIPS, _TRIPS = 4, 40
_RETURNS = 4  # so that few walks come near an end and turn back without landing there
_OPENED = 0.5  # the share of the tries that are to reach the top
_GUESSED_TRIPS = 3  # that the usual moves count for, beside those that are seen
_LONGEST_TRY = 4  # times the mean. Under a rough free energy a walk may stick.
_STEP_COST = 180  # in whole sweeps, so that measuring takes little of the time
_LEAST_HOLD, _LEAST_LEVELS = 4, 8


@dataclass
class BubbleTuner:
    """First scouts with the heat bath, for the scale and for how often that changes sector.

    Then it reads the slope of the action at each level, whose mean is that of the free energy. The
    first bubbles are forced open and shut. Real tries follow, since a field that has settled round
    an open bubble makes that harder to close.
    """

    radius: float | None = None
    """Unless it is given, scouting sets it."""
    flow_times: list[float] = field(default_factory=list)
    charges: list[list[float]] = field(default_factory=list)
    trips: int = 0
    moves: float = 0.0
    opened: float = 0.0
    """The bubbles that real tries have opened, in so many `moves`."""
    equations: list[list[float]] = field(default_factory=list)
    """The normal equations of the fit of the free energy, with their right side at the end."""
    colours: int = 3

    @property
    def planned(self) -> int:
        return _SCOUTING_STEPS + _TRIPS

    @property
    def done(self) -> bool:
        return self.trips == _TRIPS

    def step(
        self,
        action: GaugeAction,
        state: State,
        random: RandomStream,
        gather: Callable[[Tensor], Tensor] = lambda values: values,
    ) -> State:
        """`gather` joins the values of these replicas with those of the other ranks."""
        if len(self.charges) < _SCOUTING_STEPS:
            return self._scout(action, state, random, gather)
        settings = self.settings(action, extents(state.links))

        def of_all(values: Tensor) -> Tensor:
            blocks = values.unflatten(0, (len(state.links), -1))
            if split := active_split():
                blocks = torch.cat(split._gather(blocks.cpu()), 1)
            return gather(blocks).flatten(0, 1).cpu()

        if self.trips < _FORCED_TRIPS:
            steps = max(round(self._usual_moves(action, settings["radius"]) / 3), _LEAST_LEVELS)
            settings |= {"levels": steps, "hold": settings["hold"] * _RETURNS}
            state, walk = BubbleUpdates(action, **settings)._forced_trip(state, random)
        else:
            most = _LONGEST_TRY * settings["levels"] * _RETURNS
            state, walk = BubbleUpdates(action, **settings)._try(state, random, most)
            self.moves += float(of_all((~walk.shares.isnan()).sum(1)).sum())
            self.opened += float(of_all(walk.holds > 0).sum())
        found = of_all(normal_equations(walk).to(state.links.device)).numpy().sum(0)
        self.equations, self.trips = (
            (found + np.array(self.equations or 0)).tolist(),
            self.trips + 1,
        )
        return state

    def settings(self, action: GaugeAction, lattice: tuple[int, ...]) -> dict[str, Any]:
        """The arguments of `BubbleUpdates`, as far as they are known."""
        assert self.radius is not None
        sweeps = BubbleSweeps(action, self.radius, lattice)
        guess = _GUESSED_TRIPS * self._usual_moves(action, self.radius)
        moves = (guess + _OPENED * self.moves) / (_GUESSED_TRIPS + self.opened)
        levels = max(round(moves / _RETURNS), _LEAST_LEVELS)
        walk = levels * _RETURNS * sweeps.move_cost
        wait = self._wait(action, self.radius, lattice) * sweeps.slowdown
        # A longer hold would often undo its own change, and a shorter would waste the walk.
        held = math.sqrt(wait * walk / sweeps.hold_cost)
        found = {
            "radius": self.radius,
            "levels": levels,
            "hold": max(round(held / _RETURNS), _LEAST_HOLD),
            "free_energy": free_energy(self.equations) if self.equations else [0.0, 0.0],
            "returns": _RETURNS,
        }
        a_try = sweeps_of_a_try(action, found, lattice)
        return found | {"tries": max(round(_STEP_COST / a_try), 1)}

    @property
    def flow_time(self) -> float:
        return float(np.mean(self.flow_times[_UNSETTLED:]))

    def advice(self, action: GaugeAction, lattice: tuple[int, ...]) -> str | None:
        """A bubble makes about `_spread` changes at best, which the heat bath may do for less."""
        jumps = np.diff(np.round(self.charges[_UNSETTLED:]), axis=0)
        sweeps = 16 * sum(map(_scouting_rounds, self.flow_times[_UNSETTLED:-1])) * jumps.shape[1]
        cost = _try_cost(action, self.settings(action, lattice), lattice) / self._spread(lattice)
        changes = np.sum(jumps**2)
        if np.count_nonzero(jumps) < _FEWEST_CHANGES or changes * cost < sweeps / 2:
            return None
        return (
            f"the heat bath alone is the faster here: it changed sector about once in "
            f"{math.ceil(sweeps / changes)} sweeps, and bubbles would take about {2 * cost:.0f}"
        )

    def _scout(
        self,
        action: GaugeAction,
        state: State,
        random: RandomStream,
        gather: Callable[[Tensor], Tensor],
    ) -> State:
        self.colours = state.links.shape[-1]
        repeats = _scouting_rounds((self.flow_times or [0.5])[-1])
        state, _ = Chain(*[HeatBath(action, 1, 0, 15)] * repeats).step(state, random)
        time, smooth = _flowed_to_level(state.links, gather)
        self.flow_times.append(time)
        smooth = stout(smooth, _RHO, max(round(time / _RHO), _LEAST_SMOOTHING))
        self.charges.append(gather(improved_charge(smooth)).tolist())
        if len(self.charges) == _SCOUTING_STEPS:
            self.radius = self.radius or self.best_radius(action, extents(state.links))
        return state

    def best_radius(self, action: GaugeAction, lattice: tuple[int, ...]) -> float:
        """A larger bubble is dearer to open and needs fewer sweeps. This one is the cheapest."""
        usual = self._usual_radius(action)
        # Instantons do not shrink with the bubble, so a smaller one is not trusted to save here.
        held = BubbleSweeps(action, usual, lattice)
        hold_cost = held.hold_cost * held.slowdown

        def root_of_cost(radius: float) -> float:
            move_cost = BubbleSweeps(action, radius, lattice).move_cost
            walk = self._usual_moves(action, radius) * move_cost
            wait = self._wait(action, radius, lattice) * hold_cost
            return math.sqrt(walk / _OPENED) + math.sqrt(wait)

        radii = (usual * _WIDENINGS).clip(SMALLEST_RADIUS, largest_radius(room(lattice)))
        return round(float(min(radii, key=root_of_cost)), 2)

    def _usual_radius(self, action: GaugeAction) -> float:
        rectangles = math.sqrt(max(-couplings(action)[1], 0))
        return _RADIUS * math.sqrt(self.flow_time) + _RECTANGLE_REACH * rectangles

    def _usual_moves(self, action: GaugeAction, radius: float) -> float:
        """They grow with the number of variables in the bubble."""
        each = _MOVES + _RECTANGLE_MOVES * max(-couplings(action)[1], 0)
        return each * radius**4 * (self.colours**2 - 1) / 8

    def _wait(self, action: GaugeAction, radius: float, lattice: tuple[int, ...]) -> float:
        """The sweeps after which the charge has forgotten where it was when the bubble opened."""
        power = _WAIT_POWER * self.colours / 3
        a_change = _WAIT * self.flow_time * (self._usual_radius(action) / radius) ** power
        return float(a_change * self._spread(lattice))

    def _spread(self, lattice: tuple[int, ...]) -> float:
        """The changes that the charge needs to forget its value, which are about <Q^2>."""
        expected = _SUSCEPTIBILITY * math.prod(lattice) / self.flow_time**2
        return min(max(expected, 1), _MOST_SPREAD)


def expected_sweeps(
    action: GaugeAction,
    state: State,
    random: RandomStream,
    radius: float | None,
    lattice: tuple[int, ...],
) -> tuple[float, float]:
    """What tuning and a step would cost on `lattice`, in whole sweeps. `state` may be smaller."""
    tuner = BubbleTuner()
    for _ in range(_UNSETTLED + 2):
        state = tuner.step(action, state, random)
    tuner.radius = radius or tuner.best_radius(action, lattice)
    found = tuner.settings(action, lattice)
    a_try = sweeps_of_a_try(action, found, lattice)
    scouting = _SCOUTING_STEPS * 16 * _scouting_rounds(tuner.flow_time)
    return scouting + _TRIPS * a_try, found["tries"] * a_try


def sweeps_of_a_try(
    action: GaugeAction, settings: dict[str, Any], lattice: tuple[int, ...]
) -> float:
    """Its cost in whole sweeps, with the bubbles of all blocks."""
    sides = BubbleSweeps(action, settings["radius"], lattice).sides
    return len(Blocks(lattice, sides, ()).boxes) * _try_cost(action, settings, lattice)


def normal_equations(walk: Walk) -> Tensor:
    """For each block, those of the spline whose derivative fits the slopes best."""
    spline, found = CubicSpline(np.linspace(0, 1, _KNOTS), np.eye(_KNOTS)[:, 1:]), []
    for shares, slopes in zip(walk.shares.cpu().numpy(), walk.slopes.cpu().numpy(), strict=True):
        design = spline(shares[seen := ~np.isnan(shares)], 1)
        found.append(np.einsum("ni,nj->ij", design, np.column_stack([design, slopes[seen]])))
    return torch.tensor(np.array(found))


def free_energy(equations: ArrayLike) -> list[float]:
    both = np.asarray(equations)
    return [0.0, *np.linalg.lstsq(both[:, :-1], both[:, -1], rcond=None)[0].round(3).tolist()]


def _scouting_rounds(flow_time: float) -> int:
    """Of 16 sweeps each."""
    return math.ceil(_SWEEPS_A_FLOW_TIME * flow_time / 16)


def _try_cost(action: GaugeAction, settings: dict[str, Any], lattice: tuple[int, ...]) -> float:
    """For one bubble, in whole sweeps. A walk visits each level as often as it returns."""
    sweeps = BubbleSweeps(action, settings["radius"], lattice)
    links = settings["levels"] * sweeps.move_cost + settings["hold"] * sweeps.hold_cost
    return float(settings["returns"] * links / (4 * math.prod(lattice)))


def _flowed_to_level(links: Tensor, gather: Callable[[Tensor], Tensor]) -> tuple[float, Tensor]:
    """The flow time of `_LEVEL`, by stout steps. It stops where those reach across half the box."""
    longest, time, level = min(whole_extents(links)) ** 2 / 32, 0.0, 0.0
    ratio = casimir_ratio(links.shape[-1])
    while time < longest:
        links, time = stout(links, _RHO), time + _RHO
        before, level = level, time**2 * float(gather(energy_density(links)).mean()) / ratio
        if level >= _LEVEL:
            return time - _RHO * (level - _LEVEL) / (level - before), links
    return time, links


@typed
@torch.no_grad()
def tune_bubbles(
    action: GaugeAction, state: State, random: RandomStream, *, radius: float | None = None
) -> tuple[BubbleUpdates, State]:
    """The sampler for these thermalised fields, and the fields as the tuning has left them.

    Tuning is not exact, so discard the first few steps that follow it. The radius
    is 0.15 to 0.27 fm unless it is given. A warning says if the heat bath alone is the faster.
    """
    check_links(state.links, 4)
    refuse_open(state.links, "bubbles")
    # Bad arguments are refused now, and not after the scouting.
    untuned = BubbleUpdates(action, SMALLEST_RADIUS if radius is None else radius, 2, 1, [0, 0])
    check_fit(untuned.radius, room(extents(state.links)))
    tuner = BubbleTuner(radius)
    while not tuner.done:
        state = tuner.step(action, state, random)
    if advice := tuner.advice(action, extents(state.links)):
        warn(advice)
    return BubbleUpdates(action, **tuner.settings(action, extents(state.links))), state
