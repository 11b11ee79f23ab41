"""How well a run has sampled the sectors, and what that means for the error of each mean."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from torchlat.analysis._estimate import Estimate, derived_from, doubted, frozen_estimate
from torchlat.analysis._gamma import MARGIN, SlowMode, mean_of, relaxation_time
from torchlat.analysis._reweighting import normalised_weights, weighted_mean_of
from torchlat.analysis._sectors import (
    fitted_factor,
    integer_charges,
    last_seen,
    lasting_changes,
    sector_changes,
)
from torchlat.analysis._series import Array
from torchlat.lattice._boundary import bulk_slices, pair_weights
from torchlat.recipe._columns import components_of
from torchlat.recipe._schema import Recipe, has_bias, is_reweighted

Columns = Mapping[str, Array]
"""Measurements by name, each (replicas, steps)."""

# tools/studies/error_study.py measures what these limits let through.
_FEWEST_LASTING = 10
_SHORTEST_TOTAL, _SHORTEST_REPLICA = 65, 7  # in units of the slow mode's tau_int
_FEWEST_UNMARKED = 10
_NOT_IN_EQUILIBRIUM = ("replicas disagree", "remembers its start")
_CLEAR, _HARMLESS = 4, 0.01  # an effect of the boundary, in errors and as a share
NOT_FINITE = Estimate(math.nan, math.nan, math.nan, math.nan, problem="not finite")


def stream_charges(columns: Columns) -> list[Array]:
    """The measured stream's first."""
    others = [name for name in columns if re.fullmatch(r"q_(biased|ladder\d+)", name)]
    return [columns[name] for name in ("q", *others)]


def topological_series(columns: Columns) -> dict[str, Array]:
    q, *others = stream_charges(columns)
    return {"q": q, "q2": q**2} | ({"q2_sum": sum((x**2 for x in others), q**2)} if others else {})


def stays_marked(recipe: Recipe, columns: Columns) -> bool:
    """Under a local bias, exp(V) is the chance that a field has no mark, and so is physical.

    A stream that never loses its mark can have even weights, so only their size gives it away.
    """
    if not (is_reweighted(recipe) and "largest_lump" in columns):
        return False
    return bool(np.exp(columns["log_weight"]).sum() < _FEWEST_UNMARKED)


def doubted_if_few_changes(q2: Estimate, lasting: int, changes: int, steps: float) -> Estimate:
    """A wide jump is worth many lasting changes, but it is one event and so counts once here."""
    if (events := min(lasting, changes)) >= _FEWEST_LASTING:
        return q2
    return doubted(q2, "too short", steps * (MARGIN * _FEWEST_LASTING / max(events, 1) - 1))


class Sampling:
    """The sectors that a run went through. Its means take their errors and doubts from here."""

    def __init__(self, recipe: Recipe, columns: Columns) -> None:
        self.recipe, self.columns = recipe, columns
        self.replicas, self.steps = columns["q"].shape
        self.finite = all(np.isfinite(q).all() for q in stream_charges(columns))
        self.factor = recipe.measure.charge_factor or 1.0
        self.is_open, self.changes, self.lasting = recipe.boundary == "open", 0, 0
        if self.finite:
            fitted = 1.0 if self.is_open else fitted_factor(columns["q"])
            self.factor = recipe.measure.charge_factor or fitted
            followed = np.abs(self.charges) if recipe.parity_flip else self.charges
            self.changes = sector_changes(followed, columns.get("field"))
            self.lasting = lasting_changes(followed, columns.get("field"))

    @cached_property
    def charges(self) -> Array:
        """The integer charge of the measured stream, or with open boundaries that of the bulk."""
        if self.is_open:
            return np.asarray(self.factor * self.profile("q_profile")[..., self.bulk].sum(-1))
        return integer_charges(self.columns["q"], self.factor)

    @cached_property
    def squares(self) -> Array:
        """The series whose mean is <Q^2>."""
        return self.squares_up_to(None) if self.is_open else self.charges**2

    def squares_up_to(self, distance: int | None) -> Array:
        """With open boundaries: from the correlator of time slices, summed up to this distance."""
        pairs = pair_weights(self.recipe.lattice[0], self.recipe.measure.margin, distance).numpy()
        slices = self.factor * self.profile("q_profile")
        return np.asarray((slices @ pairs * slices).sum(-1))

    @cached_property
    def feels_boundary(self) -> bool:
        """Whether the smoothed energy at the ends of the bulk differs from that in its middle."""
        if not (self.is_open and self.finite):
            return False
        energy = self.profile("energy_profile")[..., self.bulk]
        length = energy.shape[-1]
        middle = energy[..., (length - 1) // 2 : length // 2 + 1].mean(-1)
        excess = mean_of(energy[..., [0, -1]].mean(-1) - middle)
        return bool(abs(excess.mean) > max(_CLEAR * excess.error, _HARMLESS * middle.mean()))

    @property
    def bulk(self) -> slice:
        return bulk_slices(self.recipe.lattice[0], self.recipe.measure.margin)

    def profile(self, name: str) -> Array:
        """(replicas, steps, time slices)"""
        return np.stack([self.columns[part] for part in components_of(name, self.columns)], -1)

    @cached_property
    def _fields(self) -> Array:
        """The charge of each field that takes part in swaps. (fields, replicas, steps)"""
        if "field" in self.columns and not has_bias(self.recipe):  # only one is measured at a time
            return last_seen(self.charges, self.columns["field"])
        others = stream_charges(self.columns)[1:]
        return np.array([self.charges, *(integer_charges(q, self.factor) for q in others)])

    @cached_property
    def _sums(self) -> list[tuple[Array, Estimate]]:
        """Q^2 and Q summed over the streams, with their means. No swap changes these."""
        each = self._fields
        return [(series, mean_of(series)) for series in ((each**2).sum(0), each.sum(0))]

    @cached_property
    def _diffusion_time(self) -> float:
        """The tau_int that Q^2 has if Q diffuses, which is half that of Q."""
        charges, found = self._sums[1]
        # <Q> is 0 by parity, unless a user's term or a bias breaks that.
        tilted = found.reliable and abs(found.mean) > 5 * found.error
        if self.recipe.terms or (tilted and has_bias(self.recipe)):
            charges = charges - found.mean
        return relaxation_time(charges) / 2 if charges.any() else 0.0

    @cached_property
    def _modes(self) -> list[SlowMode]:
        if not self.changes:
            return []
        (squares, even), (charges, odd) = self._sums
        # A short run underestimates tau_int, so the diffusion decides within that one's error.
        slow = max(even.tau_int, min(self._diffusion_time, even.tau_int + 3 * even.tau_int_error))
        modes = SlowMode(squares, slow, even.window), SlowMode(charges, odd.tau_int, odd.window)
        return [mode for mode in modes if mode.window]

    @cached_property
    def q2(self) -> Estimate:
        """<Q^2> of the integer charge, with every reason to think that the sectors were missed."""
        if not self.finite:
            return NOT_FINITE
        found = self._own_estimate(self.squares)
        if not self.changes and found.problem != "not finite":
            found = frozen_estimate(found.mean, self.steps)
        found = doubted_if_few_changes(found, self.lasting, self.changes, self.steps)
        if stays_marked(self.recipe, self.columns):
            found = doubted(found, "uneven weights")
        if self.changes:
            # Each field of a ladder diffuses by itself, and they all come to be measured.
            walks = self.replicas * (len(self._fields) if self.recipe.algorithm == "ptbc" else 1)
            fewest = self._diffusion_time * max(_SHORTEST_TOTAL / walks, _SHORTEST_REPLICA)
            if self.steps < fewest:
                found = doubted(found, "too short", MARGIN * fewest - self.steps)
            if (of_sum := self._sums[0][1]).problem in _NOT_IN_EQUILIBRIUM:
                found = derived_from(found, of_sum)
        return found

    def of_charge(self, series: Array, every: int = 1) -> Estimate:
        """The mean of a measure of Q. That is noisy even when frozen, so the sectors decide."""
        found = self._own_estimate(series, every)
        if self.q2.frozen and found.problem != "not finite":
            found = frozen_estimate(found.mean, self.steps)
        return derived_from(found, self.q2)

    def of_observable(self, series: Array, every: int = 1) -> Estimate:
        """Any other mean. It may depend on the sector, so it is doubtful as long as <Q^2> is."""
        return self.given_sectors(self._own_estimate(series, every))

    def of_shifts(self, shifts: Array, value: float, every: int = 1) -> Estimate:
        """A function of means, from how far each measurement alone moves it, weights included."""
        modes = [mode.thinned(every) for mode in self._modes]
        found = _in_steps(mean_of(shifts, modes=modes), every)
        return self.given_sectors(replace(found, mean=value))

    def given_sectors(self, found: Estimate) -> Estimate:
        problem = None if self.q2.reliable else "sectors not sampled"
        return doubted(found, problem, self.q2.more_steps)

    def weights(self, every: int = 1) -> Array:
        return normalised_weights(self._log_weights[:, ::every])

    @property
    def _log_weights(self) -> Array:
        reweighted = is_reweighted(self.recipe)
        return self.columns["log_weight"] if reweighted else np.zeros_like(self.columns["q"])

    def _own_estimate(self, series: Array, every: int = 1) -> Estimate:
        """The mean in the physical distribution, of what is measured at every so many steps."""
        series, logs = series[:, ::every], self._log_weights[:, ::every]
        if not np.isfinite(np.ma.filled(series, 0) + logs).all():
            return NOT_FINITE
        modes = [mode.thinned(every) for mode in self._modes]
        if is_reweighted(self.recipe):
            return _in_steps(weighted_mean_of(series, logs, modes=modes), every)
        return _in_steps(mean_of(series, modes=modes), every)

    def sample_cost(self, core_seconds: float) -> Estimate:
        """The processor time for one independent Q^2, if the run's steps took `core_seconds`."""
        q2 = self.q2
        if not q2.error > 0:
            return replace(q2, mean=math.nan)
        weights, squares = self.weights(), (self.squares - q2.mean) ** 2
        lost_to_weights = float(np.mean(weights**2 * squares) / (np.mean(weights * squares) or 1))
        cost = core_seconds * 2 * q2.tau_int * lost_to_weights / squares.size
        if self.is_open:  # the bulk's estimate scatters more than the square of a Gaussian Q does
            cost *= float(squares.mean()) / (2 * q2.mean**2 or 1)
        return replace(q2, mean=cost, error=cost * q2.tau_int_error / q2.tau_int)


def _in_steps(found: Estimate, every: int) -> Estimate:
    return replace(
        found,
        tau_int=every * found.tau_int,
        tau_int_error=every * found.tau_int_error,
        more_steps=found.more_steps and every * found.more_steps,
    )
