"""The NERSC archive format: a text header, then links in standard order."""

import re
from typing import BinaryIO

import numpy as np
from torch import Tensor

from torchlat._errors import InputError
from torchlat.io import _layout
from torchlat.io._layout import Label, Lattice, Numbers
from torchlat.io._slabs import of_all_ranks, write_sites

_LONGEST_HEADER = 1 << 20
_DATATYPE = re.compile(r"4D_SU([1-9]\d?)_GAUGE(_\1X\1)?", re.IGNORECASE)  # or else N - 1 rows
# Codes disagree on the byte order of a bare IEEE32 or IEEE64, so the checksum decides.
_NUMBER_TYPES = {
    f"IEEE{8 * size}{suffix}": [f"{order}f{size}" for order in orders]
    for size in (4, 8)
    for suffix, orders in (("BIG", ">"), ("LITTLE", "<"), ("", "><"))
}


def recognise(data: memoryview) -> bool:
    return bytes(data[:64]).lstrip().startswith(b"BEGIN_HEADER")


def stated_lattice(data: memoryview) -> Lattice:
    header = _header(data)[0]
    return _layout.lattice_from_xyzt([header.get(f"DIMENSION_{i}") for i in range(1, 5)])


def _header(data: memoryview) -> tuple[dict[str, str], int]:
    """Also its length."""
    end = re.search(rb"^END_HEADER[ \t\r]*\n", data[:_LONGEST_HEADER], re.MULTILINE)
    if end is None:
        raise InputError("truncated: the NERSC header has no END_HEADER")
    pairs = (
        line.partition("=") for line in bytes(data[: end.start()]).decode("latin-1").split("\n")
    )
    return {key.strip().upper(): value.strip() for key, _, value in pairs}, end.end()


def read(data: memoryview, lattice: Lattice | None) -> Tensor:
    header, start = _header(data)
    kind, numbers = header.get("DATATYPE", ""), header.get("FLOATING_POINT", "IEEE32BIG")
    if not (matrices := _DATATYPE.fullmatch(kind)):
        raise InputError(f"DATATYPE {kind!r:.40} is not an SU(N) gauge field")
    colours = _layout.known_colours(int(matrices[1]))
    if numbers.upper() not in _NUMBER_TYPES:
        raise InputError(f"unknown FLOATING_POINT {numbers!r:.40}")
    lattice = stated_lattice(data)
    readings = [
        _layout.payload(data[start:], dtype, lattice, colours - (not matrices[2]), colours)
        for dtype in _NUMBER_TYPES[numbers.upper()]
    ]
    readings.sort(key=lambda reading: not np.all(np.abs(reading[:72]) < 1.001))
    if vouched := bool(header.get("CHECKSUM")):
        stated = _layout.hexadecimal(header["CHECKSUM"], "CHECKSUM")
        readings.sort(key=lambda reading: _checksum(reading) != stated)
        vouched = _layout.check_sums([stated], [_checksum(readings[0])])

    links = _layout.from_standard_order(readings[0], lattice, colours)
    # This checksum does not see the order of the sites, so only a small difference is excused.
    stale = 0.05 if vouched else 0.0
    if header.get("PLAQUETTE"):
        _layout.check_stated("plaquette", header["PLAQUETTE"], _layout.mean_plaquette(links), stale)
    if header.get("LINK_TRACE"):
        _layout.check_stated("link trace", header["LINK_TRACE"], _layout.link_trace(links), stale)
    return links


def write(file: BinaryIO, links: Tensor, label: Label) -> None:
    numbers, n = _layout.to_standard_order(links), links.shape[-1]
    header = {
        "HDR_VERSION": "1.0",
        "DATATYPE": f"4D_SU{n}_GAUGE_{n}x{n}",
        "STORAGE_FORMAT": "1.0",
        **{f"DIMENSION_{i}": extent for i, extent in enumerate(_layout.xyzt(links), 1)},
        **{f"BOUNDARY_{i}": "PERIODIC" for i in range(1, 5)},
        "LINK_TRACE": f"{_layout.link_trace(links):.15f}",
        "PLAQUETTE": f"{_layout.mean_plaquette(links):.15f}",
        "CHECKSUM": f"{_checksum(numbers):08x}",
        "SEQUENCE_NUMBER": label.sequence,
        **({} if label.beta is None else {"BETA": label.beta}),
        "CREATOR": "torchlat",
        "FLOATING_POINT": "IEEE64BIG",
    }
    lines = ["BEGIN_HEADER", *(f"{key} = {value}" for key, value in header.items()), "END_HEADER"]
    file.write("".join(f"{line}\n" for line in lines).encode())
    write_sites(file, numbers)


def _checksum(numbers: Numbers) -> int:
    own = int(numbers.view(f"{numbers.dtype.str[0]}u4").sum(dtype=np.uint32))
    return int(sum(of_all_ranks(own))) % 2**32
