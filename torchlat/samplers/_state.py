"""What a sampler works on, and what it is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeGuard

import torch
from torch import Tensor

from torchlat._errors import InputError, warn
from torchlat._subclasses import inherits, is_ours
from torchlat.gauge._derivative import Functional, components
from torchlat.gauge._topology import plaquette_charge
from torchlat.kernels._memory import empty_field
from torchlat.lattice._geometry import check_links, per_replica
from torchlat.lattice._random import RandomStream
from torchlat.samplers._terms import Difference, Terms, stated_terms

Info = dict[str, Tensor]
"""What happened in a step. Each entry has the replicas as its first axis."""
Complaint = Callable[[str], None]

_DECIDE_THE_TARGET = {"target_terms", "step", "energy"}


@dataclass(frozen=True, eq=False)
class State:
    """A batch of fields, with the costly values known for them. Never change `links` in place."""

    links: Tensor
    _known: dict[Functional, Tensor] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        check_links(self.links)

    def value(self, function: Functional) -> Tensor:
        """`function(links)` in float64, as the function is now.

        The value of one of torchlat's CVs is computed once, and follows its field through
        rejections and swaps. Any other function is called anew, since it may have changed.
        """
        with torch.no_grad():
            if not _is_fixed(function):
                return components(function, self.links).double()
            if function not in self._known:
                self._remember(function, function(self.links))
        return self._known[function]

    def _remember(self, function: Functional, value: Tensor) -> None:
        if _is_fixed(function):
            self._known[function] = value.double()

    def where(self, condition: Tensor, other: "State") -> "State":
        """These fields in the replicas where `condition` holds, and those of `other` elsewhere."""
        mask = per_replica(condition, self.links)
        fields = self.links.detach(), other.links.detach()
        merged = State(torch.where(mask, *fields, out=empty_field(self.links)))
        for key in self._known.keys() & other._known.keys():
            ours, theirs = self._known[key], other._known[key]
            merged._known[key] = torch.where(per_replica(condition, ours), ours, theirs)
        return merged


def _is_fixed(function: Functional) -> bool:
    """Whether it gives the same for the same links, now and later, as any equal function does.

    Our classes say so themselves. Of the user's functions and subclasses that cannot be known.
    """
    if is_ours(function) and hasattr(function, "_is_fixed"):
        return bool(function._is_fixed())
    return function is plaquette_charge


class Sampler(Protocol):
    """One step of a Markov chain, for every replica.

    A sampler should also have `target_terms`: the functions of the links whose sum S makes
    exp(-S) the distribution that it samples. `Chain` and `ParallelTempering` rely on them.
    """

    def step(self, state: State, random: RandomStream) -> tuple[State, Info]: ...


class Symmetry(ABC):
    """A sampler with no target of its own, which keeps any that is symmetric enough."""

    @abstractmethod
    def _unfelt(self, target: Terms) -> Difference:
        """The terms that it is not told of, and that are not known to be symmetric."""


class Chain:
    """Samplers of one distribution, run one after another. Repeated entries are averaged.

    If their `target_terms` differ, the chain samples none of their distributions. It then warns,
    and `ParallelTempering` refuses it.
    """

    def __init__(self, *samplers: Sampler) -> None:
        self.samplers = samplers

    @property
    def target_terms(self) -> Terms | None:
        """Those of the first sampler that states any."""
        stated = map(stated_terms, sorted(self.samplers, key=answers_for_terms, reverse=True))
        return next((terms for terms in stated if terms is not None), None)

    def step(self, state: State, random: RandomStream) -> tuple[State, Info]:
        return self._step(state, random, _sure_terms(self), warn)

    def _step(
        self, state: State, random: RandomStream, target: Terms | None, complain: Complaint
    ) -> tuple[State, Info]:
        infos = []
        for sampler in self.samplers:
            if _is_chain(sampler):
                moved, info = sampler._step(state, random, target, complain)
            else:
                moved, info = sampler.step(state, random)
                if target is not None and _unfelt(sampler, target).changes(state, moved):
                    complain(
                        f"the samplers of a Chain must have one target, but its "
                        f"{type(sampler).__name__} has other terms than the first that states any"
                    )
            state = moved
            infos.append(info)
        return state, combine(infos)


def strict_step(sampler: Sampler, state: State, random: RandomStream) -> tuple[State, Info]:
    """A step that refuses what a `Chain` only warns of."""

    def refuse(message: str) -> None:
        raise InputError(message)

    if _is_chain(sampler):
        return sampler._step(state, random, _sure_terms(sampler), refuse)
    return sampler.step(state, random)


def answers_for_terms(sampler: Sampler) -> bool:
    """Not if it states none, nor if it has inherited them and replaced what they describe."""
    if _is_chain(sampler):
        return any(map(answers_for_terms, sampler.samplers))
    owners = [getattr(sampler, "__dict__", {}), *map(vars, type(sampler).__mro__)]
    nearest = next((names for names in owners if names.keys() & _DECIDE_THE_TARGET), ())
    return "target_terms" in nearest and stated_terms(sampler) is not None


def _is_chain(sampler: Sampler) -> TypeGuard[Chain]:
    return inherits(sampler, Chain, "step")


def _sure_terms(sampler: Sampler) -> Terms | None:
    return stated_terms(sampler) if answers_for_terms(sampler) else None


def _unfelt(sampler: Sampler, target: Terms) -> Difference:
    """What the sampler's moves must leave as it is, if they are to keep `target`."""
    if isinstance(sampler, Symmetry):
        return sampler._unfelt(target)
    terms = _sure_terms(sampler)
    return Difference.between(target, target if terms is None else terms)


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
