"""Reflection of the lattice, which turns Q into -Q."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat.bias._protocol import in_two_parts
from torchlat.fermions._action import FermionAction
from torchlat.gauge._action import is_standard
from torchlat.gauge._derivative import Functional
from torchlat.lattice._geometry import shift
from torchlat.lattice._groups import dagger
from torchlat.lattice._random import RandomStream
from torchlat.lattice._split import refuse_split
from torchlat.samplers._state import Info, State, Symmetry, metropolis_test
from torchlat.samplers._terms import Difference, Terms, action_value


def reflect(links: Tensor) -> Tensor:
    """The field under x -> -x along direction 1."""
    refuse_split("the parity flip")
    directions = [shift(link, 1, -1) for link in links.flip(3).unbind(1)]
    directions[1] = dagger(links[:, 1].flip(2))
    return torch.stack(directions, 1)


@dataclass(frozen=True)
class ParityFlip(Symmetry):
    """Proposes the reflected field half of the time.

    The gauge action does not change. `actions` are the other terms, such as a bias, on whose change
    the flip is accepted. It decorrelates Q and does nothing for Q^2. A `Chain` notices if a term
    that is not symmetric is left out.
    """

    actions: tuple[Functional, ...] = ()

    @typed
    @torch.no_grad()
    def step(self, state: State, random: RandomStream) -> tuple[State, Info]:
        flipped = State(reflect(state.links))
        flips = random.uniform() < 0.5
        if self.actions:
            changes = [action_value(a, flipped) - action_value(a, state) for a in self.actions]
            flips &= metropolis_test(sum(changes[1:], changes[0]), random)
        return flipped.where(flips, state), {"flipped": flips.double()}

    def _unfelt(self, target: Terms) -> Difference:
        sides = ([t for t in terms if not _is_symmetric(t)] for terms in (target, self.actions))
        return Difference.between(*sides)


def _is_symmetric(term: Functional) -> bool:
    is_local_bias = in_two_parts(term) and term.is_local
    return is_local_bias or is_standard(term) or isinstance(term, FermionAction)
