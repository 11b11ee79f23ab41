"""MILC's format, version 5 and later: single precision in either byte order."""

import struct
from typing import BinaryIO

from torch import Tensor

from torchlat._errors import InputError
from torchlat.io import _layout
from torchlat.io._layout import Label, Lattice

_MAGIC = 20103
_BYTE_ORDERS = {struct.pack(f"{order}i", _MAGIC): order for order in "<>"}
_OLD_MAGIC = [struct.pack(f"{order}i", magic) for order in "<>" for magic in (0xE7DA, 0xD12A)]
_HEADER_SIZE = 96


def recognise(data: memoryview) -> bool:
    return bytes(data[:4]) in _BYTE_ORDERS or bytes(data[:4]) in _OLD_MAGIC


def read(data: memoryview, lattice: Lattice | None) -> Tensor:
    if bytes(data[:4]) in _OLD_MAGIC:
        raise InputError("has MILC's old layout, from before version 5; save it again with MILC")
    if len(data) < _HEADER_SIZE:
        raise InputError("truncated inside the MILC header")
    order = _BYTE_ORDERS[bytes(data[:4])]
    *extents, site_order, sum29, sum31 = struct.unpack_from(f"{order}4x4i64xi2I", data)
    if site_order != 0:
        raise InputError("a MILC checkpoint dump; save it with save_serial instead")
    lattice = _layout.lattice_from_xyzt(extents)
    numbers = _layout.payload(data[_HEADER_SIZE:], f"{order}f4", lattice)
    _layout.check_sums([sum29, sum31], _layout.rotated_sums(numbers.view(f"{order}u4")))
    return _layout.from_standard_order(numbers, lattice)


def write(file: BinaryIO, links: Tensor, label: Label) -> None:
    numbers = _layout.to_standard_order(links).astype(">f4").ravel()
    sums, stamp = _layout.rotated_sums(numbers.view(">u4")), f"sequence number = {label.sequence}"
    stamp += "" if label.beta is None else f", beta = {label.beta:.10g}"
    file.write(struct.pack(">5i64si2I", _MAGIC, *_layout.xyzt(links), stamp.encode(), 0, *sums))
    file.write(numbers.tobytes())
