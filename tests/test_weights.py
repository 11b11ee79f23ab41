"""Weights on links, against loops that are summed one by one."""

import itertools
import pickle
from functools import partial

import pytest
import torch
from helpers import assert_close, history, pull, warm_field
from hypothesis import given, settings, strategies
from scipy import special

import torchlat as tl
from torchlat.lattice import dagger, shift

LATTICES = [(4, 4, 4, 4), (3, 5, 4, 6), (8, 4, 6, 4), (5, 6)]


def some_weights(lattice, seed=0, share=0.02):
    random = torch.Generator().manual_seed(seed)
    values = 1.5 * torch.rand(len(lattice), *lattice, generator=random, dtype=torch.float64)
    return values.where(torch.rand(values.shape, generator=random) < share, 1.0)


def loop_by_loop(action, weights, links):
    total, colours, axes = 0, links.shape[-1], range(links.shape[1])
    shapes = [(a, b, 1, action.c0) for a, b in itertools.combinations(axes, 2)]
    shapes += [(a, b, 2, action.c1) for a, b in itertools.permutations(axes, 2)]
    for a, b, length, factor in shapes:
        loop, weight, place = torch.eye(colours, dtype=links.dtype), 1, [0] * len(axes)
        for mu, sign in [*[(a, 1)] * length, (b, 1), *[(a, -1)] * length, (b, -1)]:
            place[mu] += min(sign, 0)
            link, own = links[:, mu], weights[None, mu]
            for axis, steps in enumerate(place):
                link, own = shift(link, axis, steps), shift(own, axis, steps)
            loop, weight = loop @ (link if sign > 0 else dagger(link)), weight * own
            place[mu] += max(sign, 0)
        deficit = colours - loop.diagonal(dim1=-2, dim2=-1).sum(-1).real
        total = total + factor * (weight * deficit).flatten(1).sum(1)
    return action.beta / colours * total


@pytest.mark.parametrize("lattice", LATTICES)
@pytest.mark.parametrize("c1", ["wilson", "dbw2"])
def test_the_action_and_its_force_weigh_each_loop_by_its_links(lattice, c1, backend):
    plain, weights, links = tl.GaugeAction(1.3, c1), some_weights(lattice), warm_field(lattice, 2)
    action = tl.WeightedAction(plain, weights)
    assert_close(action(links), loop_by_loop(plain, weights, links), 1e-12)
    with tl.backend("torch"):
        expected = tl.link_derivative(lambda u: loop_by_loop(plain, weights, u), links)
    assert_close(tl.link_derivative(action, links), expected, 1e-12)


@settings(max_examples=12)
@given(
    strategies.sampled_from(LATTICES[:3]),
    strategies.sampled_from(["wilson", "iwasaki"]),
    strategies.integers(0, 100),
)
def test_overrelaxation_keeps_the_weighted_action(lattice, c1, seed):
    action = tl.WeightedAction(tl.GaugeAction(2.0, c1), some_weights(lattice, seed, 0.003))
    links = warm_field(lattice, seed=seed)
    moved = tl.HeatBath(action, 0, 1).step(tl.State(links), tl.RandomStream(0))[0].links
    assert (moved - links).abs().max() > 0.3
    assert_close(action(moved), action(links), 1e-11)


@pytest.mark.parametrize("lattice", LATTICES[1:])
def test_kernels_sweep_as_their_twins_do(lattice):
    c1 = "symanzik" if len(lattice) == 4 else "wilson"
    action = tl.WeightedAction(tl.GaugeAction(7.0, c1), tl.defect_weights(lattice, 2, 0.0))
    sampler = tl.HeatBath(action, 1, 0, 1) if len(lattice) == 4 else tl.Metropolis(action, sweeps=2)
    found = []
    for name in ("torch", "native"):
        with tl.backend(name):
            found.append(sampler.step(tl.State(warm_field(lattice, 2)), tl.RandomStream(3, 2))[0])
    assert_close(found[1].links, found[0].links, 1e-7)


def test_the_heat_bath_draws_a_link_with_no_weight_from_the_haar_measure(backend):
    lattice, weights = [4, 4, 4, 4], tl.defect_weights([4, 4, 4, 4], 4)
    sampler = tl.HeatBath(tl.WeightedAction(tl.GaugeAction(50.0), weights), 3)
    links = sampler.step(tl.State(tl.cold_start(lattice, 4)), tl.RandomStream(0, 4))[0].links
    traces = links[:, weights == 0].diagonal(dim1=-2, dim2=-1).sum(-1)
    assert traces.mean().abs() < 0.2
    assert traces.abs().square().mean() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("kind", ["metropolis", "hmc"])
def test_u1_plaquettes_have_the_coupling_of_their_weight(kind):
    """With one open plaquette, all others are independent."""
    weights = torch.ones(2, 6, 6, dtype=torch.float64)
    weights[0, 0, 0], weights[1, 3, 3] = 0.0, 0.25
    action, random = tl.WeightedAction(tl.GaugeAction(4.0), weights), tl.RandomStream(2, 64)
    sampler = tl.Metropolis(action, None, 1.5, 5) if kind == "metropolis" else tl.HMC(action)

    def plaquette(state, _):
        u = state.links[..., 0, 0]
        return [(u[:, 0, 3, 3] * u[:, 1, 4, 3] * (u[:, 0, 3, 4] * u[:, 1, 3, 3]).conj()).real]

    (series,) = history(sampler, tl.State(tl.cold_start([6, 6], 64)), random, 120, plaquette)
    found = tl.gamma_method(series[:, 20:])
    assert found.error < 0.015
    assert pull(found, special.i1(1.0) / special.i0(1.0)) < 3.5


def test_a_trajectory_conserves_the_weighted_energy():
    lattice = (4, 4, 4, 4)
    action = tl.WeightedAction(tl.GaugeAction(1.0, "dbw2"), tl.defect_weights(lattice, 2, 0.3))
    hmc = tl.HMC(action, steps=8, length=0.4)
    assert hmc.step(tl.State(warm_field(lattice)), tl.RandomStream(0))[1]["delta_h"].abs() < 0.02


@pytest.mark.parametrize("c1", ["wilson", "dbw2"])
@pytest.mark.parametrize("boundary", [lambda links: links, tl.open_boundary])
def test_a_u1_trajectory_follows_the_force_of_the_weighted_loops(c1, boundary, backend):
    plain, weights = tl.GaugeAction(1.3, c1), some_weights((5, 6), share=0.3)
    weights[0, 2, 2] = 0
    links = boundary(warm_field((5, 6), 2))
    momenta = tl.samplers.draw_momenta(links, tl.RandomStream(0, 2))
    found, expected = (
        tl.HMC(action, steps=2, length=0.3).trajectory(links, momenta)
        for action in (tl.WeightedAction(plain, weights), partial(loop_by_loop, plain, weights))
    )
    assert_close(torch.stack(found), torch.stack(expected), 1e-12)


def test_weighted_actions_are_told_apart_and_can_be_pickled():
    plain, links = tl.GaugeAction(2.0), warm_field((6, 6), 8)
    first, second = (tl.WeightedAction(plain, tl.defect_weights([6, 6], 2, c)) for c in (1, 0))
    assert first != second
    assert torch.equal(pickle.loads(pickle.dumps(second))(links), second(links))
    with pytest.warns(tl.TorchlatWarning, match="must have one target"):
        tl.Chain(tl.Metropolis(first), tl.Metropolis(second)).step(
            tl.State(links), tl.RandomStream(0, 8)
        )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda a: tl.WeightedAction(a, torch.ones(6, 6)), r"shape \(direction, \*lattice\)"),
        (lambda a: tl.WeightedAction(a, torch.ones(2, 6, 6) / 0), "finite"),
        (lambda a: tl.WeightedAction(a, torch.ones(2, 6, 6))(tl.cold_start([4, 4])), r"\[6, 6\]"),
        (lambda a: tl.defect_weights([8, 4], 5), "size from 1 to the 4 sites"),
        (
            lambda a: tl.BubbleUpdates(tl.WeightedAction(a, torch.ones(2, 6, 6)), 1, 2, 1, [0, 0]),
            "need",
        ),
    ],
)
def test_bad_weights_are_refused(make, message):
    with pytest.raises(tl.InputError, match=message):
        make(tl.GaugeAction(1.0))
