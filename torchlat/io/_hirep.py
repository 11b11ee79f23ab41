"""HiRep's format: big-endian, with N, the extents and the plaquette, then the links by site."""

import struct

from torch import Tensor

from torchlat._errors import InputError
from torchlat.io import _layout
from torchlat.io._layout import Lattice

_HEADER = struct.Struct(">5id")


def recognise(data: memoryview) -> bool:
    """There is no magic number, but few other files start with five small integers."""
    if len(data) < _HEADER.size:
        return False
    colours, *lattice, plaquette = _HEADER.unpack_from(data)
    return 2 <= colours <= 64 and all(0 < n < 1 << 14 for n in lattice) and abs(plaquette) < 1.001


def read(data: memoryview, lattice: Lattice | None) -> Tensor:
    colours, *extents, plaquette = _HEADER.unpack_from(data)
    if colours != 3:
        raise InputError(f"holds SU({colours}), not SU(3)")
    numbers = _layout.as_complex(_layout.payload(data[_HEADER.size :], ">f8", tuple(extents)))
    links = numbers.view(*extents, 4, 3, 3).movedim(4, 0)[None].contiguous()
    _layout.check_stated("plaquette", f"{plaquette:.12f}", _layout.mean_plaquette(links))
    return links
