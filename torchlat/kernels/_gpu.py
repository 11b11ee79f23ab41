"""The kernels on a GPU: compiled by the NVRTC that comes with torch, and launched by the driver."""

import ctypes
import importlib
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import torch

from torchlat._arguments import typed
from torchlat._errors import BuildError, InputError
from torchlat._files import atomic_write
from torchlat.kernels._build import SOURCES, cache_directory, compiled_once, fingerprint
from torchlat.kernels._launch import Call, Library
from torchlat.lattice._geometry import colours_in

_THREAD_LANES, _WARP, _LARGEST_BLOCK = 16, 32, 128  # as in csrc/cuda.cu
_OPTIONS = ["--std=c++17", "--device-as-default-execution-space", "--ptxas-options=-v"]


def start_gpu(device: torch.device) -> None:
    """torch counts GPUs without the driver's help, and finds out only now if that is too old."""
    try:
        torch.empty(1, device=device)
    except RuntimeError as error:
        cause = str(error).partition("\n")[0]
        if re.search(r"(?i)driver.*(too old|insufficient)", cause):
            cause = (
                f"the NVIDIA driver is too old for this torch, which is built for CUDA "
                f"{torch.version.cuda}: update the driver, or install a torch built for the CUDA "
                "version that nvidia-smi shows"
            )
        raise InputError(f"device: {cause}") from error


@typed
def build_for_gpu(architecture: int, colours: int = 3) -> Path:
    """Compile the kernels for a GPU into the cache, unless they are there. It takes no GPU.

    `architecture` is the compute capability, such as 80 for an A100, and `colours` is the N of
    SU(N). The registers and stack frame of each kernel go into a file beside the result, whose name
    ends in `.log`.
    """
    path = _cached(architecture, colours_in(4, colours))

    def make() -> bytes:
        code, report = _compile(architecture, colours)
        with atomic_write(path.with_suffix(".log")) as file:
            file.write(report)
        return code

    return compiled_once(path, "NVRTC", make)


def _cached(architecture: int, colours: int) -> Path:
    """The file of this machine's NVRTC. A node that has none takes what any other has built."""
    stem = f"sm{architecture}-su{colours}-{fingerprint(_OPTIONS, torch.version.cuda)}"
    try:
        status, *version = _bindings("nvrtc").nvrtcVersion()
        _result((status,))
    except RuntimeError:  # also that of the bindings, if the library itself is missing
        return max(
            cache_directory().glob(f"{stem}-*.bin"), default=cache_directory() / f"{stem}.bin"
        )
    return cache_directory() / f"{stem}-nvrtc{'_'.join(map(str, version))}.bin"


def _compile(architecture: int, colours: int) -> tuple[bytes, bytes]:
    nvrtc, source = _bindings("nvrtc"), SOURCES / "cuda.cu"
    known = _result(nvrtc.nvrtcGetSupportedArchs())
    if architecture < min(known):
        raise BuildError(f"this NVRTC compiles for sm_{min(known)} on, not for sm_{architecture}")
    # For a GPU that NVRTC does not know, the driver finishes the work from PTX.
    nearest = max(number for number in known if number <= architecture)
    kind, target = ("CUBIN", "sm") if nearest == architecture else ("PTX", "compute")
    words = [*_OPTIONS, f"--gpu-architecture={target}_{nearest}", f"--include-path={SOURCES}"]
    words.append(f"--define-macro=TL_COLOURS={colours}")
    program = _result(nvrtc.nvrtcCreateProgram(source.read_bytes(), b"cuda.cu", 0, [], []))

    def output(name: str) -> bytes:
        content = bytearray(_result(getattr(nvrtc, f"nvrtcGet{name}Size")(program)))
        _result(getattr(nvrtc, f"nvrtcGet{name}")(program, content))
        return bytes(content)

    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(words), [w.encode() for w in words])
        report = output("ProgramLog").rstrip(b"\0")
        if status:
            cause = re.search(r".*error.*", report.decode(errors="replace"))
            raise BuildError(f"NVRTC failed: {cause[0] if cause else status.name}")
        return output(kind), report
    finally:
        nvrtc.nvrtcDestroyProgram(program)


class GpuLibrary(Library):
    def __init__(self, path: Path, index: int) -> None:
        super().__init__(path)
        self._index, self._driver = index, _bindings("driver")
        driver, units = self._driver, self._driver.CUdevice_attribute
        _result(driver.cuInit(0))
        device = _result(driver.cuDeviceGet(index))
        self._context = _result(driver.cuDevicePrimaryCtxRetain(device))  # which torch uses too
        self._multiprocessors = _result(
            driver.cuDeviceGetAttribute(units.CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT, device)
        )
        with self._current():
            module = _result(driver.cuModuleLoadData(path.read_bytes()))
        self._function = cache(lambda name: _result(driver.cuModuleGetFunction(module, name)))

    @classmethod
    def of(cls, device: torch.device, colours: int = 3) -> "GpuLibrary":
        major, minor = torch.cuda.get_device_capability(device)
        # What was built ahead for an earlier GPU of the same family runs too.
        family = [10 * major + earlier for earlier in range(minor, -1, -1)]
        built = next((n for n in family if _cached(n, colours).exists()), family[0])
        return cls(build_for_gpu(built, colours), device.index)

    def lanes(self, dtype: torch.dtype) -> int:
        return _THREAD_LANES

    @contextmanager
    def _kernel(self, name: str, call: Call) -> Iterator[Callable[[], None]]:
        stream = self._driver.CUstream(torch.cuda.current_stream(self._index).cuda_stream)
        arguments = (ctypes.c_void_p * 1)(ctypes.addressof(call))

        def start() -> None:
            threads = call.batch * call.count * (_THREAD_LANES if any(call.fold) else 1)
            # A colour of a sweep has few links. Single warps spread them over the whole device.
            few = threads < 4 * self._multiprocessors * _LARGEST_BLOCK
            block = _WARP if few else _LARGEST_BLOCK
            shape = (math.ceil(threads / block), 1, 1, block, 1, 1)
            address = ctypes.addressof(arguments)
            _result(self._driver.cuLaunchKernel(function, *shape, 0, stream, address, 0))

        with self._current():
            precision = "float" if call.single_precision else "double"
            function = self._function(f"{name}_{precision}".encode())
            yield start

    @contextmanager
    def _current(self) -> Iterator[None]:
        """This thread may be on another GPU, or on none yet."""
        _result(self._driver.cuCtxPushCurrent(self._context))
        try:
            yield
        finally:
            self._driver.cuCtxPopCurrent()


def _bindings(name: str) -> Any:
    if torch.version.hip:
        raise BuildError("torchlat has kernels for NVIDIA's GPUs only, and this torch is for ROCm")
    try:
        return importlib.import_module(f"cuda.bindings.{name}")
    except ImportError as error:
        extra = "cuda12" if (torch.version.cuda or "").startswith("12.") else "cuda"
        raise BuildError(f"cuda-bindings is missing: pip install the extra `{extra}`") from error


def _result(returned: tuple[Any, ...]) -> Any:
    status, *values = returned
    if status:
        raise BuildError(
            f"CUDA failed with {status.name}".replace("OUT_OF_MEMORY", "out of memory")
        )
    return values[0] if values else None
