"""The local densities, the bias on them, and its updates."""

import collections
import itertools
import math
from functools import cache

import numpy as np
import pytest
import torch
from helpers import ROOT, assert_close, history, pull, warm_field
from hypothesis import given, settings, strategies

import torchlat as tl
from torchlat.bias import _local
from torchlat.kernels._sites import chosen_turns
from torchlat.lattice._instanton import small_instanton
from torchlat.samplers import _patch
from torchlat.samplers._sweeps import Sweep, all_turns, sweep_part

DENSITIES = [tl.charge_density, tl.clover_energy_density, tl.plaquette_density]
# At a strong coupling successive fields are nearly independent. Only time is long enough to be cut.
LATTICE, ACTION, BLOCKS = (8, 4, 4, 4), tl.GaugeAction(1.5), 3


def power_law(power, offset):
    return lambda log_density: offset - power * log_density


def test_densities_sum_to_the_totals(backend, device):
    links = warm_field((4, 6, 3, 4), 2, device)
    for traceless in (False, True):
        total = tl.charge_density(links, traceless).sum((1, 2, 3, 4))
        assert_close(total, tl.clover_charge(links, traceless), 1e-12)
    energy = tl.clover_energy_density(links).mean((1, 2, 3, 4))
    assert_close(energy, tl.energy_density(links), 1e-12)
    action = tl.plaquette_density(links).sum((1, 2, 3, 4))
    assert_close(action, tl.GaugeAction(3.0)(links), 1e-12)


def test_densities_peak_where_an_instanton_is():
    """Its centre is that of the hypercube which starts at (5, 5, 5, 5)."""
    links = small_instanton([12] * 4, 2.5)
    density, charge = tl.plaquette_density(links)[0], tl.charge_density(links)[0]
    assert np.unravel_index(int(density.argmax()), density.shape) == (5, 5, 5, 5)
    assert_close(
        charge.flip((0, 1, 2, 3))[2:-2, 2:-2, 2:-2, 2:-2], charge[2:-2, 2:-2, 2:-2, 2:-2], 0.01
    )
    # In the continuum, p = 24 radius^4 / (r^2 + radius^2)^4, and the faces lie at r^2 = 1/2.
    assert density.max() == pytest.approx(24 * 2.5**4 / (0.5 + 2.5**2) ** 4, rel=0.12)


@pytest.mark.parametrize("density", DENSITIES)
def test_derivatives_of_densities_site_by_site(backend, device, density):
    links = warm_field((4, 4, 6, 4), 2, device)
    weights = tl.RandomStream(1, 2, device=device).normal(4, 4, 6, 4)

    def function(links):
        return (weights * density(links)).sum((1, 2, 3, 4))

    assert_matches_finite_differences(function, links)

    def squared_force(links):
        first = tl.link_derivative(function, links, create_graph=links.requires_grad)
        return first.abs().square().flatten(1).sum(1)

    assert_matches_finite_differences(squared_force, links)


def assert_matches_finite_differences(function, links):
    random = tl.RandomStream(2, len(links), device=links.device)
    direction, size = tl.samplers.draw_momenta(links, random), 1e-5
    ahead, behind = (function(tl.lattice.exp_algebra(s * direction) @ links) for s in (size, -size))
    slope = 2 * (tl.link_derivative(function, links).conj() * direction).real.flatten(1).sum(1)
    assert_close(slope, (ahead - behind) / (2 * size), 1e-6)


def test_the_bias_is_its_formula_and_has_the_right_force(backend, device):
    links = warm_field((4, 4, 3, 4), 2, device, spread=0.6)
    bias = tl.LocalBias({2: power_law(5, 1), 1: power_law(3, 2)})
    one, two = (tl.plaquette_density(tl.stout(links, steps=n)).flatten(1) for n in (1, 2))
    expected = -(1 + (one**3).sum(1) / math.e**2 + (two**5).sum(1) / math.e).log()
    assert_close(bias(links), expected, 1e-12)
    assert_matches_finite_differences(bias, links)


def test_the_bias_is_finite_on_a_cold_field_and_under_huge_weights():
    cold, bias = tl.cold_start([4] * 4), tl.LocalBias({1: power_law(2, 0)})
    assert bias(cold).item() == pytest.approx(0, abs=1e-9)
    assert tl.link_derivative(bias, cold).isfinite().all()
    assert tl.LocalBias({1: power_law(0, -5000)})(cold).item() == pytest.approx(
        -5000 - math.log(256)
    )


@settings(max_examples=10)
@given(
    strategies.lists(strategies.integers(3, 9), min_size=4, max_size=4),
    strategies.lists(strategies.integers(-9, 9), min_size=4, max_size=4),
)
def test_a_patch_sees_the_sites_near_its_anchor_and_gives_the_field_back(lattice, anchor):
    links, bias = warm_field(lattice), tl.LocalBias({1: power_law(1, 0)})
    patch = _patch.Patch(links, anchor, ACTION, bias, 1, None, None)
    assert torch.equal(patch.whole_field(), links)
    middle = tl.plaquette_density(tl.stout(links))[0, *np.mod(anchor, lattice)]
    assert patch.seen(0)[0][40] == pytest.approx(middle.log().item(), abs=1e-9)


@pytest.mark.parametrize("kind", [Sweep.OVERRELAXATION, Sweep.REFLECTION])
def test_a_sweep_backwards_undoes_one_forwards(backend, device, kind):
    """At beta = 0 every reflection is accepted."""
    start, action = warm_field((4, 6, 4, 5), 1, device), tl.GaugeAction(0.0, "dbw2")
    chosen = np.random.default_rng(0).random(start.shape[1:6]) < 0.3
    turns, links = chosen_turns(chosen, True, start.device), start.clone()
    draw = tl.RandomStream(0, device=device)._draw()
    sweep_part(links, action, [kind], turns, False, draw)
    assert np.array_equal((links != start).any(-1).any(-1)[0].cpu(), chosen)
    sweep_part(links, action, [kind], turns, True, draw)
    assert_close(links, start, 1e-9)


@pytest.mark.parametrize("lattice", [(8, 8, 8, 8), (4, 10, 3, 5)])
def test_a_whole_sweep_backwards_undoes_one_forwards(backend, device, lattice):
    start, action = warm_field(lattice, 1, device), tl.GaugeAction(0.0, "dbw2")
    links, draw = start.clone(), tl.RandomStream(0, device=device)._draw()
    sweep_part(links, action, [Sweep.REFLECTION], all_turns(links, action), False, draw)
    assert (links != start).any(-1).any(-1).all()
    sweep_part(links, action, [Sweep.REFLECTION], all_turns(links, action), True, draw)
    assert_close(links, start, 1e-8)


def test_every_move_is_as_likely_as_its_reverse(monkeypatch):
    orders = collections.Counter()

    def record(links, action, kind, turns, backwards, draw):
        ordered = turns[::-1] if backwards else turns
        orders["subgroups", backwards] += 1
        for (a, first), (b, second) in itertools.combinations(ordered, 2):
            if id(first) < id(second):
                orders[(a, b), True] += 1
            else:
                orders[(b, a), False] += 1

    monkeypatch.setattr(_patch, "sweep_part", record)
    bias, random = tl.LocalBias({8: power_law(0, -9)}), tl.RandomStream(0)
    for _ in range(3):
        tl.LocalUpdates(ACTION, bias, 60).step(tl.State(warm_field([4] * 4)), random)
    for name in {name for name, _ in orders}:
        assert orders[name, True] == pytest.approx(orders[name, False], rel=0.35)


@cache
def physical(device):
    """A bias on the few highest sites of each field, and what the heat bath says of it."""
    random, sampler = tl.RandomStream(1, 32, device=device), tl.HeatBath(ACTION)
    state = tl.State(tl.hot_start(LATTICE, random, dtype=torch.complex64))
    state = tl.HeatBath(ACTION, 10).step(state, random)[0]
    cvs = state.value(tl.LocalBias({1: abs, 2: abs}).cv).transpose(0, 1).flatten(1)
    bias = tl.LocalBias(
        {n: soft_step(cv.topk(16).values[-1], cv.std() / 4) for n, cv in enumerate(cvs, 1)}
    )

    def record(state, _):
        cv = state.value(bias.cv)
        logs = bias.log_weights(cv).cpu().numpy()
        lingering = cv.new_tensor(np.exp(_local.lingering(logs, BLOCKS))).flatten(2).sum(2)
        return [(-bias.potential(cv)).exp(), *lingering.T]

    return bias, state, history(sampler, state, random, 150, record)


def soft_step(edge, width):
    return lambda cv: torch.nn.functional.softplus((edge - cv) / width) - math.log(2)


@pytest.fixture
def short_blocks(monkeypatch):
    monkeypatch.setattr(_patch, "_BLOCK", 1)


def pulls_of_local_updates(device, steps):
    """Of the share of physical steps, and of the blocks spent at each scale."""
    bias, state, (total, *lingering) = physical(device)
    sampler, random = tl.LocalUpdates(ACTION, bias, BLOCKS), tl.RandomStream(2, 32, device=device)

    def record(_, info):
        return [1 - info["marked"], *info["marks"].isfinite().sum(1).T.double() / 4]

    found = history(sampler, state, random, steps + 4, record)[..., 4:]
    expected = [ratio(weight, total) for weight in (1 + 0 * total, *lingering)]
    return [pull(tl.gamma_method(a), b) for a, b in zip(found, expected, strict=True)]


def ratio(above, below):
    mean = above.mean() / below.mean()
    return tl.gamma_method(mean + (above - mean * below) / below.mean())


def test_local_updates_sample_the_biased_ensemble(device, short_blocks):
    assert max(pulls_of_local_updates(device, 40)) < 3.5


def test_a_wrong_weight_would_be_seen(device, short_blocks, monkeypatch):
    """Here every excursion ends after one block, so that the fields keep the lingering weight."""
    monkeypatch.setattr(
        _patch.Patch, "log_weight", lambda p: _patch.log_sum(p.lingering_by_scale())
    )
    assert max(pulls_of_local_updates(device, 20)) > 5


def test_the_last_accept_step_makes_up_for_a_poor_cut_out(device, short_blocks, monkeypatch):
    """Here the cut-out feels no bias at all, so its marks say nothing, but the fields are right."""
    bias, state, (total, *_) = physical(device)
    monkeypatch.setattr(_patch.Patch, "_look", lambda *_: _patch.Sight(*[_patch.ANCHORING] * 3))
    monkeypatch.setattr(_patch, "_MOVES", [_patch._Move(1, Sweep.HEAT_BATH, 0, 1)] * 4)
    sampler, random = tl.LocalUpdates(ACTION, bias, 1), tl.RandomStream(3, 32, device=device)
    (chance,) = history(sampler, state, random, 135, lambda s, _: [bias(s.links).exp()])[..., 15:]
    assert pull(tl.gamma_method(chance), ratio(1 + 0 * total, total)) < 3.5
    assert pull(tl.gamma_method(chance), tl.gamma_method(1 / total)) > 4


RECTANGLES = tl.GaugeAction(0.3, "dbw2")
CORE, SHELLS = [0.5, 1, 1, 1], [0, 0, 0.75, 1]  # the summed chances of the four moves


@cache
def fields_with_rectangles(device):
    random, sampler = tl.RandomStream(1, 48, device=device), tl.HeatBath(RECTANGLES, 2)
    state = tl.State(tl.hot_start(LATTICE, random, dtype=torch.complex64))
    states = [state := sampler.step(state, random)[0] for _ in range(18)][10:]
    cv = tl.plaquette_density(tl.stout(states[0].links)).log().flatten()
    return tl.LocalBias({1: soft_step(cv.topk(48).values[-1], cv.std() / 4)}), states


@pytest.fixture
def partial_moves(monkeypatch, short_blocks):
    """As on a large lattice, no move becomes a whole sweep. The core's take half the turns."""
    monkeypatch.setattr(_patch, "_WHOLE_LATTICE_FROM", 1)
    monkeypatch.setattr(_patch, "_WHOLE_SWEEPS_FROM", 2)
    monkeypatch.setattr(_patch, "_region", cache(_patch._region.__wrapped__))
    return lambda chances: monkeypatch.setattr(_patch, "_LIMITS", np.array(chances))


def drifts_in_excursions(device, count=8):
    """The pulls of the mean changes of action and bias, and the share of links that each moved.

    Fields of the heat bath, weighted by exp(-bias), are in the biased ensemble. An exact update
    leaves them there, so nothing changes on average.
    """
    (bias, states), random = fields_with_rectangles(device), tl.RandomStream(2, 48, device=device)
    sampler, sums, moved = tl.LocalUpdates(RECTANGLES, bias, 2), 0, []
    for state in states[:count]:
        new, info = sampler.step(state, random)
        weights = info["marked"] * (-bias(state.links)).exp()
        sums += weights * torch.stack([f(new.links) - f(state.links) for f in (RECTANGLES, bias)])
        changed = (new.links != state.links).flatten(-2).any(-1).flatten(1)
        moved.append(changed[info["marked"] == 1].double().mean(1))
    # Replicas are independent, so their scatter gives the error whatever the autocorrelation.
    return (sums.mean(1) / sums.std(1) * 48**0.5).abs().tolist(), torch.cat(moved)


@pytest.mark.parametrize("moves", [CORE, SHELLS], ids=["core", "shells"])
def test_partial_moves_with_rectangles_keep_the_biased_ensemble(device, partial_moves, moves):
    partial_moves(moves)
    pulls, moved = drifts_in_excursions(device)
    assert moved.median() > 0.05
    assert moved.max() < 0.8
    assert max(pulls) < 3.5


def test_links_of_one_rectangle_moved_together_would_be_seen(device, partial_moves, monkeypatch):
    partial_moves(SHELLS)
    monkeypatch.setattr(_patch, "chosen_turns", lambda c, _, on: chosen_turns(c, False, on))
    assert drifts_in_excursions(device, 2)[0][0] > 5


def test_partial_moves_that_are_never_taken_back_would_be_seen(device, partial_moves, monkeypatch):
    propose = _patch.Patch._propose

    def with_no_way_back(patch, move, steps):
        propose(patch, move, steps)
        return patch._seen.clear

    partial_moves(CORE)
    monkeypatch.setattr(_patch.Patch, "_propose", with_no_way_back)
    assert drifts_in_excursions(device)[0][1] > 5


def test_a_local_bias_works_in_hmc_and_tempering(device):
    bias, state, (total, *_) = physical(device)
    hmc = tl.HMC([ACTION, bias], "leapfrog", 4, 0.3)
    tempering = tl.ParallelTempering([tl.Stream(tl.HeatBath(ACTION)), tl.Stream(hmc, bias)])
    random = tl.RandomStream(4, 32, device=device)

    def record(states, info):
        return [*(bias(state.links).exp() for state in states), info.streams[1]["accepted"]]

    found = history(tempering, [state, state], random, 30, record)[..., 8:]
    measured, biased, accepted = (tl.gamma_method(series) for series in found)
    assert accepted.mean > 0.3
    assert pull(measured, tl.gamma_method(1 / total)) < 3.5
    assert pull(biased, ratio(1 + 0 * total, total)) < 3.5
    assert pull(measured, biased) > 4


def test_the_shipped_bias_changes_a_sector_that_the_heat_bath_keeps(device):
    action, random = tl.GaugeAction(1.25, "dbw2"), tl.RandomStream(1, device=device)
    bias = tl.load_bias(ROOT / "recipes" / "biases" / "dbw2_local_beta1.25.json").to(device)
    state = tl.State(small_instanton([8] * 4, 2.0).to(device, torch.complex64))
    heat_bath, charge = tl.HeatBath(action, 1, 0, 7), tl.SmearedCharge(steps=20, improved=True)
    for _ in range(20):
        state = heat_bath.step(state, random)[0]
        assert charge(state.links).round() == 1
    # A marked field may be on the barrier and fall back, so wait for a physical one.
    for _ in range(300):  # it takes some tens
        state, info = tl.LocalUpdates(action, bias, 4).step(state, random)
        if not info["marked"] and charge(state.links).abs() < 0.1:
            break
    assert charge(tl.HeatBath(action, 10).step(state, random)[0].links).abs() < 0.1


def test_the_back_ends_give_one_chain_in_any_batch(device):
    links, bias = warm_field((4, 3, 4, 4), 2, device), tl.LocalBias({24: power_law(1, -9)})
    sampler, results = tl.LocalUpdates(tl.GaugeAction(6.0), bias, 1), []
    for name, rows in (("native", [0, 1]), ("torch", [1])):
        with tl.backend(name):
            random = tl.RandomStream(0, rows, device=device)
            results.append(sampler.step(tl.State(links[rows]), random)[0].links[-1])
    assert (results[0] - links[1]).abs().max() > 0.1
    assert_close(*results, 1e-6)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: tl.LocalBias({}), "mapping"),
        (lambda: tl.LocalBias({0: abs}), "from 1"),
        (lambda: tl.LocalBias({3: 1.0}), "functions"),
        (lambda: tl.LocalBias({3: abs}, rho=0), "rho"),
        (lambda: tl.LocalBias({3: abs})(tl.cold_start([4, 4])), r"SU\(3\)"),
        (lambda: tl.charge_density(tl.cold_start([4, 4])), r"SU\(3\)"),
        (lambda: tl.LocalUpdates(ACTION, tl.GridBias()), "LocalBias"),
        (lambda: tl.LocalUpdates(tl.plaquette, tl.LocalBias({3: abs})), "GaugeAction"),
        (lambda: tl.LocalUpdates(ACTION, tl.LocalBias({3: abs}), 0), "block"),
        (lambda: tl.save_bias("b.json", tl.LocalBias({3: abs})), "GridBias"),
        (lambda: tl.save_bias("b.csv", tl.LocalBias({3: tl.GridBias()})), "json"),
        (
            lambda: tl.LocalUpdates(ACTION, tl.LocalBias({3: torch.log})).step(
                tl.State(tl.cold_start([4] * 4)), tl.RandomStream(0)
            ),
            "not finite",
        ),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(tl.InputError, match=cause):
        call()
