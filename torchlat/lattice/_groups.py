"""Matrix operations for U(1) (1x1) and SU(3) (3x3), on the last two axes."""

from functools import reduce

import torch
from torch import Tensor

from torchlat.lattice._geometry import is_u1


def dagger(matrix: Tensor) -> Tensor:
    """The conjugate transpose of each matrix."""
    return matrix.mH


def product(*factors: Tensor) -> Tensor:
    return reduce(torch.mul if is_u1(factors[0]) else torch.matmul, factors)


def trace(matrix: Tensor) -> Tensor:
    return matrix[..., 0, 0] if is_u1(matrix) else matrix.diagonal(dim1=-2, dim2=-1).sum(-1)


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Re tr(a^dagger b)"""
    return (a.real * b.real + a.imag * b.imag).sum((-2, -1))


def identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def anti_hermitian(matrix: Tensor) -> Tensor:
    return (matrix - dagger(matrix)) / 2


def project_algebra(matrix: Tensor) -> Tensor:
    """The anti-Hermitian part, which for SU(3) loses its trace too (appendix A)."""
    part = anti_hermitian(matrix)
    if is_u1(matrix):
        return part
    return part - trace(part)[..., None, None] / 3 * identity(part)


def reunitarize(matrix: Tensor) -> Tensor:
    """Move a matrix onto the group, by Gram-Schmidt on its rows."""
    if is_u1(matrix):
        return matrix / matrix.abs()
    first = _normalised(matrix[..., 0, :])
    second = matrix[..., 1, :]
    second = _normalised(second - (first.conj() * second).sum(-1, keepdim=True) * first)
    return torch.stack([first, second, torch.linalg.cross(first, second).conj()], -2)


def _normalised(row: Tensor) -> Tensor:
    return row * (row.real.square() + row.imag.square()).sum(-1, keepdim=True).rsqrt()
