"""Keep a function of the user's from changing the chain, and notice unusable values."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchlat._errors import InputError
from torchlat.kernels._families import in_a_force, packed_copy
from torchlat.kernels._memory import copy_field


class Guard:
    """Keeps its findings on the device, so that a GPU is waited for once a step."""

    def __init__(self) -> None:
        self._failed: dict[str, Tensor] = {}
        self._shapes: dict[str, torch.Size] = {}
        self.changed_shape: str | None = None

    def watch(
        self, name: str, function: Callable[[Tensor], Tensor], may_be_wall: bool = False
    ) -> Callable[[Tensor], Tensor]:
        """A wall is an action of +infinity. What is given no numbers is not to blame."""

        def watched(given: Tensor) -> Tensor:
            value = on_a_copy(function, given)
            if not (isinstance(value, Tensor) and value.ndim and len(value) == len(given)):
                return value
            self._check_shape(name, value.shape[1:])
            bad = ~(value.isfinite() | (may_be_wall & (value == math.inf)))
            sound = given.detach().reshape(len(given), -1).sum(1).isfinite()
            failed = (bad.reshape(len(given), -1).any(1).to(sound.device) & sound).any()
            self._failed[name] = failed | self._failed.get(name, torch.zeros_like(failed))
            return value.clone()  # the function may write its next value to the same memory

        watched.__qualname__ = name
        return watched if callable(function) else function

    def culprit(self) -> str | None:
        return next((name for name, failed in self._failed.items() if failed), None)

    def _check_shape(self, name: str, shape: torch.Size) -> None:
        if shape != (first := self._shapes.setdefault(name, shape)):
            self.changed_shape = (
                f"{name} changed the shape of its value for a field from {tuple(first)} to "
                f"{tuple(shape)}"
            )
            raise InputError(self.changed_shape)


def on_a_copy(function: Callable[[Tensor], Tensor], given: Tensor) -> Tensor:
    """Writes cannot be watched for instead, since torch does not see those made through NumPy."""
    copy = copy_field(given) if given.is_complex() else given.clone()
    with in_a_force(copy, packed_copy(given)):  # so that a force keeps its faster kernels
        return function(copy)
