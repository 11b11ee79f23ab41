"""Proposals, and the targets that they are weighed against."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.gauge._derivative import Functional, evaluate, tracked
from torchlat.lattice._geometry import check_links
from torchlat.lattice._random import RandomStream
from torchlat.lattice._starts import field_shape, hot_start
from torchlat.samplers._dynamics import on_group

_NO_WEIGHT = -1e300  # finite, so that it can be stored and averaged
_SCORE_TOLERANCE = 1e-3  # for each square root of a link; float32 models stay well below it


class Density(Protocol):
    def log_prob(self, links: Tensor) -> Tensor: ...


class Proposal(Protocol):
    """A normalised density q of fields. It may draw from torch's global generator."""

    def sample(self, count: int) -> tuple[Tensor, Tensor]:
        """Independent fields and their ln q. (count, ...) and (count,)"""

    def log_prob(self, links: Tensor) -> Tensor:
        """ln q of any fields. (B,)"""


class Target:
    """The density exp(-sum of the actions), not normalised. A `BiasAction` can be one of them."""

    def __init__(self, *actions: Functional) -> None:
        if not actions or not all(map(callable, actions)):
            raise InputError("a Target takes one or more functions of the links")
        self.actions = actions

    def log_prob(self, links: Tensor) -> Tensor:
        return -torch.stack([evaluate(action, links).double() for action in self.actions]).sum(0)


class StreamProposal(ABC):
    """A proposal that can take its random numbers from a `RandomStream`, replica by replica."""

    @abstractmethod
    def _draw(self, random: RandomStream) -> tuple[Tensor, Tensor]: ...


@typed
class HaarPrior(StreamProposal):
    """Independent Haar-distributed links, for which ln q = 0."""

    def __init__(
        self,
        lattice: Sequence[int],
        *,
        dtype: torch.dtype = torch.complex128,
        device: torch.device | str = "cpu",
        colours: int | None = None,
    ) -> None:
        self.colours = field_shape(lattice, colours)[-1]
        self.lattice, self.dtype, self.device = tuple(lattice), dtype, device

    def sample(self, count: int) -> tuple[Tensor, Tensor]:
        return self._draw(global_stream(count, self.device))

    def log_prob(self, links: Tensor) -> Tensor:
        check_links(links, len(self.lattice))
        return links.new_zeros(len(links), dtype=torch.float64)

    def _draw(self, random: RandomStream) -> tuple[Tensor, Tensor]:
        links = hot_start(self.lattice, random, dtype=self.dtype, colours=self.colours)
        return links, self.log_prob(links)


def global_stream(count: int, device: torch.device | str) -> RandomStream:
    """A stream that `torch.manual_seed` governs."""
    return RandomStream(int(torch.randint(1 << 62, ())), count, device=device)


def log_density(target: Density, links: Tensor) -> Tensor:
    """For an accept step, which must not see how the links were rounded."""
    return evaluate(target.log_prob, links if tracked(links) else on_group(links)).double()


def log_weights(target: Density, links: Tensor, log_q: Tensor) -> Tensor:
    """ln p - ln q. A field for which that is not finite has no weight."""
    logs = log_density(target, links) - log_q.double()
    return logs.nan_to_num(_NO_WEIGHT, _NO_WEIGHT, _NO_WEIGHT)


def checked_sample(proposal: Proposal, count: int) -> tuple[Tensor, Tensor]:
    drawn = proposal.sample(count)
    if not (isinstance(drawn, tuple | list) and len(drawn) == 2):
        raise InputError("a proposal's sample(count) must return the pair (links, log_q)")
    links, log_q = drawn
    check_links(links)
    if len(links) != count or not isinstance(log_q, Tensor) or log_q.shape != (count,):
        raise InputError(f"a proposal's sample({count}) must give {count} fields, and ln q of each")
    return links, log_q


def check_scores(proposal: Proposal, links: Tensor, log_q: Tensor) -> None:
    """A chain is exact only if drawing and scoring agree."""
    distance = (evaluate(proposal.log_prob, links.clone()) - log_q)[log_q.isfinite()].abs()
    if not (distance <= _SCORE_TOLERANCE * math.sqrt(math.prod(links.shape[1:-2]))).all():
        raise InputError(
            f"the proposal's log_prob differs by {distance.max():.3g} from the ln q that it drew "
            "the same fields with, so a chain would not be exact"
        )
