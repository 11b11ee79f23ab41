"""Single-hit Metropolis for U(1), with or without a bias."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.bias._grid import GridBias
from torchlat.bias._term import BiasAction
from torchlat.gauge._action import GaugeAction, couplings
from torchlat.gauge._derivative import value_and_derivative
from torchlat.gauge._loops import plaquette_field, wilson_loop
from torchlat.gauge._topology import geometric_charge, plaquette_charge
from torchlat.kernels import _u1
from torchlat.kernels._backend import checked_at_first_use, kernels_accept
from torchlat.lattice._geometry import check_links, extents, site_sum, volume
from torchlat.lattice._groups import reunitarize
from torchlat.lattice._random import RandomStream, coarse_uniform
from torchlat.lattice._starts import hot_start
from torchlat.samplers._hmc import action_value
from torchlat.samplers._state import Info, State, combine, metropolis_test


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

    def tune(self, acceptance: float, target: float = 0.5) -> None:
        """Move `width` towards the target acceptance. This is for thermalisation only."""
        self.width = min(self.width * math.exp(acceptance - target), math.pi)

    @typed
    @torch.no_grad()
    def step(self, state: State, random: RandomStream) -> tuple[State, Info]:
        check_links(state.links, 2)
        if fusable([self], state.links):
            states, counts = fused_rounds([self], [state], random, 1)
            return states[0], {"accepted": counts[0, :, 0]}
        infos = []
        for _ in range(self.sweeps):
            state, accepted = self._sweep(state, random)
            infos.append({"accepted": accepted})
        return state, combine(infos)

    def _sweep(self, state: State, random: RandomStream) -> tuple[State, Tensor]:
        shape, count = state.links.shape, volume(state.links)
        words = torch.stack(random._draw(state.links).grid(count), -1).view(-1, 2 * count, 2)
        colours = _u1.sweep_moves(extents(state.links), state.links.device)
        numbers = coarse_uniform(words).split([len(moves) for moves in colours], 1)
        accepted = []
        for moves, uniform in zip(colours, numbers, strict=True):
            link, forward, backward = moves.unbind(1)
            angle = self.width * (2 * uniform[..., 0] - 1)
            turn = torch.complex(angle.cos(), angle.sin())
            plaquettes = plaquette_field(state.links, 0, 1).flatten(1)
            loops = (
                plaquettes.index_select(1, forward) + plaquettes.index_select(1, backward).conj()
            )
            accept = uniform[..., 1].log() <= self.action.beta * (loops * (turn - 1)).real
            flat = state.links.flatten(1)
            old = flat.index_select(1, link)
            new = torch.where(
                accept, reunitarize((old * turn)[..., None])[..., 0].to(old.dtype), old
            )
            proposal, moved = State(flat.index_copy(1, link, new).view(shape)), site_sum(accept)
            if self.bias is not None:
                increase = action_value(self.bias, proposal) - action_value(self.bias, state)
                whole = metropolis_test(increase, random)
                proposal, moved = proposal.where(whole, state), moved * whole
            state = proposal
            accepted.append(moved)
        return state, torch.stack(accepted).sum(0) / (2 * count)


def fusable(samplers: Sequence[Metropolis], links: Tensor) -> bool:
    """Whether one call of the kernel can run all of these."""
    biases = [sampler.bias for sampler in samplers if sampler.bias is not None]
    return (
        links.device.type == "cpu"
        and all(sampler.action == samplers[0].action for sampler in samplers)
        and all(bias.cv is plaquette_charge and type(bias.potential) is GridBias for bias in biases)
        and kernels_accept(links)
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


@checked_at_first_use("U(1)")
def _check(like: Tensor) -> list[Tensor]:
    random = RandomStream(0, 3, device=like.device)
    links = Metropolis(GaugeAction(2.0)).step(State(hot_start((5, 6), random)), random)[0].links
    return [
        links,
        wilson_loop(links, 2, 3),
        geometric_charge(links),
        *value_and_derivative(lambda u: plaquette_charge(u) * GaugeAction(1.0)(u), links),
    ]
