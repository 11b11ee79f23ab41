"""Single-hit Metropolis for U(1), with or without a bias."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.bias._grid import GridBias
from torchlat.bias._protocol import in_two_parts
from torchlat.bias._term import BiasAction
from torchlat.gauge._action import GaugeAction, couplings, is_standard
from torchlat.gauge._loops import has_u1_kernels, plaquette_field
from torchlat.gauge._staples import check_linear, staples_at
from torchlat.gauge._topology import plaquette_charge
from torchlat.gauge._weights import has_staples, weights_of
from torchlat.kernels import _u1
from torchlat.kernels._backend import Kernel, is_gpu, kernels_accept
from torchlat.lattice._colouring import colour_classes
from torchlat.lattice._geometry import check_links, extents, per_replica, site_sum
from torchlat.lattice._groups import reunitarize
from torchlat.lattice._random import RandomStream, coarse_uniform
from torchlat.samplers._state import Info, State, combine, metropolis_test
from torchlat.samplers._terms import Terms, action_value, same_term


class Order(NamedTuple):
    """The links of a sweep: as turns, as the moves of each turn, and as one table for a kernel."""

    turns: Sequence[tuple[int, Tensor]]
    moves: list[Tensor]
    joined: Tensor

    @classmethod
    def of(cls, turns: Sequence[tuple[int, Tensor]], lattice: tuple[int, ...]) -> "Order":
        with torch.inference_mode(False):  # it is kept beyond the caller's mode
            moves = _u1.moves_of(turns, lattice)
            return cls(turns, moves, torch.cat(moves).int())


@lru_cache(maxsize=8)
def _whole_order(lattice: tuple[int, ...], device: torch.device) -> Order:
    return Order.of(colour_classes(lattice, False, device), lattice)


@typed
@dataclass
class Metropolis:
    """Turns each link by an angle uniform in +-`width`, `sweeps` times a step.

    A `GridBias` on `plaquette_charge` enters each link's accept step, in a fused kernel.
    Otherwise one colour at a time is updated without the bias, which is a reversible proposal, and
    then accepted as a whole on the change of V. Both are exact; the second moves more slowly where
    the bias is steep. The record of a step has `accepted`, the fraction of links that moved.
    """

    action: GaugeAction
    bias: BiasAction | None = None
    width: float = 1.0
    sweeps: int = 1

    def __post_init__(self) -> None:
        if not isinstance(self.action, GaugeAction) or self.action.c1 != 0:
            raise InputError("Metropolis needs the Wilson action; use HMC for other actions")
        if not 0 < self.width <= math.pi or self.sweeps < 1:
            raise InputError(f"Metropolis needs 0 < width <= pi and sweeps >= 1, got {self}")

    @property
    def target_terms(self) -> Terms:
        """The action, and the bias if there is one."""
        return (self.action,) if self.bias is None else (self.action, self.bias)

    def tune(self, acceptance: float, target: float = 0.5) -> None:
        """Move `width` towards the target acceptance. This is for thermalisation only."""
        if not (0 <= acceptance <= 1 and 0 <= target <= 1):
            raise InputError(
                f"acceptance and target must be from 0 to 1, got {acceptance}, {target}"
            )
        self.width = min(self.width * math.exp(acceptance - target), math.pi)

    @typed
    @torch.no_grad()
    def step(self, state: State, random: RandomStream) -> tuple[State, Info]:
        check_links(state.links, 2)
        if fusable([self], state.links):
            states, counts = fused_rounds([self], [state], random, 1)
            return states[0], {"accepted": counts[0, :, 0]}
        order = _whole_order(extents(state.links), state.links.device)
        infos, v = [], None if self.bias is None else action_value(self.bias, state)
        for _ in range(self.sweeps):
            state, v, accepted = self._sweep(state, v, random, order)
            infos.append({"accepted": accepted})
        return state, combine(infos)

    def _sweep_part(
        self, links: Tensor, random: RandomStream, order: Order
    ) -> tuple[Tensor, Tensor]:
        """For a `WeightedAction`: the links after sweeps of some, and the change of the action."""
        state = State(links)
        if fusable([self], links):
            states, counts = fused_rounds([self], [state], random, 1, order)
            return states[0].links, counts[3, :, 0]
        for _ in range(self.sweeps):
            state = self._sweep(state, None, random, order)[0]
        before, after = (self.action(u.to(torch.complex128)) for u in (links, state.links))
        return state.links, after - before

    def _sweep(
        self, state: State, v: Tensor | None, random: RandomStream, order: Order
    ) -> tuple[State, Tensor | None, Tensor]:
        """`v` is the bias on the fields, which is handed on with them."""
        count, accepted = len(order.joined), []
        words = torch.stack(random._draw(state.links).grid(math.ceil(count / 2)), -1)
        pairs = coarse_uniform(words.view(len(words), -1, 2)[:, :count])
        numbers = pairs.split([len(moves) for moves in order.moves], 1)
        for (mu, sites), moves, uniform in zip(order.turns, order.moves, numbers, strict=True):
            links, moved = self._turned(state.links, mu, sites, moves, uniform)
            proposal = State(links)
            if self.bias is not None and v is not None:
                proposed = action_value(self.bias, proposal)
                whole = metropolis_test(proposed - v, random)
                v = proposed.where(whole, v)
                proposal, moved = proposal.where(whole, state), moved * whole
            state = proposal
            accepted.append(moved)
        return state, v, torch.stack(accepted).sum(0) / count

    def _turned(
        self, links: Tensor, mu: int, sites: Tensor, moves: Tensor, uniform: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The links after an update of one colour under the action alone, and how many moved."""
        angle = self.width * (2 * uniform[..., 0] - 1)
        turn, flat = torch.complex(angle.cos(), angle.sin()), links.flatten(1)
        link, forward, backward = moves.unbind(1)
        old, wide = flat.index_select(1, link), None
        if is_standard(self.action):
            # Two plaquettes are the link times its staples, and cost less.
            plaquettes, weight = plaquette_field(links, 0, 1).flatten(1), self.action.beta
            loops = (
                plaquettes.index_select(1, forward) + plaquettes.index_select(1, backward).conj()
            )
        else:
            wide = links.to(torch.complex128)
            staples = staples_at(self.action, wide, mu, sites)
            loops, weight = old * staples.paths[..., 0, 0].conj(), staples.weight
        accept = uniform[..., 1].log() <= weight * (loops * (turn - 1)).real
        new = torch.where(accept, reunitarize((old * turn)[..., None])[..., 0].to(old.dtype), old)
        turned = flat.index_copy(1, link, new).view(links.shape)
        if wide is not None and not has_staples(self.action):
            change = (new.to(wide.dtype) - old)[..., None, None]
            check_linear(self.action, wide, turned.to(wide.dtype), staples, change)
        return turned, site_sum(accept)


def link_by_link(sampler: Metropolis, links: Tensor, random: RandomStream) -> Tensor:
    """The twin of one fused sweep with a bias. It is far too slow for more than a check."""
    order = _whole_order(extents(links), links.device).joined[:, 0].long()
    words = torch.stack(random._draw(links).grid(math.ceil(len(order) / 2)), -1)
    numbers = coarse_uniform(words.view(len(links), -1, 2)[:, : len(order)])

    def action(field: Tensor) -> Tensor:
        return torch.stack([term(field) for term in sampler.target_terms]).sum(0)

    for link, (angle, chance) in zip(order[:, None], numbers.permute(1, 2, 0), strict=True):
        flat, turn = links.flatten(1), torch.exp(1j * sampler.width * (2 * angle - 1))
        new = flat.index_copy(1, link, flat.index_select(1, link) * turn[:, None]).view(links.shape)
        links = torch.where(
            per_replica(chance.log() <= action(links) - action(new), new), new, links
        )
    return links


def fusable(samplers: Sequence[Metropolis], links: Tensor) -> bool:
    """Whether one call of the kernel can run all of these."""
    biases = [sampler.bias for sampler in samplers if sampler.bias is not None]
    lone = len(samplers) == 1 and not biases
    # With no bias a GPU does better to update a whole colour at once, in plain torch.
    fits = not is_gpu(links.device) or len(samplers) <= _u1.MOST_STREAMS_ON_GPU
    return (
        all((has_staples if lone else is_standard)(sampler.action) for sampler in samplers)
        and all(same_term(sampler.action, samplers[0].action) for sampler in samplers)
        and all(map(in_two_parts, biases))
        and all(bias.cv is plaquette_charge and type(bias.potential) is GridBias for bias in biases)
        and (
            fits and kernels_accept(links, kernel=Kernel.U1_BIASED)
            if biases
            else has_u1_kernels(links)
        )
    )


def fused_rounds(
    samplers: Sequence[Metropolis],
    states: Sequence[State],
    random: RandomStream,
    rounds: int,
    order: Order | None = None,
) -> tuple[list[State], Tensor]:
    """Sweeps and swaps. Also returns (4, B, streams): acceptances, swap rates, origins, heats."""
    links, settings = states[0].links, []
    tables = [links.new_zeros((1, 4), dtype=torch.float64)]
    for sampler in samplers:
        row = [sampler.width, sampler.sweeps, 0, 0, 0, 0, sum(map(len, tables))]
        if sampler.bias is not None and isinstance(grid := sampler.bias.potential, GridBias):
            row[2:6] = grid.cv_min, grid.cv_max, grid.bins, grid.wall
            tables.append(grid._coefficients().to(links.device))
        settings.append(row)
    table = torch.tensor(settings, dtype=torch.float64, device=links.device)
    draws = rounds * (sum(sampler.sweeps for sampler in samplers) + len(samplers) - 1)
    draw, weights = random._draw(links, draws), weights_of(samplers[0].action)
    order = order or _whole_order(extents(links), links.device)
    updated, counts = _u1.u1_metropolis(
        [state.links for state in states],
        order.joined,
        table,
        torch.cat(tables),
        couplings(samplers[0].action)[0],
        rounds,
        draw.key,
        draw.number,
        draw.replicas,
        *(weights.arguments(links, torch.float64).values() if weights else (None, None)),
    )
    counts[0] /= rounds * table[:, 1] * len(order.joined)
    counts[1] /= rounds
    return [State(field) for field in updated.unbind(1)], counts
