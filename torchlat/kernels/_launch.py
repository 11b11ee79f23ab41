"""Call a compiled kernel on tensors."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchlat.lattice._colouring import colour_classes
from torchlat.lattice._geometry import extents

_WIDEST_VECTOR = 16
_SITES_PER_SLAB = 2048  # three slabs of links fit a few MB of cache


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
        ("single_precision", ctypes.c_int32),
        ("threads", ctypes.c_int32),
        ("device", ctypes.c_int32),
        ("stream", ctypes.c_void_p),
    )


@dataclass(frozen=True)
class Sites:
    """The sites that one launch visits."""

    table: Tensor
    count: int

    @classmethod
    def of(cls, coordinates: Tensor) -> "Sites":
        padding = coordinates[:, -1:].expand(-1, _WIDEST_VECTOR)
        return cls(torch.cat([coordinates, padding], 1).int().contiguous(), coordinates.shape[1])


@lru_cache(maxsize=16)
def all_sites(lattice: tuple[int, ...], device: torch.device) -> Sites:
    """Every site, in slabs that run through time, so that time neighbours are still in cache."""
    x = np.indices(lattice).reshape(4, -1)
    side = max(round((_SITES_PER_SLAB / lattice[3]) ** 0.5), 1)
    slab = [x[mu] * max(round(lattice[mu] / side), 1) // lattice[mu] for mu in (1, 2)]
    return Sites.of(torch.tensor(x[:, np.lexsort(slab[::-1])], device=device))


@lru_cache(maxsize=16)
def sweep_sites(
    lattice: tuple[int, ...], rectangles: bool, device: torch.device
) -> list[tuple[int, Sites]]:
    return [(mu, Sites.of(sites)) for mu, sites in colour_classes(lattice, rectangles, device)]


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

    def launch(
        self,
        name: str,
        data: Sequence[Tensor | None],
        real: Sequence[float] = (),
        integer: Sequence[int] = (),
        sites: Sites | None = None,
    ) -> None:
        """`data` are dense tensors in the order that the kernel lists. The first is a field."""
        field = data[0]
        assert field is not None
        sites = sites or all_sites(extents(field), field.device)
        on_gpu = field.device.type == "cuda"
        call = _Call(
            data=tuple(None if tensor is None else tensor.data_ptr() for tensor in data),
            real=tuple(real),
            integer=tuple(integer),
            sites=sites.table.data_ptr(),
            count=sites.count,
            stride=sites.table.shape[1],
            batch=len(field),
            extent=extents(field),
            single_precision=field.dtype == torch.complex64,
            threads=torch.get_num_threads(),
            device=field.device.index if on_gpu else 0,
            stream=torch.cuda.current_stream(field.device).cuda_stream if on_gpu else thread_team(),
        )
        function = getattr(self._functions, name)
        function.restype = ctypes.c_char_p
        # The context puts the caller's device back after the kernel has set its own.
        with torch.cuda.device(field.device.index if on_gpu else -1):
            failure = function(ctypes.byref(call))
        if failure:
            raise RuntimeError(f"kernel {name} failed: {failure.decode()}")
