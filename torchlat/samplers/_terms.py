"""The terms of the action that a sampler samples, and those in which two samplers differ."""

from collections.abc import Sequence
from dataclasses import dataclass
from inspect import ismethod
from typing import Protocol

import torch
from torch import Tensor

from torchlat._errors import InputError
from torchlat.bias._groups import refuse_other_group
from torchlat.bias._protocol import in_two_parts
from torchlat.fermions._action import FermionAction, same_determinant
from torchlat.gauge._action import is_standard
from torchlat.gauge._derivative import Functional, evaluate
from torchlat.samplers._dynamics import on_group

Terms = tuple[Functional, ...]

# Two ways to compute one action agree to this much, plus a share of its size, in any precision.
_NEGLIGIBLE, _ROUNDING = 1e-2, 1e-7


class Fields(Protocol):
    """What is needed of a `State`."""

    @property
    def links(self) -> Tensor: ...

    def value(self, function: Functional) -> Tensor: ...


def action_value(action: Functional, state: Fields) -> Tensor:
    """The action in float64. A bias takes the CV that the state remembers."""
    if in_two_parts(action):
        refuse_other_group(action if action.is_local else action.potential, state.links)
        return evaluate(action.potential, state.value(action.cv)).double()
    return evaluate(action, state.links).double()


def exact_values(terms: Sequence[Functional], state: Fields) -> list[Tensor]:
    """For an accept step. All but a bias see the links put back on the group."""
    exact = state.links if all(map(in_two_parts, terms)) else on_group(state.links)
    return [
        action_value(term, state) if in_two_parts(term) else evaluate(term, exact).double()
        for term in terms
    ]


def stated_terms(sampler: object) -> Terms | None:
    terms = getattr(sampler, "target_terms", None)
    if terms is not None and not (isinstance(terms, Sequence) and all(map(callable, terms))):
        raise InputError(
            f"the target_terms of a {type(sampler).__name__} must be a list of functions of the "
            f"links, not {terms!r:.40}"
        )
    return None if terms is None else tuple(terms)


def same_term(a: Functional, b: Functional) -> bool:
    """If so, they cancel. Others may be equal too, which shows only in their values."""
    if a is b or (ismethod(a) and a == b):
        return True
    if is_standard(a) and is_standard(b):
        return all(x is y or x == y for x, y in ((a.beta, b.beta), (a.c1, b.c1)))
    return in_two_parts(a) and in_two_parts(b) and a.cv is b.cv and a.potential is b.potential


@dataclass(frozen=True)
class Difference:
    """The sum of `ours` less the sum of `theirs`. It is false if no term is left."""

    ours: Terms
    theirs: Terms

    @classmethod
    def between(cls, ours: Sequence[Functional], theirs: Sequence[Functional]) -> "Difference":
        """Without the terms that the two share, which are never computed."""
        left, right = [], list(theirs)
        for term in ours:
            twin = next((k for k, other in enumerate(right) if same_term(term, other)), None)
            if twin is None:
                left.append(term)
            else:
                del right[twin]
        if same_determinant(_quarks(left), _quarks(right)):
            left, right = (
                [term for term in side if not isinstance(term, FermionAction)]
                for side in (left, right)
            )
        return cls(tuple(left), tuple(right))

    def __bool__(self) -> bool:
        return bool(self.ours or self.theirs)

    @property
    def has_quarks(self) -> bool:
        return bool(_quarks(self.ours + self.theirs))

    def change(self, old: Fields, new: Fields) -> Tensor:
        return self._change_and_size(old, new)[0]

    def changes(self, old: Fields, new: Fields) -> bool:
        """Whether it is seen to be no constant. A determinant is too costly to ask, and is none."""
        if not self or self.has_quarks:
            return bool(self)
        change, size = self._change_and_size(old, new)
        return bool((change.abs() > _NEGLIGIBLE + _ROUNDING * size).any())

    @torch.no_grad()
    def _change_and_size(self, old: Fields, new: Fields) -> tuple[Tensor, Tensor]:
        terms = self.ours + self.theirs
        change = size = old.links.new_zeros(len(old.links), dtype=torch.float64)
        pairs = zip(exact_values(terms, old), exact_values(terms, new), strict=True)
        for number, (before, after) in enumerate(pairs):
            gained, lost = (after, before) if number < len(self.ours) else (before, after)
            change, size = change + gained - lost, size + before.abs()
        return change, size


def _quarks(terms: Sequence[Functional]) -> list[FermionAction]:
    return [term for term in terms if isinstance(term, FermionAction)]
