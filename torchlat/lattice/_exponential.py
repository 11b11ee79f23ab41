"""The exponential from the algebra to the group."""

import math
from functools import reduce

import torch
from torch import Tensor

from torchlat.lattice._geometry import is_u1
from torchlat.lattice._groups import identity, inner, trace

_TERMS = {torch.complex128: 19, torch.complex64: 12}  # enough for eigenvalues up to 1
_MAX_SQUARINGS = 12


def exp_algebra(x: Tensor) -> Tensor:
    """exp(X) for X in u(1) or su(N).

    For su(2) and su(3), Cayley-Hamilton (appendix D) gives exp(iQ) = f0 + f1 Q + f2 Q^2, and the
    f_j come from their power series in c0 = tr Q^3 / 3 and c1 = tr Q^2 / 2. Larger groups sum the
    Taylor series itself. A large X is halved first, and the result squared. Unlike a closed form
    this has no singular point, so derivatives of any order are right at Q = 0 and at equal
    eigenvalues. Beyond a norm of about 5000 the result is NaN.
    """
    if is_u1(x):
        return torch.exp(x)
    colours = x.shape[-1]
    largest = inner(x.detach(), x.detach()) * (1 - 1 / colours)  # of a squared eigenvalue
    squarings = (torch.log2(largest) / 2).ceil().clamp(min=0)
    shrink = torch.where(squarings <= _MAX_SQUARINGS, torch.exp2(-squarings), math.nan)
    return (_cayley_hamilton if colours <= 3 else _taylor)(x, squarings, shrink)


def _taylor(x: Tensor, squarings: Tensor, shrink: Tensor) -> Tensor:
    """Horner's scheme in X^4, which spares most of the products."""
    x = x * shrink[..., None, None]
    square = x @ x
    powers, fourth = (identity(x), x, square, square @ x), square @ square
    blocks = (
        reduce(
            torch.add, (power / float(math.factorial(n)) for n, power in enumerate(powers, first))
        )
        for first in reversed(range(0, _TERMS[x.dtype], 4))
    )
    found = reduce(lambda higher, block: block + fourth @ higher, blocks)
    for level in range(_levels(squarings)):
        found = torch.where(level < squarings[..., None, None], found @ found, found)
    return found


def _cayley_hamilton(x: Tensor, squarings: Tensor, shrink: Tensor) -> Tensor:
    q = -1j * x
    q2 = q @ q
    c0, c1 = (q2 * q.mT).sum((-2, -1)).real / 3, trace(q2).real / 2
    c0, c1 = c0 * shrink**3, c1 * shrink**2
    f0, f1, f2 = _series(c0, c1, _TERMS[x.dtype])
    for level in range(_levels(squarings)):
        f0, f1, f2 = (
            torch.where(level < squarings, squared, f)
            for squared, f in zip(_square(f0, f1, f2, c0, c1), (f0, f1, f2), strict=True)
        )
    f0, f1, f2 = (f[..., None, None] for f in (f0, f1 * shrink, f2 * shrink**2))
    return f0 * identity(q) + f1 * q + f2 * q2


def _series(c0: Tensor, c1: Tensor, terms: int) -> tuple[Tensor, Tensor, Tensor]:
    """Horner's scheme for sum (iQ)^n / n!, with Q^3 = c1 Q + c0."""
    c0, c1 = c0 + 0j, c1 + 0j
    f0 = f1 = f2 = torch.zeros_like(c0)
    for n in reversed(range(terms)):
        f0, f1, f2 = c0 * f2 + 1j ** (n % 4) / math.factorial(n), f0 + c1 * f2, f1
    return f0, f1, f2


def _square(f0: Tensor, f1: Tensor, f2: Tensor, c0: Tensor, c1: Tensor) -> tuple[Tensor, ...]:
    cubic, quartic = 2 * f1 * f2, f2 * f2
    return (
        f0 * f0 + c0 * cubic,
        2 * f0 * f1 + c1 * cubic + c0 * quartic,
        2 * f0 * f2 + f1 * f1 + c1 * quartic,
    )


def _levels(squarings: Tensor) -> int:
    # Looking at the values would stall a GPU, and cannot be done under vmap.
    if squarings.device.type != "cpu" or torch._C._are_functorch_transforms_active():
        return _MAX_SQUARINGS
    return int(squarings.nan_to_num(0, 0).clamp(max=_MAX_SQUARINGS).max())
