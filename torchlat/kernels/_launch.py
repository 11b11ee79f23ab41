"""Call a compiled kernel on tensors."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from torchlat.kernels._sites import Sites
from torchlat.lattice._geometry import extents


class _Call(ctypes.Structure):
    """As in csrc/call.h."""

    _fields_ = (
        ("data", ctypes.c_void_p * 8),
        ("real", ctypes.c_double * 4),
        ("integer", ctypes.c_int64 * 4),
        ("sites", ctypes.c_void_p),
        ("count", ctypes.c_int64),
        ("stride", ctypes.c_int64),
        ("batch", ctypes.c_int64),
        ("extent", ctypes.c_int32 * 4),
        ("fold", ctypes.c_int32 * 4),
        ("packed", ctypes.c_int32),
        ("single_precision", ctypes.c_int32),
        ("threads", ctypes.c_int32),
        ("device", ctypes.c_int32),
        ("stream", ctypes.c_void_p),
    )


@dataclass(frozen=True)
class Packed:
    """A field that is packed by lanes if the launch's sites are folded."""

    tensor: Tensor


Argument = Tensor | Packed | None


def unwrap(argument: Tensor | Packed) -> Tensor:
    return argument.tensor if isinstance(argument, Packed) else argument


@cache
def thread_team() -> int | None:
    """The address of the function that starts torch's OpenMP threads, if it has any."""
    for library in (Path(torch.__file__).parent / "lib").glob("libtorch_cpu.*"):
        start = getattr(ctypes.CDLL(str(library)), "GOMP_parallel", None)
        if start is not None:
            return ctypes.cast(start, ctypes.c_void_p).value
    return None


class Library:
    """The kernels of one kind of device."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._functions = ctypes.CDLL(str(path))

    def lanes(self, dtype: torch.dtype) -> int:
        vector_bytes = getattr(self._functions, "vector_bytes", None)
        return max(2 * vector_bytes() // dtype.itemsize, 1) if vector_bytes else 1

    def launch(
        self,
        name: str,
        passes: Sequence[tuple[Sites, Sequence[int]]],
        data: Sequence[Argument],
        real: Sequence[float],
    ) -> None:
        """Run a kernel once for each pair of sites, all folded alike, and integer arguments.

        `data` are dense tensors in the order that the kernel lists. The first is a field.
        """
        tensors = [None if item is None else unwrap(item) for item in data]
        field, first = tensors[0], passes[0][0]
        assert field is not None
        packed = sum(isinstance(item, Packed) << slot for slot, item in enumerate(data))
        on_gpu = field.device.type == "cuda"
        call = _Call(
            data=tuple(None if tensor is None else tensor.data_ptr() for tensor in tensors),
            real=tuple(real),
            batch=len(field),
            extent=extents(field),
            fold=first.folds,
            packed=packed if first.folded else 0,
            single_precision=field.dtype == torch.complex64,
            threads=torch.get_num_threads(),
            device=field.device.index if on_gpu else 0,
            stream=torch.cuda.current_stream(field.device).cuda_stream if on_gpu else thread_team(),
        )
        function = getattr(self._functions, name)
        function.restype = ctypes.c_char_p
        # The context puts the caller's device back after the kernel has set its own.
        with torch.cuda.device(field.device.index if on_gpu else -1):
            for sites, integers in passes:
                call.sites, call.stride = sites.table.data_ptr(), sites.table.shape[1]
                call.count, call.integer = sites.count, tuple(integers)
                if failure := function(ctypes.byref(call)):
                    raise RuntimeError(f"kernel {name} failed: {failure.decode()}")
