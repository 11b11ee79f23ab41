"""measurements.npy: a structured float64 array (steps, replicas) that grows as the run goes."""

import ast
import os
import struct
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchlat._errors import InputError, about
from torchlat._files import atomic_write, naming
from torchlat.run._checksums import file_beside, first_sum, read_sums, write_sums

_MAGIC = b"\x93NUMPY\x02\x00"
_LONGEST_HEADER = 1 << 20
_CHUNK = 1 << 22  # bytes that are checked at a time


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


def first_damaged_step(path: Path, steps: int) -> int | None:
    """Among the first `steps` steps, and counted from 1."""
    if steps == 0:
        return None
    known, (dtype, replicas) = read_sums(file_beside(path))[:steps], _layout(path)
    done, total = 0, first_sum(dtype.names or (), replicas)
    for chunk in _chunks(path, steps):
        sums = known[done : done + len(chunk)]
        before, total = total, zlib.crc32(chunk[: len(sums)].tobytes(), total)
        if len(sums) and total != sums[-1]:
            return (
                done
                + 1
                + int(np.argmax(np.array(_running_sums(chunk[: len(sums)], before)) != sums))
            )
        # With no sum to go by, zeros still show: a record with a plaquette is never all zero.
        blank = chunk[len(sums) :].max(2).min(1) == 0
        if "plaquette" in (dtype.names or ()) and blank.any():
            return done + len(sums) + 1 + int(blank.argmax())
        done += len(chunk)
    return None


class MeasurementWriter:
    """Appends rows, and only then raises the count in the header, so the file always loads."""

    def __init__(self, path: Path, steps: int) -> None:
        """Drops whatever was written after the first `steps` steps."""
        self.path, self.steps, self._pending = path, steps, bytearray()
        self._layout: tuple[np.dtype[Any], int] | None = None
        self._sums, self._pending_sums, self._total = file_beside(path), list[int](), 0
        if steps == 0:
            path.unlink(missing_ok=True)
            self._sums.unlink(missing_ok=True)
            return
        self._layout = dtype, replicas = _layout(path)
        self._total = first_sum(dtype.names or (), replicas)
        has_sums = len(read_sums(self._sums)) >= steps
        for chunk in _chunks(path, steps):
            self._pending_sums += [] if has_sums else _running_sums(chunk, self._total)
            self._total = zlib.crc32(chunk.tobytes(), self._total)
        self.flush()

    def append(self, row: Mapping[str, Tensor]) -> None:
        if self._layout is None:
            replicas = len(next(iter(row.values())))
            self._layout = np.dtype([(name, "<f8") for name in row]), replicas
            self._total = first_sum(row, replicas)
            with atomic_write(self.path) as file:
                file.write(_header(*self._layout, 0))
        names = self._layout[0].names or ()
        if changed := sorted(row.keys() ^ set(names)):
            raise InputError(
                f"{self.path}: step {self.steps + 1} differs from those before it in the columns "
                f"{', '.join(changed):.200}; the steps before it are kept"
            )
        data = torch.stack([row[name] for name in names], 1).numpy().astype("<f8").tobytes()
        self._total = zlib.crc32(data, self._total)
        self._pending += data
        self._pending_sums.append(self._total)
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
            write_sums(self._sums, self._pending_sums, self.steps, sync)
            file.seek(0)
            file.write(header)
            file.truncate(end)
            file.flush()
            if sync:
                os.fsync(file.fileno())
        self._pending.clear()
        self._pending_sums.clear()


def _layout(path: Path) -> tuple[np.dtype[Any], int]:
    with about(path), path.open("rb") as file:
        dtype, (_, replicas) = _read_header(file)
    return dtype, replicas


def _chunks(path: Path, steps: int) -> Iterator[NDArray[np.uint8]]:
    """The bytes (steps, replicas, bytes of a record) of the first `steps` steps, in parts."""
    with about(path), path.open("rb") as file:
        dtype, (_, replicas) = _read_header(file)
        size = replicas * dtype.itemsize
        at_once = max(_CHUNK // size, 1)
        for done in range(0, steps, at_once):
            data = np.frombuffer(file.read(min(at_once, steps - done) * size), np.uint8)
            yield data[: len(data) // size * size].reshape(-1, replicas, dtype.itemsize)


def _running_sums(chunk: NDArray[np.uint8], total: int) -> list[int]:
    return [total := zlib.crc32(step.tobytes(), total) for step in chunk]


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
        dtype = np.dtype([(name, "<f8") for name, _ in header["descr"]])
        counts = (
            isinstance(steps, int) and isinstance(replicas, int) and steps >= 0 and replicas > 0
        )
        if not (counts and dtype.itemsize):
            raise ValueError
        return dtype, (steps, replicas)
    except (ValueError, SyntaxError, KeyError, TypeError, struct.error):
        raise InputError("damaged: its header cannot be read") from None
