"""A collective variable, and a potential on it as a term of the action."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchlat._arguments import typed
from torchlat.bias._grid import Potential
from torchlat.bias._groups import refuse_other_group
from torchlat.gauge._derivative import Functional, components, evaluate
from torchlat.gauge._smearing import stout
from torchlat.gauge._topology import improved_charge, smeared_charge


@typed
@dataclass(frozen=True)
class SmearedCharge:
    """The paper's CV for SU(N): the clover charge after `steps` stout steps.

    With `improved` it is `improved_charge`. `rho` may be a scalar tensor, to be learned. Switch its
    gradient off for sampling, which otherwise cannot use the kernels.
    """

    rho: float | Tensor = 0.12
    steps: int = 4
    traceless: bool = False
    improved: bool = False

    def __call__(self, links: Tensor) -> Tensor:
        if self.improved:
            return improved_charge(stout(links, self.rho, self.steps), self.traceless)
        return smeared_charge(links, self.rho, self.steps, self.traceless)

    def parameters(self) -> list[Tensor]:
        """`rho` if it is a tensor, for an optimizer."""
        return [self.rho] if isinstance(self.rho, Tensor) else []

    def _is_fixed(self) -> bool:
        return not self.parameters()


@typed
@dataclass(frozen=True, eq=False)
class BiasAction:
    """A potential on a collective variable, as a term of the action: V(CV(links)).

    Samplers see the two parts, so a state can keep its CV while V changes. The CV gives (B,), or
    (B, n) for a potential on several components.
    """

    cv: Functional
    potential: Potential
    is_local: ClassVar[bool] = False

    def __call__(self, links: Tensor) -> Tensor:
        refuse_other_group(self.potential, links)
        return evaluate(self.potential, components(self.cv, links).double())
