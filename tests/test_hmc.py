import math

import numpy as np
import pytest
import torch
from helpers import assert_close, history, pull, warm_field

import torchlat as tl
from torchlat.samplers import draw_momenta, kinetic_energy
from torchlat.samplers._integrators import schedule
from torchlat.samplers._tuning import StepTuner

LATTICE = (3, 3, 4, 3)
ACTION = tl.GaugeAction(1.0, "symanzik")
BIAS = tl.BiasAction(tl.SmearedCharge(0.12, 1), lambda cv: 40 * (cv - 0.2) ** 2)


def nested(steps, **options):
    return tl.HMC([tl.Level([BIAS], "leapfrog", steps), tl.Level([ACTION], "omf2", 1)], **options)


def start(device, replicas=2):
    links = warm_field(LATTICE, replicas, device, spread=1.0)
    return links, draw_momenta(links, tl.RandomStream(7, replicas, device=device))


def energy_violation(hmc, links, momenta):
    end, final = hmc.trajectory(links, momenta)
    return (
        (hmc.energy(tl.State(end), final) - hmc.energy(tl.State(links), momenta)).abs().sum().item()
    )


@pytest.mark.parametrize(("lattice", "generators"), [((6,) * 4, 8), ((60, 60), 1)])
def test_momenta_have_half_a_unit_of_energy_for_each_generator(
    backend, device, lattice, generators
):
    links = tl.cold_start(lattice, 16, device=device)
    energies = kinetic_energy(draw_momenta(links, tl.RandomStream(0, 16, device=device)))
    modes = generators * len(lattice) * math.prod(lattice)
    assert abs(energies.mean() - modes / 2) < 4 * math.sqrt(modes / 2 / 16)


@pytest.mark.parametrize(
    ("name", "order"), [("leapfrog", 2), ("leapfrog_position", 2), ("omf2", 2), ("omf4", 4)]
)
def test_order_of_each_integrator(backend, device, name, order):
    coarse, fine = (energy_violation(tl.HMC(ACTION, name, n, 0.3), *start(device)) for n in (4, 8))
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.15)


def test_order_of_a_nested_integrator(backend, device):
    coarse, fine = (energy_violation(nested(n, length=0.3), *start(device)) for n in (3, 6))
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(
    "hmc",
    [tl.HMC([ACTION, BIAS], "omf4", 1), nested(3), nested(3, force_dtype=torch.complex64)],
    ids=["omf4", "nested", "single-precision forces"],
)
def test_reversibility(backend, device, hmc):
    links, momenta = start(device)
    end, final = hmc.trajectory(links, momenta)
    back, returned = hmc.trajectory(end, -final)
    # The way back can round a link to another single-precision number, which changes its forces.
    tolerance = 1e-6 if hmc.force_dtype else 1e-12
    assert (end - links).abs().max() > 0.5
    assert_close(back, links, tolerance)
    assert_close(-returned, momenta, tolerance)


def test_no_force_is_computed_twice():
    def forces(levels):
        stages = schedule(levels, 1.0)
        for depth in range(len(levels)):
            assert sum(stage.kicks.get(depth, 0) for stage in stages) == pytest.approx(1)
        return [sum(depth in stage.kicks for stage in stages) for depth in range(len(levels))]

    assert forces([tl.Level(ACTION, "omf4", 5)]) == [26]
    assert forces([tl.Level(BIAS, "leapfrog", 5), tl.Level(ACTION, "omf4")]) == [6, 26]
    assert forces([tl.Level(BIAS, "leapfrog_position", 2), tl.Level(ACTION, "omf4", 2)]) == [2, 21]


@pytest.mark.parametrize("force_dtype", [None, torch.complex64])
def test_creutz_identity(backend, device, force_dtype):
    """<exp(-dH)> = 1 in equilibrium, with steps coarse enough that <dH> is plainly not 0."""
    action, random = tl.GaugeAction(3.0), tl.RandomStream(1, 48, device=device)
    with tl.backend("auto"):
        state = tl.HeatBath(action, 10).step(tl.State(tl.hot_start([3] * 4, random)), random)[0]
    hmc = tl.HMC(action, "leapfrog", 4, 0.8, force_dtype=force_dtype)
    (delta_h,) = history(hmc, state, random, 10, lambda _, info: [info["delta_h"]])
    assert pull(tl.gamma_method(np.exp(-delta_h)), 1) < 3.5
    assert pull(tl.gamma_method(delta_h), 0) > 5


def test_nan_is_rejected_and_the_cv_follows_its_field(backend, device):
    links = warm_field(LATTICE, 2, device)
    poison = torch.tensor([math.nan, 0.0], device=device)
    bias = tl.BiasAction(BIAS.cv, lambda cv: poison * cv)
    state, info = tl.HMC([ACTION, bias], "omf2", 1, 0.01).step(
        tl.State(links), tl.RandomStream(0, 2, device=device)
    )
    assert (info["invalid"].tolist(), info["accepted"].tolist()) == ([1, 0], [0, 1])
    assert torch.equal(state.links[0], links[0])
    assert not torch.equal(state.links[1], links[1])
    assert_close(state.value(bias.cv), bias.cv(state.links), 1e-13)
    assert_close(info["cv_path"][:, -1], bias.cv(state.links), 1e-13)


@pytest.mark.parametrize("first_guess", [1, 30])
def test_tuning_finds_few_steps_that_reach_the_target(first_guess):
    action, random = tl.GaugeAction(5.0), tl.RandomStream(2, 12)
    state = tl.HeatBath(action, 20).step(tl.State(tl.cold_start([4] * 4, 12)), random)[0]
    hmc = tl.HMC([tl.Level([BIAS], "leapfrog", first_guess), tl.Level([action], "omf2", 1)])
    tuner = StepTuner.starting_from(hmc, 0.8)
    while not tuner.done:
        tuner.observe(hmc, tuner.trial(hmc, state, random))
    tuned = tl.HMC(tuner.levels(hmc))
    assert history(tuned, state, random, 10, lambda _, info: [info["accepted"]]).mean() > 0.7
    assert math.prod(level.steps for level in tuned.levels) <= 12


def test_single_precision_sweeps_leave_links_as_a_trajectory_would(device):
    """Otherwise the first trajectory after them gains or loses action by rounding alone."""
    action, random = tl.GaugeAction(1.25, "dbw2"), tl.RandomStream(0, 4, device=device)
    state = tl.State(tl.cold_start([8] * 4, 4, dtype=torch.complex64, device=device))
    state = tl.HeatBath(action, 5, 1, 1).step(state, random)[0]
    delta_h = tl.HMC(action, "leapfrog", 1, 1e-3).step(state, random)[1]["delta_h"]
    assert delta_h.mean().abs() < 1e-6 * 8**4
