"""Other packages' models of U(1) angles, as proposals."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.lattice._random import seeded
from torchlat.lattice._starts import from_angles, to_angles

_TURN = 2 * math.pi
_PROBES = 64
_SLACK = 1e-4  # float32 models overshoot the ends of their branch


@typed
class AngleProposal(nn.Module):
    """A model of the angles (B, 2, T, X), flattened or not, with a density in plain d(angle).

    `model` is a zuko flow, a torch distribution, or has `sample(count) -> (angles, log_q)` and
    `log_prob(angles)` as those of normflows do.

    Unless its density is periodic, the model is taken on [branch, branch + 2 pi] and a draw outside
    that is given no weight, so a model of the whole real line is exact too. By default `branch` is
    the multiple of pi that suits its draws.
    """

    def __init__(self, model: Any, lattice: Sequence[int], branch: float | None = None) -> None:
        super().__init__()
        if len(lattice) != 2:
            raise InputError(f"angles describe U(1) fields, with two extents, not {list(lattice)}")
        self.model, self.shape = model, (2, *lattice)
        self._log_volume = math.prod(self.shape) * math.log(_TURN)
        weights = next(self.parameters(), torch.empty(0))
        with torch.no_grad(), seeded(0, weights.device):
            angles, log_q = self._draw(_PROBES)
            if angles.is_complex() or angles.shape[1:] not in (
                self.shape,
                (math.prod(self.shape),),
            ):
                wanted, got = ", ".join(map(str, self.shape)), tuple(angles.shape)
                raise InputError(f"expected real angles (B, {wanted}), flat or not, and got {got}")
            self._event, self._dtype = angles.shape[1:], angles.dtype
            self.periodic = self._is_periodic(angles, log_q)
        self.branch = self._find_branch(angles) if branch is None else branch

    def sample(self, count: int) -> tuple[Tensor, Tensor]:
        angles, log_q = self._draw(count)
        log_q = log_q.double() + self._log_volume
        if not self.periodic:
            inside = (angles >= self.branch - _SLACK) & (angles <= self.branch + _TURN + _SLACK)
            log_q = torch.where(inside.flatten(1).all(1), log_q, math.inf)
        return from_angles(self._on_branch(angles.double()).view(-1, *self.shape)), log_q

    def log_prob(self, links: Tensor) -> Tensor:
        angles = self.branch + (to_angles(links) - self.branch) % _TURN
        angles = angles.reshape(-1, *self._event)
        weights = next(self.parameters(), None)
        angles = angles.to(self._dtype if weights is None else weights.dtype)
        log_q: Tensor = self._source().log_prob(angles)
        return log_q.double() + self._log_volume

    def _on_branch(self, angles: Tensor) -> Tensor:
        """An overshoot would otherwise be scored at the other end."""
        ends = self.branch + 1e-12, self.branch + _TURN - 1e-12
        return angles.contiguous() if self.periodic else angles.clamp(*ends).contiguous()

    def _source(self) -> Any:
        lazy = not hasattr(self.model, "log_prob") and isinstance(self.model, nn.Module)
        try:
            source = self.model() if lazy else self.model
        except TypeError:
            source = None
        if not (hasattr(source, "sample") and hasattr(source, "log_prob")):
            raise InputError(f"a {type(self.model).__name__} cannot both `sample` and `log_prob`")
        return source

    def _draw(self, count: int) -> tuple[Tensor, Tensor]:
        source = self._source()
        if not isinstance(source, Distribution):
            drawn = source.sample(count)
        elif hasattr(source, "rsample_and_log_prob"):
            drawn = source.rsample_and_log_prob((count,))
        else:
            angles = source.rsample((count,)) if source.has_rsample else source.sample((count,))
            drawn = angles, source.log_prob(angles)
        if isinstance(drawn, Tensor) or len(drawn) != 2 or drawn[1].shape != (count,):
            raise InputError("the model must draw the pair (angles, log_q), with one ln q a field")
        return drawn[0], drawn[1]

    def _is_periodic(self, angles: Tensor, log_q: Tensor) -> bool:
        turns = torch.randint_like(angles, -1, 2)
        try:
            shifted = self._source().log_prob(angles + _TURN * turns)
        except (ValueError, RuntimeError, IndexError):  # outside the model's support
            return False
        return bool(torch.allclose(shifted, log_q, rtol=1e-4, atol=1e-2))

    def _find_branch(self, angles: Tensor) -> float:
        low, high = float(angles.min()), float(angles.max())
        branch = math.pi * round((low + high) / _TURN - 1)
        fits = low >= branch - _SLACK and high <= branch + _TURN + _SLACK
        if not (fits or self.periodic or high - low > _TURN + _SLACK):
            raise InputError(f"the model's angles span {low:.3f} to {high:.3f}; give its `branch`")
        return branch
