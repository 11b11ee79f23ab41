"""Notice when a function of the user's gives no number."""

import math
from collections.abc import Callable

import torch
from torch import Tensor


class Guard:
    """Keeps its findings on the device, so that a GPU is waited for once a step."""

    def __init__(self) -> None:
        self._failed: dict[str, Tensor] = {}

    def watch(
        self, name: str, function: Callable[[Tensor], Tensor], may_be_wall: bool = False
    ) -> Callable[[Tensor], Tensor]:
        """A wall is an action of +infinity. What is given no numbers is not to blame."""

        def watched(given: Tensor) -> Tensor:
            value = function(given)
            if isinstance(value, Tensor) and value.ndim and len(value) == len(given):
                bad = ~(value.isfinite() | (may_be_wall & (value == math.inf)))
                sound = given.detach().reshape(len(given), -1).sum(1).isfinite()
                failed = (bad.reshape(len(given), -1).any(1).to(sound.device) & sound).any()
                self._failed[name] = failed | self._failed.get(name, torch.zeros_like(failed))
            return value

        watched.__qualname__ = name
        return watched if callable(function) else function

    def culprit(self) -> str | None:
        return next((name for name, failed in self._failed.items() if failed), None)
