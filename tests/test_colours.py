"""SU(N) for other N than 3, against exact results, published ones and another code's."""

import math

import numpy as np
import pytest
import torch
from helpers import assert_close, history, pull, reference_field, warm_field
from hypothesis import given, strategies
from scipy import linalg, special

import torchlat as tl
from torchlat.gauge import stout_recursion
from torchlat.gauge._coupling import effective_beta
from torchlat.lattice import exp_algebra, project_algebra, reunitarize
from torchlat.lattice._groups import group_of
from torchlat.samplers import draw_momenta

ALL = range(2, 9)
COMPILED = (2, 4)  # each N takes a minute to compile. test_cuda.py has the kernels of SU(7).
LATTICE = (3, 3, 3, 3)


def with_eigenvalues(values, seed=0):
    """An element of su(N) with these eigenvalues over i, less their mean, in a random basis."""
    values = torch.tensor(values, dtype=torch.float64)
    basis = tl.hot_start([1] * 4, tl.RandomStream(seed), colours=len(values))[0, 0, 0, 0, 0, 0]
    return basis @ torch.diag(1j * (values - values.mean())) @ basis.mH


@given(
    strategies.lists(strategies.sampled_from([0, 0, 1e-9, 0.3, 1, -7, 150]), min_size=2, max_size=8)
)
def test_the_exponential_and_its_gradient_at_zero_equal_and_large_eigenvalues(values):
    x, direction = with_eigenvalues(values), with_eigenvalues(range(len(values)), seed=1)
    value, change = map(torch.tensor, linalg.expm_frechet(x.numpy(), direction.numpy()))
    assert_close(exp_algebra(x), value, 1e-12)
    assert_close(torch.autograd.functional.jvp(exp_algebra, x, direction)[1], change, 1e-11)


@pytest.mark.parametrize("colours", COMPILED)
@pytest.mark.parametrize("rho", [0.0, 1 / 6, 9.0])
def test_the_kernels_exponential_at_zero_equal_and_large_eigenvalues(device, colours, rho):
    """On a cold field the exponents vanish. One turned link makes them degenerate."""
    links = tl.cold_start(LATTICE, colours=colours, device=device)
    phases = torch.tensor([1.0] * (colours - 1) + [1.0 - colours], device=device).double()
    links[0, 0, 0, 0, 0, 0] = torch.diag(torch.exp(0.5j * phases))
    cotangent = warm_field(LATTICE, device=device, colours=colours)

    def overlap(links):
        return (tl.stout(links, rho) * cotangent).real.flatten(1).sum(1)

    found = []
    for name in ("native", "torch"):
        with tl.backend(name):
            (whole,) = torch.autograd.grad(overlap(leaf := links.clone().requires_grad_()), leaf)
            found.append([tl.stout(links, rho), whole, tl.link_derivative(overlap, links)])
    for ours, expected in zip(*found, strict=True):
        assert_close(ours, expected, 1e-11)


@pytest.mark.parametrize("colours", ALL)
def test_generators_and_haar_distributed_links(colours):
    group = group_of(torch.empty(colours, colours))
    generators = group.algebra_element(torch.eye(group.dimension, dtype=torch.float64))
    assert_close(project_algebra(generators), generators, 1e-15)
    traces = torch.einsum("aij,bji->ab", generators, generators)
    assert_close(traces, -torch.eye(colours**2 - 1) / 2, 1e-15)

    links = tl.hot_start([6] * 4, tl.RandomStream(0), colours=colours).flatten(0, -3)
    assert_close(links @ links.mH, torch.eye(colours).expand_as(links), 1e-14)
    assert_close(torch.linalg.det(links), torch.ones(len(links)), 1e-14)
    assert_close(reunitarize(1.1 * links), links, 1e-14)
    assert not reunitarize(0 * links).any()
    traces = links.diagonal(0, 1, 2).sum(1)
    for series, expected in ((traces.real, 0), (traces.abs() ** 2, 1)):
        assert pull(tl.gamma_method(series.numpy()), expected) < 3.5


@pytest.mark.parametrize("colours", [2, 4, 5])
def test_forces_pass_finite_differences_and_the_explicit_recursion(device, colours):
    with tl.backend("native" if colours in COMPILED else "torch"):
        links = warm_field(LATTICE, 2, device, colours=colours)
        direction = draw_momenta(links, tl.RandomStream(1, 2, device=device))
        charge, lumps = tl.SmearedCharge(0.12, 2), tl.LocalBias({1: torch.exp})
        for function in (tl.GaugeAction(1.0, "dbw2"), charge, tl.improved_charge, lumps):
            ahead, behind = (function(exp_algebra(h * direction) @ links) for h in (1e-5, -1e-5))
            slope = -2 * (direction * tl.link_derivative(function, links).mT).real.flatten(1).sum(1)
            assert_close(slope, (ahead - behind) / 2e-5, 1e-6)
        for field in (links, tl.instanton(LATTICE, 2, colours=colours, device=device) @ links[:1]):
            by_hand = stout_recursion.charge_derivative(field, 0.12, 2)
            assert_close(tl.link_derivative(charge, field), by_hand, 1e-11)


@pytest.mark.parametrize("colours", [4, 6])
def test_an_embedded_field_keeps_its_charge_and_its_energy(device, colours):
    small = reference_field("warm_6x5x4x7", device)
    links = tl.cold_start(small.shape[2:-2], colours=colours, device=device)
    links[..., :3, :3] = small
    expected = tl.measure(small, ["q", "q_improved", "energy_plaquette"])
    with tl.backend("native" if colours in COMPILED else "torch"):
        for name, value in tl.measure(links, expected).items():
            assert_close(value, expected[name], 1e-12)
        assert_close(tl.plaquette_density(links), tl.plaquette_density(small), 1e-12)


@pytest.mark.parametrize("colours", COMPILED)
def test_starts_have_their_charges(colours):
    charges = [-3, -1, 0, 1, 2]
    links = tl.instanton([10] * 4, charges, colours=colours, dtype=torch.complex64)
    assert tl.improved_charge(tl.stout(links, 0.1, 30)).round().tolist() == charges


def plaquettes(sampler, lattice, colours, replicas, steps, device, dtype=torch.complex64):
    random = tl.RandomStream(1, replicas, device=device)
    state = tl.State(tl.cold_start(lattice, replicas, colours=colours, device=device, dtype=dtype))
    state, _ = tl.Chain(*[tl.HeatBath(sampler.action, 1, 2)] * 20).step(state, random)
    series = history(sampler, state, random, steps, lambda s, _: [tl.plaquette(s.links)])
    return tl.gamma_method(series[0])


@pytest.mark.parametrize(
    ("colours", "beta", "lattice", "replicas", "expected"),
    [
        (2, 2.427, (12,) * 4, 1, (0.6364293, 15e-7)),  # arXiv:2106.00364, on 16 x 20^3
        (4, 11.0, (4,) * 4, 16, (0.58006, 0.00016)),  # yang_mills_PTBC, 3,900 updates
    ],
)
def test_plaquettes_agree_with_those_of_others(device, colours, beta, lattice, replicas, expected):
    sampler = tl.HeatBath(tl.GaugeAction(beta), 1, 1, 1)
    found = plaquettes(sampler, lattice, colours, replicas, 200, device)
    assert abs(found.mean - expected[0]) < 3 * math.hypot(found.error, expected[1]) < 0.001


def test_su2_at_strong_coupling_has_the_plaquette_of_one_loop(device):
    """The first correction is 4 u^5, which is 1e-4 here."""
    found = plaquettes(tl.HeatBath(tl.GaugeAction(0.5)), (4,) * 4, 2, 16, 60, device)
    one_loop = special.iv(2, 0.5) / special.iv(1, 0.5)
    assert pull(found, one_loop + 4 * one_loop**5) < 3
    assert found.error < 5e-4


@pytest.mark.parametrize(("colours", "beta"), [(2, 0.5), (4, 2.0)])
def test_each_sampler_keeps_the_coupling_of_its_action(device, colours, beta):
    """`effective_beta` comes from the Schwinger-Dyson equation, which knows no sampler."""
    action, random = tl.GaugeAction(beta, "dbw2"), tl.RandomStream(1, 16, device=device)
    cold = tl.cold_start([4] * 4, 16, colours=colours, device=device, dtype=torch.complex64)
    state, _ = tl.HeatBath(action, 20).step(tl.State(cold), random)
    overrelaxed, _ = tl.HeatBath(action, 0, 1).step(state, random)
    assert_close(action(overrelaxed.links), action(state.links), 1e-5)
    for sampler in (tl.HeatBath(action, 1, 0, 3), tl.HMC(action, "omf4", 3, 0.6)):
        ratios = []
        for _ in range(20):
            before, (state, _) = state, sampler.step(state, random)
            assert (state.links != before.links).double().mean() > 0.6
            ratios.append([effective_beta(u[None], action.c1)[0] / beta for u in state.links])
        found = tl.gamma_method(np.transpose(ratios))
        assert pull(found, 1) < 3.5
        assert found.error < 0.004


@pytest.mark.parametrize(("colours", "beta"), [(2, 2.5), (4, 11.4)])
def test_reflections_are_accepted_and_stay_on_the_group(device, colours, beta):
    action, random = tl.GaugeAction(beta), tl.RandomStream(0, device=device)
    state = tl.State(tl.cold_start([6] * 4, colours=colours, device=device, dtype=torch.complex64))
    state, _ = tl.HeatBath(action, 20, 0, 100).step(state, random)
    links = tl.HeatBath(action, 0, 0, 1).step(state, random)[0].links
    assert ((links - state.links).abs().amax((-2, -1)) < 1e-5).double().mean() < 0.03
    assert_close(reunitarize(links.to(torch.complex128)), links, 2e-6)


def test_t0_is_defined_at_a_level_that_grows_with_n():
    times = np.linspace(0.5, 6, 12)
    energies = 0.1 / times * (1 + 1e-3 * np.random.default_rng(0).normal(size=(50, 1)))
    for colours, level in ((2, 0.16875), (3, 0.3), (4, 0.421875)):
        found = tl.analysis.flow_scale(times, energies, colours=colours)
        assert found.mean == pytest.approx(level / 0.1, rel=1e-3)


def test_the_fit_of_the_scale_has_the_slope_of_its_group():
    betas = np.linspace(10.9, 11.7, 5)
    t0 = np.exp(3 * np.pi**2 / 22 * betas * (1 - 9 / betas + 2 / betas**2) / (1 - 1 / betas))
    fit = tl.analysis.fit_scale(betas, t0, 1e-3 * t0, colours=4)
    assert (fit.d1, fit.d2, fit.d3) == pytest.approx((-9, 2, -1), rel=1e-4)
