"""Derivatives along the group, from torch.autograd."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchlat._errors import InputError
from torchlat.kernels import _su3
from torchlat.kernels._backend import fused
from torchlat.lattice._geometry import check_links
from torchlat.lattice._groups import dagger, product, project_algebra

Functional = Callable[[Tensor], Tensor]
"""An action or a collective variable: links -> (B,), one real number for each field."""


def tracked(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)


def evaluate(function: Functional, links: Tensor) -> Tensor:
    value = function(links)
    if not isinstance(value, Tensor) or value.shape != links.shape[:1] or value.is_complex():
        got = f"{value.dtype} {tuple(value.shape)}" if isinstance(value, Tensor) else type(value)
        raise InputError(f"{function} must return one real number for each field, got {got}")
    return value


def gradient(function: Functional, links: Tensor, create_graph: bool = False) -> Tensor:
    """What torch.autograd gives for the links, taken as general complex matrices."""
    with torch.enable_grad():
        if not (create_graph and links.requires_grad):
            links = links.detach().requires_grad_()
        total = evaluate(function, links).sum()
        if not total.requires_grad:
            raise InputError(f"{function} is not differentiable by the links")
        return torch.autograd.grad(total, links, create_graph=create_graph)[0]


def add_derivative(momenta: Tensor | None, step: float, links: Tensor, by_links: Tensor) -> Tensor:
    """momenta + step * T^a d^a f, given the gradient of f, which may be in lower precision."""
    if fused(links, by_links, momenta) and not tracked(links, by_links, momenta):
        return _su3.kick(links, by_links, momenta, step)
    change = project_algebra(product(by_links.to(links.dtype), dagger(links))) * (step / 2)
    return change if momenta is None else momenta + change


def link_derivative(function: Functional, links: Tensor, *, create_graph: bool = False) -> Tensor:
    """The gradient of any `links -> (B,)` along the group, as an algebra element at every link.

    The force is its negative. With `create_graph` the result can be differentiated again. This is
    T^a d^a f of the paper's appendix A.
    """
    check_links(links)
    by_links = gradient(function, links, create_graph)
    return add_derivative(None, 1.0, links if create_graph else links.detach(), by_links)


def value_and_derivative(function: Functional, links: Tensor) -> list[Tensor]:
    return [function(links), link_derivative(function, links)]
