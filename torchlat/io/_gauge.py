"""Load and save SU(N) fields in the formats of other codes."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError, about, suggestion, warn
from torchlat._files import PathLike, check_ending, read_bytes
from torchlat.io import _bmw, _bridge, _hirep, _lime, _milc, _nersc, _numpy, _openqcd
from torchlat.io._checkpoint import measured_fields, stored_lattice
from torchlat.io._layout import Label
from torchlat.io._slabs import mapped, of_all_ranks, write_together
from torchlat.lattice._boundary import is_open
from torchlat.lattice._geometry import check_links, group_name, is_u1, whole_extents
from torchlat.lattice._groups import dagger, determinant, identity
from torchlat.lattice._split import active_split, refuse_split, unsplit

WRITERS: dict[str, Callable[[BinaryIO, Tensor, Label], None]]
WRITERS = {"nersc": _nersc.write, "ildg": _lime.write, "openqcd": _openqcd.write}
WRITERS |= {"bmw": _bmw.write, "bmw18": partial(_bmw.write, kind="18BMW"), "milc": _milc.write}
WRITERS |= {"hirep": _hirep.write, "npy": _numpy.write}
_OF_ANY_N, _WITH_OPEN_BOUNDARIES = ("nersc", "ildg", "hirep", "npy"), ("openqcd", "npy")
SPLIT_FORMATS = ("nersc", "ildg")
_BY_ENDING = {f".{name}": name for name in WRITERS} | {".lime": "ildg", ".scidac": "ildg"}
_BY_ENDING[".oqcd"] = "openqcd"
_READERS = (_bmw, _nersc, _lime, _milc, _hirep, _openqcd, _numpy, _bridge)
_UNSPLIT_FORMAT = "a split lattice reads only NERSC, ILDG and SciDAC files; use `torchlat convert`"
_LABEL_WITHIN = 1 << 13  # bytes from the start
_UNITARITY = 1e-4  # files that have passed through single precision reach 5e-7


@typed
def load(path: PathLike, lattice: Sequence[int] | None = None) -> Tensor:
    """One field (1, 4, T, X, Y, Z, N, N) in complex128, with the format found from the content.

    Reads NERSC, ILDG, SciDAC, MILC, BMW, openQCD, HiRep and Bridge++ text, and verifies the
    checksums and plaquettes that they state. NERSC, ILDG, SciDAC and HiRep may hold any SU(N).
    `lattice` is [T, X, Y, Z], for files that do not state theirs.
    It also reads one field of either group from NumPy's .npy, and from a run's directory the last
    field of the first replica's measured stream. A field with open boundaries comes as
    `open_boundary` makes it. Inside a `Split` each rank reads its own slab, of a run or of a NERSC,
    ILDG or SciDAC file.
    """
    with about(path):
        expected = None if lattice is None else tuple(lattice)
        if Path(path).is_dir():
            links = measured_fields(Path(path))[0].to(torch.complex128, copy=True)
        else:
            links = _read(
                mapped(path) if active_split() else memoryview(read_bytes(path)), expected
            )
        if expected not in (None, found := whole_extents(links)):
            raise InputError(f"holds a lattice of {list(found)}, not {list(expected or ())}")
        _check_group(links)
        return links


@typed
def save(
    path: PathLike,
    links: Tensor,
    format: str | None = None,
    *,
    beta: float | None = None,
    sequence: int = 0,
) -> None:
    """Write one field as "nersc", "ildg", "hirep", "npy", "openqcd", "bmw", "bmw18" or "milc".

    The first four hold any SU(N), and the others SU(3). MILC's format is in single precision, and
    the others are in double. NERSC, ILDG, BMW and MILC also state `beta`, and the field's number in
    its `sequence`.

    By default the ending of the name decides, and one that tells nothing gives NERSC. Only the
    formats "openqcd" and "npy" hold open boundaries. Inside a `Split` the ranks write NERSC or ILDG
    together.
    """
    with about(path):
        check_links(links, 4)
        promised = _BY_ENDING.get(Path(path).suffix.lower())
        if format is None:
            check_ending(path, _BY_ENDING, "a NERSC file")
        elif promised not in (None, format.lower()):
            warn(f"{path} is written as {format}, whatever its name says")
        format = format or promised or "nersc"
        if format.lower() not in WRITERS:
            raise InputError(f"cannot write {format!r}{suggestion(format, WRITERS)}")
        if format.lower() not in SPLIT_FORMATS:
            refuse_split(f"the format {format}")
        if len(links) != 1:
            raise InputError(f"a file holds one field, not {len(links)}; save links[i : i + 1]")
        links = links.detach().to("cpu", torch.complex128).resolve_conj()
        _check_group(links)
        check_writable(format.lower(), whole_extents(links), links.shape[-1], is_open(links))
        write, label = WRITERS[format.lower()], Label(Path(path).name, beta, sequence)
        write_together(path, lambda file: write(file, links, label))


def check_writable(format: str, lattice: Sequence[int], colours: int, is_open: bool) -> None:
    if colours != 3 and format not in _OF_ANY_N:
        raise InputError(f"{format} cannot hold SU({colours}); use {', '.join(_OF_ANY_N)}")
    if is_open and format not in _WITH_OPEN_BOUNDARIES:
        other = "openqcd" if colours == 3 else "npy"
        raise InputError(f"{format} cannot hold open boundaries; use {other}")
    if format == "openqcd" and any(extent % 2 for extent in lattice):
        raise InputError(f"openqcd needs even extents, not {list(lattice)}")


def lattice_of(path: PathLike, is_split: bool = False) -> tuple[int, ...] | None:
    """From a header where that is enough. With `is_split`, formats that need more are refused."""
    with about(path):
        if Path(path).is_dir():
            return stored_lattice(Path(path))
        data = mapped(path)
        if (reader := _reader_of(data)) in (_nersc, _lime):
            found: tuple[int, ...] | None = reader.stated_lattice(data)
            return found
        if is_split:
            raise InputError(_UNSPLIT_FORMAT)
    with unsplit():
        return whole_extents(load(path))


def format_and_sequence(path: PathLike) -> tuple[str | None, int]:
    """The format that continues a file's, if one is written, and its number in its ensemble.

    That is the one in its header, or else the one that ends its name, or else 0.
    """
    with Path(path).open("rb") as file:
        start = file.read(_LABEL_WITHIN)
    formats = {_nersc: "nersc", _lime: "ildg", _openqcd: "openqcd", _milc: "milc", _hirep: "hirep"}
    formats[_bmw] = "bmw18" if start.startswith(b"#18") else "bmw"
    stated = re.search(rb"(?i)(?:sequence[ _]number|trajectory nr)\s*=\s*(\d{1,12})", start)
    named = re.search(r"(?<![\dxX^])(?<!\d\.)(\d{1,12})(\.[A-Za-z]\w*)*$", Path(path).name)
    sequence = (stated and int(stated[1])) or (named and int(named[1])) or 0
    reader = _reader_of(memoryview(start))
    return reader and formats.get(reader), sequence


def is_gauge_file(start: bytes) -> bool:
    """By its first bytes. Bridge++ text does not count, since any column of numbers looks so."""
    return _reader_of(memoryview(start)) not in (None, _bridge)


def _reader_of(data: memoryview) -> Any:
    return next((reader for reader in _READERS if reader.recognise(data)), None)


def _read(data: memoryview, lattice: tuple[int, ...] | None) -> Tensor:
    if (reader := _reader_of(data)) is None:
        kinds = "NERSC, ILDG, SciDAC, MILC, BMW, openQCD, HiRep, NumPy or Bridge++"
        raise InputError(f"not a {kinds} file")
    if active_split() and reader not in (_nersc, _lime):
        raise InputError(_UNSPLIT_FORMAT)
    if not (lattice is None or reader is _numpy or (len(lattice) == 4 and min(lattice) > 0)):
        raise InputError(f"lattice must be four positive extents, got {list(lattice)}")
    links: Tensor = reader.read(data, lattice)
    return links


def _check_group(links: Tensor) -> None:
    if not links[:, 0, -1].any():  # an open boundary
        links = links.clone()
        links[:, 0, -1] = identity(links)
    if is_u1(links):
        if not (off := (links.abs() - 1).abs().max()) < _UNITARITY:
            raise InputError(f"the links are not in U(1): they are off by {off:.2g}")
        return
    for u in links[0]:
        off = torch.maximum(
            (u @ dagger(u) - identity(u)).abs().max(), (determinant(u) - 1).abs().max()
        )
        for each in of_all_ranks(float(off)):
            if not each < _UNITARITY:
                group = group_name(links.shape[-1])
                raise InputError(f"the links are not in {group}: they are off by {each:.2g}")
