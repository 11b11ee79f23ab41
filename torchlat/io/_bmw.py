"""The BMW format: a text header of 4096 bytes, then two rows of each link in standard order.

Lettuce's variant 18BMW has all three rows.
"""

import re
from typing import BinaryIO

import numpy as np
from torch import Tensor

from torchlat._errors import InputError
from torchlat.io import _layout
from torchlat.io._layout import Label, Lattice, Numbers

_HEADER_SIZE = 4096
_PRIME = 2**32 - 5
_WORDS_AT_ONCE = 2**22  # 2^32 of them would overflow a sum
_ROWS = {"BMW": 2, "18BMW": 3}


def recognise(data: memoryview) -> bool:
    return re.match(rb"#(18)?BMW\s", data[:8]) is not None


def read(data: memoryview, lattice: Lattice | None) -> Tensor:
    words = bytes(data[1:_HEADER_SIZE]).decode("latin-1").split()
    if len(data) < _HEADER_SIZE or len(words) < 6:
        raise InputError("truncated inside the BMW header")
    lattice, stated = _layout.lattice_from_xyzt(words[1:5]), words[5]
    numbers = _layout.payload(data[_HEADER_SIZE:], ">f8", lattice, _ROWS[words[0]])
    _layout.check_sums([_layout.hexadecimal(stated, "the checksum")], [_checksum(numbers)])
    return _layout.from_standard_order(numbers, lattice)


def write(file: BinaryIO, links: Tensor, label: Label, kind: str = "BMW") -> None:
    numbers = np.ascontiguousarray(
        _layout.to_standard_order(links).reshape(-1, 3, 6)[:, : _ROWS[kind]]
    )
    extents = " ".join(map(str, _layout.xyzt(links)))
    header = f"#{kind} {extents} {_checksum(numbers):x}\n\nWritten by torchlat\n"
    header += f"sequence number = {label.sequence}\n"
    header += "" if label.beta is None else f"beta = {label.beta}\n"
    file.write(header.ljust(_HEADER_SIZE, "\n").encode())
    file.write(numbers.tobytes())


def _checksum(numbers: Numbers) -> int:
    """Adler's, on 32-bit words: their sum plus one, and the sum of all the running sums."""
    words, total, of_sums = numbers.ravel().view(">u4"), 1, 0
    for start in range(0, len(words), _WORDS_AT_ONCE):
        running = (
            np.cumsum(words[start : start + _WORDS_AT_ONCE], dtype=np.uint64) + total
        ) % _PRIME
        total, of_sums = int(running[-1]), (of_sums + int(running.sum())) % _PRIME
    return of_sums << 32 | total
