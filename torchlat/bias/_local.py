"""A bias on lumps of action, wherever on the lattice they lie."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor, nn

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.bias._detrend import Array
from torchlat.bias._grid import GridBias, Potential
from torchlat.bias._groups import refuse_other_group
from torchlat.gauge._plaquettes import by_hypercube, smeared_deficits
from torchlat.lattice._geometry import per_replica, site_sum
from torchlat.lattice._split import refuse_split

LEAST_DENSITY = 1e-6  # below which rounding could make it negative
_MOST_STEPS = 10**4
_ORDINARY_WEIGHT = 0.5  # of a site whose lump weighs about as much as the physical ensemble


def lingering(log_weights: Array, blocks: float) -> Array:
    """The weights of marks in the course of an excursion, from those at its ends.

    An excursion ends after a block with a chance that is the ratio of the two. That is
    1 / `blocks` for a lump that far outweighs the physical ensemble, and four times as much for an
    ordinary one.
    """
    ordinary = expit(math.log(_ORDINARY_WEIGHT) - log_weights)
    return np.asarray(log_weights - np.log((1 + (min(blocks, 4) - 1) * ordinary) / blocks))


@dataclass(frozen=True)
class LogDensities:
    """ln `plaquette_density` after each number of stout steps. (B, scales, *lattice)"""

    rho: float
    steps: tuple[int, ...]

    def __call__(self, links: Tensor) -> Tensor:
        refuse_split("a local bias")
        densities = [by_hypercube(d) for d in smeared_deficits(links, self.rho, self.steps)]
        return torch.stack(densities, 1).clamp(min=LEAST_DENSITY).log()

    def _is_fixed(self) -> bool:
        return True


@typed
class LocalBias(nn.Module):
    """A bias that favours fields with one large lump of action, wherever it lies.

    V(U) = -ln(1 + the sum over scales n and sites x of exp(-v_n(ln p_n(x)))).

    p_n is `plaquette_density` after n stout steps, and `potentials` maps each n to its v_n, which
    is any function that works entry by entry. The 1 is the physical ensemble, and each other term
    is an ensemble with one marked site. V is exact for any v_n and fits any lattice. Calling the
    bias on SU(N) links gives (B,). `built_for` records the recipe keys that it belongs to.
    """

    is_local: ClassVar[bool] = True

    def __init__(
        self,
        potentials: Mapping[int, Potential],
        rho: float = 0.12,
        *,
        built_for: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(potentials, Mapping) or not potentials:
            raise InputError("a local bias needs a mapping from stout steps to potentials")
        for steps, potential in potentials.items():
            if (
                not isinstance(steps, Integral)
                or not 1 <= steps <= _MOST_STEPS
                or not callable(potential)
            ):
                raise InputError(
                    f"a local bias maps stout steps from 1 to {_MOST_STEPS} to functions, not "
                    f"{steps!r} to {potential!r:.40}"
                )
        if not 0 < rho < math.inf:
            raise InputError(f"a local bias needs a positive rho, got {rho}")
        self.potentials = {int(steps): potentials[steps] for steps in sorted(potentials)}
        self._owned = nn.ModuleList(p for p in self.potentials.values() if isinstance(p, nn.Module))
        self.rho, self.built_for = float(rho), dict(built_for or {})

    @property
    def cv(self) -> LogDensities:
        """The function that gives ln p_n(x) of links. (B, scales, *lattice)"""
        return LogDensities(self.rho, tuple(self.potentials))

    def forward(self, links: Tensor) -> Tensor:
        refuse_other_group(self, links)
        return self.potential(self.cv(links))

    def extra_repr(self) -> str:
        return f"steps={list(self.potentials)}, rho={self.rho}"

    def _arguments(self) -> dict[str, Any]:
        """Plain data, from which `_from_arguments` makes the bias again."""
        grids = {}
        for steps, potential in self.potentials.items():
            if not isinstance(potential, GridBias):
                kind = type(potential).__name__
                raise InputError(f"a local bias is stored only if made of GridBias, not of {kind}")
            grids[steps] = potential._arguments()
        return {"potentials": grids, "rho": self.rho, "built_for": self.built_for}

    @classmethod
    def _from_arguments(cls, arguments: Mapping[str, Any]) -> "LocalBias":
        grids = {steps: GridBias(**grid) for steps, grid in arguments["potentials"].items()}
        return cls(grids, arguments["rho"], built_for=arguments["built_for"])

    def log_weights(self, cv: Tensor) -> Tensor:
        """-v_n of each marked site (B, scales, *lattice), beside the physical ensemble's 0."""
        pairs = zip(self.potentials.values(), cv.unbind(1), strict=True)
        # A user's function may write to its argument, and states remember `cv`.
        values = [v(part if isinstance(v, GridBias) else part.clone()) for v, part in pairs]
        return -torch.stack(values, 1)

    def potential(self, cv: Tensor) -> Tensor:
        """V from the values of `cv`. (B,)"""
        logs = self.log_weights(cv)
        largest = logs.detach().flatten(1).amax(1).clamp(min=0)
        marked = site_sum((logs - per_replica(largest, logs)).exp())
        return -largest - ((-largest).exp() + marked).log()
