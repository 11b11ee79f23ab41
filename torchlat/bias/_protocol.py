"""What samplers, builders and runs ask of a bias, whether it is global, local or the user's."""

from typing import ClassVar, Protocol, TypeGuard

from torch import Tensor

from torchlat._subclasses import inherits
from torchlat.bias._grid import Potential
from torchlat.bias._local import LocalBias
from torchlat.bias._term import BiasAction
from torchlat.gauge._derivative import Functional


class Bias(Protocol):
    """A term of the action in two parts: a costly CV of the links, and a cheap potential on it."""

    is_local: ClassVar[bool]
    """Whether the CV has a value at each site, and not just a few for a field."""

    @property
    def cv(self) -> Functional: ...

    @property
    def potential(self) -> Potential: ...

    def __call__(self, links: Tensor) -> Tensor: ...


def is_bias(term: object) -> TypeGuard[Bias]:
    return isinstance(term, BiasAction | LocalBias)


def in_two_parts(term: object) -> TypeGuard[Bias]:
    """Whether `potential(cv(links))` may stand in for the term, which a subclass can prevent."""
    return inherits(term, BiasAction, "__call__") or inherits(
        term, LocalBias, "__call__", "forward"
    )


def as_term(bias: Potential, cv: Functional) -> Bias:
    """A local bias brings its own CV. Any other is a potential on `cv`."""
    return bias if isinstance(bias, LocalBias) else BiasAction(cv, bias)
