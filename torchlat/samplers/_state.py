"""What a sampler works on, and what it is."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import torch
from torch import Tensor

from torchlat.gauge._derivative import Functional, components
from torchlat.kernels._memory import empty_field
from torchlat.lattice._geometry import check_links, per_replica
from torchlat.lattice._random import RandomStream

Info = dict[str, Tensor]
"""What happened in a step. Each entry has the replicas as its first axis."""


@dataclass(frozen=True, eq=False)
class State:
    """A batch of fields, with the costly values known for them. Never change `links` in place."""

    links: Tensor
    _known: dict[int, tuple[Functional, Tensor]] = field(
        default_factory=dict, init=False, repr=False
    )

    def __post_init__(self) -> None:
        check_links(self.links)

    def value(self, function: Functional) -> Tensor:
        """`function(links)`, computed once. It follows its field through rejections and swaps."""
        return self._cached(function, components)

    def _cached(
        self, function: Functional, call: Callable[[Functional, Tensor], Tensor] = operator.call
    ) -> Tensor:
        """By default with no check of its shape, for a function that gives many numbers a field."""
        if id(function) not in self._known:
            with torch.no_grad():
                self._remember(function, call(function, self.links))
        return self._known[id(function)][1]

    def _remember(self, function: Functional, value: Tensor) -> None:
        self._known[id(function)] = function, value.double()

    def where(self, condition: Tensor, other: "State") -> "State":
        """These fields in the replicas where `condition` holds, and those of `other` elsewhere."""
        mask = per_replica(condition, self.links)
        fields = self.links.detach(), other.links.detach()
        merged = State(torch.where(mask, *fields, out=empty_field(self.links)))
        for key in self._known.keys() & other._known.keys():
            function, value = self._known[key]
            chosen = torch.where(per_replica(condition, value), value, other._known[key][1])
            merged._known[key] = function, chosen
        return merged


class Sampler(Protocol):
    """One step of a Markov chain, for every replica."""

    def step(self, state: State, random: RandomStream) -> tuple[State, Info]: ...


class Chain:
    """Samplers of one distribution, run one after another. Repeated entries are averaged."""

    def __init__(self, *samplers: Sampler) -> None:
        self.samplers = samplers

    def step(self, state: State, random: RandomStream) -> tuple[State, Info]:
        infos = []
        for sampler in self.samplers:
            state, info = sampler.step(state, random)
            infos.append(info)
        return state, combine(infos)


def combine(infos: Sequence[Info]) -> Info:
    """Average the entries that have one number a replica, and join the longer ones."""
    combined = {}
    for name in dict.fromkeys(name for info in infos for name in info):
        first, *rest = values = [info[name] for info in infos if name in info]
        combined[name] = sum(rest, first) / len(values) if first.ndim == 1 else torch.cat(values, 1)
    return combined


def metropolis_test(increase: Tensor, random: RandomStream) -> Tensor:
    """True with probability min(1, exp(-increase)), and never if it is not finite."""
    return (random.uniform().log() <= -increase) & increase.isfinite()
