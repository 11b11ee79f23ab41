"""Tempering on a defect, and paths that close one, against exact results."""

import math

import numpy as np
import pytest
import torch
from helpers import assert_close, pull, warm_field
from scipy import special

import torchlat as tl
from torchlat.analysis import exact_u1
from torchlat.analysis._reweighting import log_mean_weight
from torchlat.flows._defect_layers import DefectLayers
from torchlat.samplers._window import Window, no_heat

LATTICE, BETA = [12, 12], 9.0  # where Metropolis is frozen
ACTION = tl.GaugeAction(BETA)
Q2 = exact_u1.charge_squared(LATTICE, BETA)


def sweeps(count, action=ACTION):
    return tl.Metropolis(action, None, 0.8, count)


def thermalised(replicas, action=ACTION):
    random = tl.RandomStream(1, replicas)
    return sweeps(300, action).step(tl.State(tl.cold_start(LATTICE, replicas)), random)[0], random


def near_defect(links, size):
    """The sum of the plaquettes that touch the defect, which a wrong swap or work shifts most."""
    closed, opened = (
        tl.WeightedAction(tl.GaugeAction(1.0), tl.defect_weights(links.shape[2:-2], size, c))
        for c in (1, 0)
    )
    return closed(links) - opened(links)


def random_layers(dimensions, size, scale, reach=1.0):
    layers = DefectLayers(dimensions, size, reach, 3).double()
    noise = torch.randn(layers.slopes.shape, generator=torch.Generator().manual_seed(0))
    layers.slopes.data = scale * (1 + noise.double())
    return layers


@pytest.mark.parametrize("lattice", [(8, 8, 6, 7), (4, 3, 4, 4), (8, 9), (2, 3)])
@pytest.mark.parametrize("size", [1, 3])
def test_two_numbers_give_the_action_at_any_coupling(lattice, size, backend):
    action = tl.GaugeAction(1.1, "dbw2" if len(lattice) == 4 else 0)
    links, window = warm_field(lattice), Window(action, size, 0, lattice)
    boxes = window.cut(links, np.arange(1), np.zeros((1, len(lattice)), int))
    found = window.slopes(boxes) - window.slopes(tl.cold_start(window.sides))
    high, low = (tl.WeightedAction(action, tl.defect_weights(lattice, size, c)) for c in (0.7, 0.2))
    assert_close(0.5 * found[:, 0] + 0.45 * found[:, 1], high(links) - low(links), 1e-10)


@pytest.mark.parametrize("c1", ["wilson", "dbw2"])
@pytest.mark.parametrize("reach", [0, 0.6, 1.5, 2])
def test_sweeps_of_a_window_change_the_whole_action_by_their_heat(c1, reach):
    lattice, action, random = (12, 6, 12, 11), tl.GaugeAction(3.0, c1), tl.RandomStream(0)
    links, window = tl.hot_start(lattice, random), Window(action, 2, reach, lattice)
    place = np.arange(1), np.array([[5, 4, 0, 7]])
    weights = tl.defect_weights(lattice, 2, 0.4).roll([5, 4, 0, 7], [1, 2, 3, 4])
    whole, boxes = tl.WeightedAction(action, weights), window.cut(links, *place)
    before, heat = whole(links), no_heat(boxes)
    boxes = window.sweep(boxes, tl.HeatBath(action, 1, 1), 0.4, reach, random, False, heat)
    window.paste(boxes, links, *place)
    assert abs(heat.sum()) > 1
    assert_close(whole(links) - before, heat.sum(), 1e-8)


@pytest.mark.parametrize("size", [1, 2])
def test_tempering_gives_the_exact_u1_results(size):
    state, random = thermalised(64)
    assert not tl.geometric_charge(state.links).any()
    couplings = tl.space_ladder(ACTION, state.links, size, 0.3)
    tempering = tl.DefectTempering(sweeps(6), size, couplings, [5, 5])
    ladder, rows, rates, trips = tempering.start(state.links), [], [], 0
    for _ in range(200):
        ladder, info = tempering.step(ladder, random)
        links = ladder.physical
        rows.append(torch.stack([tl.geometric_charge(links) ** 2, tl.plaquette(links)]))
        rates, trips = [*rates, info["swap_rates"].mean(0)], trips + info["round_trips"].sum()
    q2, plaquette = (tl.gamma_method(series[:, 30:]) for series in torch.stack(rows, -1))
    assert q2.error < 0.05 * Q2
    assert pull(q2, Q2) < 3.5
    assert pull(plaquette, exact_u1.wilson_loop(LATTICE, BETA)) < 3.5
    assert plaquette.error < 1e-4
    assert ((torch.stack(rates).mean(0) - 0.42).abs() < 0.14).all()
    assert trips > 1000


def test_each_su3_rung_samples_its_own_coupling():
    """The rungs are compared with chains that never swap, by the action that a swap depends on."""
    lattice, action, couplings = [4, 4, 4, 4], tl.GaugeAction(0.9, "dbw2"), [1, 0.8, 0.6, 0.4]
    sampler, random = tl.HeatBath(action), tl.RandomStream(0, 8)
    start = tl.cold_start(lattice, 8, dtype=torch.complex64)
    tempering, rows = tl.DefectTempering(sampler, 1, couplings, [0, 1]), []
    ladder = tempering.start(start)
    for _ in range(130):
        ladder = tempering.step(ladder, random)[0]
        rows.append(near_defect(ladder.links, 1).view(8, 4)[ladder.rungs == 3])
    alone = tl.HeatBath(tl.WeightedAction(action, tl.defect_weights(lattice, 1, 0.4)))
    state, expected = tl.State(start), []
    for _ in range(300):
        state = alone.step(state, random)[0]
        expected.append(near_defect(state.links, 1))
    found, expected = (tl.gamma_method(torch.stack(x, 1)[:, 20:]) for x in (rows, expected))
    assert found.error < 0.02 * found.mean
    assert pull(found, expected) < 3.5


def test_tempering_with_quarks_gives_what_hmc_gives():
    lattice, action = [4, 4], tl.GaugeAction(1.0)
    hmc = tl.HMC([action, tl.FermionAction(0.2, 2)], "omf2", 4)
    tempering, random = tl.DefectTempering(hmc, 2, [1, 0.3, 0]), tl.RandomStream(0, 64)
    state = tl.State(tl.cold_start(lattice, 64))
    ladder, found, expected = tempering.start(state.links), [], []
    for _ in range(70):
        ladder, state = tempering.step(ladder, random)[0], hmc.step(state, random)[0]
        found.append(tl.plaquette(ladder.physical))
        expected.append(tl.plaquette(state.links))
    found, expected = (tl.gamma_method(torch.stack(x, 1)[:, 15:]) for x in (found, expected))
    assert pull(found, expected) < 3.5
    assert pull(found, exact_u1.wilson_loop(lattice, 1.0)) > 10


@pytest.mark.parametrize("scale", [None, 0.15])
def test_weighted_paths_give_the_exact_u1_results_and_free_energy(scale):
    layers = scale and random_layers(2, 1, scale)
    path = tl.DefectPath(sweeps(2), 1, 12, [2, 3], layers)
    (state, random), prior = thermalised(128, path.prior(LATTICE)), sweeps(60, path.prior(LATTICE))
    rows = []
    for _ in range(100):
        state = prior.step(state, random)[0]
        closed, info = path.close(state, random)
        observed = tl.geometric_charge(closed.links) ** 2, near_defect(closed.links, 1)
        rows.append(torch.stack([-info["work"], *observed]))
    logs, squares, near = torch.stack(rows, -1)
    q2, plaquette = tl.reweighted_mean(squares, logs), exact_u1.wilson_loop(LATTICE, BETA)
    assert q2.error < 0.05 * Q2
    assert pull(q2, Q2) < 3.5
    assert pull(tl.reweighted_mean(near, logs), 2 * (1 - plaquette)) < 3.5
    # The open defect frees two plaquettes, and leaves the others independent.
    opened = (math.prod(LATTICE) - 2) * math.log(special.ive(0, BETA))
    free = log_mean_weight(logs)
    assert free.error < 0.03
    assert pull(free, exact_u1.log_partition(LATTICE, BETA) - opened) < 3.5


@pytest.mark.parametrize("use", ["swap", "proposal"])
def test_a_path_serves_as_a_swap_and_as_a_proposal(use):
    path = tl.DefectPath(sweeps(2), 1, 10, [3], random_layers(2, 1, 0.1))
    (state, random), prior = thermalised(128), sweeps(20, path.prior(LATTICE))
    opened, rows = state, []
    for _ in range(110):
        if use == "swap":
            state, opened = sweeps(5).step(state, random)[0], prior.step(opened, random)[0]
            state, opened, info = path.swap(state, opened, random)
        else:
            state, info = tl.Chain(sweeps(5), tl.PathUpdates(path, 25)).step(state, random)
        observed = tl.geometric_charge(state.links) ** 2, tl.plaquette(state.links)
        rows.append(torch.stack([*observed, info["swapped"]]))
    q2, plaquette, rate = (tl.gamma_method(series[:, 30:]) for series in torch.stack(rows, -1))
    assert q2.error < 0.07 * Q2
    assert pull(q2, Q2) < 3.5
    assert pull(plaquette, exact_u1.wilson_loop(LATTICE, BETA)) < 3.5
    assert 0.1 < rate.mean < 0.8


@pytest.mark.parametrize("c1", ["wilson", "symanzik"])
def test_su3_paths_with_and_without_layers_agree_on_the_free_energy_in_both_directions(c1):
    lattice, action, found = [4, 4, 4, 4], tl.GaugeAction(2.0, c1), []
    start = tl.State(tl.cold_start(lattice, 16, dtype=torch.complex64))
    random, sampler = tl.RandomStream(0, 16), tl.HeatBath(action, 1, 0, 1)
    plain = tl.DefectPath(sampler, 1, 16, [1])
    layered = tl.DefectPath(sampler, 1, 16, [1], random_layers(4, 1, 0.2, 0.75))
    for sign, target in ((1, plain.prior(lattice)), (-1, action)):
        state, works = tl.HeatBath(target, 12).step(start, random)[0], []
        for _ in range(24):
            state = tl.HeatBath(target).step(state, random)[0]
            ways = [path.close if sign > 0 else path.open for path in (plain, layered)]
            works.append(torch.stack([way(state, random)[1]["work"] for way in ways]))
        found += [(sign, log_mean_weight(-each)) for each in torch.stack(works, -1)]
    (_, first), *others = found
    for sign, other in others:
        assert other.error < 0.08
        assert abs(first.mean - sign * other.mean) < 3.5 * math.hypot(first.error, other.error)


@pytest.mark.parametrize("sides", [(4, 3, 3, 3), (4, 5)])
def test_the_jacobian_of_the_layers_is_that_of_finite_differences(sides, backend):
    layers, links = random_layers(len(sides), 1, 0.4, 0.5), warm_field(sides, spread=1.0)
    group = tl.lattice._groups.group_of(links)
    moved, log_det = (part.detach() for part in layers(links.clone(), 0.2, 0.6))
    places = ((moved - links).abs().amax((-2, -1))[0] > 1e-9).nonzero().tolist()
    generators = group.algebra_element(torch.eye(group.dimension, dtype=torch.float64))
    nudged = links.repeat(2 * len(places) * len(generators), *[1] * (links.ndim - 1))
    for field, (place, generator, step) in zip(
        nudged, ((p, g, s) for p in places for g in generators for s in (1e-5, -1e-5)), strict=True
    ):
        field[*place] = tl.lattice.exp_algebra(step * generator) @ field[*place]
    with torch.no_grad():
        ends = layers(nudged, 0.2, 0.6)[0]
        back, undone = layers.inverse(moved.clone(), 0.2, 0.6)
    turns = ((ends[::2] - ends[1::2]) / 2e-5 @ moved.mH)[:, *zip(*places, strict=True)]
    jacobian = 2 * torch.einsum("aij,nlij->nla", generators.conj(), turns).real.flatten(1)
    assert abs(log_det) > 0.05
    assert_close(log_det, jacobian.slogdet().logabsdet, 1e-6)
    assert_close(back, links, 1e-12)
    assert_close(undone, -log_det, 1e-10)


@pytest.mark.parametrize("sides", [(4, 5, 5, 5), (6, 6)])
def test_the_layers_commute_with_gauge_transformations(sides):
    turns = tl.hot_start(sides, tl.RandomStream(5))[:, 0]

    def transformed(links):
        ends = (tl.lattice.shift(turns, mu).mH for mu in range(len(sides)))
        return torch.stack(
            [turns @ u @ end for u, end in zip(links.unbind(1), ends, strict=True)], 1
        )

    layers, links = random_layers(len(sides), 2, 0.3), warm_field(sides)
    with torch.no_grad():
        found, expected = layers(transformed(links), 0, 0.3), layers(links.clone(), 0, 0.3)
    assert_close(found[0], transformed(expected[0]), 1e-12)
    assert_close(found[1], expected[1], 1e-10)


class Turn(torch.nn.Module):
    """A user's layer, which turns the link of the defect by a fixed angle."""

    reach = 0.0

    def __init__(self, everywhere=False):
        super().__init__()
        self.angle, self.everywhere = torch.nn.Parameter(torch.tensor(3.0)), everywhere

    def forward(self, links, before, after):
        own = (tl.defect_weights(links.shape[2:4], 1) == 0) | self.everywhere
        phase = torch.exp(1j * self.angle * (after - before) * own)[..., None, None]
        return links * phase, links.new_zeros(len(links), dtype=torch.float64)


def trained(flow, steps):
    import lightning

    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    lightning.Trainer(max_steps=steps, accelerator="cpu", **quiet).fit(flow)
    return flow


@pytest.mark.filterwarnings("ignore:.*LeafSpec")
def test_training_lowers_the_work_on_a_larger_lattice_and_takes_a_users_layers():
    options = {"steps": 6, "batch": 64, "learning_rate": 0.1}
    flow = trained(tl.flows.StochasticFlow(ACTION, [6, 6], 1, **options), 120)
    state, random = thermalised(2000, tl.DefectPath(sweeps(1), 1, 1).prior(LATTICE))
    plain, layered = (
        tl.DefectPath(sweeps(2), 1, 6, [2], layers).close(state, random)[1]["work"]
        for layers in (None, flow)
    )
    assert layered.mean() < plain.mean() - 0.5
    own = trained(tl.flows.StochasticFlow(ACTION, [6, 6], 1, layers=Turn(), **options), 120)
    assert abs(own.layers.angle) < 1


def on_cold(step):
    return step(tl.State(tl.cold_start(LATTICE)), tl.RandomStream(0))


def tempered(sampler, size=1):
    tempering = tl.DefectTempering(sampler, size, [1, 0])
    return on_cold(lambda state, random: tempering.step(tempering.start(state.links), random))


def one_link(links):
    return 9 * links[:, 0, 0, 0, 0, 0].imag


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tl.DefectTempering(sweeps(1), 1, [1, 0.2, 0.5, 0]), "that fall from 1"),
        (lambda: tl.DefectTempering(sweeps(1), 1, [0.9, 0]), "that fall from 1"),
        (lambda: tl.DefectTempering(tl.HMC(ACTION), 1, [1, 0], [1]), "need a HeatBath"),
        (lambda: tl.DefectTempering(tl.ParityFlip(), 1, [1, 0]), "one plain GaugeAction"),
        (lambda: tempered(sweeps(1), 13), "size from 1 to the 12 sites"),
        (lambda: tempered(tl.HMC([ACTION, one_link])), "that a translation leaves the same"),
        (lambda: tl.space_ladder(ACTION, tl.cold_start(LATTICE), 1, 1.5), "between 0 and 1"),
        (lambda: tl.DefectPath(sweeps(1), 1, 0), "a path needs 1 to"),
        (lambda: tl.DefectPath(sweeps(1), 1, 5, [-1]), "not negative"),
        (lambda: tl.DefectPath(sweeps(1), 1, 5, [1], print), "that has a `reach`"),
        (lambda: tl.DefectPath(sweeps(1), 2, 5, [1], random_layers(2, 1, 0)), "size 1, not 2"),
        (lambda: on_cold(tl.DefectPath(sweeps(1), 1, 5, [1], Turn()).open), "an `inverse`"),
        (lambda: on_cold(tl.DefectPath(sweeps(1), 1, 5, [1], Turn(True)).close), "beyond their"),
    ],
)
def test_bad_arguments_are_refused(make, message):
    with pytest.raises(tl.InputError, match=message):
        make()
