"""Load and save SU(3) fields in the formats of other codes."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from torchlat._errors import InputError, about, suggestion
from torchlat._files import PathLike, atomic_write, read_bytes
from torchlat.io import _bridge, _lime, _milc, _nersc, _numpy, _openqcd
from torchlat.lattice._geometry import check_links, extents, is_u1
from torchlat.lattice._groups import dagger, identity

WRITERS = {"nersc": _nersc.write, "ildg": _lime.write, "openqcd": _openqcd.write}
_READERS = (_nersc, _lime, _milc, _openqcd, _numpy, _bridge)
_UNITARITY = 1e-4  # files that have passed through single precision reach 5e-7


def load(path: PathLike, lattice: Sequence[int] | None = None) -> Tensor:
    """One field (1, 4, T, X, Y, Z, 3, 3) in complex128, with the format found from the content.

    Reads NERSC, ILDG, SciDAC, MILC, openQCD and Bridge++ text, and verifies the checksums and
    plaquettes that they state. `lattice` is [T, X, Y, Z], for files that do not state theirs.
    It also reads one field of either group from NumPy's .npy.
    """
    with about(path):
        expected = None if lattice is None else tuple(lattice)
        data = memoryview(read_bytes(path))
        any_group = _numpy.recognise(data)
        if not (expected is None or any_group or (len(expected) == 4 and min(expected) > 0)):
            raise InputError(f"lattice must be four positive extents, got {list(expected)}")
        reader = next((reader for reader in _READERS if reader.recognise(data)), None)
        if reader is None:
            raise InputError(
                "not a NERSC, ILDG, SciDAC, MILC, openQCD, NumPy or Bridge++ text file"
            )
        links: Tensor = reader.read(data, expected)
        if expected not in (None, extents(links)):
            raise InputError(
                f"holds a lattice of {list(extents(links))}, not {list(expected or ())}"
            )
        _check_group(links)
        return links


def save(path: PathLike, links: Tensor, format: str = "nersc") -> None:
    """Write one SU(3) field in double precision, as "nersc", "ildg" or "openqcd"."""
    with about(path):
        check_links(links, 4)
        if format.lower() not in WRITERS:
            raise InputError(f"cannot write {format!r}{suggestion(format, WRITERS)}")
        if len(links) != 1:
            raise InputError(f"a file holds one field, not {len(links)}; save links[i : i + 1]")
        links = links.detach().to("cpu", torch.complex128).resolve_conj()
        _check_group(links)
        with atomic_write(path) as file:
            WRITERS[format.lower()](file, links, Path(path).name)


def _check_group(links: Tensor) -> None:
    if is_u1(links):
        if not (off := (links.abs() - 1).abs().max()) < _UNITARITY:
            raise InputError(f"the links are not in U(1): they are off by {off:.2g}")
        return
    for u in links[0]:
        determinant = (torch.linalg.cross(u[..., 0, :], u[..., 1, :]) * u[..., 2, :]).sum(-1)
        off = torch.maximum(
            (u @ dagger(u) - identity(u)).abs().max(), (determinant - 1).abs().max()
        )
        if not off < _UNITARITY:
            raise InputError(f"the links are not in SU(3): they are off by {off:.2g}")
