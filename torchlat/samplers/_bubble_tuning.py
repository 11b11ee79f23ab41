"""Finding the settings of `BubbleUpdates` from the fields themselves."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from scipy import optimize, special
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import warn
from torchlat.gauge._action import GaugeAction, couplings
from torchlat.gauge._smearing import stout
from torchlat.gauge._topology import energy_density, improved_charge
from torchlat.lattice._boundary import refuse_open
from torchlat.lattice._geometry import check_links, extents
from torchlat.lattice._random import RandomStream
from torchlat.samplers._blocks import Blocks
from torchlat.samplers._bubbles import SMALLEST_RADIUS, BubbleUpdates, check_fit, largest_radius
from torchlat.samplers._heatbath import HeatBath
from torchlat.samplers._ramp import Ramp
from torchlat.samplers._state import Chain, State

_SCOUTING_STEPS, _UNSETTLED = 12, 4
_SWEEPS_A_FLOW_TIME = 32  # between two looks at the field
_RHO, _LEAST_SMOOTHING = 0.125, 10
_LEVEL = 0.1  # of t^2 E, at a quarter of t0. That depends little on the box, or on the sector.
_RADIUS = 1.9  # over the root of that flow time, so about the root of t0
_RECTANGLE_REACH = 0.35  # over the root of -c1. Rectangles stiffen a field on the scale of a link.
_WIDENINGS, _USUAL_HOLD = np.linspace(1, 1.35, 15), 60
_FEWEST_CHANGES = 3

_FORCED_TRIPS, _TRIPS = 10, 40
_NEW_RAMP_AFTER = (3, 6, 10, 25, 40)
_WASTE = 2.0  # the mean work of one way beyond the free energy
_ACCEPTANCE = math.erfc(math.sqrt(_WASTE) / 2)
_STEP_COST = 100  # in whole sweeps, so that measuring takes little of the time
_HOLD_COST = 3.5  # in ramps. Sweeps with an open bubble then take about two thirds of the time.
_LEAST_HOLD, _LEAST_RAMP = 16, 4


@dataclass
class BubbleTuner:
    """First scouts with the heat bath, for the scale and for how often that changes sector.

    Then it reads the work of bubbles. The first are forced open and shut, with no accept step. Real
    tries follow, since a field that has settled round an open bubble makes that harder to close.
    """

    radius: float | None = None
    """Unless it is given, scouting sets it."""
    flow_times: list[float] = field(default_factory=list)
    charges: list[list[float]] = field(default_factory=list)
    scouting_sweeps: list[int] = field(default_factory=list)
    ramp: int = 0
    trips: int = 0
    openings: list[list[float]] = field(default_factory=list)
    closings: list[list[float]] = field(default_factory=list)
    """The work of each, and the length of its ramp."""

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
        sampler = BubbleUpdates(action, **self.settings(action, extents(state.links)))
        trip = sampler._round_trip if self.trips < _FORCED_TRIPS else sampler._try
        found = trip(state, random)
        for opening, *closings in gather(found[-1]).flatten(0, 1).tolist():
            self.openings.append([opening, self.ramp])
            self.closings += [[work, self.ramp] for work in closings if not math.isnan(work)]
        self.trips += 1
        if self.trips in _NEW_RAMP_AFTER:
            needed = _ramp_for_waste(self.openings, self.closings)
            self.ramp = max(round(np.clip(needed, self.ramp / 2, 8 * self.ramp)), _LEAST_RAMP)
        return found[0]

    def settings(self, action: GaugeAction, lattice: tuple[int, ...]) -> dict[str, Any]:
        """The arguments of `BubbleUpdates`, as far as they are known."""
        assert self.radius is not None
        ramp = Ramp(action, self.radius, self.ramp, lattice)
        hold = max(round(_HOLD_COST * ramp.cost / ramp.hold_cost), _LEAST_HOLD)
        blocks = len(Blocks(lattice, ramp.sides, ()).boxes)
        a_try = blocks * _ACCEPTANCE * _bubble_cost(ramp, hold, lattice)
        return {
            "radius": self.radius,
            "ramp": self.ramp,
            "hold": hold if self.trips >= _FORCED_TRIPS else math.ceil(hold / 2),
            "free_energy": free_energy(self.openings, self.closings) if self.closings else 0.0,
            "tries": max(round(_STEP_COST / a_try), 1),
        }

    def advice(self, action: GaugeAction, lattice: tuple[int, ...]) -> str | None:
        """A bubble changes the charge once at best, which the heat bath may do for less."""
        jumps = np.diff(np.round(self.charges[_UNSETTLED:]), axis=0)
        sweeps = sum(self.scouting_sweeps[_UNSETTLED + 1 :]) * jumps.shape[1]
        found, changes = self.settings(action, lattice), np.sum(jumps**2)
        ramp = Ramp(action, found["radius"], self.ramp, lattice)
        cost = _bubble_cost(ramp, found["hold"], lattice)
        if np.count_nonzero(jumps) < _FEWEST_CHANGES or changes * cost < sweeps:
            return None
        return (
            f"the heat bath alone is the faster here: it changed sector about once in "
            f"{math.ceil(sweeps / changes)} sweeps, and a bubble costs as much as {cost:.0f}"
        )

    def _scout(
        self,
        action: GaugeAction,
        state: State,
        random: RandomStream,
        gather: Callable[[Tensor], Tensor],
    ) -> State:
        repeats = math.ceil(_SWEEPS_A_FLOW_TIME * (self.flow_times or [0.5])[-1] / 16)
        state, _ = Chain(*[HeatBath(action, 1, 0, 15)] * repeats).step(state, random)
        time, smooth = _flowed_to_level(state.links, gather)
        self.flow_times.append(time)
        smooth = stout(smooth, _RHO, max(round(time / _RHO), _LEAST_SMOOTHING))
        self.charges.append(gather(improved_charge(smooth)).tolist())
        self.scouting_sweeps.append(16 * repeats)
        if len(self.charges) == _SCOUTING_STEPS:
            time = float(np.mean(self.flow_times[_UNSETTLED:]))
            self.radius = self.radius or _radius(action, time, extents(state.links))
            self.ramp = _usual_ramp(self.radius)
        return state


def free_energy(openings: ArrayLike, closings: ArrayLike) -> float:
    """Bennett's estimate: the one under which openings and closings pass equally often."""
    opening, closing = np.asarray(openings)[:, 0], np.asarray(closings)[:, 0]

    def log_share(wastes: NDArray[np.float64]) -> float:
        return float(special.logsumexp(special.log_expit(-wastes)) - math.log(len(wastes)))

    def excess(energy: float) -> float:
        return log_share(opening - energy) - log_share(closing + energy)

    both = np.concatenate([opening, -closing])
    return float(optimize.brentq(excess, both.min() - 1, both.max() + 1))


def _ramp_for_waste(openings: ArrayLike, closings: ArrayLike) -> float:
    """The waste falls as 1 / length. Longer ramps show best what is left of it."""
    energy, needed = free_energy(openings, closings), []
    for sign, found in ((-1, openings), (1, closings)):
        works, lengths = np.asarray(found).T
        needed.append(np.average((works + sign * energy) * lengths, weights=lengths) / _WASTE)
    return float(np.mean(needed))


def _radius(action: GaugeAction, flow_time: float, lattice: tuple[int, ...]) -> float:
    """Where sweeps are dear beside a ramp, a larger bubble pays, since it needs fewer of them."""
    least = _RADIUS * math.sqrt(flow_time)
    least += _RECTANGLE_REACH * math.sqrt(max(-couplings(action)[1], 0))
    for radius in np.clip(least * _WIDENINGS, SMALLEST_RADIUS, largest_radius(lattice)):
        ramp = Ramp(action, radius, _usual_ramp(radius), lattice)
        if _HOLD_COST * ramp.cost >= _USUAL_HOLD * ramp.hold_cost:
            break
    return round(float(radius), 2)


def _usual_ramp(radius: float) -> int:
    return round(9 * radius**4)


def _bubble_cost(ramp: Ramp, hold: int, lattice: tuple[int, ...]) -> float:
    """From opening to closing, with the tries that fail, in whole sweeps."""
    return (2 * ramp.cost + hold * ramp.hold_cost) / _ACCEPTANCE / (4 * math.prod(lattice))


def _flowed_to_level(links: Tensor, gather: Callable[[Tensor], Tensor]) -> tuple[float, Tensor]:
    """The flow time of `_LEVEL`, by stout steps. It stops where those reach across half the box."""
    longest, time, level = min(extents(links)) ** 2 / 32, 0.0, 0.0
    while time < longest:
        links, time = stout(links, _RHO), time + _RHO
        before, level = level, time**2 * float(gather(energy_density(links)).mean())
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
    untuned = BubbleUpdates(action, SMALLEST_RADIUS if radius is None else radius, 1, 1, 0.0)
    check_fit(untuned.radius, extents(state.links))
    tuner = BubbleTuner(radius)
    while not tuner.done:
        state = tuner.step(action, state, random)
    if advice := tuner.advice(action, extents(state.links)):
        warn(advice)
    return BubbleUpdates(action, **tuner.settings(action, extents(state.links))), state
