"""measurements.npy: a structured float64 array (steps, replicas) that grows as the run goes."""

import ast
import os
import struct
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchlat._errors import InputError, about
from torchlat._files import atomic_write, naming

_MAGIC = b"\x93NUMPY\x02\x00"
_LONGEST_HEADER = 1 << 20


def read_columns(path: Path, last: int | None = None) -> dict[str, NDArray[np.float64]]:
    """Each (replicas, steps), of all steps or the `last` ones. There are none before the first."""
    if not path.exists():
        return {}
    with about(path), path.open("rb") as file:
        dtype, (steps, replicas) = _read_header(file)
        first = 0 if last is None else max(steps - last, 0)
        if os.fstat(file.fileno()).st_size < file.tell() + steps * replicas * dtype.itemsize:
            raise InputError(f"truncated: it should hold {steps} steps")
        offset = first * replicas * dtype.itemsize
        table = np.fromfile(file, dtype, (steps - first) * replicas, offset=offset)
    return {name: table[name].reshape(-1, replicas).T for name in dtype.names or () if len(table)}


def stored_steps(path: Path) -> int:
    """The whole steps that are in the file, whatever its header says."""
    if not path.exists():
        return 0
    with about(path), path.open("rb") as file:
        dtype, (_, replicas) = _read_header(file)
        return (os.fstat(file.fileno()).st_size - file.tell()) // (replicas * dtype.itemsize)


class MeasurementWriter:
    """Appends rows, and only then raises the count in the header, so the file always loads."""

    def __init__(self, path: Path, steps: int) -> None:
        """Drops whatever was written after the first `steps` steps."""
        self.path, self.steps, self._pending = path, steps, bytearray()
        self._layout: tuple[np.dtype[Any], int] | None = None
        if steps == 0:
            path.unlink(missing_ok=True)
            return
        with path.open("rb") as file:
            dtype, (_, replicas) = _read_header(file)
        self._layout = dtype, replicas
        self.flush()

    def append(self, row: Mapping[str, Tensor]) -> None:
        table = torch.stack(list(row.values()), 1).numpy().astype("<f8")
        if self._layout is None:
            self._layout = np.dtype([(name, "<f8") for name in row]), len(table)
            with atomic_write(self.path) as file:
                file.write(_header(*self._layout, 0))
        self._pending += table.tobytes()
        self.steps += 1

    def flush(self, sync: bool = False) -> None:
        if self._layout is None:
            return
        dtype, replicas = self._layout
        header = _header(dtype, replicas, self.steps)
        end = len(header) + self.steps * replicas * dtype.itemsize
        with naming(self.path), self.path.open("r+b") as file:
            file.seek(end - len(self._pending))
            file.write(self._pending)
            file.flush()
            file.seek(0)
            file.write(header)
            file.truncate(end)
            file.flush()
            if sync:
                os.fsync(file.fileno())
        self._pending.clear()


def _header(dtype: np.dtype[Any], replicas: int, steps: int) -> bytes:
    """Of one length for any number of steps, which stands first, inside one sector of the disk."""
    text = f"{{'shape': ({steps:20d}, {replicas}), 'fortran_order': False, 'descr': {dtype.descr}}}"
    text += " " * (-(len(_MAGIC) + 4 + len(text) + 1) % 64) + "\n"
    return _MAGIC + struct.pack("<I", len(text)) + text.encode()


def _read_header(file: Any) -> tuple[np.dtype[Any], tuple[int, int]]:
    try:
        magic, length = struct.unpack("<8sI", file.read(12))
        if magic != _MAGIC or length > _LONGEST_HEADER:
            raise ValueError
        header = ast.literal_eval(file.read(length).decode())
        steps, replicas = header["shape"]
        return np.dtype([(name, "<f8") for name, _ in header["descr"]]), (steps, replicas)
    except (ValueError, SyntaxError, KeyError, TypeError, struct.error):
        raise InputError("damaged: its header cannot be read") from None
