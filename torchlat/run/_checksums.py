"""measurements.crc: for each step, the CRC-32 of the columns' names and all steps up to it.

A run that began without the file gets it when it is resumed.
"""

import os
import zlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchlat._files import naming

_SUM = np.dtype("<u4")


def file_beside(measurements: Path) -> Path:
    return measurements.with_suffix(".crc")


def first_sum(names: Iterable[str], replicas: int) -> int:
    return zlib.crc32(f"{replicas} {' '.join(names)}".encode())


def read_sums(path: Path) -> NDArray[np.uint32]:
    data = path.read_bytes() if path.exists() else b""
    return np.frombuffer(data, _SUM, len(data) // _SUM.itemsize)


def write_sums(path: Path, sums: list[int], steps: int, sync: bool) -> None:
    """These are the last of `steps` sums, and the file ends with them."""
    with naming(path), open(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b") as file:
        file.seek((steps - len(sums)) * _SUM.itemsize)
        file.write(np.array(sums, _SUM).tobytes())
        file.truncate()
        file.flush()
        if sync:
            os.fsync(file.fileno())
