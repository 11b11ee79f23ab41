"""The groups U(1) and SU(3), and operations on their matrices, which are the last two axes."""

import itertools
import math
from abc import ABC, abstractmethod
from functools import reduce

import torch
from torch import Tensor

from torchlat._errors import InputError
from torchlat.lattice._geometry import is_u1

_TINY = 1e-37  # keeps the zero links of an open boundary at zero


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


class Group(ABC):
    """What depends on the gauge group. `group_of` finds it from the size of the matrices."""

    colours: int
    """N, the size of its matrices."""
    dimension: int
    """The number of its generators."""

    @property
    def su2_subgroups(self) -> list[tuple[int, int]]:
        """The pairs of rows on which SU(2) acts. Together these subgroups reach the whole group."""
        return list(itertools.combinations(range(self.colours), 2))

    @abstractmethod
    def algebra_element(self, components: Tensor) -> Tensor:
        """p^a T^a for real p^a on the last axis. The generators have tr(T^a T^b) = -delta / 2."""

    @abstractmethod
    def project_algebra(self, matrix: Tensor) -> Tensor: ...

    @abstractmethod
    def reunitarize(self, matrix: Tensor) -> Tensor: ...


class _U1(Group):
    colours, dimension = 1, 1

    def algebra_element(self, components: Tensor) -> Tensor:
        return 1j / math.sqrt(2) * components[..., None]

    def project_algebra(self, matrix: Tensor) -> Tensor:
        return anti_hermitian(matrix)

    def reunitarize(self, matrix: Tensor) -> Tensor:
        return matrix / matrix.abs().clamp(min=_TINY)


class _SU3(Group):
    colours, dimension = 3, 8

    def algebra_element(self, components: Tensor) -> Tensor:
        """The components fill the entries 01, 12 and 20 in pairs, and then the diagonal."""
        pairs = torch.complex(components[..., 0:6:2], components[..., 1:6:2]) / 2
        third, eighth = components[..., 6] / 2, components[..., 7] / 2 / math.sqrt(3)
        diagonal = torch.stack([eighth + third, eighth - third, -2 * eighth], -1)
        cyclic = torch.diag_embed(pairs).roll(1, -1)
        return cyclic - dagger(cyclic) + torch.diag_embed(1j * diagonal)

    def project_algebra(self, matrix: Tensor) -> Tensor:
        part = anti_hermitian(matrix)
        return part - trace(part)[..., None, None] / self.colours * identity(part)

    def reunitarize(self, matrix: Tensor) -> Tensor:
        first = _normalised(matrix[..., 0, :])
        second = matrix[..., 1, :]
        second = _normalised(second - (first.conj() * second).sum(-1, keepdim=True) * first)
        return torch.stack([first, second, torch.linalg.cross(first, second).conj()], -2)


_GROUPS = {group.colours: group for group in (_U1(), _SU3())}


def group_of(matrix: Tensor) -> Group:
    if matrix.shape[-1] not in _GROUPS:
        raise InputError(f"expected matrices of U(1) or SU(3), got shape {tuple(matrix.shape)}")
    return _GROUPS[matrix.shape[-1]]


def project_algebra(matrix: Tensor) -> Tensor:
    """The anti-Hermitian part, which for SU(3) loses its trace too (appendix A)."""
    return group_of(matrix).project_algebra(matrix)


def reunitarize(matrix: Tensor) -> Tensor:
    """Move a matrix onto the group, by Gram-Schmidt on its rows. Zero stays zero."""
    return group_of(matrix).reunitarize(matrix)


def _normalised(row: Tensor) -> Tensor:
    return row * ((row.real.square() + row.imag.square()).sum(-1, keepdim=True) + _TINY).rsqrt()
