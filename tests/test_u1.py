"""U(1) samplers against exact results."""

import math

import numpy as np
import pytest
import torch
from helpers import U1_VALUES, assert_close, exact_bias, history, pull, warm_field
from scipy import stats

import torchlat as tl
from torchlat.analysis import exact_u1
from torchlat.samplers._metropolis import link_by_link

LATTICE, BETA = (6, 5), 1.5
ACTION = tl.GaugeAction(BETA)


def tilted_bias(device="cpu", scale=1.0, interpolation="linear"):
    grid = tl.GridBias(-3, 3, 120, wall=20, interpolation=interpolation).to(device)
    values = -0.4 * grid.grid**2 - 0.9 * grid.grid + torch.cos(5 * grid.grid)
    return tl.BiasAction(tl.plaquette_charge, grid.with_values(scale * values))


@pytest.mark.parametrize("point", U1_VALUES, ids=lambda point: str(point["L"]))
def test_exact_results(point):
    lattice, beta = [point["L"]] * 2, point["beta"]
    for name, area in (("plaquette", 1), ("wilson_2x2", 4), ("wilson_4x4", 16)):
        assert exact_u1.wilson_loop(lattice, beta, area) == pytest.approx(point[name], rel=1e-12)
    assert exact_u1.charge_squared(lattice, beta) == pytest.approx(point["q2"], rel=1e-10)
    table = exact_bias(point["L"])
    assert exact_u1.cv_log_density(lattice, beta, table.grid) == pytest.approx(
        table.values.numpy(), abs=1e-3
    )


def test_the_partition_function_gives_the_plaquette():
    slope = (exact_u1.log_partition((3, 2), 2.0001) - exact_u1.log_partition((3, 2), 1.9999)) / 2e-4
    assert 1 + slope / 6 == pytest.approx(exact_u1.wilson_loop((3, 2), 2.0), abs=1e-8)


@pytest.mark.parametrize(
    ("interpolation", "count", "width"),
    [("linear", 5, 1.5), ("cubic", 5, 1.5), ("cubic", 35, 1.25)],
)
def test_the_kernel_equals_a_link_by_link_loop(interpolation, count, width):
    """Each link is accepted on the whole action and bias, as the last one left them."""
    bias, links = (
        tilted_bias(scale=3, interpolation=interpolation),
        warm_field(LATTICE, count, spread=2.0),
    )
    found = (
        tl.Metropolis(ACTION, bias, width).step(tl.State(links), tl.RandomStream(4, count))[0].links
    )
    with tl.backend("torch"):
        links = link_by_link(tl.Metropolis(ACTION, bias, width), links, tl.RandomStream(4, count))
    assert_close(found, links, 1e-13)


def test_fused_swaps_equal_swaps_in_torch():
    biases = [None, tilted_bias(scale=0.5), tilted_bias()]
    results = []
    for wrap in (lambda sampler: sampler, tl.Chain):
        streams = [tl.Stream(wrap(tl.Metropolis(ACTION, bias, 1.5)), bias) for bias in biases]
        states = [tl.State(warm_field(LATTICE, 6, seed=k, spread=2.0)) for k in range(3)]
        results.append(tl.ParallelTempering(streams, 7).step(states, tl.RandomStream(2, 6)))
    (fused, info), (plain, expected) = results
    assert_close(
        *(torch.stack([state.links for state in states]) for states in (fused, plain)), 1e-12
    )
    assert torch.equal(info.origin, expected.origin)
    assert_close(info.swapped, expected.swapped, 1e-14)
    assert 0.2 < info.swapped.mean() < 0.9


@pytest.mark.parametrize(
    "algorithm", ["metropolis", "hmc", "metad", "metad hmc", "ptmetad", "ladder and flip"]
)
def test_samplers_give_the_exact_results(backend, device, algorithm):
    bias, half = tilted_bias(device), tilted_bias(device, 0.5)

    def local(term, sweeps=1):
        return tl.Stream(tl.Metropolis(ACTION, term, 2.0, sweeps), term)

    flipping = tl.Stream(tl.Chain(local(bias).sampler, tl.ParityFlip((bias,))), bias)
    streams = {
        "metropolis": [local(None)],
        "hmc": [tl.Stream(tl.HMC(ACTION, "omf2", 2, 1.5))],
        "metad": [local(bias, 2)],
        "metad hmc": [tl.Stream(tl.HMC([ACTION, bias], "omf2", 2, 1.5), bias)],
        "ptmetad": [local(None), local(bias)],
        "ladder and flip": [local(None), local(half), flipping],
    }[algorithm]
    random = tl.RandomStream(3, 256, device=device)
    states = [tl.State(tl.hot_start(LATTICE, random))] * len(streams)

    def record(states, _):
        values = tl.measure(states[0].links, ["plaquette", "wilson_2x1", "q", "q_plaquette"])
        return list(values.values())

    plaquette, loop, q, cv = history(tl.ParallelTempering(streams), states, random, 80, record)[
        ..., 25:
    ]
    logs = bias.potential(torch.tensor(cv, device=device)).cpu().numpy() * algorithm.startswith(
        "metad"
    )
    grid = np.linspace(-4.5, 4.5, 1801)
    density = np.nan_to_num(np.exp(exact_u1.cv_log_density(LATTICE, BETA, grid)))
    expected = [
        (plaquette, exact_u1.wilson_loop(LATTICE, BETA)),
        (loop, exact_u1.wilson_loop(LATTICE, BETA, 2)),
        (q, 0),
        (q**2, exact_u1.charge_squared(LATTICE, BETA)),
        (np.cos(5 * cv), np.average(np.cos(5 * grid), weights=density)),
    ]
    # 60 comparisons in all, so the limit is the one that chance passes 99 times in 100.
    limit = stats.norm.isf(0.005 / 60)
    for series, exact in expected:
        assert pull(tl.reweighted_mean(series, logs), exact) < limit
    assert tl.reweighted_mean(q, logs).error < 0.04


def test_the_width_is_tuned_towards_half_acceptance():
    sampler, random = tl.Metropolis(tl.GaugeAction(12.8), width=math.pi), tl.RandomStream(0, 4)
    state = tl.State(tl.cold_start([8, 8], 4))
    for _ in range(60):
        state, info = sampler.step(state, random)
        sampler.tune(info["accepted"].mean().item())
    assert info["accepted"].mean() == pytest.approx(0.5, abs=0.06)


def test_a_replica_gets_the_same_bits_in_any_batch():
    """Large batches take another path through the kernel."""
    sampler, links = tl.Metropolis(ACTION, tilted_bias(), 1.0, 20), warm_field(LATTICE, 64)
    many = sampler.step(tl.State(links), tl.RandomStream(0, 64))[0].links
    few = sampler.step(tl.State(links[5:8]), tl.RandomStream(0, range(5, 8)))[0].links
    assert torch.equal(many[5:8], few)


def test_exact_b2_at_both_ends():
    """At beta = 0, Q is a sum of uniform angles. At a large beta it is 0 or, rarely, +-1."""
    assert exact_u1.b2([16, 16], 0) == pytest.approx(1 / 120, rel=1e-4)
    assert exact_u1.b2([4, 4], 8) == pytest.approx(-1 / 12, rel=0.01)
