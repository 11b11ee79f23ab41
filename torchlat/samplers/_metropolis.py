"""Single-hit Metropolis for U(1), with or without a bias."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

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
from torchlat.kernels import _u1
from torchlat.lattice._colouring import colour_classes
from torchlat.lattice._geometry import check_links, extents, site_sum, volume
from torchlat.lattice._groups import reunitarize
from torchlat.lattice._random import RandomStream, coarse_uniform
from torchlat.samplers._state import Info, State, combine, metropolis_test
from torchlat.samplers._terms import Terms, action_value, same_term


@typed
@dataclass
class Metropolis:
    """Turns each link by an angle uniform in +-`width`, `sweeps` times a step.

    On a CPU, a `GridBias` on `plaquette_charge` enters each link's accept step, in a fused kernel.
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
        infos, v = [], None if self.bias is None else action_value(self.bias, state)
        for _ in range(self.sweeps):
            state, v, accepted = self._sweep(state, v, random)
            infos.append({"accepted": accepted})
        return state, combine(infos)

    def _sweep(
        self, state: State, v: Tensor | None, random: RandomStream
    ) -> tuple[State, Tensor | None, Tensor]:
        """`v` is the bias on the fields, which is handed on with them."""
        count = volume(state.links)
        words = torch.stack(random._draw(state.links).grid(count), -1).view(-1, 2 * count, 2)
        lattice, device = extents(state.links), state.links.device
        colours, accepted = _u1.sweep_moves(lattice, device), []
        numbers = coarse_uniform(words).split([len(moves) for moves in colours], 1)
        turns = colour_classes(lattice, False, device)
        for (mu, sites), moves, uniform in zip(turns, colours, numbers, strict=True):
            links, moved = self._turned(state.links, mu, sites, moves, uniform)
            proposal = State(links)
            if self.bias is not None and v is not None:
                proposed = action_value(self.bias, proposal)
                whole = metropolis_test(proposed - v, random)
                v = proposed.where(whole, v)
                proposal, moved = proposal.where(whole, state), moved * whole
            state = proposal
            accepted.append(moved)
        return state, v, torch.stack(accepted).sum(0) / (2 * count)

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
        if wide is not None:
            change = (new.to(wide.dtype) - old)[..., None, None]
            check_linear(self.action, wide, turned.to(wide.dtype), staples, change)
        return turned, site_sum(accept)


def fusable(samplers: Sequence[Metropolis], links: Tensor) -> bool:
    """Whether one call of the kernel can run all of these."""
    biases = [sampler.bias for sampler in samplers if sampler.bias is not None]
    return (
        all(is_standard(sampler.action) for sampler in samplers)
        and all(same_term(sampler.action, samplers[0].action) for sampler in samplers)
        and all(map(in_two_parts, biases))
        and all(bias.cv is plaquette_charge and type(bias.potential) is GridBias for bias in biases)
        and has_u1_kernels(links)
    )


def fused_rounds(
    samplers: Sequence[Metropolis], states: Sequence[State], random: RandomStream, rounds: int
) -> tuple[list[State], Tensor]:
    """Sweeps and swaps. Also returns (3, B, streams): acceptances, swap rates and origins."""
    settings, tables = [], [torch.zeros(1, 4, dtype=torch.float64)]
    for sampler in samplers:
        row = [sampler.width, sampler.sweeps, 0, 0, 0, 0, sum(map(len, tables))]
        if sampler.bias is not None and isinstance(grid := sampler.bias.potential, GridBias):
            row[2:6] = grid.cv_min, grid.cv_max, grid.bins, grid.wall
            tables.append(grid._coefficients())
        settings.append(row)
    table, links = torch.tensor(settings, dtype=torch.float64), states[0].links
    draws = rounds * (sum(sampler.sweeps for sampler in samplers) + len(samplers) - 1)
    draw = random._draw(links, draws)
    updated, counts = _u1.u1_metropolis(
        [state.links for state in states],
        table,
        torch.cat(tables),
        couplings(samplers[0].action)[0],
        rounds,
        draw.key,
        draw.number,
        draw.replicas,
    )
    counts[0] /= rounds * table[:, 1] * 2 * volume(links)
    counts[1] /= rounds
    return [State(field) for field in updated.unbind(1)], counts
