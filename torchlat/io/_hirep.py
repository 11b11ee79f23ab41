"""HiRep's format: big-endian, with N, the extents and the plaquette, then the links by site."""

import math
import struct
from typing import BinaryIO

from torch import Tensor

from torchlat.io import _layout
from torchlat.io._layout import Label, Lattice
from torchlat.lattice._geometry import extents
from torchlat.lattice._groups import completed

_HEADER = struct.Struct(">5id")


def recognise(data: memoryview) -> bool:
    """There is no magic number, but few other files start with five small integers."""
    if len(data) < _HEADER.size:
        return False
    colours, *lattice, plaquette = _HEADER.unpack_from(data)
    return 2 <= colours <= 64 and all(0 < n < 1 << 14 for n in lattice) and abs(plaquette) < 1.001


def read(data: memoryview, lattice: Lattice | None) -> Tensor:
    colours, *sides, plaquette = _HEADER.unpack_from(data)
    body, colours = data[_HEADER.size :], _layout.known_colours(colours)
    are_quaternions = colours == 2 and len(body) == 128 * math.prod(sides)
    numbers = _layout.payload(body, ">f8", tuple(sides), colours - are_quaternions, colours)
    if are_quaternions:  # whose first row is (q0 + i q3, -q2 + i q1)
        numbers = (numbers.reshape(-1, 4)[:, [0, 3, 2, 1]] * [1, 1, -1, 1]).ravel()
    rows = _layout.as_complex(numbers).view(*sides, 4, -1, colours)
    links = (completed(rows) if are_quaternions else rows).movedim(4, 0)[None].contiguous()
    _layout.check_stated("plaquette", f"{plaquette:.12f}", _layout.mean_plaquette(links))
    return links


def write(file: BinaryIO, links: Tensor, label: Label) -> None:
    file.write(_HEADER.pack(links.shape[-1], *extents(links), _layout.mean_plaquette(links)))
    file.write(links[0].movedim(0, 4).numpy().astype(">c16").tobytes())
