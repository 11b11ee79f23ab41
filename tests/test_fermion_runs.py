"""Ensembles with quarks against exact determinants and MILC, and their recipes."""

import numpy as np
import pytest
import torch
from dense_quarks import dense_operator
from helpers import assert_close, history, pull, same_measurements
from small_runs import SCHWINGER, logged

import torchlat as tl
from torchlat.cli import main

LATTICE, GAUGE, MASS = (4, 4), tl.GaugeAction(1.0), 0.2


def observables(links):
    return [tl.plaquette(links), tl.geometric_charge(links) ** 2]


@pytest.fixture(scope="module")
def quenched():
    """The observables and ln det D of independent fields."""
    random = tl.RandomStream(0, 4000)
    state, sampler, rows = (
        tl.State(tl.hot_start(LATTICE, random)),
        tl.Metropolis(GAUGE, None, 2.5, 20),
        [],
    )
    for _ in range(11):
        state = sampler.step(state, random)[0]
        logs = dense_operator(state.links, MASS).slogdet()[1]
        rows.append(torch.stack([*observables(state.links), logs]))
    return torch.stack(rows[1:], -1).flatten(1).numpy()[:, None]


class Tempered:
    def __init__(self, quarks):
        bias = tl.BiasAction(tl.plaquette_charge, lambda q: -0.8 * q**2 + 0.1 * q**4)
        streams = [tl.Stream(tl.HMC([GAUGE, quarks], "omf2", 3))]
        self.tempering = tl.ParallelTempering(
            [*streams, tl.Stream(tl.HMC([GAUGE, quarks, bias], "omf2", 3), bias)]
        )
        self.biased = None

    def step(self, state, random):
        (state, self.biased), info = self.tempering.step([state, self.biased or state], random)
        return state, info.streams[0]


@pytest.mark.parametrize(
    ("flavours", "method"),
    [(2, "hmc"), (2, "rhmc"), (2, "hasenbusch"), (2, "ptmetad"), (1, "rhmc"), (1, "ptmetad")],
)
def test_the_schwinger_model_against_reweighted_quenched_fields(quenched, flavours, method):
    masses = [MASS] * (flavours if method == "rhmc" else 1)
    hasenbusch = [0.7] * (method == "hasenbusch")
    quarks = tl.FermionAction(
        masses, [flavours // len(masses)] * len(masses), hasenbusch=hasenbusch, force_tolerance=1e-3
    )
    sampler = Tempered(quarks) if method == "ptmetad" else tl.HMC([GAUGE, quarks], "omf2", 3)
    random = tl.RandomStream(1, 128)
    start = tl.Metropolis(GAUGE, None, 2.5, 20).step(tl.State(tl.cold_start(LATTICE, 128)), random)[
        0
    ]
    *found, creutz = history(
        sampler,
        start,
        random,
        60,
        lambda s, info: [*observables(s.links), (-info["delta_h"]).exp()],
    )[..., 12:]
    assert pull(tl.gamma_method(creutz), 1.0) < 3.5
    *values, logs = quenched
    for series, reference in zip(found, values, strict=True):
        estimate = tl.gamma_method(series)
        assert pull(estimate, tl.reweighted_mean(reference, flavours / 2 * logs)) < 3.5
        # One flavour more or less would be seen.
        assert pull(estimate, tl.reweighted_mean(reference, (flavours - 1) / 2 * logs)) > 5


def test_su3_against_milc():
    """docs/fermions.md has MILC's run. Its condensate is that of 2 D, and so half of ours."""
    random, gauge = tl.RandomStream(0, 8), tl.GaugeAction(4.6)
    quarks = tl.FermionAction(0.2, 4, tolerance=1e-7, force_tolerance=1e-3)
    hmc = tl.HMC(
        [tl.Level(quarks, "leapfrog", 12), tl.Level(gauge, "omf2")], force_dtype=torch.complex64
    )
    start = tl.HeatBath(tl.GaugeAction(4.75), 30).step(tl.State(tl.cold_start([4] * 4, 8)), random)[
        0
    ]

    def record(state, _):
        operator = tl.Staggered(state.links, 0.2, tolerance=1e-6)
        return [tl.plaquette(state.links), tl.fermions.condensate(operator, random)]

    found = map(tl.gamma_method, history(hmc, start, random, 40, record)[..., 12:])
    for ours, (mean, error) in zip(
        found, [(0.37030, 0.00086), (2 * 0.6999, 2 * 0.0020)], strict=True
    ):
        assert abs(ours.mean - mean) < 3.5 * np.hypot(ours.error, error) < 0.04 * mean


def test_a_run_with_two_masses_on_two_ranks_and_in_parts(tmp_path):
    recipe, keys = SCHWINGER[0], SCHWINGER[1] | {"fermions.noise_vectors": 20}
    whole = tl.run_recipe(recipe, keys | {"out": tmp_path / "whole", "save.every": 1})
    tl.run_recipe(recipe, keys | {"out": tmp_path / "parts", "steps": 3})
    assert same_measurements(
        whole, tl.resume(tmp_path / "parts", {"steps": keys["steps"], "ranks": 2})
    )
    found = whole.summary["observables"]
    links = torch.stack([field for field, _ in tl.run.FieldDataset(whole.path)])
    for number, mass in (("", 0.2), ("2", 0.5)):
        inverse = dense_operator(links, mass).inverse()
        pion = inverse[..., 0].abs().square().view(-1, 6, 4).sum(2)
        assert_close(torch.tensor(whole.series(f"pion{number}")).flatten(0, 1), pion, 1e-8)
        # Over random phases, the variance of z^dagger A z is the sum of |A|^2 off its diagonal.
        even = torch.tensor(np.indices((6, 4)).sum(0).flatten() % 2 == 0)
        apart = inverse[:, even][..., even] * (1 - torch.eye(12)) / 12
        error = apart.norm().item() / len(links) / 20**0.5
        assert 3.5 * error < 0.15 * found[f"condensate{number}"]["mean"]
        assert found[f"condensate{number}"]["mean"] == pytest.approx(
            inverse.diagonal(0, 1, 2).real.mean().item(), abs=3.5 * error
        )
    assert "exact" not in found["plaquette"]
    iterations = [point.value for point in logged(whole).Scalars("solver_iterations/biased")]
    assert iterations == whole.series("solver_iterations_biased")[0].tolist()
    assert min(iterations) > 20
    assert whole.bias.built_for["fermions"]["flavours"] == [2, 1]


def test_a_local_bias_is_built_and_used_with_fermions(tmp_path):
    keys = {"lattice": "4^4", "beta": 0.8, "thermalisation": 5, "equilibration": 0, "steps": 2}
    keys |= {"fermions": {"mass": 0.5, "flavours": 4, "stout_steps": 0}, "cv.local_steps": [2]}
    keys |= {
        "hmc.length": 0.3,
        "hmc.target_acceptance": None,
        "hmc.levels": [{"forces": ["fermions", "bias", "gauge"], "steps": 2}],
    }
    keys |= {"build": {"walkers": 2, "round": 2, "budget": 4}, "out": tmp_path / "run"}
    run = tl.run_recipe("su3_staggered", keys | {"algorithm": "metad", "save.every": 2})
    assert isinstance(run.bias, tl.LocalBias)
    # The energy is kept only if the forces of quarks and bias are both those of their terms.
    assert np.abs(run.series("delta_h")).max() < 0.01
    assert run.series("accepted").tolist() == [[1, 1]]
    assert run.series("log_weight").max() < -0.1
    assert run.series("solver_iterations").min() > 20
    last = tl.load(run.path / "fields" / "r0000_s00000002.nersc")
    assert run.series("log_weight")[0, -1] == pytest.approx(run.bias(last).item(), rel=1e-6)


def test_a_measurement_gets_more_iterations_than_a_trajectory(tmp_path):
    keys = {"algorithm": "plain", "lattice": [4, 4], "steps": 2, "equilibration": 0, "replicas": 2}
    keys |= {"fermions.max_iterations": 2, "hmc.target_acceptance": None, "out": tmp_path}
    run = tl.run_recipe("u1_schwinger", keys)
    assert run.series("unsolved").all()
    assert np.isfinite(run.series("condensate")).all()


def test_solves_that_fail_are_reported_and_can_be_given_more(tmp_path, capsys):
    keys = {"algorithm": "plain", "lattice": [4, 4], "steps": 2, "equilibration": 0, "replicas": 2}
    keys |= {
        "fermions.max_iterations": 2,
        "fermions.noise_vectors": 0,
        "hmc.target_acceptance": None,
        "out": tmp_path / "run",
    }
    summary = tl.run_recipe("u1_schwinger", keys).summary
    assert summary["acceptance"] == 0
    assert any(
        "4 trajectories were rejected because a solve" in text for text in summary["warnings"]
    )
    assert "fermions.max_iterations" in capsys.readouterr().err
    resumed = tl.resume(tmp_path / "run", {"steps": 4, "fermions.max_iterations": 100})
    assert resumed.series("unsolved").tolist() == [[1, 1, 0, 0]] * 2


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("fermions.mass=0", "fermions.mass: must be above 0"),
        ("fermions.mass=-0.1", "fermions.mass: must be above 0"),
        ("fermions.flavours=0", "fermions.flavours: must be at least 1"),
        ("fermions.flavours=1.5", "fermions.flavours: must be a whole number"),
        ("fermions.flavours=2,1", "fermions.flavours: needs one number for each"),
        ("fermions.hasenbusch=0.05", "fermions.hasenbusch: hasenbusch masses must increase"),
        ("lattice=8x8x8x7", "lattice: staggered fermions need even extents"),
        ("update=heatbath", "update: heatbath cannot feel fermions"),
        ("biased_update=local", "biased_update: local cannot feel fermions"),
        ("update=hmc,flow", "update: flow cannot feel fermions"),
    ],
)
def test_bad_keys_stop_a_run_before_it_starts(tmp_path, capsys, override, message):
    assert main(["run", "su3_staggered", override, f"out={tmp_path / 'run'}"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "run").exists()


def test_a_lighter_mass_is_tuned_for_before_it_equilibrates(tmp_path):
    keys = {"algorithm": "plain", "lattice": [6, 6], "beta": 1.0, "fermions.mass": 0.03, "steps": 1}
    keys |= {"hmc.levels": [{"forces": ["fermions", "gauge"], "integrator": "leapfrog"}]}
    tuned = []

    class Watcher:
        def on_step_end(self, simulation):
            if simulation.phase == "equilibrate":
                tuned.extend(simulation.status()["hmc_steps"]["update"])

    tl.run_recipe(
        "u1_schwinger", keys | {"equilibration": 1, "out": tmp_path / "run"}, callbacks=[Watcher()]
    )
    assert tuned[0] >= 8
