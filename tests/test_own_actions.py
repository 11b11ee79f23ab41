"""A subclass that changes an action is sampled as it is written, or refused."""

import numpy as np
import pytest
import torch
from helpers import assert_close, history, pull, warm_field
from scipy.special import i0, i1

import torchlat as tl
from torchlat.lattice._groups import group_of


class Doubled(tl.GaugeAction):
    def __call__(self, links):
        return 2 * super().__call__(links)


class Unnormalised(tl.GaugeAction):
    c0 = 2.0


class Open(tl.GaugeAction):
    """With no plaquettes between the last time slice and the first."""

    def __call__(self, links):
        weights = torch.ones(links.shape[1:3], dtype=torch.float64, device=links.device)
        weights[0, -1] = 0
        return super().__call__(links * weights[..., None, None, None])


class Squared(tl.GaugeAction):
    def __call__(self, links):
        return super().__call__(links) + 50 * tl.plaquette(links) ** 2


def stepped(sampler, links):
    return sampler.step(tl.State(links), tl.RandomStream(1, len(links), device=links.device))[
        0
    ].links


@pytest.mark.parametrize(("kind", "c1"), [(Doubled, 0.0), (Doubled, -0.3), (Unnormalised, 0.0)])
def test_the_heat_bath_feels_a_subclass(device, kind, c1):
    links = warm_field((4, 4, 4, 4), 1, device)
    own, twice = (tl.HeatBath(a, 1, 1, 1) for a in (kind(3.0, c1), tl.GaugeAction(6.0, c1)))
    assert_close(stepped(own, links), stepped(twice, links), 1e-8)


@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
def test_metropolis_feels_a_subclass(backend, device, dtype):
    links = warm_field((4, 5), 2, device).to(dtype)
    own, twice = (tl.Metropolis(a, sweeps=3) for a in (Doubled(1.0), tl.GaugeAction(2.0)))
    assert_close(stepped(own, links), stepped(twice, links), 1e-5)


def test_an_open_boundary_by_a_subclass_has_independent_plaquettes(device):
    random = tl.RandomStream(2, 256, device=device)
    state, sampler = tl.State(tl.hot_start((2, 2), random)), tl.Metropolis(Open(1.0), None, 3.0)
    series = history(sampler, state, random, 120, lambda s, _: [tl.plaquette(s.links)])[0]
    estimate = tl.gamma_method(series[:, 20:])
    assert estimate.error < 0.004
    assert pull(estimate, i1(1) / i0(1) / 2) < 3.5  # the other half of them feel nothing


def test_forces_feel_a_subclass(device):
    links = warm_field((4, 4, 4, 4), 1, device)
    momenta = tl.samplers.draw_momenta(links, tl.RandomStream(0, device=device))
    twice = tl.GaugeAction(6.0)
    for own in (Doubled(3.0), Unnormalised(3.0)):
        assert_close(tl.link_derivative(own, links), tl.link_derivative(twice, links), 1e-12)
        ends = [tl.HMC(a, "leapfrog", 2, 0.1).trajectory(links, momenta)[0] for a in (own, twice)]
        assert_close(*ends, 1e-12)


def test_sweeps_refuse_what_they_cannot_sample(device):
    for sampler, lattice in ((tl.HeatBath, (3, 3, 3, 3)), (tl.Metropolis, (4, 4))):
        with pytest.raises(tl.InputError, match=r"Squared is not linear .* use HMC"):
            stepped(sampler(Squared(2.0)), warm_field(lattice, 1, device))
    with pytest.raises(tl.InputError, match="`__call__` of a subclass"):
        tl.LocalUpdates(Doubled(3.0), tl.LocalBias({1: abs}))


@pytest.mark.parametrize("colours", [1, 3])
def test_the_generators_of_a_group(colours):
    group = group_of(torch.eye(colours))
    generators = group.algebra_element(torch.eye(group.dimension, dtype=torch.float64))
    products = torch.einsum("aij,bji->ab", generators, generators)
    assert np.allclose(products, -np.eye(max(colours**2 - 1, 1)) / 2, atol=1e-15)
    assert_close(tl.lattice.project_algebra(generators), generators, 1e-15)
