"""Open boundaries in time, from parts and from recipes."""

import struct

import numpy as np
import pytest
import torch
from helpers import assert_close, pull, same_measurements, warm_field
from scipy import special

import torchlat as tl
from torchlat.cli import main

LATTICE = (8, 4, 4, 4)
U1 = {"lattice": [16, 12], "beta": 8.0, "boundary": "open", "replicas": 64, "rounds": 1}
U1 |= {"thermalisation": 60, "metropolis.sweeps": 40, "equilibration": 30, "steps": 400}
U1 |= {"measure.observables": ["plaquette", "wilson_2x2"]}
SU3 = {"lattice": LATTICE, "beta": 5.4, "boundary": "open", "steps": 6, "thermalisation": 4}
SU3 |= {"update": ["heatbath", "hmc"], "hmc.steps": 2, "hmc.length": 0.2, "replicas": 2}
SU3 |= {"measure": {"charge_smearing": 3, "observables": ["plaquette", "energy", "wilson_2x1"]}}
SU3 |= {"measure.gradient_flow": {"time": 1.5, "interval": 0.5, "step": 0.125}}
SU3 |= {"save": {"every": 3, "format": "openqcd"}}


def no_weight_across(action, lattice):
    weights = torch.ones(len(lattice), *lattice)
    weights[0, -1] = 0
    return tl.WeightedAction(action, weights)


@pytest.mark.parametrize("lattice", [LATTICE, (5, 3, 4, 3), (6, 5)])
def test_the_force_is_that_of_the_loops_which_stay_inside(lattice, backend):
    action, links = tl.GaugeAction(1.0, "dbw2"), warm_field(lattice)
    expected = tl.link_derivative(no_weight_across(action, lattice), links)
    assert_close(tl.link_derivative(action, tl.open_boundary(links)), expected, 1e-12)


@pytest.mark.parametrize("lattice", [(4, 4, 4, 4), (5, 3, 4, 3), (6, 5)])
def test_samplers_keep_the_boundary_and_sample_the_action_without_it(lattice, backend):
    def samplers(action):
        sweeps = tl.HeatBath(action, 1, 1, 1) if len(lattice) == 4 else tl.Metropolis(action)
        return sweeps, tl.HMC(action, steps=2, length=0.1)

    action = tl.GaugeAction(6.0, "symanzik" if len(lattice) == 4 else 0)
    links = warm_field(lattice, 2)
    for ours, twin in zip(
        samplers(action), samplers(no_weight_across(action, lattice)), strict=True
    ):
        found = ours.step(tl.State(tl.open_boundary(links)), tl.RandomStream(0, 2))[0].links
        expected = twin.step(tl.State(links), tl.RandomStream(0, 2))[0].links
        assert not found[:, 0, -1].any()
        assert (found - tl.open_boundary(links)).abs().max() > 0.01
        assert_close(found, tl.open_boundary(expected), 1e-7)


def test_smoothing_does_not_reach_across_the_boundary(backend):
    links, other = warm_field((12, 3, 3, 3)), warm_field((12, 3, 3, 3), seed=1)
    other[:, :, :-1] = links[:, :, :-1]
    for smooth in (lambda u: tl.stout(u, 0.12, 3), lambda u: tl.wilson_flow(u, 0.1, 0.1)):
        first, second = (smooth(tl.open_boundary(u)) for u in (links, other))
        assert not first[:, 0, -1].any()
        assert_close(first[:, :, :6], second[:, :, :6], 1e-13)
        assert_close(first[:, :, 4:7], smooth(links)[:, :, 4:7], 1e-13)


@pytest.mark.parametrize("lattice", [LATTICE, (6, 5)])
def test_loops_average_only_those_that_exist(lattice, backend):
    cold = tl.open_boundary(tl.cold_start(lattice))
    for sides in ((1, 1), (2, 1), (3, 2)):
        assert float(tl.wilson_loop(cold, *sides)) == pytest.approx(1, abs=1e-12)


def test_measurements_take_the_bulk():
    links = tl.open_boundary(warm_field(LATTICE))
    rough, names = links.clone(), ["energy", "energy_plaquette", "wilson_2x2"]
    rough[:, 1:, [0, -1]] = tl.hot_start(LATTICE, tl.RandomStream(0))[:, 1:, [0, -1]]
    for name, value in tl.measure(rough, names).items():
        assert_close(value, tl.measure(links, [name])[name], 1e-12)
        assert abs(tl.measure(rough, [name], margin=0)[name] - value) > 0.01


def test_openqcd_files_hold_the_boundary_and_others_refuse_it(tmp_path, capsys):
    links = tl.open_boundary(warm_field(LATTICE))
    tl.save(path := tmp_path / "field.openqcd", links)
    assert torch.equal(tl.load(path), links)
    # The header counts the missing plaquettes, one in 16, as zero.
    (stated,) = struct.unpack_from("<d", path.read_bytes(), 16)
    assert stated == pytest.approx(3 * float(tl.plaquette(links)) * 15 / 16, rel=1e-14)
    assert main(["measure", str(path)]) == 0
    assert "polyakov" not in capsys.readouterr().out
    for format in ("nersc", "ildg", "bmw"):
        with pytest.raises(tl.InputError, match=f"{format} cannot hold open boundaries"):
            tl.save(tmp_path / "other", links, format)
    with pytest.raises(tl.InputError, match="so set boundary=open"):
        tl.run_recipe(SU3, {"boundary": "periodic", "start": str(path), "out": tmp_path / "run"})


ACTION = tl.GaugeAction(6.0)
REFUSING = {
    "the Polyakov loop": lambda s, r: tl.polyakov_loop(s.links),
    "bubbles": lambda s, r: tl.BubbleUpdates(ACTION, 1, 2, 1, [0, 0]).step(s, r),
    "a path": lambda s, r: tl.DefectPath(tl.HeatBath(ACTION), 1, 2).close(s, r),
    "tempering on a defect": lambda s, r: tl.space_ladder(ACTION, s.links, 1),
    "independence Metropolis": lambda s, r: tl.flows.IndependenceMetropolis(
        tl.flows.HaarPrior(LATTICE), ACTION
    ).step(s, r),
}


@pytest.mark.parametrize("name", REFUSING)
def test_parts_that_cannot_take_them_say_so(name):
    with pytest.raises(tl.InputError, match=f"{name} cannot take open boundaries"):
        REFUSING[name](tl.State(tl.open_boundary(tl.cold_start(LATTICE))), tl.RandomStream(0))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"algorithm": "ptmetad"}, "algorithm=ptmetad cannot take open boundaries"),
        ({"update": ["bubbles"]}, "the sampler bubbles cannot take"),
        ({"update": ["hmc"], "fermions.mass": 0.1}, "fermions cannot take"),
        ({"measure.observables": ["polyakov_re"]}, "polyakov_re cannot take"),
        ({"save.format": "nersc"}, "nersc cannot hold open boundaries"),
        ({"measure.observables": ["wilson_4x1"]}, "wilson_4x1 exceeds a bulk of 4 slices"),
        ({"measure.margin": 4}, "a margin of 4 leaves no bulk among 8"),
    ],
)
def test_recipes_that_cannot_take_them_are_refused(tmp_path, changes, message):
    with pytest.raises(tl.InputError, match=message):
        tl.run_recipe(SU3, changes | {"out": tmp_path / "run"})
    assert not (tmp_path / "run").exists()


def test_u1_gives_the_exact_susceptibility_where_a_periodic_lattice_is_frozen(tmp_path):
    run = tl.run_recipe(U1, {"out": tmp_path})
    entries = run.summary["observables"]
    angles = np.linspace(-np.pi, np.pi, 2001)
    chi = np.average(angles**2, weights=np.exp(8 * np.cos(angles))) / (2 * np.pi) ** 2
    ratio = special.i1(8) / special.i0(8)
    exact = {"susceptibility": chi, "q2_integer": 192 * chi, "q2": 180 * chi}
    for name, value in (exact | {"plaquette": ratio, "wilson_2x2": ratio**4}).items():
        found = entries[name]
        assert found["reliable"]
        assert found["exact"] == pytest.approx(value, rel=1e-6)
        assert found["error"] < 0.04 * value
        assert abs(found["mean"] - value) < 3.5 * found["error"]
    assert pull(tl.gamma_method(run.series("q2_integer")), 192 * chi) < 3.5
    assert "Where the effect of the boundary ends" in tl.run.write_report(tmp_path).read_text()


def test_an_su3_run_resumes_saves_open_fields_and_notices_too_small_a_margin(tmp_path):
    whole = tl.run_recipe(SU3, {"out": tmp_path / "whole"})
    tl.run_recipe(SU3, {"out": tmp_path / "parts", "steps": 2})
    assert same_measurements(tl.resume(tmp_path / "parts", {"steps": 6}), whole)
    last = tl.load(max((whole.path / "fields").iterdir()))
    assert not last[:, 0, -1].any()
    assert float(tl.energy_density(last)) == pytest.approx(whole.series("energy")[-1, -1])
    assert {"t0", "q2_t0", "susceptibility"} <= set(whole.summary["observables"])

    changes = {"measure.margin": 1, "measure.charge_smearing": 1, "steps": 100, "replicas": 6}
    changes |= {"update": ["heatbath"], "measure.gradient_flow.time": 0, "save.every": 0}
    narrow = tl.run_recipe(SU3, changes | {"out": tmp_path / "narrow"}).summary
    assert any("boundary still affects it" in warning for warning in narrow["warnings"])
    assert not narrow["observables"]["energy"]["reliable"]
