"""Building a bias from parts."""

import numpy as np
import pytest
import torch

import torchlat as tl
from torchlat.analysis import exact_u1
from torchlat.building._build import Alone
from torchlat.building._lumps import LumpBuilder
from torchlat.building._start import start_build


@pytest.mark.parametrize("method", ["walkers", "opes", "ves"])
def test_one_call_finds_the_exact_distribution_of_the_cv(method):
    lattice, beta = [8, 8], 4.0
    options = {"method": method, "cv_max": 1.6, "round": 150, "tolerance": 0.1}
    bias = tl.build_bias(tl.GaugeAction(beta), lattice, detrend="none", **options)
    cv = np.linspace(-1.5, 1.5, 61)
    exact = np.asarray(exact_u1.cv_log_density(lattice, beta, cv))
    assert np.ptp(exact) > 3
    assert np.std(bias(torch.from_numpy(cv)).numpy() - exact) < 0.15


def test_a_recipe_builds_the_same_bias_as_the_call(tmp_path):
    point, effort = {"lattice": [4, 4, 4, 4], "beta": 0.7}, {"budget": 3, "round": 1}
    keys = point | {"bias.file": None, "steps": 0, "equilibration": 0, "thermalisation": 16}
    keys |= {"cv.local_steps": [8], "local.blocks": 2, "build": effort, "out": tmp_path}
    options = effort | {"local_steps": [8], "blocks": 2, "settling": 16, "dtype": torch.complex64}
    with pytest.warns(tl.TorchlatWarning, match="not converged"):
        bias = tl.build_bias(tl.GaugeAction(0.7, "dbw2"), point["lattice"], **options)
    stored = tl.run_recipe("su3_topology", keys).bias
    assert torch.equal(bias.potentials[8].values, stored.potentials[8].values)


@pytest.mark.parametrize(
    ("lattice", "options", "cause"),
    [
        ([4, 4, 4], {}, "extents"),
        ([4, 4], {"budgett": 3}, "did you mean budget"),
        ([4, 4], {"budget": 0}, "budget"),
        ([4, 4], {"tolerance": -1}, "tolerance"),
        ([4, 4], {"method": "abf"}, "method"),
        ([4, 4], {"local_steps": [3]}, r"SU\(N\)"),
        ([4, 4], {"cv": tl.plaquette}, "cv_max"),
        ([4] * 4, {"walkers": 2}, "walkers"),
        ([4] * 4, {"local_steps": [3], "sampler": tl.HMC, "blocks": 4}, "blocks"),
        ([4] * 4, {"local_steps": [8, 3]}, "increase"),
    ],
)
def test_a_bad_option_is_named(lattice, options, cause):
    with pytest.raises(tl.InputError, match=cause):
        tl.build_bias(tl.GaugeAction(1.0), lattice, **options)


def test_a_build_that_falls_short_counts_the_steps_of_all_its_rounds():
    with pytest.warns(tl.TorchlatWarning, match="not converged in 7 steps"):
        tl.build_bias(tl.GaugeAction(2.0), [4, 4], round=3, budget=7)


def test_local_steps_may_be_an_array():
    options = {"local_steps": np.array([3, 8]), "extent": 6}
    build = start_build(tl.GaugeAction(6.0), [4, 4, 4, 4], None, Alone(), **options)
    assert list(build.bias.potentials) == [3, 8]


def test_the_warning_names_the_condition_that_failed(monkeypatch):
    options = {"local_steps": [8], "blocks": 1, "settling": 16, "budget": 1, "round": 1}
    with pytest.warns(tl.TorchlatWarning, match="range at 8 stout steps 0 times of the 24"):
        tl.build_bias(tl.GaugeAction(0.7, "dbw2"), [4] * 4, **options)
    monkeypatch.setattr(LumpBuilder, "error", property(lambda _: 0.12, lambda *_: None), False)
    with pytest.warns(tl.TorchlatWarning, match="changed sector 0 times of the 4") as caught:
        tl.build_bias(tl.GaugeAction(0.7, "dbw2"), [4] * 4, tolerance=0.4, **options)
    assert not any("tolerance" in str(warning.message) for warning in caught)
    with pytest.warns(tl.TorchlatWarning, match="error of 0.12 is not below build.tolerance=0.1"):
        tl.build_bias(tl.GaugeAction(0.7, "dbw2"), [4] * 4, tolerance=0.1, **options)
