"""Whether a run still accepts, swaps and tunnels, and what to do if it does not."""

import itertools
import sys
import time
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from torchlat.analysis._sectors import FACTORS, SectorTally, misfits
from torchlat.analysis._series import Array
from torchlat.bias._detrend import maxima
from torchlat.bias._grid import GridBias
from torchlat.bias._local import LocalBias
from torchlat.building._lumps import FLIP, with_noise
from torchlat.recipe._columns import components_of
from torchlat.recipe._schema import Recipe, uses_bubbles
from torchlat.report._sampling import Columns

_MIDDLE = 0.15  # of the way between two sectors, on either side of a barrier's middle
_LOWEST_BARRIER = 0.5
_RECENT_STEPS = 100
_FEWEST_UPDATES, _LOW_ACCEPTANCE = 30, 0.1
_PATIENCE = 10  # times the mean wait for a change of sector, before that is too long
_LEAST_WAIT = 200
# The label of each rate's column. Of two with one label, the later counts.
_RATES = {
    "accepted": "accept",
    "accepted_biased": "accept",
    "flow_accepted": "flow",
    "swapped": "swap",
    "opened": "open",
}
_FOR_NO_SWAPS = {
    "ptmetad": ", so the bias is likely too deep: build a new one with bias.file=null",
    "ptbc": " between two of the rungs: start a run with more, or with defect.couplings=[]",
    "paths": ": start a run with more path.steps",
}


def on_barrier(columns: Columns, bias: object) -> NDArray[np.bool_] | None:
    """Whether the biased stream was near the top of a barrier, where the bias tells."""
    if "largest_lump" in columns:
        flip = FLIP
        if isinstance(bias, LocalBias):
            colours = bias.built_for.get("colours", 3)
            flip = with_noise(FLIP, colours, bias.rho * min(bias.potentials))
        return columns["largest_lump"] > flip
    if not isinstance(bias, GridBias) or "cv" not in columns:
        return None
    cv = columns.get("cv_biased", columns["cv"])
    near = [np.abs(cv - middle) < _MIDDLE * width for middle, width in _barriers(bias)]
    return np.any(near, 0) if near else None


def _barriers(bias: GridBias) -> Iterator[tuple[float, float]]:
    """The middle of each, and the distance between its sectors. The grid may end before one."""
    grid, values = bias.grid.cpu().numpy(), bias.values.cpu().numpy()
    tops = maxima(bias, _LOWEST_BARRIER)
    for left, right in itertools.pairwise([0, *tops, len(grid) - 1]):
        lowest = left + int(values[left : right + 1].argmin())
        rises = min(values[left : lowest + 1].max(), values[lowest : right + 1].max())
        if left in tops and right in tops:
            yield (grid[left] + grid[right]) / 2, grid[right] - grid[left]
        elif rises - values[lowest] >= _LOWEST_BARRIER:
            yield grid[lowest], 2 * abs(grid[lowest] - grid[right if right in tops else left])


def barrier_visits(columns: Columns, bias: object) -> int | None:
    there = on_barrier(columns, bias)
    return None if there is None else int(np.count_nonzero(np.diff(there * 1, prepend=0) > 0))


def trajectories_with(flag: str, recipe: Recipe, columns: Columns) -> int:
    """In all streams. A column holds the share of a step's rounds."""
    shares = sum(float(values.sum()) for name, values in columns.items() if name.startswith(flag))
    return round(shares * recipe.rounds)


def unsolved_warning(count: int) -> str:
    return (
        f"{count} trajectories were rejected because a solve did not converge: resume with a "
        "higher fermions.max_iterations"
    )


def stalls(recipe: Recipe, columns: Columns) -> Iterator[tuple[str, str]]:
    """The kind and the text of each warning about the latest steps."""
    recent = {name: values[:, -_RECENT_STEPS:] for name, values in columns.items()}
    steps = recent["q"].shape[1]
    for name, values in recent.items():
        enough = steps * recipe.rounds >= _FEWEST_UPDATES
        if name.startswith("accepted") and enough and values.mean() < _LOW_ACCEPTANCE:
            stream = name.partition("_")[2] or ("biased" * (recipe.algorithm == "metad"))
            samplers = recipe.biased_update if stream else recipe.update
            cure = "set hmc.target_acceptance=0.85" if "hmc" in samplers else "take smaller steps"
            cure = "build a new bias with bias.file=null" if "local" in samplers else cure
            share = f"{values.mean():.0%} in the last {steps} steps"
            yield name, f"the {stream or 'measured'} stream accepted {share}: {cure}"
    if recipe.fermions.mass and (count := trajectories_with("unsolved", recipe, recent)):
        yield "unsolved", unsolved_warning(count)
    rungs = components_of("swap_rates", recent) if recipe.algorithm == "ptbc" else ["swapped"]
    if steps == _RECENT_STEPS and not all(recent[name].any() for name in rungs if name in recent):
        cure = _FOR_NO_SWAPS.get(recipe.algorithm, _FOR_NO_SWAPS["ptmetad"])
        yield "swapped", f"no swap was accepted in the last {steps} steps{cure}"


class Health:
    """Keeps a run's rates, changes of sector and visits to the barrier, and warns of stalls."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe, given = recipe, recipe.measure.charge_factor
        # The factor of the integer charge is fitted to the whole run, so each has its own count.
        factors = FACTORS if recipe.theory.has_instantons and not given else [given or 1.0]
        self._tallies = {f: SectorTally(recipe.replicas) for f in factors}
        self._misfits = np.zeros(len(factors))
        self.visits: int | None = None
        self.steps = self._last_change = self._visits_at_change = self.round_trips = 0
        self._recent: dict[str, Array] = {}
        self._sums: dict[str, float] = {}
        self._warned: dict[str, float] = {}

    @property
    def sectors(self) -> SectorTally:
        return list(self._tallies.values())[self._misfits.argmin()]

    def add(self, columns: Columns, bias: object) -> None:
        changes, q = self.sectors.changes, columns["q"]
        followed = np.abs(q) if self.recipe.parity_flip else q
        for factor, tally in self._tallies.items():
            tally.add((factor * followed).round(), columns.get("field"))
        if len(self._tallies) > 1:
            self._misfits += misfits(q)
        joined = {
            name: np.concatenate([self._recent.get(name, values[:, :0]), values], 1)
            for name, values in columns.items()
        }
        if (visits := barrier_visits(joined, bias)) is not None:
            self.visits = (self.visits or 0) + visits - (barrier_visits(self._recent, bias) or 0)
        self._recent = {name: values[:, -_RECENT_STEPS:] for name, values in joined.items()}
        self.steps += q.shape[1]
        if self.recipe.algorithm == "ptbc":
            self.round_trips += int(columns["round_trips"].sum())
        for name in _RATES:
            if name in columns:
                self._sums[name] = self._sums.get(name, 0.0) + float(columns[name].mean(0).sum())
        if self.sectors.changes > changes:
            self._last_change, self._visits_at_change = self.steps, self.visits or 0

    def rates(self) -> dict[str, float]:
        return {_RATES[name]: total / self.steps for name, total in self._sums.items()}

    def warn(self) -> None:
        """Print what is wrong, and each kind at most once an hour."""
        for kind, text in [*stalls(self.recipe, self._recent), *self._frozen()]:
            if time.monotonic() - self._warned.get(kind, -np.inf) > 3600:
                self._warned[kind] = time.monotonic()
                print(f"torchlat: warning: {text}", file=sys.stderr)

    def _frozen(self) -> Iterator[tuple[str, str]]:
        waited = self.steps - self._last_change
        usual = self._last_change / max(self.sectors.changes, 1)
        if waited < max(_LEAST_WAIT, _PATIENCE * usual):
            return
        faster = self.recipe.theory.tunnelling_recipe
        if uses_bubbles(self.recipe):
            cure = "run longer, or start a run with a larger bubbles.radius"
        elif self.recipe.boundary == "open":
            cure = "charge has yet to diffuse in from the boundaries, so run longer"
        elif self.recipe.algorithm in ("ptbc", "paths"):
            cure = "run longer, or start a run with a larger defect.size"
        elif self.recipe.algorithm == "plain":
            cure = f"a bias can cure that, as in the recipe {faster}"
            if self.recipe.theory.has_instantons and self.recipe.is_pure_gauge:
                cure += ", and so can the bubbles of su3_ensemble"
        elif self.visits in (None, self._visits_at_change):
            cure = "the barrier was not reached, so build a new bias with bias.file=null"
        elif self.recipe.cv.local_steps or not self.recipe.theory.has_instantons:
            cure = "the barrier is reached, so run longer, or build with a lower build.tolerance"
        else:
            cure = f"the barrier is reached, so run longer, or take the faster recipe {faster}"
        yield "frozen", f"the sector has not changed in {waited} steps: {cure}"
