"""Turn Python functions that launch kernels into torch.ops.torchlat operators."""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import torch
from torch import Tensor

from torchlat.kernels._backend import library, library_colours
from torchlat.kernels._launch import Library, Passes, first_field
from torchlat.kernels._sites import Sites

P = ParamSpec("P")
R = TypeVar("R")

_LIBRARY = torch.library.Library("torchlat", "DEF")


def operator() -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Register a function, which may count on dense inputs with no lazy conjugation.

    The same function gives the shapes under tracing, when `launch` does nothing. This is
    torch.library.custom_op less its import of the compiler, which takes seconds.
    """

    def register(function: Callable[P, R]) -> Callable[P, R]:
        name = function.__name__

        def on_dense_inputs(*arguments: Any) -> R:
            inputs = (dense(item) if isinstance(item, Tensor) else item for item in arguments)
            return cast(Callable[..., R], function)(*inputs)

        _LIBRARY.define(name + torch.library.infer_schema(function, mutates_args=()))
        _LIBRARY.impl(name, on_dense_inputs, "CompositeExplicitAutograd")
        return cast(Callable[P, R], getattr(torch.ops.torchlat, name).default)

    return register


def lanes(field: Tensor, dtype: torch.dtype | None = None) -> int:
    return 1 if _only_traced(field) else _library_of(field).lanes(dtype or field.dtype)


def launch(name: str, sites: Sites, **arguments: Any) -> None:
    launch_passes(name, [(sites, {})], **arguments)


def launch_passes(name: str, passes: Passes, **arguments: Any) -> None:
    field = first_field(arguments)
    if not _only_traced(field):
        _library_of(field).launch(name, passes, arguments)


def _library_of(field: Tensor) -> Library:
    return library(field.device, library_colours(field))


def register_backward(
    op: Callable[..., Any], twin: Callable[..., Tensor], backward: Callable[..., Tensor]
) -> None:
    """Give `op` its fused backward. Second or batched derivatives take its plain torch `twin`.

    `op(links, *constants)` returns a result and a list of tensors that it keeps for
    `backward(gradient, links, kept, *constants)`. The twin returns the result alone.
    """

    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        links, *ctx.constants = inputs
        ctx.mark_non_differentiable(*output[1])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(links, *output[1])

    def differentiate(ctx: Any, gradient: Tensor | None, _: Any) -> tuple[Tensor | None, ...]:
        links, *kept = ctx.saved_tensors
        if gradient is None:
            found = None
        elif torch.is_grad_enabled() or is_batched(gradient):
            again = torch.is_grad_enabled()
            with torch.enable_grad():
                result = twin(links, *ctx.constants)
            (found,) = torch.autograd.grad(result, links, gradient, create_graph=again)
        else:
            found = backward(gradient, links, kept, *ctx.constants)
        return (found, *[None] * len(ctx.constants))

    torch.library.register_autograd(
        cast(Any, op), differentiate, setup_context=setup_context, lib=_LIBRARY
    )


def tracked(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)


def is_batched(gradient: Tensor) -> bool:
    functorch = torch._C._functorch
    return functorch.is_legacy_batchedtensor(gradient) or functorch.is_batchedtensor(gradient)


def _only_traced(field: Tensor) -> bool:
    return field.device.type == "meta" or isinstance(field, torch._subclasses.FakeTensor)


def dense(tensor: Tensor) -> Tensor:
    return tensor.resolve_conj().resolve_neg().contiguous()
