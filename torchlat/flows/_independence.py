"""Independence Metropolis: the exact Markov chain of any proposal."""

from functools import partial

import torch
from torch import Tensor, nn

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.flows._proposal import (
    Density,
    Proposal,
    StreamProposal,
    check_scores,
    checked_sample,
    log_density,
    log_weights,
)
from torchlat.gauge._derivative import Functional
from torchlat.lattice._random import RandomStream, seeded
from torchlat.samplers._state import Info, State, metropolis_test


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
        self._score: Functional = partial(proposal.log_prob)
        self._weights: Tensor | None = None
        self._checked = False

    @typed
    @torch.no_grad()
    def step(self, state: State, random: RandomStream) -> tuple[State, Info]:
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
            raise InputError(f"the proposal drew {tuple(links.shape)}, not {tuple(like.shape)}")
        return links.to(like.device, like.dtype), log_q.to(like.device)

    def _scorer(self) -> Functional:
        """A new function when the weights have changed, so that no state recalls an old ln q."""
        own = self.proposal.parameters() if isinstance(self.proposal, nn.Module) else ()
        # By value, since fused optimisers change a tensor and leave its version counter alone.
        if parts := [part.detach().flatten() for part in own]:
            weights, before = torch.cat(parts), self._weights
            if before is None or before.device != weights.device or not weights.equal(before):
                self._score, self._weights = partial(self.proposal.log_prob), weights
        return self._score
