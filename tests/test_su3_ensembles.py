"""Every SU(3) sampler against an exact identity, and against each other."""

import math
from functools import cache

import numpy as np
import pytest
import torch
from helpers import assert_close, history, pull, warm_field

import torchlat as tl

LATTICE = (3, 3, 3, 3)
ACTION = tl.GaugeAction(3.0)
CV = tl.SmearedCharge(0.12, 1)
SIZES = {"native": (64, 60), "torch": (24, 52)}  # replicas, steps


def thermalised(action, replicas, device, lattice=LATTICE):
    random = tl.RandomStream(1, replicas, device=device)
    with tl.backend("auto"):
        return tl.HeatBath(action, 15).step(tl.State(tl.hot_start(lattice, random)), random)[
            0
        ], random


@pytest.mark.parametrize("lattice", [(3, 5, 4, 3), (8, 4, 6, 6)])
@pytest.mark.parametrize("name", ["wilson", "dbw2"])
def test_overrelaxation_keeps_the_action(backend, device, lattice, name):
    """It would not if two links that share a rectangle were updated together."""
    action, links = tl.GaugeAction(1.0, name), warm_field(lattice, 1, device)
    moved = (
        tl.HeatBath(action, 0, 1).step(tl.State(links), tl.RandomStream(0, device=device))[0].links
    )
    assert (moved - links).abs().max() > 0.5
    assert_close(action(moved), action(links), 1e-12)


@pytest.mark.parametrize(
    ("beta", "name", "reflections", "dtype"),
    [
        (0.7, "wilson", 0, torch.complex128),
        (6.0, "wilson", 0, torch.complex128),
        (0.6, "dbw2", 0, torch.complex128),
        (3.0, "wilson", 3, torch.complex128),  # where 6% of the reflections are rejected
        (1.0, "dbw2", 1, torch.complex64),
    ],
)
def test_heat_bath_obeys_the_schwinger_dyson_equation(
    backend, device, beta, name, reflections, dtype
):
    """<(dS)^2> = <d^2 S>, where the Laplacian of a loop is -4/3 of it for each of its links."""
    action, (replicas, steps) = (
        tl.GaugeAction(beta, name),
        {"native": (32, 40), "torch": (24, 6)}[backend],
    )

    def ratio(state, _):
        with tl.backend("auto"):
            square = 2 * tl.link_derivative(action, state.links).abs().square().flatten(1).sum(1)
            loops = 24 * action.c0 * tl.plaquette(state.links)
            loops += 72 * action.c1 * tl.wilson_loop(state.links, 1, 2)
        return [square, 4 / 3 * beta * math.prod(LATTICE) * loops]

    state, random = thermalised(action, replicas, device)
    sampler, state = tl.HeatBath(action, 1, 0, reflections), tl.State(state.links.to(dtype))
    square, laplacian = history(sampler, state, random, steps, ratio)
    difference = tl.gamma_method((square - laplacian) / square.mean())
    assert pull(difference, 0) < 3.5
    assert difference.error < 0.03


@pytest.mark.parametrize(("beta", "name"), [(6.4, "wilson"), (1.25, "dbw2")])
def test_reflections_are_accepted_and_stay_on_the_group_in_single_precision(device, beta, name):
    """A rejected link stays behind, which damps the long waves that reflections are to carry."""
    action, random = tl.GaugeAction(beta, name), tl.RandomStream(0, device=device)
    state = tl.State(tl.cold_start([8] * 4, device=device).to(torch.complex64))
    for sampler in (tl.HeatBath(action, 20), tl.HeatBath(action, 0, 0, 200)):
        state, _ = sampler.step(state, random)
    links = tl.HeatBath(action, 0, 0, 1).step(state, random)[0].links
    assert ((links - state.links).abs().amax((-2, -1)) < 1e-5).double().mean() < 0.007
    assert_close(links @ links.mH, torch.eye(3, device=device).expand_as(links).to(links), 2e-6)


@cache
def heat_bath_reference(device):
    with tl.backend("auto"):
        state, random = thermalised(ACTION, 64, device)
        random.position += 1000
        return history(tl.HeatBath(ACTION, 1, 1), state, random, 150, record)


def record(state, _=None):
    return [tl.plaquette(state.links), state.value(CV)]


def moments(plaquette, cv, width):
    """The plaquette, and the mean, variance and one tail of the CV."""
    return [plaquette, cv / width, (cv / width) ** 2, cv > width]


def strong_bias(width, device):
    """Moves the CV by more than its width, and broadens it."""
    grid = tl.GridBias(-8 * width, 8 * width, 200, interpolation="cubic").to(device)
    x = grid.grid / width
    return tl.BiasAction(CV, grid.with_values(-0.2 * x**2 - 0.8 * x))


@pytest.mark.parametrize(
    ("backend", "algorithm"),
    [("native", name) for name in ("heatbath", "hmc", "metad", "ptmetad")]
    + [("torch", name) for name in ("heatbath", "ptmetad")],  # the second has biased HMC in it
    indirect=["backend"],
)
def test_all_algorithms_sample_one_distribution(backend, device, algorithm):
    reference = heat_bath_reference(device)
    width, (replicas, steps) = reference[1].std(), SIZES[backend]
    bias, (state, random) = strong_bias(width, device), thermalised(ACTION, replicas, device)
    dtype = torch.complex64 if algorithm == "ptmetad" else None
    levels = [tl.Level([bias], "leapfrog_position", 2), tl.Level([ACTION], "omf2", 2)]
    metad = tl.Stream(tl.HMC(levels, length=1.5, force_dtype=dtype), bias)
    streams = {
        "heatbath": [tl.Stream(tl.HeatBath(ACTION))],
        "hmc": [tl.Stream(tl.HMC(ACTION, "omf2", 4, 1.5))],
        "metad": [metad],
        # Overrelaxation alone, so that only swaps can bring the measured stream another action.
        "ptmetad": [tl.Stream(tl.HeatBath(ACTION, 0, 1)), metad],
    }[algorithm]
    tempering, states = tl.ParallelTempering(streams), [state] * len(streams)
    with tl.backend("auto"):
        for _ in range(12):
            states = tempering.step(states, random)[0]
    plaquette, cv, last_cv = history(
        tempering, states, random, steps, lambda s, _: [*record(s[0]), s[-1].value(CV)]
    )

    logs = bias.potential(torch.tensor(cv, device=device)).cpu().numpy() * (algorithm == "metad")
    for found, expected in zip(
        moments(plaquette, cv, width), moments(*reference, width), strict=True
    ):
        assert pull(tl.reweighted_mean(found, logs), tl.gamma_method(expected)) < 3.5
    # The test is sharp: the biased stream, and weights of the wrong sign, are far off.
    assert tl.reweighted_mean(cv / width, logs).error < 0.13
    if algorithm in ("metad", "ptmetad"):
        assert np.mean(last_cv / width) > 1
    if algorithm == "metad":
        assert tl.reweighted_mean(cv / width, -logs).mean > 1
