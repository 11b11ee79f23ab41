"""The heat bath and overrelaxation for SU(N)."""

from dataclasses import dataclass

import torch

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.gauge._action import GaugeAction
from torchlat.lattice._geometry import check_links
from torchlat.lattice._random import RandomStream
from torchlat.samplers._state import Info, State
from torchlat.samplers._sweeps import Sweep, swept
from torchlat.samplers._terms import Terms


@typed
@dataclass(frozen=True)
class HeatBath:
    """`sweeps` heat bath sweeps, then `overrelaxation` sweeps, on SU(2) subgroups.

    The paper's 1HB+4OR is `HeatBath(action, 1, 4)`. Last come `reflections` sweeps that overrelax
    each link in the whole group. On fine lattices those move long waves about twice as fast.
    """

    action: GaugeAction
    sweeps: int = 1
    overrelaxation: int = 0
    reflections: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.action, GaugeAction):
            raise InputError("the heat bath needs a GaugeAction; use HMC for other actions")
        if min(self.sweeps, self.overrelaxation, self.reflections) < 0:
            raise InputError("the numbers of sweeps must not be negative")

    @property
    def target_terms(self) -> Terms:
        """The action."""
        return (self.action,)

    @property
    def _kinds(self) -> list[Sweep]:
        counts = (self.sweeps, self.overrelaxation, self.reflections)
        return [kind for kind, count in zip(Sweep, counts, strict=True) for _ in range(count)]

    @typed
    @torch.no_grad()
    def step(self, state: State, random: RandomStream) -> tuple[State, Info]:
        check_links(state.links, 4)
        kinds = self._kinds
        # Overrelaxation draws nothing, so it needs numbers only if other sweeps follow.
        draw = random._draw(state.links, len(kinds) if self.reflections else self.sweeps)
        return State(swept(state.links, self.action, kinds, draw)), {}
