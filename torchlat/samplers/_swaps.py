"""The price of a swap, from what is known of the streams' targets."""

import itertools
from collections.abc import Sequence
from contextlib import nullcontext
from typing import NamedTuple

from torch import Tensor

from torchlat._errors import InputError, about, warn
from torchlat.bias._protocol import is_bias
from torchlat.fermions._action import FermionAction
from torchlat.gauge._action import is_standard
from torchlat.gauge._derivative import Functional
from torchlat.samplers._state import Sampler, State, answers_for_terms
from torchlat.samplers._terms import Difference, Terms, same_term, stated_terms

_ADVICE = "a sampler states its own terms, so leave out the Stream's bias"


class _Target(NamedTuple):
    terms: Terms | None
    """None if the sampler does not state them."""
    biases: Terms
    """The bias given to the stream, or else those among the terms."""
    in_doubt: bool
    """Whether the bias given to the stream is none of the terms. It may still equal some."""

    @classmethod
    def of(cls, sampler: Sampler, bias: Functional | None) -> "_Target":
        terms = stated_terms(sampler)
        if bias is None:
            return cls(terms, tuple(filter(is_bias, terms or ())), False)
        if terms is not None and any(same_term(bias, term) for term in terms):
            return cls(terms, (bias,), False)
        sure = answers_for_terms(sampler)
        return cls(terms if sure else None, (bias,), sure)


class Swaps:
    """If all samplers state their terms, a swap is priced on those that differ.

    Otherwise it is priced on the biases, and the rest of the action must be the same throughout.
    """

    def __init__(self, streams: Sequence[tuple[Sampler, Functional | None]]) -> None:
        self.targets = [_Target.of(*stream) for stream in streams]
        self.stated = {k: t.terms for k, t in enumerate(self.targets) if t.terms is not None}
        self.all_stated = len(self.stated) == len(streams)
        priced = self.stated.values() if self.all_stated else (t.biases for t in self.targets)
        self.prices = [Difference.between(*pair) for pair in itertools.pairwise(priced)]

    def cost(self, k: int, leaving: State, arriving: State) -> Tensor:
        """The change of the total action if stream k trades fields with the next."""
        subject = f"streams {k} and {k + 1} have different quarks, so a swap needs determinants"
        with about(subject) if self.prices[k].has_quarks else nullcontext():
            return self.prices[k].change(leaving, arriving)

    def warn_if_blind(self) -> None:
        for k, price in enumerate(self.prices):
            if not price and not (k in self.stated and k + 1 in self.stated):
                warn(
                    f"streams {k} and {k + 1} will always swap, which is right only if they sample "
                    "one distribution; give your sampler `target_terms`"
                )

    def check(self, before: Sequence[State], after: Sequence[State]) -> None:
        """Refuse biases that the samplers' terms contradict, on the fields of one round."""
        for (i, ours), (j, theirs) in itertools.pairwise(self.stated.items()):
            first, second = self.targets[i], self.targets[j]
            in_doubt = first.in_doubt or second.in_doubt
            if self.all_stated and not in_doubt:
                continue
            rest = Difference.between(ours + second.biases, theirs + first.biases)
            if rest.changes(after[i], after[j]):
                advice = _ADVICE if in_doubt else "then every sampler needs `target_terms`"
                raise InputError(
                    f"the samplers of streams {i} and {j} do not differ by just the biases of "
                    f"those streams; {advice}"
                )
        if len(self.stated) == 1:
            ((k, terms),) = self.stated.items()
            if self._contradiction(self.targets[k], terms).changes(before[k], after[k]):
                raise InputError(f"the sampler of stream {k} does not feel its bias; {_ADVICE}")

    @staticmethod
    def _contradiction(target: _Target, terms: Terms) -> Difference:
        """With no other stream to compare, a term of the user's could hide any bias."""
        others = [t for t in terms if not (is_standard(t) or isinstance(t, FermionAction))]
        comparable = target.in_doubt and all(map(is_bias, others))
        return Difference.between(target.biases, others if comparable else target.biases)
