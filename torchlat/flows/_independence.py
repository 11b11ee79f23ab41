"""Independence Metropolis: the exact Markov chain of any proposal."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat._subclasses import inherits, is_ours
from torchlat.flows._proposal import (
    Density,
    Proposal,
    StreamProposal,
    Target,
    check_scores,
    checked_sample,
    log_density,
    log_weights,
)
from torchlat.gauge._action import GaugeAction
from torchlat.gauge._derivative import Functional
from torchlat.lattice._boundary import refuse_open
from torchlat.lattice._geometry import group_name
from torchlat.lattice._random import RandomStream, seeded
from torchlat.lattice._split import refuse_split
from torchlat.samplers._state import Info, State, metropolis_test
from torchlat.samplers._terms import Terms


class IndependenceMetropolis:
    """Offers each replica a fresh field, and accepts with min(1, w' / w), where w = p / q.

    The record of a step has `flow_accepted`, and `flow_log_weights` (B, 1): ln w of the fields
    offered, which are an importance sample.
    """

    def __init__(self, proposal: Proposal, target: Density) -> None:
        needs = (("proposal", proposal, "sample"), ("proposal", proposal, "log_prob"))
        for role, given, method in (*needs, ("target", target, "log_prob")):
            if not hasattr(given, method):
                raise InputError(f"the {role}, a {type(given).__name__}, has no `{method}`")
        self.proposal, self.target = proposal, target
        self._score: _Score | None = None
        self._checked = self._has_stepped = False

    @property
    def target_terms(self) -> Terms:
        """The actions of the target, or its -ln p as one term."""
        target = self.target
        if isinstance(target, Target) and inherits(target, Target, "log_prob"):
            return target.actions
        if isinstance(target, GaugeAction) and inherits(target, GaugeAction, "log_prob"):
            return (target,)
        return (partial(_minus_log_prob, target),)

    @typed
    @torch.no_grad()
    def step(self, state: State, random: RandomStream) -> tuple[State, Info]:
        if state.links.device.type == "cpu" or not self._has_stepped:  # looking stalls a GPU
            refuse_open(state.links, "independence Metropolis")
        self._has_stepped = True
        refuse_split("independence Metropolis")
        links, log_q = self._propose(state.links, random)
        score, offered = self._scorer(), State(links)
        offered._remember(score, log_q)
        old = log_density(self.target, state.links) - state.value(score)
        new = log_weights(self.target, links, log_q)
        accepted = metropolis_test(old - new, random)
        info = {"flow_accepted": accepted.double(), "flow_log_weights": new[:, None]}
        return offered.where(accepted, state), info

    def _propose(self, like: Tensor, random: RandomStream) -> tuple[Tensor, Tensor]:
        if isinstance(self.proposal, StreamProposal):
            links, log_q = self.proposal._draw(random)
        else:
            with seeded(int(random.uniform()[0] * 2**52), like.device):
                links, log_q = checked_sample(self.proposal, len(like))
            if not self._checked:
                check_scores(self.proposal, links, log_q)
                self._checked = True
        if links.shape != like.shape:
            drawn, wanted = (f"{group_name(u.shape[-1])} {tuple(u.shape)}" for u in (links, like))
            raise InputError(f"the proposal drew {drawn}, not {wanted}")
        return links.to(like.device, like.dtype), log_q.to(like.device)

    def _scorer(self) -> Functional:
        """A state may recall ln q of one of our flows, for as long as its weights stay the same."""
        proposal = self.proposal
        if not (isinstance(proposal, StreamProposal) and is_ours(proposal)):
            return lambda links: proposal.log_prob(links.clone())  # the user's may write to them
        own = proposal.parameters() if isinstance(proposal, nn.Module) else ()
        # By value, since fused optimisers change a tensor and leave its version counter alone.
        parts = [part.detach().flatten() for part in own]
        weights = torch.cat(parts) if parts else None
        if not (self._score and self._score.is_of(self.proposal, weights)):
            self._score = _Score(self.proposal, weights)
        return self._score


@dataclass(frozen=True, eq=False)
class _Score:
    """ln q of a proposal that has these weights."""

    proposal: Proposal
    weights: Tensor | None

    def __call__(self, links: Tensor) -> Tensor:
        return self.proposal.log_prob(links)

    def is_of(self, proposal: Proposal, weights: Tensor | None) -> bool:
        if proposal is not self.proposal or weights is None or self.weights is None:
            return proposal is self.proposal and weights is self.weights
        return weights.device == self.weights.device and weights.equal(self.weights)

    def _is_fixed(self) -> bool:
        return True


def _minus_log_prob(target: Density, links: Tensor) -> Tensor:
    return -target.log_prob(links)
