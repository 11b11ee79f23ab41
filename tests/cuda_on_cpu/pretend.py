"""A pretended GPU: tensors with real values that say they are on cuda:0.

It refuses what a GPU would, and counts the times that the host would wait. It changes torch for
good, so it is for a process of its own.
"""

import weakref
from collections import Counter
from types import SimpleNamespace

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchlat.kernels import _backend, _gauge, _launch
from torchlat.samplers import _sweeps

GPU, CPU = torch.device("cuda", 0), torch.device("cpu")
READS = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "__format__", "equal"}
READS |= {"nonzero", "unique", "masked_select", "allclose", "bincount"}
MAY_MIX = {"copy_", "_has_compatible_shallow_copy_type", "__set__", "type_as"}
_on_gpu = weakref.WeakSet()


def is_on_gpu(tensor):
    with torch._C.DisableTorchFunction():
        return tensor.untyped_storage() in _on_gpu


def tensors(*things):
    """Every torch call asks this, and torch's own tree_leaves would double their time."""
    found = []
    for thing in things:
        if isinstance(thing, Tensor):
            found.append(thing)
        elif isinstance(thing, list | tuple | dict) and thing:
            found += tensors(*(thing.values() if isinstance(thing, dict) else thing))
    return found


def put_on_gpu(result):
    with torch._C.DisableTorchFunction():
        _on_gpu.update(tensor.untyped_storage() for tensor in tensors(result))
    return result


class PretendedGpu(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.waits = Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if name == "__get__":
            return self._attribute(function.__self__.__name__, function, args[0])
        if name in ("to", "cpu", "cuda"):
            return self._moved(name, args, kwargs)
        if name == "_parse_to":
            return function(*args, **kwargs)
        given = tensors(args, kwargs)
        there = [tensor for tensor in given if is_on_gpu(tensor)]
        if kwargs.get("device") is not None:
            to_gpu, kwargs["device"] = torch.device(kwargs["device"]).type == "cuda", CPU
            result = function(*args, **kwargs)
            if bool(given) and is_on_gpu(result) != to_gpu and any(result is t for t in given):
                result = result.clone()
            return put_on_gpu(result) if to_gpu else result
        if not there:
            return function(*args, **kwargs)
        self._refuse_or_count(name, args, given)
        result = function(*args, **kwargs)
        return result if name == "copy_" else put_on_gpu(result)

    def _refuse_or_count(self, name, args, given):
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        indexing = name in ("__getitem__", "__setitem__")
        # Python numbers appear as CPU tensors of no dimensions, and indices may be on the host.
        if indexing and is_on_gpu(args[0]):
            stray = [t for t in tensors(args[2:]) if t.ndim and not is_on_gpu(t)]
        else:
            stray = [t for t in given if t.ndim and not is_on_gpu(t)]
        if stray and name not in MAY_MIX:
            raise RuntimeError(f"Expected all tensors to be on the same device in {name}")
        masked = indexing and any(t.dtype == torch.bool for t in tensors(args[1]))
        if name in READS or masked or (name == "copy_" and not is_on_gpu(args[0])):
            self.waits[name] += 1

    def _attribute(self, name, function, tensor):
        if not (isinstance(tensor, Tensor) and is_on_gpu(tensor)):
            return function(tensor)
        answers = {"device": GPU, "is_cuda": True, "is_cpu": False}
        return answers[name] if name in answers else put_on_gpu(function(tensor))

    def _moved(self, name, args, kwargs):
        tensor, *rest = args
        copy = kwargs.pop("copy", False)
        if rest and isinstance(rest[0], Tensor):
            rest = [GPU if is_on_gpu(rest[0]) else CPU, rest[0].dtype]
        device, dtype = (
            torch._C._nn._parse_to(*rest, **kwargs)[:2] if name == "to" else (name, None)
        )
        was = is_on_gpu(tensor)
        will_be = was if device is None else torch.device(device).type == "cuda"
        self.waits["cpu"] += was and not will_be
        result = tensor.to(dtype or tensor.dtype, copy=copy or was != will_be)
        return put_on_gpu(result) if will_be else result


class CpuKernels(_launch.CpuLibrary):
    """They stand in for those of the GPU, which emulate.py tests."""

    def launch(self, name, passes, arguments):
        fields = [_launch.unwrap(value) for value in arguments.values()]
        fields += [arguments["draw"].replicas] if "draw" in arguments else []
        assert all(map(is_on_gpu, tensors(fields, [sites.table for sites, _ in passes]))), name
        super().launch(name, passes, arguments)


def pretend():
    _backend._libraries[GPU, 3] = CpuKernels(_backend.library(CPU).path)
    _gauge.is_gpu = _sweeps.is_gpu = lambda _: False  # those kernels sweep in the order of a CPU
    properties = SimpleNamespace(total_memory=40e9, major=8, minor=0, name="Pretended")
    answers = {"is_available": True, "device_count": 1, "current_device": 0}
    answers |= {"get_device_properties": properties, "get_rng_state": torch.zeros(1)}
    answers |= {"is_current_stream_capturing": False}
    for name in ("set_device", "set_rng_state", "manual_seed_all", "synchronize", "empty_cache"):
        answers[name] = None
    for name, answer in answers.items():
        setattr(torch.cuda, name, lambda *_, answer=answer, **__: answer)
    return PretendedGpu()


def with_a_held_tensor(links):
    """A user's measurement that works only on the GPU."""
    return links.real.flatten(1).sum(1) + torch.ones(1, device=GPU)
