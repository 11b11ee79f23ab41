"""What a run says of itself while it goes."""

import re
import signal

import numpy as np
import pytest
import torch
from hypothesis import given, strategies
from small_runs import SU3

import torchlat as tl
from torchlat.building._bottlenecks import favour_sectors
from torchlat.recipe._reading import load_recipe
from torchlat.report._health import Health, barrier_visits
from torchlat.report._sampling import Sampling

TWO_REPLICAS = load_recipe("su3_ptmetad", {"replicas": 2})


def sine_bias(height):
    grid = tl.GridBias(-2.5, 2.5, 500, interpolation="cubic")
    return grid.with_values(-height * torch.sin(torch.pi * grid.grid) ** 2)


@given(strategies.integers(0, 10**6), strategies.lists(strategies.integers(1, 299), unique=True))
def test_live_counts_equal_those_of_the_whole_series(seed, cuts):
    choices = np.random.default_rng(seed)
    q = choices.normal(0, 0.3, (2, 300)).cumsum(1).clip(-2, 2)
    columns = {"q": q, "cv": q, "field": choices.integers(2, size=q.shape) * 1.0}
    health, bias = Health(TWO_REPLICAS), sine_bias(5)
    for steps in np.split(np.arange(300), sorted(cuts[:6])):
        health.add({name: values[:, steps] for name, values in columns.items()}, bias)
    assert health.sectors.changes == Sampling(TWO_REPLICAS, columns).changes
    assert health.visits == barrier_visits(columns, bias)


def test_a_visit_is_a_stay_near_the_middle_of_a_barrier():
    cv = np.array([[0.0, 0.3, 0.5, 0.55, 0.9, 1.0, 1.45, 1.0, -0.5]])
    assert barrier_visits({"cv": 0 * cv, "cv_biased": cv}, sine_bias(5)) == 3
    assert barrier_visits({"cv": cv}, None) is None
    assert barrier_visits({"cv": cv}, sine_bias(0)) is None


@pytest.mark.parametrize(("low", "high", "visits"), [(-1, 1, 2), (-0.7, 0.7, 2), (0, 1, 1)])
def test_a_barrier_counts_though_the_grid_ends_before_the_next_peak(low, high, visits):
    grid, cv = tl.GridBias(low, high, 200), np.array([[0.0, 0.3, 0.5, 0.55, 0.1, -0.5, 0]])
    bias = grid.with_values(-5 * torch.sin(torch.pi * grid.grid) ** 2)
    assert barrier_visits({"cv": cv}, bias) == visits


def test_the_time_left_ends_at_the_wall_time(tmp_path, capsys):
    class Stop:
        def on_step_end(self, simulation):
            signal.raise_signal(signal.SIGUSR1)

    keys = {"lattice": [4, 4], "replicas": 1, "thermalisation": 0, "steps": 10**9}
    tl.run_recipe("u1_metropolis", keys | {"wall_time": 600, "out": tmp_path}, callbacks=[Stop()])
    assert re.search(
        r"0:\d\d:\d\d left until wall_time, of [\d.]+ (days|years)", capsys.readouterr().err
    )


@pytest.mark.parametrize(
    ("keys", "wanted"),
    [
        ({"bias.file": "deep.json"}, ["no swap", "too deep"]),
        ({"bias.file": "flat.json"}, ["has not changed", "not reached"]),
        (
            {"bias.file": "flat.json", "biased_update": "hmc", "hmc": {"length": 30, "steps": 1}},
            ["biased stream accepted 0%", "hmc.target_acceptance"],
        ),
    ],
)
def test_a_stalled_run_says_so_while_it_runs(tmp_path, monkeypatch, capsys, keys, wanted):
    monkeypatch.chdir(tmp_path)
    tl.save_bias("deep.json", sine_bias(300))
    tl.save_bias("flat.json", sine_bias(1))
    point = {"lattice": [6, 6], "beta": 14.0, "replicas": 1, "rounds": 1, "steps": 210}
    tl.run_recipe("u1_ptmetad", point | {"equilibration": 300, "out": "run"} | keys)
    printed = capsys.readouterr().err
    assert all(printed.count(text) >= 1 for text in wanted)
    assert "0 changes of sector" in printed


def test_the_progress_line_has_the_rates_of_the_whole_run_after_resuming(tmp_path, capsys):
    tl.save_bias(tmp_path / "bias.json", sine_bias(3))
    keys = {"lattice": [6, 6], "beta": 3.0, "replicas": 2, "rounds": 1, "steps": 40}
    keys |= {"bias.file": tmp_path / "bias.json", "out": tmp_path / "run"}
    tl.run_recipe("u1_ptmetad", keys)
    summary = tl.resume(tmp_path / "run", {"steps": 41}).summary
    rates = f"accept {summary['acceptance']:.0%}, swap {summary['swap_rate']:.0%}"
    assert rates in capsys.readouterr().err.partition("measure 41/41")[2]


def test_the_integrator_of_a_built_bias_is_tuned_on_its_walkers(tmp_path):
    """One leapfrog step is far too few, and no acceptance is asked for."""
    levels = [{"forces": ["bias", "gauge"], "integrator": "leapfrog", "steps": 1}]
    keys = {"hmc": {"length": 1, "levels": levels, "target_acceptance": None}, "steps": 10}
    keys |= {"lattice": "4^4", "thermalisation": 20, "out": tmp_path}
    summary = tl.run_recipe(SU3[0], SU3[1] | keys).summary
    assert summary["hmc_steps"]["biased_update"][0] > 8
    assert summary["acceptance"] > 0.6


@pytest.mark.parametrize("height", [1, 60])
def test_a_built_bias_leaves_its_stream_a_fifth_of_its_time_in_the_sectors(height):
    flat = sine_bias(height)
    changed = favour_sectors(flat)
    visits = (flat.values - changed.values).softmax(0)
    effective = visits @ (changed.values - changed.values.max()).exp()
    assert effective >= 0.2 - 1e-9
    assert torch.allclose(changed.values, flat.values) == (height == 1)
    assert changed.values.min() == pytest.approx(-height, abs=1.5)
