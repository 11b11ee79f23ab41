"""What each kernel must compute as plain torch does, before it is used on a device.

A check is a function of SU(N) links. It may use the kernels of the checks above it, since one that
has failed is off by then, and so cannot put the blame on another.
"""

import torch
from torch import Tensor

from torchlat.bias._grid import GridBias
from torchlat.bias._term import BiasAction
from torchlat.fermions._staggered import Staggered
from torchlat.flows._defect_layers import DefectLayers
from torchlat.gauge._action import GaugeAction
from torchlat.gauge._defect import defect_weights
from torchlat.gauge._derivative import Functional, as_derivative, gradient, link_derivative
from torchlat.gauge._loops import plaquette, wilson_loop
from torchlat.gauge._plaquettes import plaquette_density, smeared_deficits
from torchlat.gauge._smearing import stages, stout
from torchlat.gauge._topology import (
    charge_density,
    clover_charge,
    clover_energy_density,
    energy_density,
    geometric_charge,
    improved_charge,
    plaquette_charge,
    smeared_charge,
)
from torchlat.gauge._weights import WeightedAction
from torchlat.kernels._backend import Kernel, checked_at_first_use, fused
from torchlat.kernels._fields import pack, stencil
from torchlat.kernels._group import LARGEST_RHO
from torchlat.lattice._geometry import extents, site_sum
from torchlat.lattice._random import RandomStream
from torchlat.lattice._starts import hot_start
from torchlat.samplers._bubble_moves import Walkers
from torchlat.samplers._bubble_sweeps import BubbleSweeps
from torchlat.samplers._dynamics import draw_momenta, kinetic_energy, on_group
from torchlat.samplers._heatbath import HeatBath
from torchlat.samplers._metropolis import Metropolis, fusable, link_by_link
from torchlat.samplers._motion import begin_motion
from torchlat.samplers._state import State
from torchlat.samplers._sweeps import Sweep, all_turns, sweep_part
from torchlat.samplers._window import Window, no_heat


def _weak(links: Tensor) -> float:
    """A beta at which fields stay smooth."""
    return float(links.shape[-1] ** 2)


def _value_and_derivative(function: Functional, links: Tensor) -> list[Tensor]:
    """The value, the whole gradient, and that along the group."""
    packed = pack(links, stencil(links)).tensor if fused(links, kernel=Kernel.DERIVATIVE) else None
    along = as_derivative(links, gradient(function, links, packed=packed))
    return [function(links), gradient(function, links), along]


@checked_at_first_use(Kernel.DERIVATIVE)
def _derivative(links: Tensor) -> list[Tensor]:
    return [as_derivative(links, links.flip(1))]


@checked_at_first_use(Kernel.ACTION)
def _action(links: Tensor) -> list[Tensor]:
    action = GaugeAction(1.0, "dbw2")
    return [*_value_and_derivative(action, links), link_derivative(action, links)]


@checked_at_first_use(Kernel.WILSON_LOOP)
def _wilson_loop(links: Tensor) -> list[Tensor]:
    return [wilson_loop(links, 3, 2)]


@checked_at_first_use(Kernel.STOUT)
def _stout(links: Tensor) -> list[Tensor]:
    return [
        *_value_and_derivative(lambda u: plaquette(stages(u, [0.12, 0.5], [0.0, -0.7])), links),
        *_value_and_derivative(lambda u: plaquette(stout(u, LARGEST_RHO, 2)), links),
        stout(1.01 * links),
    ]


@checked_at_first_use(Kernel.CLOVER)
def _clover(links: Tensor) -> list[Tensor]:
    def weighted(links: Tensor) -> Tensor:
        return site_sum(charge_density(links) * clover_energy_density(links))

    functions = (clover_charge, improved_charge, energy_density, weighted)
    found = [result for function in functions for result in _value_and_derivative(function, links)]
    found += _value_and_derivative(lambda u: smeared_charge(u, 0.12, 2, False), links)
    return [*found, clover_charge(1.01 * links)]


@checked_at_first_use(Kernel.PLAQUETTE_DENSITY)
def _plaquette_density(links: Tensor) -> list[Tensor]:
    squares = _value_and_derivative(lambda u: site_sum(plaquette_density(u) ** 2), links)
    cut = links.clone()
    cut[:, 0, -1] = 0  # as at an open boundary
    return squares + smeared_deficits(cut, 0.12, [0, 2]) + smeared_deficits(1.01 * cut, 0.12, [1])


@checked_at_first_use(Kernel.SWEEPS)
def _sweeps(links: Tensor) -> list[Tensor]:
    smooth = stout(links, 0.12, 20)
    cases = [
        (HeatBath(GaugeAction(_weak(links), "symanzik"), 1, 0), smooth),
        (HeatBath(GaugeAction(_weak(links)), 0, 1), smooth),
        (HeatBath(GaugeAction(_weak(links)), 0, 0, 1), smooth),
    ]
    # Only a rough field reaches the draw for strong coupling. There one sweep carries a rounding
    # of its first links far, so it is compared in double precision.
    if links.dtype == torch.complex128:
        cases.append((HeatBath(GaugeAction(_weak(links) / 4.5, "symanzik"), 1, 0), links))
        if links.shape[-1] <= 3:  # with more subgroups, overrelaxation carries it too far even so
            cases.append((HeatBath(GaugeAction(_weak(links) / 4.5), 0, 1), links))
    return [
        sampler.step(State(start), RandomStream(0, len(links), device=links.device))[0].links
        for sampler, start in cases
    ]


@checked_at_first_use(Kernel.BUBBLE)
def _bubble(links: Tensor) -> list[Tensor]:
    smooth, found = stout(links, 0.12, 20), []
    draw = RandomStream(0, len(links), device=links.device)._draw()
    for action in (GaugeAction(_weak(links)), GaugeAction(_weak(links), "symanzik")):
        sweeps = BubbleSweeps(
            action, (min(extents(links)) - 2) / 2, extents(links), links.shape[-1]
        )
        sweeps.frozen = (links[:, 0, ..., 0, 0].real > 0.5).double()
        # Levels so close that the rounding of the slope cannot decide between them.
        shares = torch.linspace(0.6, 0.6001, 9, dtype=torch.float64, device=links.device)
        table, field = torch.stack([shares, 0 * shares]), smooth.clone()
        walkers, uniforms = Walkers(sweeps, field, table, 1, False), shares.new_ones(len(links), 2)
        walkers.level += 2 + draw.replicas % 3
        seen = walkers.move(walkers.level > 0, [0, -1], uniforms / 2, draw)
        sweeps.hold(field, 1, True, draw)
        if not sweeps.rectangles:  # a hold has one only among many reflections
            turns = all_turns(field, action, sweeps.bubble)
            sweep_part(field, action, [Sweep.HEAT_BATH], turns, False, draw, sweeps.bubble)
        numbers = sweeps.slope(field), walkers.tally, seen, walkers.counts
        found += [*(number.to(links.dtype) for number in numbers), field]
    return found


@checked_at_first_use(Kernel.WEIGHTS)
def _weights(links: Tensor) -> list[Tensor]:
    smooth, found = stout(links, 0.12, 20), []
    weights = defect_weights(extents(links), 2, 0.5)
    weights[1, 0, 0], weights[3, :, 1, 1, 0] = 0.8, 1.3
    for c1 in ("wilson", "symanzik"):
        action = WeightedAction(GaugeAction(_weak(links), c1), weights)
        random = RandomStream(0, len(links), device=links.device)
        found += [HeatBath(action, 1, 1, 1).step(State(smooth), random)[0].links]
        window = Window(GaugeAction(_weak(links), c1), 2, max(extents(links)), extents(links))
        (motion := begin_motion(links, torch.zeros_like(links), links.dtype)).kick(action, 0.1)
        found += [motion.end()[1], window.slopes(links).to(links.dtype)]
    return found


@checked_at_first_use(Kernel.MASKED_STOUT)
def _masked_stout(links: Tensor) -> list[Tensor]:
    layers = DefectLayers(4, 2, 1.0, 2).to(links.device).requires_grad_(False)
    layers.slopes.add_(torch.arange(layers.slopes.shape[1], device=links.device).cos() / 8)
    found = *layers(links.clone(), 0.0, 1.0), *layers.inverse(links.clone(), 0.0, 1.0)
    return [part.to(links.dtype) for part in found]


@checked_at_first_use(Kernel.DYNAMICS)
def _dynamics(links: Tensor) -> list[Tensor]:
    momenta = draw_momenta(links, RandomStream(0, len(links), device=links.device))
    action, found = GaugeAction(1.0, "dbw2"), [kinetic_energy(momenta), on_group(1.01 * links)]
    for dtype in dict.fromkeys([links.dtype, torch.complex64]):
        rounds = fused(links, kernel=Kernel.DYNAMICS)
        motion = begin_motion(links, momenta, dtype if rounds else links.dtype)
        motion.drift(0.7)
        motion.kick(plaquette, 30.0)
        motion.kick(action, 0.1)
        motion.drift(0.01)
        motion.kick(GaugeAction(1.0), 0.1)
        found += [field.to(dtype) for field in motion.end()]  # which sets the tolerance
    return found


@checked_at_first_use(Kernel.U1)
def _u1(like: Tensor) -> list[Tensor]:
    random = RandomStream(0, 3, device=like.device)
    links = Metropolis(GaugeAction(2.0)).step(State(hot_start((5, 6), random)), random)[0].links
    window, heat = Window(GaugeAction(2.0), 2, 9, extents(links)), no_heat(links)
    return [
        window.sweep(links, Metropolis(window.action), 0.5, 1.5, random, True, heat),
        site_sum(heat),
        links,
        wilson_loop(links, 2, 3),
        geometric_charge(links),
        *_value_and_derivative(lambda u: plaquette_charge(u) * GaugeAction(1.0)(u), links),
    ]


@checked_at_first_use(Kernel.U1_BIASED)
def _biased_u1(like: Tensor) -> list[Tensor]:
    random = RandomStream(0, 3, device=like.device)
    links, grid = hot_start((3, 2), random), GridBias(-0.3, 0.2, 4, wall=9, values=[0, 2, -1, 3, 1])
    sampler = Metropolis(GaugeAction(0.5), BiasAction(plaquette_charge, grid.to(like.device)), 2.0)
    if not fusable([sampler], links):
        return [link_by_link(sampler, links, random)]
    return [sampler.step(State(links), random)[0].links]


@checked_at_first_use(Kernel.STAGGERED)
def _staggered(links: Tensor) -> list[Tensor]:
    if any(extent % 2 for extent in extents(links)):
        return []
    phases, found = links[:, :2, :, :, 0, 0, :1, :1].sgn(), []
    for field in (links, phases):
        source, leaf = field[:, 0, ..., 0].flip(1), field.detach().requires_grad_()
        operator = Staggered(leaf, 3.0, tolerance=1e-11)
        (by_links,) = torch.autograd.grad(operator(source), leaf, source.flip(2))
        found += [by_links, operator.solve(source).detach(), operator.solve_even(source, [9, 5])]
    return found
