"""Derivatives along the group, from torch.autograd."""

import re
from collections.abc import Callable

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat._subclasses import is_ours
from torchlat.gauge._action import couplings
from torchlat.gauge._weights import has_staples, weights_of
from torchlat.kernels import _gauge, _group
from torchlat.kernels._backend import Kernel, fused
from torchlat.kernels._families import in_a_force
from torchlat.kernels._fields import pack_and_check, stencil
from torchlat.kernels._launch import Packed
from torchlat.kernels._operators import dense, tracked
from torchlat.lattice._geometry import check_links
from torchlat.lattice._groups import dagger, product, project_algebra
from torchlat.lattice._split import active_split, refuse_split

Functional = Callable[[Tensor], Tensor]
"""An action or a collective variable: links -> (B,), one real number for each field."""

_OTHER_PRECISION = {torch.complex128: torch.complex64, torch.float64: torch.float32}
_OTHER_PRECISION |= {single: double for double, single in _OTHER_PRECISION.items()}


def evaluate(function: Functional, fields: Tensor) -> Tensor:
    """One number for each field, from its links or its CV."""
    return _checked(function, fields, 1, "one real number")


def components(function: Functional, links: Tensor) -> Tensor:
    """(B,) or (B, n)"""
    return _checked(function, links, 2, "one real number, or a row of them,")


def _checked(function: Functional, fields: Tensor, most_axes: int, wanted: str) -> Tensor:
    value = _in_its_precision(function, fields)
    fits = isinstance(value, Tensor) and value.shape[:1] == fields.shape[:1] and value.numel()
    if not fits or value.ndim > most_axes or value.is_complex():
        got = f"{value.dtype} {tuple(value.shape)}" if isinstance(value, Tensor) else type(value)
        raise InputError(f"{function} must return {wanted} for each field, got {got}")
    if active_split() and fields.is_complex() and not is_ours(function):
        _check_whole(function, value.detach().double().nan_to_num(0, 0, 0))
    return value


def _check_whole(function: Functional, value: Tensor) -> None:
    """A function that has summed over its slab alone has another value on each rank."""
    split = active_split()
    assert split is not None
    mean, square = split._total(torch.stack([value, value**2])) / split.size
    if (square - mean**2 > 1e-13 * square).any():
        raise InputError(
            f"{getattr(function, '__qualname__', function)} differs between the ranks of a split "
            "lattice; write it with shift and site_sum of torchlat.lattice"
        )


def _in_its_precision(function: Functional, fields: Tensor) -> Tensor:
    """A network takes only the precision of its weights. Any function of rounded links is exact."""
    try:
        return function(fields)
    except RuntimeError as error:
        if not re.search(r"(?i)float.*double|double.*float", str(error)):
            raise
    return function(fields.to(_OTHER_PRECISION[fields.dtype]))


def gradient(
    function: Functional, links: Tensor, create_graph: bool = False, packed: Tensor | None = None
) -> Tensor:
    """What torch.autograd gives for the links, taken as general complex matrices.

    With a `packed` copy, which vouches that they are on the group, only the part along it is right.
    """
    with torch.inference_mode(False), torch.enable_grad():
        links = links.clone() if links.is_inference() else links
        if not (create_graph and links.requires_grad):
            links = links.detach().requires_grad_()
        with in_a_force(links, packed):
            total = evaluate(function, links).sum()
        if not total.requires_grad:
            raise InputError(f"{function} is not differentiable by the links")
        return torch.autograd.grad(total, links, create_graph=create_graph)[0]


def as_derivative(links: Tensor, by_links: Tensor) -> Tensor:
    """T^a d^a f from the gradient of f."""
    if fused(links, by_links, kernel=Kernel.DERIVATIVE) and not tracked(links, by_links):
        return _gauge.derivative(links, by_links)
    return project_algebra(product(by_links, dagger(links))) / 2


@typed
def link_derivative(function: Functional, links: Tensor, *, create_graph: bool = False) -> Tensor:
    """The gradient of any `links -> (B,)` along the group, as an algebra element at every link.

    The force is its negative. With `create_graph` the result can be differentiated again. This is
    T^a d^a f of the paper's appendix A.
    """
    check_links(links)
    if create_graph:
        refuse_split("a second derivative")
        return as_derivative(links, gradient(function, links, create_graph))
    links = links.detach()
    if fused(links, kernel=Kernel.DERIVATIVE) and not torch.compiler.is_compiling():
        packed, on_group = pack_and_check(dense(links))
        if on_group and (force := direct_force(function, packed, 1.0, _group.Force())):
            return _group.force_to_matrix(force, packed, 0.5, times_links=False)
        if on_group:
            return as_derivative(links, gradient(function, links, packed=packed.tensor))
    return as_derivative(links, gradient(function, links))


def direct_force(
    function: Functional, links: Packed, factor: float, before: _group.Force
) -> _group.Force | None:
    """`before` plus `factor` times the function's force, or None if that needs autograd.

    The links are on the group. The kernel cannot add to a force that has rectangles already.
    """
    like, on_links = links.tensor, weights_of(function)
    if not has_staples(function) or before.carried or not fused(like, kernel=Kernel.ACTION):
        return None
    if on_links and not fused(like, kernel=Kernel.WEIGHTS):
        return None
    beta, c1 = couplings(function)
    felt = None
    if on_links:
        arguments = on_links.arguments(like)
        felt = on_links.depths.corners(stencil(like), c1 != 0), arguments
    weight = factor * beta / like.shape[-1]
    weights = like.new_full((len(like), 2), weight * (1 - 8 * c1), dtype=torch.float64)
    weights[:, 1] = weight * c1
    return _group.loop_force(links, weights, c1 != 0, before.direct, felt)
