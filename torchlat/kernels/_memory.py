"""Fields for the kernels to write into, reused so that the hot loop meets no page faults.

The C library hands blocks as large as a field straight back to the system. Touching a fresh one
then costs about as much as a stout step on it. CUDA tensors have torch's own caching allocator.
"""

import math
import mmap
import threading
import weakref
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

_SMALLEST = 1 << 17
_LARGE, _MOST_SPARE = 1 << 23, 2  # such a request frees idle blocks beyond so many times its size
_FORGET_AFTER = 2000  # requests without one of its size, until an idle block is freed
_NUMPY_TYPES: dict[torch.dtype, type[np.generic]] = {
    torch.complex128: np.complex128,
    torch.complex64: np.complex64,
}
_NUMPY_TYPES |= {torch.float64: np.float64, torch.float32: np.float32}

_idle: defaultdict[int, list[NDArray[np.uint8]]] = defaultdict(list)
_last_request: dict[int, int] = {}
_requests = 0
_lock = threading.Lock()


def empty_field(
    like: Tensor, shape: Sequence[int] | None = None, dtype: torch.dtype | None = None
) -> Tensor:
    shape, dtype = shape or like.shape, dtype or like.dtype
    size = math.prod(shape) * dtype.itemsize
    if like.device.type != "cpu" or type(like) is not Tensor or size < _SMALLEST:
        return like.new_empty(shape, dtype=dtype)
    block = _take(size)
    lease: NDArray[np.generic] = np.ndarray(shape, _NUMPY_TYPES[dtype], block)
    # The tensor's storage keeps the lease alive for as long as any view of it exists.
    weakref.finalize(lease, _idle[len(block)].append, block).atexit = False
    return torch.from_numpy(lease)


def copy_field(field: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    return empty_field(field, dtype=dtype).copy_(field)


def release_memory() -> None:
    """Give the fields that torchlat keeps for reuse back to the system."""
    with _lock:
        for blocks in _idle.values():
            blocks.clear()


def _make_room(size: int) -> None:
    """A run needs small blocks for its forces and large ones for its accept steps, never both."""
    spare = sum(other * len(blocks) for other, blocks in _idle.items())
    for other, blocks in sorted(_idle.items(), key=lambda item: _last_request.get(item[0], 0)):
        while blocks and size >= _LARGE and spare > _MOST_SPARE * size:
            spare -= other
            blocks.pop()


def _take(size: int) -> NDArray[np.uint8]:
    global _requests
    with _lock:
        _requests += 1
        # A larger block serves too, or the idle ones of every size would add up.
        most = 3 * size if size < _LARGE else 2 * size - 1
        fits = [other for other, blocks in _idle.items() if blocks and size <= other <= most]
        _last_request[chosen := min(fits, default=size)] = _requests
        if fits:
            return _idle[chosen].pop()
        _idle.setdefault(size, [])
        for other, last in _last_request.items():
            if _requests - last > _FORGET_AFTER:
                _idle[other].clear()
        _make_room(size)
    return _fresh_pages(size)


def _fresh_pages(size: int) -> NDArray[np.uint8]:
    """They come straight from the system, since the C library keeps some of what is freed."""
    try:
        pages = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError(f"cannot allocate {size / 1e9:.2g} GB for a field") from error
    with suppress(AttributeError, OSError):  # not every system has huge pages
        pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, np.uint8)
