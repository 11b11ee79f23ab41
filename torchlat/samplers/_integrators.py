"""Symplectic integrators, and their nesting in the manner of Sexton and Weingarten."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torchlat._arguments import typed
from torchlat._errors import InputError, suggestion
from torchlat.gauge._derivative import Functional

# Omelyan, Mryglod and Folk, Comput. Phys. Commun. 151, 272.
_LAMBDA = 0.1931833275037836
_K1, _D1, _K2, _D2 = (
    0.08398315262876693,
    0.2539785108410595,
    0.6822365335719091,
    -0.03230286765269967,
)
_OMF4_HALF = (_K1, _D1, _K2, _D2, 0.5 - _K1 - _K2)

INTEGRATORS: dict[str, tuple[float, ...]] = {
    "leapfrog": (0.5, 1.0, 0.5),
    "omf2": (_LAMBDA, 0.5, 1 - 2 * _LAMBDA, 0.5, _LAMBDA),
    "omf4": (*_OMF4_HALF, 1 - 2 * (_D1 + _D2), *reversed(_OMF4_HALF)),
    # This one starts and ends with a drift, so it needs no force at either end.
    "leapfrog_position": (0.0, 0.5, 1.0, 0.5, 0.0),
}
"""The fractions of one step, for kicks and drifts in turn."""


@typed
@dataclass(frozen=True)
class Level:
    """One time scale: the actions whose forces it applies, and how.

    The outermost level takes `steps` steps over the trajectory. An inner level takes `steps` over
    the longest drift of the level above, and proportionally fewer, rounded up, over shorter ones.
    """

    actions: Sequence[Functional]
    integrator: str = "omf4"
    steps: int = 1

    def __post_init__(self) -> None:
        actions = (self.actions,) if callable(self.actions) else tuple(self.actions)
        object.__setattr__(self, "actions", actions)
        if self.integrator not in INTEGRATORS:
            hint = suggestion(self.integrator, INTEGRATORS)
            raise InputError(f"unknown integrator {self.integrator!r}{hint}")
        if self.steps < 1:
            raise InputError(f"an integrator needs at least one step, got {self.steps}")


class Stage(NamedTuple):
    """Kicks by level, all at one position, and the drift that follows them."""

    kicks: dict[int, float]
    drift: float


def schedule(levels: Sequence[Level], length: float) -> list[Stage]:
    """A trajectory as a flat list, in which no force is computed twice at one position."""
    stages = [Stage({}, length)]
    for depth, level in enumerate(levels):
        longest = max(abs(stage.drift) for stage in stages)
        refined: list[Stage] = []
        for stage in stages:
            steps = math.ceil(level.steps * abs(stage.drift) / longest - 1e-9)
            _append(refined, Stage(stage.kicks, 0.0))
            fractions = (*INTEGRATORS[level.integrator], 0.0) * steps
            for kick, drift in zip(fractions[::2], fractions[1::2], strict=True):
                size = stage.drift / steps
                _append(refined, Stage({depth: kick * size} if kick else {}, drift * size))
        stages = refined
    return stages


def _append(stages: list[Stage], stage: Stage) -> None:
    if not stages or (stages[-1].drift and stage.kicks):
        stages.append(stage)
        return
    kicks, drift = stages.pop()
    merged = {key: kicks.get(key, 0.0) + stage.kicks.get(key, 0.0) for key in kicks | stage.kicks}
    stages.append(Stage(merged, drift + stage.drift))
