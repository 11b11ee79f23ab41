"""Turn Python functions that launch kernels into torch.ops.torchlat operators."""

from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar, cast

import torch
from torch import Tensor

from torchlat.kernels._backend import library
from torchlat.kernels._launch import Sites

P = ParamSpec("P")
R = TypeVar("R")

_LIBRARY = torch.library.Library("torchlat", "DEF")


def operator(*mutates: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Register a function, which may count on dense inputs with no lazy conjugation.

    The same function gives the shapes under tracing, when `launch` does nothing. This is
    torch.library.custom_op less its import of the compiler, which takes seconds.
    """

    def register(function: Callable[P, R]) -> Callable[P, R]:
        name = function.__name__

        def on_dense_inputs(*arguments: Any) -> R:
            dense = (_dense(item) if isinstance(item, Tensor) else item for item in arguments)
            return cast(Callable[..., R], function)(*dense)

        _LIBRARY.define(name + torch.library.infer_schema(function, mutates_args=mutates))
        _LIBRARY.impl(name, on_dense_inputs, "CompositeExplicitAutograd")
        return cast(Callable[P, R], getattr(torch.ops.torchlat, name).default)

    return register


def launch(
    name: str,
    data: Sequence[Tensor | None],
    real: Sequence[float] = (),
    integer: Sequence[int] = (),
    sites: Sites | None = None,
) -> None:
    field = data[0]
    assert field is not None
    if field.device.type != "meta" and not isinstance(field, torch._subclasses.FakeTensor):
        library(field.device).launch(name, data, real, integer, sites)


def register_backward(
    op: Callable[..., Any],
    twin: Callable[..., Sequence[Tensor]],
    backward: Callable[..., Sequence[Tensor | None]],
    kept_output: int | None = None,
) -> None:
    """Give `op` its fused backward, and right second derivatives through its plain torch `twin`.

    The twin takes the operator's inputs and returns its leading, differentiable outputs.
    `backward(inputs, kept, *gradients)` returns the gradients of the leading inputs, given the
    output numbered `kept_output` and a gradient or None for each output.
    """

    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        kept = None if kept_output is None else output[kept_output]
        if kept is not None:
            ctx.mark_non_differentiable(kept)
        ctx.set_materialize_grads(False)
        ctx.constants = [None if isinstance(item, Tensor) else item for item in inputs]
        ctx.save_for_backward(kept, *(item if isinstance(item, Tensor) else None for item in inputs))

    def differentiate(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        kept, *tensors = ctx.saved_tensors
        inputs = [c if t is None else t for t, c in zip(tensors, ctx.constants, strict=True)]
        if all(gradient is None for gradient in gradients):
            found: Sequence[Tensor | None] = ()
        elif torch.is_grad_enabled():
            found = _through_twin(twin, inputs, gradients)
        else:
            found = backward(inputs, kept, *gradients)
        return (*found, *[None] * (len(inputs) - len(found)))

    torch.library.register_autograd(
        cast(Any, op), differentiate, setup_context=setup_context, lib=_LIBRARY
    )


def _through_twin(
    twin: Callable[..., Sequence[Tensor]], inputs: list[Any], gradients: Sequence[Tensor | None]
) -> list[Tensor | None]:
    varied = [i for i, item in enumerate(inputs) if isinstance(item, Tensor) and item.requires_grad]
    # Fresh views, or the gradient by one input would also flow through an input it depends on.
    inputs = [item.view_as(item) if i in varied else item for i, item in enumerate(inputs)]
    pairs = [pair for pair in zip(twin(*inputs), gradients, strict=False) if pair[1] is not None]
    outputs, weights = zip(*pairs, strict=True)
    found = torch.autograd.grad(outputs, [inputs[i] for i in varied], weights, create_graph=True)
    return [dict(zip(varied, found, strict=True)).get(i) for i in range(len(inputs))]


def _dense(tensor: Tensor) -> Tensor:
    return tensor.resolve_conj().resolve_neg().contiguous()
