"""The groups U(1) and SU(N), and operations on their matrices, which are the last two axes."""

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


class _SU(Group):
    def __init__(self, colours: int) -> None:
        self.colours, self.dimension = colours, colours**2 - 1

    def algebra_element(self, components: Tensor) -> Tensor:
        """Pairs of components fill the entries (i, i + 1) modulo N, then (i, i + 2), and so on.

        The last N - 1 go with the diagonals (1, -1, 0, ...), (1, 1, -2, 0, ...), and so on.
        """
        n = self.colours
        off, on = components.split([n * (n - 1), n - 1], -1)
        pairs = torch.complex(off[..., 0::2], off[..., 1::2]) / 2
        bands = torch.nn.functional.pad(pairs, (0, -pairs.shape[-1] % n)).split(n, -1)
        cyclic = reduce(
            torch.add, (torch.diag_embed(band).roll(d, -1) for d, band in enumerate(bands, 1))
        )
        k = torch.arange(n, device=on.device)
        scaled = torch.nn.functional.pad(on, (1, 0)) / (2 * k * (k + 1)).clamp(min=1).to(on).sqrt()
        diagonal = scaled.flip(-1).cumsum(-1).flip(-1) - (k + 1) * scaled
        return 2 * anti_hermitian(cyclic) + torch.diag_embed(1j * diagonal)

    def project_algebra(self, matrix: Tensor) -> Tensor:
        part = anti_hermitian(matrix)
        return part - trace(part)[..., None, None] / self.colours * identity(part)

    def reunitarize(self, matrix: Tensor) -> Tensor:
        if self.colours <= 3:
            return completed(orthonormal(matrix[..., :-1, :]))
        return with_last_row_turned(unitary := orthonormal(matrix), determinant(unitary).conj())


_GROUPS = {group.colours: group for group in (_U1(), *map(_SU, range(2, 9)))}


def group_of(matrix: Tensor) -> Group:
    if matrix.shape[-1] not in _GROUPS:
        raise InputError(
            f"expected matrices of U(1) or of SU(2) to SU(8), got shape {tuple(matrix.shape)}"
        )
    return _GROUPS[matrix.shape[-1]]


def project_algebra(matrix: Tensor) -> Tensor:
    """The anti-Hermitian part, which for SU(N) loses its trace too (appendix A)."""
    return group_of(matrix).project_algebra(matrix)


def reunitarize(matrix: Tensor) -> Tensor:
    """Move a matrix onto the group, by Gram-Schmidt on its rows. Zero stays zero."""
    return group_of(matrix).reunitarize(matrix)


def orthonormal(rows: Tensor) -> Tensor:
    done: list[Tensor] = []
    for row in rows.unbind(-2):
        for earlier in done:
            row = row - (earlier.conj() * row).sum(-1, keepdim=True) * earlier
        length2 = (row.real.square() + row.imag.square()).sum(-1, keepdim=True)
        done.append(row * (length2 + _TINY).rsqrt())
    return torch.stack(done, -2)


def completed(rows: Tensor) -> Tensor:
    """The special unitary matrices that have these N - 1 rows first."""
    n = rows.shape[-1]
    if n == 3:
        last = torch.linalg.cross(*rows.unbind(-2))
    else:
        minors = (torch.cat([rows[..., :j], rows[..., j + 1 :]], -1) for j in range(n))
        last = torch.stack([(-1) ** (n - 1 + j) * determinant(m) for j, m in enumerate(minors)], -1)
    return torch.cat([rows, last.conj()[..., None, :]], -2)


def determinant(matrix: Tensor) -> Tensor:
    if matrix.shape[-1] == 3:  # many times faster than by LAPACK
        first, second, third = matrix.unbind(-2)
        return (torch.linalg.cross(first, second) * third).sum(-1)
    found: Tensor = matrix[..., 0, 0] if is_u1(matrix) else torch.linalg.det(matrix)
    return found


def with_last_row_turned(matrix: Tensor, phase: Tensor) -> Tensor:
    return torch.cat([matrix[..., :-1, :], phase[..., None, None] * matrix[..., -1:, :]], -2)


def casimir_ratio(colours: int) -> float:
    """(N^2 - 1) / N over its value for SU(3). At one 't Hooft coupling, energies grow by this."""
    return 3 * (colours**2 - 1) / (8 * colours)
