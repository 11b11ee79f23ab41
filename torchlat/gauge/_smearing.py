"""Stout smearing (appendix C)."""

import math
from typing import Any

import torch
from torch import Tensor

from torchlat._errors import InputError
from torchlat.gauge._derivative import tracked, value_and_derivative
from torchlat.gauge._loops import plaquette
from torchlat.kernels import _su3
from torchlat.kernels._backend import checked_at_first_use, fused
from torchlat.kernels._operators import register_backward
from torchlat.lattice._exponential import exp_algebra
from torchlat.lattice._geometry import check_links, shift
from torchlat.lattice._groups import dagger, product, project_algebra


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


def _plain_stage(
    links: Tensor, before: Tensor | None, rho: float | Tensor, keep: float, *_: Any
) -> tuple[Tensor, Tensor]:
    omega = rho * product(staples(links), dagger(links))
    generators = project_algebra(omega if before is None else omega + keep * before)
    return product(exp_algebra(generators), links), generators


def _fused_backward(
    inputs: list[Any], kept: Tensor, by_smeared: Tensor | None, by_generators: Tensor | None, _: None
) -> list[Tensor | None]:
    links, before, rho, keep = inputs[:4]
    by_smeared = torch.zeros_like(links) if by_smeared is None else by_smeared
    found = _su3.stout_backward(links, before, kept, by_smeared, by_generators, rho, keep)
    return [found[0], None if before is None else found[1]]


register_backward(_su3.stout, _plain_stage, _fused_backward, kept_output=2)


def stage(
    links: Tensor,
    rho: float | Tensor,
    before: Tensor | None = None,
    keep: float = 0.0,
    carry: bool = False,
) -> tuple[Tensor, Tensor]:
    """exp(X) U with X = P(rho C U^dagger + keep * before), and X itself if `carry` is set."""
    if isinstance(rho, Tensor) or not fused(links, before):
        return _plain_stage(links, before, rho, keep)
    return _su3.stout(links, before, rho, keep, carry, tracked(links, before))[:2]


def stout(links: Tensor, rho: float | Tensor = 0.12, steps: int = 1) -> Tensor:
    """The links after `steps` stout steps. A tensor `rho` can be learned, on plain torch."""
    check_links(links)
    if steps < 0 or not (isinstance(rho, Tensor) or math.isfinite(rho)):
        raise InputError(f"stout needs steps >= 0 and a finite rho, got {steps} and {rho}")
    for _ in range(steps):
        links = stage(links, rho)[0]
    return links


@checked_at_first_use("stout")
def _check(links: Tensor) -> list[Tensor]:
    def two_stages(links: Tensor) -> Tensor:
        links, generators = stage(links, 0.12, carry=True)
        return plaquette(stage(links, 0.5, generators, -0.7)[0])

    return value_and_derivative(two_stages, links)
