"""What building, recipes, runs and reports ask of a theory."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from torchlat.bias._term import BiasAction
from torchlat.gauge._action import GaugeAction
from torchlat.gauge._derivative import Functional
from torchlat.lattice._geometry import group_name
from torchlat.samplers._state import Sampler


class Theory(ABC):
    colours: int
    """The size of the matrices."""
    dimensions: int
    least_extent: int
    has_rectangles: bool
    has_gpu_kernels: bool
    has_instantons: bool
    """If so, the charge is smoothed to be measured, and changes by way of a lump of action."""
    link_update: str
    """The name in a recipe of its sampler of single links, which is the default."""
    biased_update: str
    tunnelling_recipe: str
    cv_keys: tuple[str, ...]
    """The arguments of `cv`."""
    flow: str
    flow_keys: tuple[str, ...]
    """The class in `torchlat.flows` that a recipe trains, and its own arguments."""
    build_defaults: Mapping[str, Any]

    @property
    def name(self) -> str:
        return group_name(self.colours)

    @property
    def bytes_per_site(self) -> int:
        return 16 * self.dimensions * self.colours**2

    @abstractmethod
    def cv(self, **keys: Any) -> Functional: ...

    @abstractmethod
    def is_charge(self, cv: Functional) -> bool: ...

    @abstractmethod
    def cv_range(self, method: str, action: GaugeAction, lattice: Sequence[int]) -> float:
        """How far out a bias is learned."""

    @abstractmethod
    def thermaliser(self, action: GaugeAction, width: float | None = None) -> Sampler: ...

    @abstractmethod
    def biased_sampler(self, action: GaugeAction, bias: BiasAction) -> Sampler: ...

    @abstractmethod
    def densities(self, links: Tensor) -> tuple[Tensor, Tensor]:
        """The charge and the action of each site."""

    @abstractmethod
    def sector(self, links: Tensor) -> Tensor:
        """The integer charge."""

    @abstractmethod
    def save(self, stem: Path, links: Tensor, format: str, beta: float, sequence: int) -> None:
        """Write one field, to a name that gains an ending."""

    def check_format(self, lattice: Sequence[int], format: str, is_open: bool) -> None:
        """Refuse one that cannot hold these fields."""
        return

    def exact(self, name: str, lattice: Sequence[int], beta: float, is_open: bool) -> float | None:
        """The mean of an entry of the summary, where it is known."""
        return None

    def spacing(self, beta: float, c1: float) -> tuple[float, str] | None:
        """The lattice spacing in fm and the scale that sets it, where that is known."""
        return None
