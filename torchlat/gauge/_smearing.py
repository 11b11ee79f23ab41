"""Stout smearing (appendix C)."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.gauge._derivative import tracked
from torchlat.kernels import _families
from torchlat.kernels._backend import Kernel, fused
from torchlat.lattice._exponential import exp_algebra
from torchlat.lattice._geometry import check_links, shift
from torchlat.lattice._groups import dagger, product, project_algebra
from torchlat.lattice._split import refuse_split


def staples(links: Tensor) -> Tensor:
    """C_mu(x) / rho: the sum of all three-link paths from x to x + mu."""
    directions = links.unbind(1)
    sums = []
    for mu, along in enumerate(directions):
        paths = []
        for nu, across in enumerate(directions):
            if nu != mu:
                ahead = shift(across, mu)
                paths.append(product(across, shift(along, nu), dagger(ahead)))
                paths.append(shift(product(dagger(across), along, ahead), nu, -1))
        sums.append(sum(paths[1:], paths[0]))
    return torch.stack(sums, 1)


def plain_stages(
    links: Tensor, rhos: Sequence[float | Tensor], keeps: Sequence[float] = (), *_: Any
) -> Tensor:
    exponent = torch.zeros_like(links)
    for rho, keep in zip(rhos, keeps or [0.0] * len(rhos), strict=True):
        exponent = project_algebra(rho * product(staples(links), dagger(links)) + keep * exponent)
        links = product(exp_algebra(exponent), links)
    return links


_families.differentiate_stout(plain_stages)


def stages(links: Tensor, rhos: Sequence[float], keeps: Sequence[float]) -> Tensor:
    """U -> exp(X) U for each rho and keep, with X = P(rho C U^dagger) + keep * (the last X)."""
    if rhos and fused(links, kernel=Kernel.STOUT):
        return _families.stout(links, rhos, keeps)
    return plain_stages(links, rhos, keeps)


def unstable_smearing(rho: float, dimensions: int) -> str | None:
    """Above 1 / (2 dimensions) the shortest waves grow. Values a fifth higher are in common use."""
    if 0 <= rho <= 0.6 / dimensions:
        return None
    return f"stout steps of rho = {rho} roughen a field; it should be 0 to {0.5 / dimensions}"


def check_smearing(rho: float | Tensor, steps: int) -> None:
    if steps < 0 or not (isinstance(rho, Tensor) or math.isfinite(rho)):
        raise InputError(f"stout needs steps >= 0 and a finite rho, got {steps} and {rho}")


@typed
def stout(links: Tensor, rho: float | Tensor = 0.12, steps: int = 1) -> Tensor:
    """The links after `steps` stout steps. A `rho` that needs a gradient takes plain torch."""
    check_links(links)
    check_smearing(rho, steps)
    if isinstance(rho, Tensor) and tracked(rho):
        refuse_split("the gradient by rho")
    if isinstance(rho, Tensor) and (tracked(rho) or not fused(links, rho, kernel=Kernel.STOUT)):
        return plain_stages(links, [rho] * steps)
    return stages(links, [rho.item() if isinstance(rho, Tensor) else rho] * steps, [0.0] * steps)
