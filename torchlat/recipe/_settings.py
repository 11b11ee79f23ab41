"""What a run changes in its algorithm as it goes. All else follows from the recipe."""

from dataclasses import dataclass, field
from typing import Any

from torchlat.bias._grid import Potential


@dataclass
class Settings:
    bias: Potential | None
    """That of the last stream: given, growing, or built."""
    width: float
    """Of Metropolis."""
    hmc_steps: dict[str, list[int]] = field(default_factory=dict)
    """The tuned steps of each level, for `update` and `biased_update`."""
    bubbles: dict[str, Any] | None = None
    """The arguments of `BubbleUpdates`, given or tuned."""
    couplings: list[float] | None = None
    """Those of the ladder of a defect, once the fields stand on it."""
