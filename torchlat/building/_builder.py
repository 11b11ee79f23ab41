"""What the ways of building a bias have in common."""

import math
from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor

from torchlat.bias._grid import GridBias, Potential


class Builder(ABC):
    """Learns `estimate`, which is ln p(CV), from walkers that share `bias`.

    `error` is the rms difference that the test of convergence last found.
    """

    def __init__(self, bias: GridBias) -> None:
        self.bias, self.estimate = bias, bias.with_values(bias.values)
        self.error, self.steps = math.inf, 0
        self.earlier_steps = 0
        """For a builder whose `steps` start again with each round."""

    def potential(self, walkers: Tensor) -> Potential:
        """What the walkers with these numbers feel. It follows the builder as it learns."""
        return self.bias

    @abstractmethod
    def observe(self, cvs: Tensor) -> None:
        """Take one step's CVs (all walkers, points along the trajectory)."""

    def state_dict(self) -> dict[str, Any]:
        return vars(self) | {"bias": self.bias.values, "estimate": self.estimate.values}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            old = getattr(self, name)
            if isinstance(value, Tensor):
                (old.values if isinstance(old, GridBias) else old).copy_(value)
            else:
                setattr(self, name, value)


def rms_difference(a: Tensor, b: Tensor) -> float:
    """Between two potentials, whose constant parts mean nothing."""
    return float((a - b).std())
