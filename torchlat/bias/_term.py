"""A collective variable, and a potential on it as a term of the action."""

from dataclasses import dataclass

from torch import Tensor

from torchlat.bias._grid import Potential
from torchlat.gauge._derivative import Functional
from torchlat.gauge._smearing import stout
from torchlat.gauge._topology import clover_charge


@dataclass(frozen=True)
class SmearedCharge:
    """The paper's CV for SU(3): the clover charge after `steps` stout steps."""

    rho: float = 0.12
    steps: int = 4
    traceless: bool = False

    def __call__(self, links: Tensor) -> Tensor:
        return clover_charge(stout(links, self.rho, self.steps), self.traceless)


@dataclass(frozen=True, eq=False)
class BiasAction:
    """A potential on a collective variable, as a term of the action: V(CV(links)).

    Samplers see the two parts, so they can remember the CV while V changes.
    """

    cv: Functional
    potential: Potential

    def __call__(self, links: Tensor) -> Tensor:
        return self.potential(self.cv(links))
