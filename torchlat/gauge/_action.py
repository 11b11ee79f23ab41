"""The gauge actions of section III A."""

import math
from dataclasses import dataclass
from typing import TypeGuard

from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat._subclasses import inherits
from torchlat.gauge._loops import action_deficits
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

    A subclass may define its own `__call__`. HMC takes any such action. `HeatBath` and `Metropolis`
    take one that is linear in the links that they update together, and refuse any other.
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


def coupling_ratio(colours: int) -> float:
    """About how many times that of SU(3) a beta must be, for a lattice that is as coarse.

    This follows the beta at which four time slices deconfine: 2.3 for N = 2, 5.7 for 3, 10.5 for 4.
    """
    return (7 * colours**2 - 6) / 57


def is_standard(action: object) -> TypeGuard[GaugeAction]:
    """Whether beta and c1 say all about it. Only then may a kernel stand in for the action."""
    return inherits(action, GaugeAction, "__call__", "c0")


def standard_part(action: GaugeAction) -> GaugeAction:
    """Without what a subclass has changed, for updates that need not be exact."""
    return GaugeAction(action.beta, action.c1)


def couplings(action: GaugeAction) -> tuple[float, float]:
    """beta and c1 as plain numbers."""
    beta, c1 = (x.item() if isinstance(x, Tensor) else x for x in (action.beta, action.c1))
    return beta, c1
