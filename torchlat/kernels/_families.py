"""The choice between the general kernels and those for links on the group.

The kernels of `_group.py` give only the part of a gradient that is tangent to SU(N). So autograd
may take them only inside a force, whose links carry a tag: their packed copy. With no gradient
there is nothing to lose, and the operators of `_gauge.py` take them for any links on the group.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from torchlat.kernels import _gauge, _group
from torchlat.kernels._operators import register_backward, tracked

Twin = Callable[..., Tensor]

_TAG = "_torchlat_packed"


@contextmanager
def in_a_force(links: Tensor, packed: Tensor | None) -> Iterator[None]:
    """Tag the links inside the block, if a `packed` copy vouches that they are on the group."""
    if packed is not None:
        _tag(links, packed)
    try:
        yield
    finally:
        vars(links).pop(_TAG, None)  # a function may keep the links, and the copy will change


def action_deficits(links: Tensor, rectangles: bool) -> Tensor:
    return _gauge.action_deficits(links, rectangles, packed_copy(links))[0]


def stout(links: Tensor, rhos: Sequence[float], keeps: Sequence[float]) -> Tensor:
    packed = packed_copy(links, rhos) if tracked(links) and not any(keeps) else None
    if packed is None:
        return _gauge.stout(links, rhos, keeps, tracked(links))[0]
    smeared, kept = _group.group_stout(links, packed, rhos)
    return _tag(smeared, kept[-1])


def clover_sum(links: Tensor, kind: int, rho: float = 0.0, steps: int = 0) -> Tensor:
    """After `steps` stout steps."""
    packed = packed_copy(links, [rho]) if tracked(links) else None
    if packed is not None:
        return _group.group_clover(links, packed, kind, rho, steps)[0]
    smeared = stout(links, [rho] * steps, [0.0] * steps) if steps else links
    return _gauge.clover(smeared, kind, tracked(smeared))[0]


def differentiate_action_deficits(twin: Twin) -> None:
    """Register the backward of both families, given the same operation in plain torch."""
    register_backward(
        _gauge.action_deficits,
        twin,
        lambda weights, links, _, rectangles, packed: (
            _gauge.action_gradient(links, weights, rectangles)
            if packed is None
            else _group.group_action_gradient(weights, packed, rectangles)
        ),
    )


def differentiate_stout(twin: Twin) -> None:
    register_backward(
        _gauge.stout,
        twin,
        lambda gradient, _, kept, rhos, keeps, __: _gauge.stout_backward(
            gradient, kept, rhos, keeps
        ),
    )
    register_backward(
        _group.group_stout,
        lambda links, _, rhos: twin(links, rhos),
        lambda gradient, _, kept, packed, rhos: _group.group_stout_backward(
            gradient, packed, kept, rhos
        ),
    )


def differentiate_clover_sum(twin: Twin, twin_of_stout: Twin) -> None:
    register_backward(
        _gauge.clover, twin, lambda weights, links, kept, *_: _gauge.clover_backward(weights, *kept)
    )
    register_backward(
        _group.group_clover,
        lambda links, _, kind, rho, steps: twin(twin_of_stout(links, [rho] * steps), kind),
        lambda weights, links, kept, packed, _, *smearing: _group.group_clover_backward(
            weights, packed, kept, *smearing
        ),
    )


def _tag(links: Tensor, packed: Tensor) -> Tensor:
    setattr(links, _TAG, (links._version, packed))
    return links


def packed_copy(links: Tensor, rhos: Sequence[float] = ()) -> Tensor | None:
    """Of links that have not changed since they were tagged, if the steps `rhos` are small."""
    if torch.compiler.is_compiling() or any(abs(rho) > _group.LARGEST_RHO for rho in rhos):
        return None
    version, packed = getattr(links, _TAG, (None, None))
    return packed if packed is not None and version == links._version else None
