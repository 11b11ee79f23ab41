"""The neighbourhood of a marked site: moves of its links, judged on a cut-out of the lattice."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlat.bias._local import LEAST_DENSITY, LocalBias, lingering
from torchlat.gauge._action import GaugeAction, couplings
from torchlat.gauge._plaquettes import PLANES, smeared_deficits
from torchlat.gauge._weights import Turns
from torchlat.kernels._memory import copy_field, empty_field
from torchlat.kernels._sites import Sites, chosen_turns, link_distances
from torchlat.lattice._geometry import extents
from torchlat.lattice._random import Draw
from torchlat.samplers._blocks import rolled
from torchlat.samplers._sweeps import Sweep, all_turns, sweep_part

NEAR = np.indices((3,) * 4).reshape(4, -1) - 1
"""The steps from the anchor to the sites that may hold the mark."""
ANCHORING = np.log([0.2, 0.6, 0.2])[NEAR + 1].sum(0)
"""The logarithm of the chance of each of those steps."""

# These follow from the reach of the smearing, not from the coupling. For n stout steps:
_RADIUS = 1.9  # of the core, over the root of n
_WHOLE_SWEEPS_FROM = 8  # below, a whole sweep would change the bias too much, so n / 8 of one
_STEPS_A_SWEEP = 5  # reflections in one order carry long waves further, but are accepted less often
_BLOCK = 384  # moves times n^2, which goes as the volume of the core
_WHOLE_LATTICE_FROM = 0.22  # of its links; a whole sweep is four to six times as fast a link


class _Move(NamedTuple):
    chance: float
    kind: Sweep
    inner: float
    outer: float
    """The distances between which links are swept, in radii of the core."""


# An instanton's field has a long tail, and frozen links around the core would pin its size.
_MOVES = (
    _Move(17 / 24, Sweep.REFLECTION, 0.0, 1.0),
    _Move(3 / 24, Sweep.HEAT_BATH, 0.0, 1.0),
    _Move(3 / 24, Sweep.REFLECTION, 0.7, 1.4),
    _Move(1 / 24, Sweep.REFLECTION, 1.0, 2.0),
)
_LIMITS = np.cumsum([move.chance for move in _MOVES])


@dataclass(frozen=True)
class _Region:
    turns: list[tuple[int, Sites]]
    links: Tensor
    """Their numbers in the flattened field."""


class Sight(NamedTuple):
    """The sites near the anchor at one scale, as the cut-out has them."""

    cvs: np.ndarray
    log_weights: np.ndarray
    lingering: np.ndarray


def log_sum(logs: np.ndarray) -> float:
    return float(np.logaddexp.reduce(logs, None))


def most_sweeps(bias: LocalBias) -> int:
    """In one block."""
    return max(
        (_BLOCK // n**2 + 4) * max(_sweeps(move, n) for move in _MOVES) for n in bias.potentials
    )


def _sweeps(move: _Move, steps: int) -> int:
    if move.kind == Sweep.HEAT_BATH:
        return 1
    return max(round(steps / _STEPS_A_SWEEP), 2 if move.inner else 1)


class Patch:
    """One field, turned so that the anchor's hypercube lies in its middle, and changed in place."""

    def __init__(
        self,
        links: Tensor,
        anchor: Sequence[int],
        action: GaugeAction,
        bias: LocalBias,
        blocks: int,
        draw: Draw,
        choices: np.random.Generator,
    ) -> None:
        self.lattice, self.action, self.bias = extents(links), action, bias
        self.draw, self.choices, self.steps = draw, choices, list(bias.potentials)
        self.shift = [n // 2 - 1 - x for n, x in zip(self.lattice, anchor, strict=True)]
        self.links = rolled(links, self.shift)
        self.blocks, self.swept, self.tried, self.accepted = blocks, 0, 0, 0
        self._seen: dict[int, Sight] = {}

    @property
    def acceptance(self) -> float:
        return self.accepted / self.tried

    def whole_field(self) -> Tensor:
        return rolled(self.links, [-steps for steps in self.shift])

    def seen(self, scale: int) -> Sight:
        if scale not in self._seen:
            self._seen[scale] = self._look(scale)
        return self._seen[scale]

    def log_weight(self) -> float:
        return log_sum(np.stack([self.seen(n).log_weights for n in range(len(self.steps))]))

    def lingering_by_scale(self) -> np.ndarray:
        return np.array([log_sum(self.seen(n).lingering) for n in range(len(self.steps))])

    def wander(self, scale: int, blocks: float) -> None:
        """Metropolis moves on the weight of one scale. Each proposal keeps detailed balance."""
        steps = self.steps[scale]
        for _ in range(math.ceil(blocks * _BLOCK / steps**2)):
            before = log_sum(self.seen(scale).lingering)
            move = _MOVES[np.searchsorted(_LIMITS, self.choices.random())]
            undo = self._propose(move, steps)
            found = self._look(scale)
            self.tried += 1
            if -self.choices.exponential() <= log_sum(found.lingering) - before:
                self._seen, self.accepted = {scale: found}, self.accepted + 1
            else:
                undo()

    def _propose(self, move: _Move, steps: int) -> Callable[[], object]:
        """Sweep in place, and return what takes that back."""
        flat, radius = self.links.view(-1, self.links.shape[-1] ** 2), _RADIUS * math.sqrt(steps)
        region = partial(_region, self.lattice, couplings(self.action)[1] != 0, flat.device)
        core, part = region(0.0, radius), region(radius * move.inner, radius * move.outer)
        if max(len(core.links), len(part.links)) > _WHOLE_LATTICE_FROM * len(flat):
            kept = copy_field(flat)
            self._sweep(move._replace(inner=0.0), all_turns(self.links, self.action), steps)
            return partial(flat.copy_, kept)
        kept = flat.index_select(0, part.links)
        self._sweep(move, part.turns, steps)
        return partial(flat.index_copy_, 0, part.links, kept)

    def _sweep(self, move: _Move, turns: Turns, steps: int) -> None:
        """Every order is as likely as its reverse."""
        signs = 1 - 2 * self.choices.integers(2, size=4)
        turns = [
            turn
            for mu in self.choices.permutation(4)
            for turn in turns[:: signs[mu]]
            if turn[0] == mu
        ]
        if (share := steps / _WHOLE_SWEEPS_FROM) < 1 and not move.inner:
            chosen = self.choices.permutation(len(turns))[: math.ceil(share * len(turns))]
            turns = [turns[number] for number in chosen]
        kinds, backwards = [move.kind] * _sweeps(move, steps), bool(self.choices.integers(2))
        sweep_part(self.links, self.action, kinds, turns, backwards, self.draw.later(self.swept))
        self.swept += len(kinds)

    def _look(self, scale: int) -> Sight:
        steps, rho = self.steps[scale], self.bias.rho
        half = round(1.6 + 1.7 * math.sqrt(2 * rho * steps))  # the spread of the smearing
        sides = [slice(max(n // 2 - half, 0), n // 2 + half) for n in self.lattice]
        cut = self.links[:, :, *sides]
        cut = empty_field(cut).copy_(cut)
        for mu, side in enumerate(extents(cut)):
            if side < self.lattice[mu]:  # open boundaries keep the weight gauge invariant
                cut[0, mu].select(mu, -1).zero_()
        (deficits,) = smeared_deficits(cut, rho, [steps])
        faces = _faces(extents(cut), tuple(side.start for side in sides), self.lattice, cut.device)
        cvs = (deficits.view(-1)[faces].sum(1) / 4).clamp(min=LEAST_DENSITY).log()
        logs = -self.bias.potentials[steps](cvs).cpu().numpy()
        return Sight(cvs.cpu().numpy(), ANCHORING + logs, ANCHORING + lingering(logs, self.blocks))


@lru_cache(maxsize=32)
def _region(
    lattice: tuple[int, ...], rectangles: bool, device: torch.device, inner: float, outer: float
) -> _Region:
    """The links whose middles lie between two distances from the middle of the lattice."""
    distances = link_distances(lattice, [n // 2 - 0.5 for n in lattice])
    chosen = (inner <= distances) & (distances <= outer)
    if not chosen.any():  # the lattice ends before the shell begins
        chosen = distances <= outer
    turns = chosen_turns(chosen, rectangles, device)
    with torch.inference_mode(False):  # the cache outlives the caller's mode
        return _Region(turns, torch.tensor(np.flatnonzero(chosen), device=device))


@lru_cache(maxsize=32)
def _faces(
    cut: tuple[int, ...], start: tuple[int, ...], lattice: tuple[int, ...], device: torch.device
) -> Tensor:
    """Where the 24 faces of each hypercube near the anchor lie among a cut-out's plaquettes."""
    corners = NEAR + np.array([[n // 2 - 1 - s] for n, s in zip(lattice, start, strict=True)])
    faces = [
        np.ravel_multi_index((number, *(corners + np.array(step)[:, None])), (6, *cut), "wrap")
        for number, plane in enumerate(PLANES)
        for step in itertools.product(*([0] if mu in plane else [0, 1] for mu in range(4)))
    ]
    with torch.inference_mode(False):
        return torch.tensor(np.stack(faces, 1), device=device)
