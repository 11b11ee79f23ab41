"""Tempering on the coupling of a defect (Hasenbusch, arXiv:1706.04443). See docs/defects.md."""

import copy
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.fermions._action import FermionAction
from torchlat.gauge._action import GaugeAction, is_standard
from torchlat.gauge._defect import check_defect
from torchlat.kernels._memory import copy_field
from torchlat.lattice._boundary import refuse_open
from torchlat.lattice._geometry import check_links, extents
from torchlat.lattice._random import RandomStream
from torchlat.lattice._split import refuse_split
from torchlat.samplers._blocks import rolled
from torchlat.samplers._heatbath import HeatBath
from torchlat.samplers._hmc import HMC
from torchlat.samplers._metropolis import Metropolis
from torchlat.samplers._state import Chain, Info, Sampler, State
from torchlat.samplers._terms import Difference, stated_terms
from torchlat.samplers._window import Sweeps, Window, check_sweeps, with_defect

MOST_RUNGS, _REPLICA_BITS = 256, 24  # a field draws as the replica with its number in the top bits

Numbers = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Ladder:
    """The fields of `DefectTempering`. They keep their places, and swaps trade their couplings.

    `links` has the fields of the first replica, then those of the next, and so on. `rungs`
    (replicas, fields) says which coupling each has now, with 0 for the periodic one.
    """

    links: Tensor
    rungs: Numbers
    _headings: Numbers
    """1 on the way down from the periodic end, -1 on the way back, and 0 before it was there."""
    _first: int = 0
    """With several ranks, `links` has only some of the fields, from this one on."""
    _of_all: Callable[[Tensor], Tensor] = field(default=lambda values: values, repr=False)
    """Gives a value for every field, from those for the fields that are here."""

    @property
    def physical(self) -> Tensor:
        """The periodic field of each replica. It is the one to measure."""
        return self.links[torch.from_numpy(np.flatnonzero(self._own(self.rungs) == 0))]

    def _own(self, values: Numbers) -> Numbers:
        """Of values (replicas, fields), those of the fields that are here."""
        return values.ravel()[self._first : self._first + len(self.links)]

    def _places(self) -> tuple[Numbers, Numbers]:
        """The replica of each field that is here, and its number among that one's fields."""
        return np.divmod(self._first + np.arange(len(self.links)), self.rungs.shape[1])

    def _random(self, random: RandomStream) -> RandomStream:
        """A stream for the fields that are here. Hand its position back after use."""
        own, (replicas, numbers) = copy.copy(random), map(torch.from_numpy, self._places())
        own.replicas = random.replicas[replicas] + (numbers << _REPLICA_BITS).to(self.links.device)
        return own


def check_couplings(couplings: Sequence[float]) -> None:
    falls = all(a > b for a, b in itertools.pairwise(couplings))
    if not (2 <= len(couplings) <= MOST_RUNGS and falls and couplings[0] == 1 > couplings[-1] >= 0):
        raise InputError(
            f"a ladder needs 2 to {MOST_RUNGS} couplings that fall from 1 towards 0, "
            f"not {list(couplings)!s:.200}"
        )


class DefectTempering:
    """Parallel tempering on boundary conditions: each replica has a field for each of `couplings`.

    These fall from 1, the periodic lattice, to 0, where a defect of this `size` is open and lets
    charge in and out. `space_ladder` finds them. `sampler` is one for the periodic lattice: a
    `HeatBath`, `Metropolis`, `HMC` or a `Chain` of those. It may have quarks, which do not feel the
    defect.

    A step updates every field with it, and then sweeps only the links within each of `reaches` of
    the defect in turn. After each of these updates neighbouring couplings are offered a swap, and
    the periodic field is moved by a random vector. The record has `swap_rates` (B, rungs - 1), the
    `round_trips` that fields have completed, and the mean of what the sampler records.
    """

    @typed
    def __init__(
        self,
        sampler: Sampler,
        size: int,
        couplings: Sequence[float],
        reaches: Sequence[float] = (),
    ) -> None:
        check_couplings(couplings)
        terms = stated_terms(sampler) or ()
        actions = [term for term in terms if is_standard(term)]
        if len(actions) != 1:
            raise InputError("tempering on a defect needs a sampler with one plain GaugeAction")
        with_action(sampler, actions[0])
        if reaches:
            check_sweeps(sampler, reaches, "sweeps round a defect")
        self.sampler, self.size = sampler, size
        self.couplings, self.reaches = tuple(couplings), tuple(reaches)
        self._action = actions[0]
        self._own_terms = [t for t in terms if not (is_standard(t) or isinstance(t, FermionAction))]

    @typed
    def start(self, links: Tensor) -> Ladder:
        """A ladder in which each replica has its field on every rung."""
        check_links(links)
        check_defect(self.size, extents(links))
        refuse_open(links, "tempering on a defect")
        refuse_split("tempering on a defect")
        rungs = np.tile(np.arange(len(self.couplings)), (len(links), 1))
        return Ladder(links.repeat_interleave(len(self.couplings), 0), rungs, (rungs == 0) * 1)

    @torch.no_grad()
    def step(self, ladder: Ladder, random: RandomStream) -> tuple[Ladder, Info]:
        if not isinstance(ladder, Ladder) or ladder.rungs.shape != (
            len(random.replicas),
            len(self.couplings),
        ):
            raise InputError(
                "expected a Ladder from `start`, with the replicas of the RandomStream"
            )
        ladder = replace(ladder, rungs=ladder.rungs.copy(), _headings=ladder._headings.copy())
        lattice, rounds = extents(ladder.links), 1 + len(self.reaches)
        numbers = random.uniform(rounds, len(self.couplings) - 1 + len(lattice)).cpu().numpy()
        own = ladder._random(random)
        updated, record = self._sampler_of(ladder).step(State(ladder.links), own)
        links = copy_field(updated.links) if updated.links is ladder.links else updated.links

        # A field is moved by moving its window, and only in the end by moving all its links.
        window = Window(self._action, self.size, max(self.reaches, default=0), lattice)
        rows, offsets = np.arange(len(links)), np.zeros((len(links), len(lattice)), np.int64)
        boxes, swapped, trips = window.cut(links, rows, offsets), [], np.zeros(len(ladder.rungs))
        for count, reach in enumerate([None, *self.reaches]):
            if reach is not None:
                assert isinstance(self.sampler, Sweeps)
                boxes = window.sweep(boxes, self.sampler, self._couplings_of(ladder), reach, own)
            chances, vectors = np.split(numbers[:, count], [-len(lattice)], 1)
            swapped.append(self._swap(ladder, ladder._of_all(window.slopes(boxes)), chances))
            trips += _count_round_trips(ladder)
            if len(moved := np.flatnonzero(ladder._own(ladder.rungs) == 0)):
                window.paste(boxes[moved], links, moved, offsets[moved])
                offsets[moved] = (vectors * lattice).astype(np.int64)[ladder._places()[0][moved]]
                boxes[moved] = window.cut(links, moved, offsets[moved])
        if self.reaches:
            window.paste(boxes, links, rows, offsets)
        self._move(links, offsets)

        random.position = own.position
        info = {"swap_rates": np.mean(swapped, 0), "round_trips": trips}
        means = {
            name: ladder._of_all(value).view(*ladder.rungs.shape).mean(1)
            for name, value in record.items()
            if value.ndim == 1
        }
        means |= {name: torch.tensor(value, device=links.device) for name, value in info.items()}
        return replace(ladder, links=links), means

    def _couplings_of(self, ladder: Ladder) -> Tensor:
        return torch.tensor(np.array(self.couplings, np.float64)[ladder._own(ladder.rungs)])

    def _sampler_of(self, ladder: Ladder) -> Sampler:
        """For the fields that are here, each with its coupling."""
        lattice, couplings = extents(ladder.links), self._couplings_of(ladder)
        return with_action(self.sampler, with_defect(self._action, lattice, self.size, couplings))

    def _swap(self, ladder: Ladder, slopes: Tensor, chances: NDArray[np.float64]) -> Numbers:
        """Offer swaps from the even rungs, then the odd. That drives fields along the ladder."""
        powers = np.array(self.couplings)[:, None] ** np.array([1, 2])
        each = slopes.cpu().numpy().reshape(*ladder.rungs.shape, 2)
        fields, accepted = ladder.rungs.argsort(1), np.zeros(chances.shape, np.int64)
        for first in (0, 1):
            upper, lower = fields[:, first:-1:2], fields[:, first + 1 :: 2]
            change = np.take_along_axis(each, lower[..., None], 1)
            change = change - np.take_along_axis(each, upper[..., None], 1)
            cost = (change * (powers[first:-1:2] - powers[first + 1 :: 2])).sum(-1)
            accepted[:, first::2] = swaps = np.log(chances[:, first::2]) <= -cost
            upper[:], lower[:] = np.where(swaps, lower, upper), np.where(swaps, upper, lower)
        ladder.rungs[:] = fields.argsort(1)
        return accepted

    def _move(self, links: Tensor, offsets: Numbers) -> None:
        """Bring each field's window back to the middle of the lattice."""
        if not len(rows := np.flatnonzero(offsets.any(1))):
            return
        before = State(links[rows]) if self._own_terms else None
        if links.shape[-1] == 1:  # many small fields are moved fastest all at once
            whole = Window(self._action, self.size, max(extents(links)), extents(links))
            links[rows] = whole.cut(links, rows, offsets[rows])
        else:
            for row in rows:
                links[row] = rolled(links[row : row + 1], (-offsets[row]).tolist())[0]
        if before and Difference(tuple(self._own_terms), ()).changes(before, State(links[rows])):
            raise InputError("tempering on a defect needs terms that a translation leaves the same")


def _count_round_trips(ladder: Ladder) -> Numbers:
    """From the periodic end to the other and back."""
    rungs, headings = ladder.rungs, ladder._headings
    completed = (rungs == 0) & (headings == -1)
    headings[(rungs == rungs.shape[1] - 1) & (headings == 1)] = -1
    headings[rungs == 0] = 1
    return np.asarray(completed.sum(1))


def with_action(sampler: Sampler, action: GaugeAction) -> Sampler:
    """With `action` in place of its gauge action."""
    if type(sampler) is Chain:
        return Chain(*(with_action(each, action) for each in sampler.samplers))
    if type(sampler) is HeatBath or type(sampler) is Metropolis:
        return replace(sampler, action=action)
    if type(sampler) is not HMC:
        raise InputError(f"a {type(sampler).__name__} cannot be given a defect")
    changed = copy.copy(sampler)
    changed.levels = [
        replace(level, actions=[action if is_standard(a) else a for a in level.actions])
        for level in sampler.levels
    ]
    return changed
