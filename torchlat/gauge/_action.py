"""The gauge actions of section III A."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.gauge._derivative import link_derivative, shortcuts, value_and_derivative
from torchlat.gauge._loops import action_deficits
from torchlat.kernels import _group
from torchlat.kernels._backend import checked_at_first_use
from torchlat.kernels._launch import Packed
from torchlat.lattice._geometry import check_links

C1 = {"wilson": 0.0, "symanzik": -1 / 12, "iwasaki": -0.331, "dbw2": -1.4088}


@typed
@dataclass(frozen=True, init=False)
class GaugeAction:
    """The gauge action of plaquettes and 2 x 1 rectangles.

    S = beta / N [c0 sum_plaquettes (N - Re tr) + c1 sum_rectangles (N - Re tr)], c0 = 1 - 8 c1.

    `c1` is a number or a name in `C1`. Calling the action gives (B,) in float64, which is zero on
    a cold field. `beta` and `c1` may be scalar tensors, such as `nn.Parameter`s, to be learned.
    Samplers take the values that they have at each step.
    """

    beta: float | Tensor
    c1: float | Tensor

    def __init__(self, beta: float | Tensor, c1: float | str | Tensor = 0.0) -> None:
        if isinstance(c1, str) and c1.lower() not in C1:
            raise InputError(f"unknown action {c1!r}: give c1 or one of {', '.join(C1)}")
        object.__setattr__(self, "beta", beta)
        object.__setattr__(self, "c1", C1[c1.lower()] if isinstance(c1, str) else c1)
        if not 0 <= self.beta < math.inf:
            raise InputError(f"beta must be finite and not negative, got {beta}")
        if not -math.inf < self.c1 < 1 / 8:
            raise InputError(f"c1 must be finite and below 1/8, so that c0 > 0, got {c1}")

    @property
    def c0(self) -> float | Tensor:
        return 1 - 8 * self.c1

    def __call__(self, links: Tensor) -> Tensor:
        check_links(links)
        plaquettes, rectangles = action_deficits(
            links, isinstance(self.c1, Tensor) or self.c1 != 0
        ).unbind(1)
        return self.beta / links.shape[-1] * (self.c0 * plaquettes + self.c1 * rectangles)

    def parameters(self) -> list[Tensor]:
        """Those of `beta` and `c1` that are tensors, for an optimizer."""
        return [value for value in (self.beta, self.c1) if isinstance(value, Tensor)]

    def log_prob(self, links: Tensor) -> Tensor:
        """-S: the log-density relative to the Haar measure, short of ln Z."""
        return -self(links)


def _derivative(action: GaugeAction, links: Packed) -> Tensor:
    force = _group.loop_force(links, *loop_weights(action, links.tensor, 1.0))
    return _group.force_to_matrix(force, links, 0.5, times_links=False)


shortcuts[GaugeAction] = _derivative


def loop_weights(action: GaugeAction, links: Tensor, factor: float) -> tuple[Tensor, bool]:
    """`factor` times the weights (B, 2) of the two deficits, and whether the second is needed."""
    beta, c1 = couplings(action)
    weights = links.new_full((len(links), 2), factor * beta / 3 * (1 - 8 * c1), dtype=torch.float64)
    weights[:, 1] = factor * beta / 3 * c1
    return weights, c1 != 0


def couplings(action: GaugeAction) -> tuple[float, float]:
    """beta and c1 as plain numbers."""
    beta, c1 = (x.item() if isinstance(x, Tensor) else x for x in (action.beta, action.c1))
    return beta, c1


@checked_at_first_use("action")
def _check(links: Tensor) -> list[Tensor]:
    action = GaugeAction(1.0, "dbw2")
    return [*value_and_derivative(action, links), link_derivative(action, links)]
