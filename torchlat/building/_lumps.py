"""Learning a local bias: the density of lumps at each scale, and the potential that flattens it."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.integrate import cumulative_trapezoid
from scipy.special import logsumexp
from torch import Tensor

from torchlat.bias._grid import GridBias
from torchlat.bias._local import LocalBias, lingering
from torchlat.building._density import Array, fit_log_tail
from torchlat.lattice._groups import casimir_ratio

_GRID = np.linspace(-7.0, 1.6, 216)  # of ln p
_SPACING = _GRID[1] - _GRID[0]


class _Role(NamedTuple):
    top: float
    """The highest p."""
    ordinary: float
    """The sites of a field that lie above the lowest p."""
    share: float
    """Blocks of moves for each step of a physical field."""
    tilt: float
    """The marks' density in ln p is p^-tilt. A larger instanton is slower, and gets more time."""


# An instanton's p peaks near 2.8 as smearing takes it through the lattice, whatever the coupling.
# The finest scale must reach that. The others carry the instanton on from there as it grows.
FLIP = 2.3
_FINEST, _COARSER = _Role(2.8, 0.15, 4.5, 0.0), _Role(FLIP, 0.5, 3.0, 0.8)
_NOISE = 0.04  # about t^2 p of an ordinary SU(3) field, after stout steps that make a flow time t
_REACH = 0.1  # in ln p, of the flat part beyond the highest sample

_SEEN = 1e-3  # samples
_SITES_PER_SAMPLE = 200  # since neighbours and successive fields are alike
MARKS_PER_SAMPLE = 8
_PARTS = 6  # of the data, each left out in turn for the error
FEWEST_CROSSINGS = 24
_ERRORS_KEPT = 4  # since one alone can be small by luck


def with_noise(peak: float, colours: int, flow_time: float) -> float:
    """The p of SU(N) for a `peak` of SU(3). The same instanton lies on other noise."""
    extra = (casimir_ratio(colours) - 1) * _NOISE / flow_time**2
    return peak + min(max(extra, -peak / 2), peak / 2)


class LumpBuilder:
    """Fits n(ln p), the physical density of sites, to the marks of walkers that share `bias`.

    `estimate` holds ln n at each scale. A barrier's height is how far ln n falls from the largest p
    of an ordinary field to the top. `error` is the largest jackknife error of those heights in the
    last four rounds, and is infinite until the walkers have crossed each scale's range 24 times.
    """

    def __init__(
        self,
        steps: Sequence[int],
        rho: float,
        blocks: int,
        volume: int,
        built_for: Mapping[str, Any],
        device: torch.device | str,
        colours: int = 3,
    ) -> None:
        self._steps, self._rho, self._built_for, self._device = steps, rho, built_for, device
        self._volume, self.steps, self._errors = volume, 0, [math.inf]
        self._blocks = blocks
        self._roles = [_FINEST] + [_COARSER] * (len(steps) - 1)
        pairs = zip(self._roles, steps, strict=True)
        self._tops = np.log([with_noise(role.top, colours, rho * n) for role, n in pairs])
        # Each round is (3, scales, grid): the lingering potential, and the histograms of the marks
        # and of all sites.
        self._rounds: list[Array] = []
        self._log_density = np.zeros((len(steps), len(_GRID)))
        self._begin_round(np.full_like(self._log_density, 50.0))
        self._ends: dict[str, int] = {}
        self.crossings = [0] * len(steps)

    @property
    def estimate(self) -> LocalBias:
        return self._as_bias(self._log_density)

    @property
    def error(self) -> float:
        return max(self._errors)

    @property
    def heights(self) -> list[float]:
        return self._heights(self._log_density, self._bottoms()).tolist()

    def site_histograms(self, cvs: Tensor) -> Tensor:
        """Of all sites, weighted by the chance that the field is physical. (B, scales, grid)"""
        points = _points(cvs.flatten(2))
        counts = cvs.new_zeros(*points.shape[:2], len(_GRID))
        counts.scatter_add_(2, points, cvs.new_ones(()).expand_as(points))
        return counts * self.bias.potential(cvs).exp()[:, None, None]

    def observe(self, sites: Tensor, marks: Tensor | None = None) -> None:
        """Take all walkers' `site_histograms`, and the `marks` of a step of `LocalUpdates`."""
        _, marked, physical = self._rounds[-1]
        physical += sites.sum(0).cpu().numpy() / _SITES_PER_SAMPLE
        if marks is None:
            return
        self.steps, bottoms = self.steps + 1, self._bottoms()
        for walker, scale in np.ndindex(len(marks), len(self._steps)):
            path = marks[walker, :, scale].cpu()
            path = path[~path.isnan()]
            marked[scale] += np.bincount(_points(path), minlength=len(_GRID)) / MARKS_PER_SAMPLE
            self._count_crossings(f"{walker}/{scale}", scale, path.tolist(), bottoms)

    def end_round(self) -> None:
        """Fit the rounds so far, and make the result the next bias."""
        rounds = self._fitted_rounds()
        self._log_density, error = self._fit(rounds), math.inf
        if min(self.crossings) >= FEWEST_CROSSINGS and len(rounds) >= _PARTS:
            edges, bottoms = np.linspace(0, len(rounds), _PARTS + 1).astype(int), self._bottoms()
            heights = [
                self._heights(self._fit(rounds[:first] + rounds[last:]), bottoms)
                for first, last in itertools.pairwise(edges)
            ]
            error = float(np.std(heights, 0).max() * math.sqrt(_PARTS - 1))
        self._errors = [*self._errors, error][-_ERRORS_KEPT:]
        self._begin_round(self._flattening())

    def move_to(self, volume: int) -> None:
        """Go on with another lattice. What was learned stays as a guess, for a while."""
        guess = self._rounds[-1].copy()
        guess[1] = np.exp(self._log_density - guess[0])
        guess[1] *= 30 / guess[1].sum(1, keepdims=True)
        self._volume, self._rounds, self._errors = volume, [guess], [math.inf]
        self._ends, self.crossings = {}, [0] * len(self._steps)
        self._begin_round(self._flattening())

    def state_dict(self) -> dict[str, Any]:
        arrays = {"rounds": np.stack(self._rounds), "log_density": self._log_density}
        numbers = {"steps": self.steps, "errors": self._errors, "volume": self._volume}
        counts = {"ends": dict(self._ends), "crossings": list(self.crossings)}
        return {name: torch.tensor(array) for name, array in arrays.items()} | numbers | counts

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._rounds = list(state["rounds"].numpy().copy())
        self._log_density = state["log_density"].numpy().copy()
        self.steps, self._errors, self._volume = state["steps"], state["errors"], state["volume"]
        self._ends, self.crossings = state["ends"], state["crossings"]
        self.bias = self._at_the_ends(self._rounds[-1][0])

    def _fitted_rounds(self) -> list[Array]:
        """In the first quarter, the walkers may still remember their start."""
        return self._rounds[len(self._rounds) // 4 :]

    def _begin_round(self, potentials: Array) -> None:
        self._rounds.append(np.stack([potentials, 0 * potentials, 0 * potentials]))
        self.bias = self._at_the_ends(potentials)

    def _at_the_ends(self, potentials: Array) -> LocalBias:
        """The bias under which excursions linger with these potentials."""
        logs = np.linspace(-300, 300, 60001)
        return self._as_bias(-np.interp(-potentials, lingering(logs, self._blocks), logs))

    def _as_bias(self, rows: Array) -> LocalBias:
        ends = (_GRID[0], _GRID[-1], len(_GRID) - 1)
        grids = [GridBias(*ends, wall=0, interpolation="cubic", values=row) for row in rows]
        potentials = dict(zip(self._steps, grids, strict=True))
        return LocalBias(potentials, self._rho, built_for=self._built_for).to(self._device)

    def _fit(self, rounds: list[Array]) -> Array:
        fits = []
        for potentials, marked, physical in np.transpose(rounds, (2, 1, 0, 3)):
            counts = np.concatenate([marked, physical.sum(0, keepdims=True)])
            values = fit_log_tail(_GRID, counts, np.concatenate([potentials, [0 * _GRID]]))
            fits.append(values - logsumexp(values) - math.log(_SPACING))
        return np.array(fits)

    def _bottoms(self) -> Array:
        """About the largest ln p of an ordinary field, at each scale."""
        above = np.cumsum(np.exp(self._log_density[:, ::-1]), 1)[:, ::-1] * _SPACING
        found = [
            np.interp(math.log(self._volume / role.ordinary), -np.log(row.clip(1e-300)), _GRID)
            for role, row in zip(self._roles, above, strict=True)
        ]
        return np.asarray(np.minimum(found, self._tops - 0.4))

    def _heights(self, log_density: Array, bottoms: Array) -> Array:
        ends = zip(bottoms, self._tops, log_density, strict=True)
        return np.array([-np.diff(np.interp([low, top], _GRID, row))[0] for low, top, row in ends])

    def _flattening(self) -> Array:
        """Potentials under which the mark's ln p is spread from the bottom to the top.

        Both edges are soft, or moves across them would be rejected.
        """
        rows, seen = [], np.sum(self._fitted_rounds(), 0)[1:].sum(0) > _SEEN
        # Far past the samples the fit is a guess, and too strong a bias would pile up instantons.
        tops = np.minimum(self._tops, np.where(seen, _GRID, _GRID[0]).max(1) + _REACH)
        for scale, (bottom, top) in enumerate(zip(self._bottoms(), tops, strict=True)):
            log_density, role = self._log_density[scale], self._roles[scale]
            slope = np.gradient(log_density, _SPACING) + role.tilt
            edge = np.interp(bottom, _GRID, slope)
            wall = np.minimum(slope, edge) - 30 * (bottom - _GRID).clip(max=0.5)
            slope = np.where(bottom > _GRID, wall, slope)
            slope += ((_GRID - top) / 0.15).clip(0, 2) * np.maximum(-slope, 8)
            potential = cumulative_trapezoid(slope, _GRID, initial=0)
            weight = logsumexp(log_density - potential) + math.log(_SPACING * self._volume)
            rows.append(potential + weight - math.log(role.share))
        return np.array(rows)

    def _count_crossings(self, name: str, scale: int, path: list[float], bottoms: Array) -> None:
        bottom, top = bottoms[scale], self._tops[scale]
        margin = (top - bottom) / 8
        for cv in path:
            if end := int(cv > top - margin) - int(cv < bottom + margin):
                self.crossings[scale] += int(self._ends.get(name, end) != end)
                self._ends[name] = end


def _points(cvs: Tensor) -> Tensor:
    return ((cvs - _GRID[0]) / _SPACING).round().clamp(0, len(_GRID) - 1).long()
