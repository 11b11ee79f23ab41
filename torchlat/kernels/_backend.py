"""Decide between the fused kernels and plain torch."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from enum import StrEnum
from functools import partial

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchlat import _hooks
from torchlat._errors import BuildError, InputError, warn
from torchlat.kernels._build import build, checked_builds, cpu_command, cpu_compilers
from torchlat.kernels._gpu import GpuLibrary
from torchlat.kernels._launch import CpuLibrary, Library
from torchlat.lattice._geometry import extents, is_u1
from torchlat.lattice._random import RandomStream
from torchlat.lattice._split import unsplit
from torchlat.lattice._starts import hot_start

Check = Callable[[Tensor], Sequence[Tensor]]

NAMES = ("auto", "native", "torch")
_LATTICES = ((3, 4, 3, 3), (4, 4, 4, 4))  # only the second can be folded into lanes
_TOLERANCES = {torch.complex128: 1e-8, torch.complex64: 2e-3}
_COST_OF_PLAIN_TORCH = "where a biased trajectory takes 40 times as long and 6 times the memory"

_chosen: ContextVar[str | None] = ContextVar("torchlat_backend", default=None)
_libraries: dict[tuple[torch.device, int], Library | BuildError] = {}
"""By device and the N of SU(N). The library of SU(3) has the kernels of U(1) too."""
checks: dict[str, Check] = {}


class Kernel(StrEnum):
    """The kernels that are checked, and turned off, together."""

    DERIVATIVE = "derivative"
    ACTION = "action"
    WILSON_LOOP = "Wilson loop"
    STOUT = "stout"
    CLOVER = "clover"
    PLAQUETTE_DENSITY = "plaquette density"
    SWEEPS = "heat bath"
    BUBBLE = "bubble"
    WEIGHTS = "weighted links"
    MASKED_STOUT = "masked stout"
    DYNAMICS = "molecular dynamics"
    U1 = "U(1)"
    U1_BIASED = "biased U(1)"
    STAGGERED = "staggered"


_OF_SU3_ALONE = (Kernel.MASKED_STOUT, Kernel.U1, Kernel.U1_BIASED, Kernel.STAGGERED)


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Use "torch", "native" or "auto" inside the block.

    "auto" takes the fused kernels where they work, and otherwise warns once and takes plain torch.
    "native" raises instead. Operations that have no kernel use plain torch in any case.
    """
    token = _chosen.set(_valid(name))
    try:
        # On a GPU a backward pass would run in other threads, which do not see the choice.
        with torch.autograd.set_multithreading_enabled(False):
            yield
    finally:
        _chosen.reset(token)


def chosen_backend() -> str:
    return _chosen.get() or _valid(os.environ.get("TORCHLAT_BACKEND", "auto"))


def fused(links: Tensor, *others: Tensor | None, kernel: str | None = None) -> bool:
    """Whether an SU(N) operation on these tensors goes to `kernel`, or with none to any kernel."""
    fits = not is_u1(links) and min(extents(links)) >= 3
    return fits and kernels_accept(links, *others, kernel=kernel)


def kernels_accept(links: Tensor, *others: Tensor | None, kernel: str | None = None) -> bool:
    if links.device.type not in ("cpu", "cuda"):
        return False
    # A registered backward serves neither forward-mode derivatives nor torch.func.
    if torch._C._are_functorch_transforms_active():
        return False
    tensors = (tensor for tensor in (links, *others) if tensor is not None)
    if not (torch.compiler.is_dynamo_compiling() or all(map(_is_ordinary, tensors))):
        return False
    return in_use(links.device, kernel, library_colours(links))


def library_colours(field: Tensor) -> int:
    return 3 if is_u1(field) else field.shape[-1]


def is_gpu(device: torch.device) -> bool:
    """Also a CPU that runs the kernels of a GPU, as in the tests."""
    return device.type != "cpu" or isinstance(_libraries.get((device, 3)), GpuLibrary)


def in_use(device: torch.device, kernel: str | None = None, colours: int = 3) -> bool:
    """Of one kernel, or with none of them all."""
    choice = chosen_backend()
    if choice == "torch":
        return False
    first_use = (device, colours) not in _libraries
    found = status(device, colours)
    if isinstance(found, BuildError):
        if choice == "native":
            raise found
        if first_use:
            warn(f"using plain torch on {device}, {_COST_OF_PLAIN_TORCH}: {found}")
        return False
    if not found.faults:
        return True
    if first_use:
        warn(f"using plain torch in part on {device}, which is slower: {_listed(found.faults)}")
    usable = kernel is not None and kernel not in found.faults
    if not usable and choice == "native":
        raise BuildError(_listed(found.faults))
    return usable


# What torch.compiler.assume_constant_result does, less its import of the compiler.
vars(in_use)["_dynamo_marked_constant"] = True


def status(device: torch.device, colours: int = 3) -> Library | BuildError:
    """The device's kernels, built and compared with plain torch at first use, or why not."""
    if (device, colours) not in _libraries:
        try:
            _load(device, colours)
        except (RuntimeError, OSError) as error:
            _libraries[device, colours] = BuildError(str(error))
        except BaseException:
            _libraries.pop((device, colours), None)  # an interrupted comparison proves nothing
            raise
    return _libraries[device, colours]


def library(device: torch.device, colours: int = 3) -> Library:
    found = status(device, colours)
    if isinstance(found, BuildError):
        raise found
    return found


def checked_at_first_use(name: str) -> Callable[[Check], Check]:
    """Register a function of SU(N) links that must give the same on both back ends."""
    return lambda check: checks.setdefault(name, check)


def all_checks(colours: int = 3) -> dict[str, Check]:
    _hooks.load_kernel_checks()
    return {name: f for name, f in checks.items() if colours == 3 or name not in _OF_SU3_ALONE}


def compare_with_torch(device: torch.device, colours: int = 3) -> dict[str, str]:
    """Turn off each kernel that fails its check, and return what is wrong with them."""
    faults = library(device, colours).faults
    with torch.inference_mode(False), torch.enable_grad(), unsplit():
        fields = [
            hot_start(lattice, RandomStream(0, 2, device=device), colours=colours)
            for lattice in _LATTICES
        ]
        for name, check in all_checks(colours).items():
            for links in fields:
                if name not in faults and (fault := _fault(check, links)):
                    faults[name] = f"the {name} kernel {fault}"
    return faults


def _fault(check: Check, links: Tensor) -> str | None:
    """The reference is in double precision, since a GPU may round single products to TF32."""
    with backend("torch"):
        expected = check(links)
    for dtype in _TOLERANCES:
        try:
            with backend("auto"):
                results = check(links.to(dtype))
        except RuntimeError as error:
            return f"fails: {error}"
        # A check may end in results that only double precision can be held to.
        for result, reference in zip(results, expected, strict=dtype == links.dtype):
            tolerance = max(_TOLERANCES[dtype], _TOLERANCES.get(result.dtype, 0))
            if not (result - reference).abs().max() <= tolerance * reference.abs().max():
                return f"disagrees with plain torch in {dtype}"
    return None


def _compare_once(loaded: Library, device: torch.device, colours: int) -> None:
    # A CPU library belongs to one kind of CPU, so its verdict keeps. A GPU's driver may change.
    passed = loaded.path.with_suffix(".passed")
    if not (device.type == "cpu" and passed.exists()) and not compare_with_torch(device, colours):
        with suppress(OSError):
            passed.touch()


def _load(device: torch.device, colours: int) -> None:
    """Take the first library that passes all checks, or else the one that fails the fewest."""
    on_gpu = device.type == "cuda"
    ways = [partial(GpuLibrary.of, device, colours)] if on_gpu else _cpu_ways(colours)
    compared: list[Library] = []
    for way in ways:
        try:
            _libraries[device, colours] = loaded = way()
            _compare_once(loaded, device, colours)
        except (RuntimeError, OSError):
            if way is ways[-1] and not compared:
                raise
            continue
        compared.append(loaded)
        if not loaded.faults:
            break
    _libraries[device, colours] = min(compared, key=lambda found: len(found.faults))


def _listed(faults: dict[str, str]) -> str:
    return "; ".join(faults.values())


def _cpu_ways(colours: int) -> list[Callable[[], Library]]:
    """The next compiler is tried if one fails, as clang does without a C++ library of its own.

    If all fail or there is none, what was built ahead for this kind of CPU serves.
    """

    def compiled(compiler: str) -> Library:
        return CpuLibrary(build(cpu_command(compiler, None, colours), colours))

    ahead: list[Callable[[], Library]] = [partial(CpuLibrary, p) for p in checked_builds(colours)]
    try:
        return [*(partial(compiled, compiler) for compiler in cpu_compilers()), *ahead]
    except BuildError:
        if not ahead:
            raise
    return ahead


def _is_ordinary(tensor: Tensor) -> bool:
    plain = type(tensor) in (Tensor, torch.nn.Parameter)
    return plain and forward_ad.unpack_dual(tensor).tangent is None


def _valid(name: str) -> str:
    if name not in NAMES:
        raise InputError(f"backend must be one of {', '.join(NAMES)}, not {name!r}")
    return name
