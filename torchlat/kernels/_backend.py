"""Decide between the fused kernels and plain torch."""

import importlib
import itertools
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchlat._errors import BuildError, InputError, TorchlatWarning
from torchlat.kernels._build import build, cpu_command, cpu_compilers, cuda_command
from torchlat.kernels._launch import Library
from torchlat.lattice._geometry import extents, is_u1
from torchlat.lattice._random import RandomStream
from torchlat.lattice._starts import hot_start

Check = Callable[[Tensor], Sequence[Tensor]]

NAMES = ("auto", "native", "torch")
_LATTICES = ((3, 4, 3, 3), (4, 4, 4, 4))  # only the second can be folded into lanes
_TOLERANCES = {torch.complex128: 1e-8, torch.complex64: 2e-3}

_chosen: ContextVar[str | None] = ContextVar("torchlat_backend", default=None)
_libraries: dict[torch.device, Library | BuildError] = {}
checks: dict[str, Check] = {}


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Use "torch", "native" or "auto" inside the block.

    "auto" takes the fused kernels where they work, and otherwise warns once and takes plain torch.
    "native" raises instead. Operations that have no kernel use plain torch in any case.
    """
    token = _chosen.set(_valid(name))
    try:
        yield
    finally:
        _chosen.reset(token)


def chosen_backend() -> str:
    return _chosen.get() or _valid(os.environ.get("TORCHLAT_BACKEND", "auto"))


def fused(links: Tensor, *others: Tensor | None) -> bool:
    """Whether an SU(3) operation on these tensors goes to its kernel."""
    return not is_u1(links) and min(extents(links)) >= 3 and kernels_accept(links, *others)


def kernels_accept(links: Tensor, *others: Tensor | None) -> bool:
    if links.device.type not in ("cpu", "cuda"):
        return False
    # A registered backward serves neither forward-mode derivatives nor torch.func.
    if torch._C._are_functorch_transforms_active():
        return False
    tensors = (tensor for tensor in (links, *others) if tensor is not None)
    if not (torch.compiler.is_dynamo_compiling() or all(map(_is_ordinary, tensors))):
        return False
    return _in_use(links.device)


def _in_use(device: torch.device) -> bool:
    choice = chosen_backend()
    if choice == "torch":
        return False
    first_use = device not in _libraries
    found = status(device)
    if isinstance(found, Library):
        return True
    if choice == "native":
        raise found
    if first_use:
        message = f"using plain torch on {device}, which is much slower: {found}"
        warnings.warn(message, TorchlatWarning, stacklevel=5)
    return False


# What torch.compiler.assume_constant_result does, less its import of the compiler.
vars(_in_use)["_dynamo_marked_constant"] = True


def status(device: torch.device) -> Library | BuildError:
    """The device's kernels, built and compared with plain torch at first use, or why not."""
    if device not in _libraries:
        try:
            _load(device)
        except (RuntimeError, OSError) as error:
            _libraries[device] = BuildError(str(error))
        except BaseException:
            _libraries.pop(device, None)  # an interrupted comparison proves nothing
            raise
    return _libraries[device]


def library(device: torch.device) -> Library:
    found = status(device)
    if isinstance(found, BuildError):
        raise found
    return found


def checked_at_first_use(name: str) -> Callable[[Check], Check]:
    """Register a function of SU(3) links that must give the same on both back ends."""
    return lambda check: checks.setdefault(name, check)


def compare_with_torch(device: torch.device) -> None:
    with torch.inference_mode(False), torch.enable_grad():
        importlib.import_module("torchlat.samplers")  # the last layer that registers checks
        for lattice, (dtype, tolerance) in itertools.product(_LATTICES, _TOLERANCES.items()):
            links = hot_start(lattice, RandomStream(0, 2, device=device), dtype=dtype)
            for name, check in checks.items():
                with backend("torch"):
                    expected = check(links)
                with backend("native"):
                    results = check(links)
                for result, reference in zip(results, expected, strict=True):
                    if not (result - reference).abs().max() <= tolerance * reference.abs().max():
                        raise BuildError(f"the {name} kernel disagrees with plain torch in {dtype}")


def _compare_once(loaded: Library, device: torch.device) -> None:
    # A CPU library belongs to one kind of CPU, so its verdict keeps. A GPU's driver may change.
    passed = loaded.path.with_suffix(".passed")
    if device.type == "cpu" and passed.exists():
        return
    compare_with_torch(device)
    with suppress(OSError):
        passed.touch()


def _load(device: torch.device) -> None:
    """The next compiler is tried if one fails, as clang does without a C++ library of its own."""
    if device.type == "cpu":
        commands = [partial(cpu_command, compiler) for compiler in cpu_compilers()]
    else:
        major, minor = torch.cuda.get_device_capability(device)
        commands = [partial(cuda_command, [10 * major + minor])]
    for command in commands:
        try:
            _libraries[device] = loaded = Library(build(command()))
            return _compare_once(loaded, device)
        except (RuntimeError, OSError):
            if command is commands[-1]:
                raise


def _is_ordinary(tensor: Tensor) -> bool:
    plain = type(tensor) in (Tensor, torch.nn.Parameter)
    return plain and forward_ad.unpack_dual(tensor).tangent is None


def _valid(name: str) -> str:
    if name not in NAMES:
        raise InputError(f"backend must be one of {', '.join(NAMES)}, not {name!r}")
    return name
