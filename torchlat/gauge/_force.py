"""The route of a force: a kernel of its own for the gauge action, and autograd for all else."""

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat.gauge._action import couplings, is_standard
from torchlat.gauge._derivative import Functional, as_derivative, gradient
from torchlat.kernels import _group
from torchlat.kernels._backend import Kernel, fused
from torchlat.kernels._fields import pack_and_check
from torchlat.kernels._launch import Packed
from torchlat.kernels._operators import dense
from torchlat.lattice._geometry import check_links


@typed
def link_derivative(function: Functional, links: Tensor, *, create_graph: bool = False) -> Tensor:
    """The gradient of any `links -> (B,)` along the group, as an algebra element at every link.

    The force is its negative. With `create_graph` the result can be differentiated again. This is
    T^a d^a f of the paper's appendix A.
    """
    check_links(links)
    if create_graph:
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
    like = links.tensor
    if not is_standard(function) or before.carried or not fused(like, kernel=Kernel.ACTION):
        return None
    beta, c1 = couplings(function)
    weight = factor * beta / like.shape[-1]
    weights = like.new_full((len(like), 2), weight * (1 - 8 * c1), dtype=torch.float64)
    weights[:, 1] = weight * c1
    return _group.loop_force(links, weights, c1 != 0, before.direct)
