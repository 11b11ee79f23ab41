"""What a build is told, and what every kind of build can do."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import torch
from torch import Tensor

from torchlat._theories._theory import Theory
from torchlat.bias._protocol import Bias
from torchlat.bias._stored import StoredBias
from torchlat.bias._term import BiasAction
from torchlat.gauge._action import GaugeAction
from torchlat.gauge._derivative import Functional
from torchlat.lattice._instanton import highest_charge, instanton
from torchlat.lattice._random import RandomStream
from torchlat.samplers._hmc import HMC
from torchlat.samplers._state import Sampler, State

METHODS = ("walkers", "umbrella", "opes", "ves")
Fields = Callable[[str], Tensor]
"""Finds a stored field by its name."""


@dataclass(frozen=True)
class Plan:
    """`build_bias` and the `build` keys of a recipe explain the entries that are not here."""

    theory: Theory
    action: GaugeAction
    lattice: list[int]
    cv: Functional
    is_charge: bool
    """Whether the CV is known to be local, and to have a peak in each sector."""
    sampler: Callable[[Any], Sampler]
    heating: Callable[[BiasAction], HMC]
    """For the fields that start on a barrier."""
    thermaliser: Sampler
    method: str
    walkers: int
    round: int
    budget: int
    tolerance: float
    cv_max: float | None = None
    extent: int | None = None
    length: float | None = None
    bottleneck_share: float = 0.0
    height: float = 0.2
    barrier: float = 45.0
    rate: float = 0.5
    detrend: str = "piecewise"
    local_steps: Sequence[int] = ()
    rho: float = 0.12
    blocks: int = 16
    by_sweeps: bool = True
    """Whether a local bias is learned by `LocalUpdates`, and not by `sampler`."""
    settling: int = 50
    rounds: int = 1
    """Steps of the sampler in a step of the build."""
    batch: int = 1
    """The fewest walkers to update at once."""
    widened_to: float | None = None
    wall: float = 1000.0
    interpolation: str = "cubic"
    built_for: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0
    dtype: torch.dtype = torch.complex128
    device: torch.device | str = "cpu"

    @property
    def cut_lattice(self) -> list[int]:
        return [min(n, self.extent or n) for n in self.lattice]

    def start(self, lattice: Sequence[int], charges: Sequence[int]) -> State:
        most = highest_charge(lattice)
        held = [max(min(charge, most), -most) for charge in charges]
        links = instanton(lattice, held, device=self.device, colours=self.theory.colours)
        return State(links.to(self.dtype))

    def random(self, numbers: Sequence[int], label: str = "walkers") -> RandomStream:
        return RandomStream(self.seed, numbers, device=self.device, label=label)


class Team(Protocol):
    """The processes that share the walkers."""

    size: int

    def share(self, count: int) -> range: ...

    def gather(self, values: Tensor, count: int) -> Tensor: ...


class Alone:
    size = 1

    def share(self, count: int) -> range:
        return range(count)

    def gather(self, values: Tensor, count: int) -> Tensor:
        return values


class Build(ABC):
    """Walkers settle without a bias, and then learn one. `bias` is what they feel so far."""

    def __init__(self, plan: Plan, team: Team) -> None:
        self.plan, self.team = plan, team
        self.bias: StoredBias | None = None

    @property
    def converged(self) -> bool:
        return not self.unmet_conditions()

    def unmet_conditions(self) -> list[str]:
        """What still keeps the bias from counting as converged."""
        error, tolerance = self.progress().get("error", math.inf), self.plan.tolerance
        if not error < math.inf:
            return [self._why_no_error()]
        too_large = f"its error of {error:.2g} is not below build.tolerance={tolerance}"
        return [] if error < tolerance else [too_large]

    def _why_no_error(self) -> str:
        return "the range is not yet covered"

    def shortfall(self) -> str:
        return (
            f"the bias has not converged in {self.progress()['steps']} steps of building, since "
            f"{' and '.join(self.unmet_conditions())}: the run is still exact, but may "
            "tunnel rarely"
        )

    @abstractmethod
    def progress(self) -> dict[str, Any]:
        """`steps`, `error` and more, once the learning has begun."""

    @abstractmethod
    def settle(self, steps_left: int) -> None: ...

    @abstractmethod
    def step(self) -> None: ...

    @abstractmethod
    def walkers(self) -> tuple[Bias, list[tuple[State, RandomStream]]]:
        """The bias that they share, and this process's batches of them."""

    @abstractmethod
    def result(self) -> tuple[StoredBias, StoredBias]:
        """The bias to sample with, and the logarithm of the density that it comes from."""

    @abstractmethod
    def fields(self) -> dict[str, Tensor]:
        """What this process alone holds."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any], fields: Fields) -> None: ...
