"""Parallel tempering between streams that differ in some terms of the action (section VI)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat._subclasses import inherits
from torchlat.gauge._derivative import Functional
from torchlat.lattice._geometry import check_links
from torchlat.lattice._random import RandomStream
from torchlat.samplers._metropolis import Metropolis, fusable, fused_rounds
from torchlat.samplers._state import Info, Sampler, State, combine, metropolis_test, strict_step
from torchlat.samplers._swaps import Swaps


@dataclass(frozen=True)
class Stream:
    """A sampler that takes part in `ParallelTempering`.

    `bias` is needed only for a sampler of your own that has no `target_terms`. That is taken to
    sample this bias, and otherwise the same action as the other streams. For any other sampler, a
    `bias` that contradicts its terms is refused.
    """

    sampler: Sampler
    bias: Functional | None = None


class TemperingInfo(NamedTuple):
    """What happened in a step of `ParallelTempering`."""

    streams: list[Info]
    """Each sampler's record."""
    swapped: Tensor
    """(B, streams - 1): the fraction of swaps accepted between each stream and the next."""
    origin: Tensor
    """(B, streams): the stream in which each stream's field began the step."""


@typed
class ParallelTempering:
    """A step is `rounds` times: update every stream, then offer each a swap with the next.

    A swap is accepted on the change of the terms in which the two samplers differ, such as a bias
    or the gauge action at two values of beta. Quarks that differ need their whole determinant,
    which only a small lattice allows. For PT-MetaD, the first stream has no bias and is the one
    to measure.
    """

    def __init__(self, streams: Sequence[Stream], rounds: int = 1) -> None:
        if len(streams) < 1 or rounds < 1:
            raise InputError("parallel tempering needs at least one stream and one round")
        self.streams, self.rounds = list(streams), rounds
        self._swaps().warn_if_blind()

    @typed
    @torch.no_grad()
    def step(
        self, states: Sequence[State], random: RandomStream
    ) -> tuple[list[State], TemperingInfo]:
        states, links = list(states), states[0].links
        alike = all((s.links.shape, s.links.dtype) == (links.shape, links.dtype) for s in states)
        if len(states) != len(self.streams) or not alike:
            raise InputError(f"expected {len(self.streams)} states of one shape and dtype")
        if (fused := self._metropolis_samplers()) and fusable(fused, links):
            check_links(links, 2)
            states, counts = fused_rounds(fused, states, random, self.rounds)
            accepted, swapped, origin, _ = counts
            records = [{"accepted": column} for column in accepted.unbind(1)]
            return states, TemperingInfo(records, swapped[:, :-1], origin.long())

        swaps = self._swaps()
        infos: list[list[Info]] = [[] for _ in states]
        count = links.new_zeros((len(links), len(states) - 1), dtype=torch.float64)
        origins = [torch.full_like(random.replicas, k) for k in range(len(states))]
        for _ in range(self.rounds):
            before = list(states)
            for k, stream in enumerate(self.streams):
                states[k], info = strict_step(stream.sampler, states[k], random)
                infos[k].append(info)
            swaps.check(before, states)
            for k in range(len(states) - 1):
                (a, b), (i, j) = states[k : k + 2], origins[k : k + 2]
                accept = metropolis_test(swaps.cost(k, a, b), random)
                states[k : k + 2] = b.where(accept, a), a.where(accept, b)
                origins[k : k + 2] = j.where(accept, i), i.where(accept, j)
                count[:, k] += accept
        records = [combine(info) for info in infos]
        return states, TemperingInfo(records, count / self.rounds, torch.stack(origins, 1))

    def _swaps(self) -> Swaps:
        """Made anew for each step, since a sampler's terms may change between steps."""
        return Swaps([(stream.sampler, stream.bias) for stream in self.streams])

    def _metropolis_samplers(self) -> list[Metropolis]:
        """All samplers, if each is a `Metropolis` that leaves nothing to check, or else none."""
        found = [
            stream.sampler
            for stream in self.streams
            if isinstance(stream.sampler, Metropolis)
            and inherits(stream.sampler, Metropolis, "step", "target_terms")
            and (stream.bias is None or stream.bias is stream.sampler.bias)
        ]
        return found if len(found) == len(self.streams) else []
