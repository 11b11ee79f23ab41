"""The U(1) operators, which csrc/u1_*.h describe."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchlat.kernels._backend import is_gpu
from torchlat.kernels._operators import launch, operator
from torchlat.kernels._sites import sites_in_order
from torchlat.lattice._colouring import site_index
from torchlat.lattice._random import Draw

MOST_STREAMS_ON_GPU = 4


def moves_of(turns: Iterable[tuple[int, Tensor]], lattice: tuple[int, ...]) -> list[Tensor]:
    """By turn, rows of a link, the plaquette that holds it, and the one with its conjugate."""
    moves = []
    for mu, sites in turns:
        here, behind = site_index(sites, lattice, {}), site_index(sites, lattice, {1 - mu: -1})
        plaquettes = [here, behind] if mu == 0 else [behind, here]
        moves.append(torch.stack([here + mu * lattice[0] * lattice[1], *plaquettes], 1))
    return moves


@operator()
def u1_loops(links: Tensor, n: int, m: int) -> Tensor:
    """(B, 3): the sums of Re and Im over the n x m loops, and their winding number."""
    sums = links.new_empty((len(links), 3), dtype=torch.float64)
    launch("U1Loops", sites_in_order((1, 1, 1, 1), links.device), links=links, sums=sums, n=n, m=m)
    return sums


@operator()
def u1_plaquettes(links: Tensor) -> tuple[Tensor, list[Tensor]]:
    """(B, 2): the sums of Re and Im. The backward needs nothing kept."""
    return u1_loops(links, 1, 1)[:, :2].contiguous(), []


@operator()
def u1_plaquettes_backward(weights: Tensor, links: Tensor) -> Tensor:
    gradient, sites = torch.empty_like(links), sites_in_order((1, 1, 1, 1), links.device)
    launch("U1PlaquettesBackward", sites, links=links, weights=weights, gradient=gradient)
    return gradient


@operator()
def u1_metropolis(
    fields: list[Tensor],
    moves: Tensor,
    settings: Tensor,
    tables: Tensor,
    beta: float,
    rounds: int,
    key: int,
    number: int,
    replicas: Tensor,
    depths: Tensor | None,
    drops: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """The links (B, streams, ...), and (4, B, streams) accepted updates, swaps, origins, heats."""
    links = torch.stack(fields, 1).contiguous()
    counts = settings.new_empty(4, len(links), len(fields))
    room = settings.new_empty(3 * links.numel()) if is_gpu(links.device) else None
    launch(
        "U1Metropolis",
        sites_in_order((1, 1, 1, 1), links.device),
        links=links.flatten(1, 2),
        moves=moves,
        settings=settings,
        tables=tables,
        counts=counts,
        depths=depths,
        drops=drops,
        room=room,
        count=len(moves),
        beta=beta,
        rounds=rounds,
        streams=len(fields),
        draw=Draw(key, number, replicas),
    )
    return links, counts
