"""Parallel tempering between streams that differ only in their bias (section VI)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.bias._local import LocalBias
from torchlat.bias._term import BiasAction
from torchlat.lattice._geometry import check_links
from torchlat.lattice._random import RandomStream
from torchlat.samplers._hmc import action_value
from torchlat.samplers._metropolis import Metropolis, fusable, fused_rounds
from torchlat.samplers._state import Info, Sampler, State, combine, metropolis_test


@dataclass(frozen=True)
class Stream:
    """A sampler, and the bias that it samples under."""

    sampler: Sampler
    bias: BiasAction | LocalBias | None = None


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

    For PT-MetaD, the first stream has no bias and is the one to measure.
    """

    def __init__(self, streams: Sequence[Stream], rounds: int = 1) -> None:
        if len(streams) < 1 or rounds < 1:
            raise InputError("parallel tempering needs at least one stream and one round")
        self.streams, self.rounds = list(streams), rounds

    @typed
    @torch.no_grad()
    def step(
        self, states: Sequence[State], random: RandomStream
    ) -> tuple[list[State], TemperingInfo]:
        states, links = list(states), states[0].links
        alike = all((s.links.shape, s.links.dtype) == (links.shape, links.dtype) for s in states)
        if len(states) != len(self.streams) or not alike:
            raise InputError(f"expected {len(self.streams)} states of one shape and dtype")
        local = [
            stream.sampler
            for stream in self.streams
            if isinstance(stream.sampler, Metropolis) and stream.sampler.bias is stream.bias
        ]
        if len(local) == len(states) and fusable(local, links):
            check_links(links, 2)
            states, (accepted, swapped, origin) = fused_rounds(local, states, random, self.rounds)
            records = [{"accepted": column} for column in accepted.unbind(1)]
            return states, TemperingInfo(records, swapped[:, :-1], origin.long())

        infos: list[list[Info]] = [[] for _ in states]
        swaps = links.new_zeros((len(links), len(states) - 1), dtype=torch.float64)
        origins = [torch.full_like(random.replicas, k) for k in range(len(states))]
        for _ in range(self.rounds):
            for k, stream in enumerate(self.streams):
                states[k], info = stream.sampler.step(states[k], random)
                infos[k].append(info)
            for k in range(len(states) - 1):
                (a, b), (i, j) = states[k : k + 2], origins[k : k + 2]
                accept = metropolis_test(self._swap_cost(k, a, b), random)
                states[k : k + 2] = b.where(accept, a), a.where(accept, b)
                origins[k : k + 2] = j.where(accept, i), i.where(accept, j)
                swaps[:, k] += accept
        records = [combine(info) for info in infos]
        return states, TemperingInfo(records, swaps / self.rounds, torch.stack(origins, 1))

    def _swap_cost(self, k: int, a: State, b: State) -> Tensor:
        """The change of the total action if stream k hands on `a` and receives `b`."""
        cost = a.links.new_zeros(len(a.links), dtype=torch.float64)
        for stream, leaving, arriving in ((self.streams[k], a, b), (self.streams[k + 1], b, a)):
            if stream.bias is not None:
                cost = (
                    cost + action_value(stream.bias, arriving) - action_value(stream.bias, leaving)
                )
        return cost
