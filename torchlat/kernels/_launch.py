"""Call a compiled kernel on tensors."""

import ctypes
import re
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchlat.kernels._build import SOURCES
from torchlat.kernels._sites import Sites
from torchlat.lattice._geometry import extents

_timings: ContextVar[dict[str, list[float]] | None] = ContextVar("timings", default=None)
_on_whole: ContextVar[tuple[list[int], list[float]] | None] = ContextVar("whole", default=None)


class Call(ctypes.Structure):
    """As in csrc/call.h."""

    _fields_ = (
        ("data", ctypes.c_void_p * 9),
        ("real", ctypes.c_double * 8),
        ("integer", ctypes.c_int64 * 4),
        ("key", ctypes.c_int64),
        ("number", ctypes.c_int64),
        ("replicas", ctypes.c_void_p),
        ("sites", ctypes.c_void_p),
        ("count", ctypes.c_int64),
        ("stride", ctypes.c_int64),
        ("batch", ctypes.c_int64),
        ("extent", ctypes.c_int32 * 4),
        ("fold", ctypes.c_int32 * 4),
        ("packed", ctypes.c_int32),
        ("single_precision", ctypes.c_int32),
        ("threads", ctypes.c_int32),
        ("start_team", ctypes.c_void_p),
    )


@dataclass(frozen=True)
class Packed:
    """A field that is packed by lanes if the launch's sites are folded."""

    tensor: Tensor


Passes = Sequence[tuple[Sites, Mapping[str, int]]]
"""The sites of each launch, all folded alike, and the integer arguments that differ."""


def unwrap(argument: Tensor | Packed) -> Tensor:
    return argument.tensor if isinstance(argument, Packed) else argument


def first_field(arguments: Mapping[str, Any]) -> Tensor:
    return unwrap(next(iter(arguments.values())))


@cache
def thread_team() -> int | None:
    """The address of the function that starts torch's OpenMP threads, if it has any."""
    for library in (Path(torch.__file__).parent / "lib").glob("libtorch_cpu.*"):
        start = getattr(ctypes.CDLL(str(library)), "GOMP_parallel", None)
        if start is not None:
            return ctypes.cast(start, ctypes.c_void_p).value
    return None


@cache
def _headers() -> str:
    return "".join(path.read_text() for path in SOURCES.glob("*.h"))


@cache
def _slots(kernel: str) -> dict[str, tuple[str, int]]:
    """The array of `Call` that holds each argument, and its place there."""
    source = _headers()
    (base,) = re.findall(rf"struct {kernel} : (\w+)<", source) or [kernel]
    (listing,) = re.findall(rf"struct {base}\b[^{{;]*{{\s*TL_ARGUMENTS\((\(.*?\))\)", source, re.S)
    lists = re.findall(r"\((.*?)\)", listing, re.S)
    return {
        argument: (kind, slot)
        for kind, names in zip(("data", "real", "integer"), lists, strict=True)
        for slot, argument in enumerate(re.findall(r"\w+", names))
    }


class Library(ABC):
    """The kernels of one kind of device. `faults` says why those that are off failed a check."""

    def __init__(self, path: Path) -> None:
        self.path, self.faults = path, dict[str, str]()

    @abstractmethod
    def lanes(self, dtype: torch.dtype) -> int: ...

    @abstractmethod
    def _kernel(self, name: str, call: Call) -> AbstractContextManager[Callable[[], None]]:
        """Gives what starts the kernel on `call`, as that is then."""

    def launch(self, name: str, passes: Passes, arguments: Mapping[str, Any]) -> None:
        """Run a kernel once for each pass.

        `arguments` have the names of its TL_ARGUMENTS, and `draw` if it needs random numbers.
        Tensors are dense, and those left out are null. The first is a field.
        """
        field, first, slots = first_field(arguments), passes[0][0], _slots(name)
        call = Call(
            batch=len(field),
            extent=extents(field),
            fold=first.folds,
            single_precision=field.dtype.to_real() == torch.float32,
        )
        for argument, value in arguments.items():
            if argument == "draw":
                call.key, call.number = value.key, value.number
                call.replicas = value.replicas.data_ptr()
            elif value is not None:
                kind, slot = slots[argument]
                getattr(call, kind)[slot] = unwrap(value).data_ptr() if kind == "data" else value
                call.packed |= (first.folded and isinstance(value, Packed)) << slot
        with self._kernel(name, call) as start:
            for sites, integers in passes:
                call.sites, call.stride = sites.table.data_ptr(), sites.table.shape[1]
                call.count = sites.count
                for argument, value in integers.items():
                    call.integer[slots[argument][1]] = value
                start()


class CpuLibrary(Library):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._functions = ctypes.CDLL(str(path))

    def lanes(self, dtype: torch.dtype) -> int:
        return max(int(2 * self._functions.vector_bytes()) // dtype.itemsize, 1)

    @contextmanager
    def _kernel(self, name: str, call: Call) -> Iterator[Callable[[], None]]:
        call.threads, call.start_team = torch.get_num_threads(), thread_team()
        function, begun = getattr(self._functions, name), time.perf_counter()
        function.restype = ctypes.c_char_p

        def start() -> None:
            if failure := function(ctypes.byref(call)):
                raise RuntimeError(f"kernel {name} failed: {failure.decode()}")

        yield start
        if (found := _timings.get()) is not None:
            found.setdefault(name, []).append(time.perf_counter() - begun)
        if (whole := _on_whole.get()) and any(call.fold) and list(call.extent) == whole[0]:
            whole[1].append(time.perf_counter() - begun)


@contextmanager
def timings() -> Iterator[dict[str, list[float]]]:
    """Collect the seconds of each call of each CPU kernel inside the block, by its name."""
    found: dict[str, list[float]] = {}
    token = _timings.set(found)
    try:
        yield found
    finally:
        _timings.reset(token)


@contextmanager
def seconds_on_whole(lattice: list[int]) -> Iterator[list[float]]:
    """Collect the seconds of the CPU kernels that cover all of a packed lattice of this size."""
    found: list[float] = []
    token = _on_whole.set((lattice, found))
    try:
        yield found
    finally:
        _on_whole.reset(token)
