"""Runs above T_c: their temperature, the susceptibility in its units, and the power of a scan."""

import json
from dataclasses import replace

import numpy as np
import pytest

import torchlat as tl
from torchlat.recipe._reading import load_recipe
from torchlat.report._estimates import temperature
from torchlat.report._falloff import fitted_falloff
from torchlat.report._page import samples_per_hour

SMALL = {"lattice": [4, 8, 8, 8], "steps": 0, "thermalisation": 0, "measure.charge_smearing": 1}


@pytest.mark.parametrize(("time", "beta"), [(4, 5.6925), (6, 5.8941), (8, 6.0625), (12, 6.338)])
def test_the_known_critical_couplings_are_at_t_c(time, beta):
    """Up to lattice artefacts, which fall as the square of the spacing."""
    recipe = load_recipe({"lattice": [time, 32, 32, 32], "beta": beta})
    assert temperature(recipe) == pytest.approx(1, abs=0.015 + 0.5 / time**2)


@pytest.mark.parametrize(
    "keys", [{"lattice": "8^4"}, {"lattice": [4, 8]}, {"beta": 9}, {"fermions.mass": 0.1}]
)
def test_other_runs_have_no_temperature(keys):
    assert temperature(load_recipe(SMALL | {"beta": 6.0} | keys)) is None


def lifted_run(folder, beta, at_tc=0.2, power=-7):
    """Independent charges of a dilute gas, under a bias that makes Q = +-1 as likely as 0."""
    keys = {"beta": beta, "algorithm": "metad", "bias.grow": True, "measure.charge_factor": 1}
    blank = tl.run_recipe(SMALL | keys | {"out": folder / str(beta)})
    ratio = blank.summary["t_over_tc"]
    odds = at_tc * ratio**power * (8 / 4) ** 3 / ratio**4
    q = np.random.default_rng(round(100 * beta)).choice([-1.0, 0, 0, 1], (1, 4000))
    columns = {"q": q, "cv": q, "plaquette": 0.6 + 0 * q, "log_weight": q**2 * np.log(odds)}
    return replace(blank, measurements=columns, summary={"steps": 4000}).part(), odds / (1 + odds)


def test_the_weights_give_back_a_rare_charge_in_units_of_t_c(tmp_path):
    run, q2 = lifted_run(tmp_path, 6.2)
    found, ratio = run.summary["observables"], run.summary["t_over_tc"]
    assert ratio == pytest.approx(2.46, abs=0.03)
    assert abs(found["chi_over_t4"]["mean"] - q2 / 8) < 3 * found["chi_over_t4"]["error"] < q2 / 60
    assert found["chi_over_tc4"]["mean"] == pytest.approx(found["chi_over_t4"]["mean"] * ratio**4)
    assert found["b2"]["mean"] == pytest.approx(-1 / 12, abs=1e-3)
    assert found["chi_over_tc4"]["reliable"]
    assert samples_per_hour(run) is None  # made-up charges took no time


@pytest.mark.parametrize(("offset", "too_strong"), [(0, False), (-30, True)])
def test_a_stream_that_never_loses_its_lump_is_not_reliable(tmp_path, offset, too_strong):
    """Its weights are even, and its charge changes sign, so all else looks well."""
    run, _ = lifted_run(tmp_path, 6.2)
    q = run.measurements["q"]
    columns = run.measurements | {"log_weight": offset - q**2, "largest_lump": q**2}
    columns["plaquette"] = np.random.default_rng(0).normal(0.6, 0.01, q.shape)
    summary = replace(run, measurements=columns).part().summary
    for name in ("chi_over_tc4", "plaquette"):
        assert summary["observables"][name]["reliable"] != too_strong
    assert any("too strong" in warning for warning in summary["warnings"]) == too_strong


def test_a_scan_gives_the_power_and_says_when_it_is_doubtful(tmp_path, monkeypatch):
    runs = [lifted_run(tmp_path, beta)[0] for beta in (6.0, 6.2, 6.4)]
    assert fitted_falloff(runs[:1]) is None
    assert "two points" in fitted_falloff(runs[:2]).sentence
    assert "not reliable" in fitted_falloff([run.part(last=40) for run in runs]).problem

    by_path = {run.path: run for run in runs}
    monkeypatch.setattr("torchlat.run._results.load_run", by_path.get)
    assert "The power of the temperature" in tl.run.write_report(tmp_path).read_text()
    fit = json.loads((tmp_path / "report_temperature.json").read_text())
    assert fit["reliable"]
    assert abs(fit["power"] + 7) < 3 * fit["error"] < 0.4


@pytest.mark.parametrize("quarks", [{}, {"fermions.mass": 1, "biased_update": "hmc"}])
def test_the_recipe_builds_its_bias_and_measures(tmp_path, quarks):
    keys = SMALL | {"steps": 3, "equilibration": 0, "build.budget": 2, "local.blocks": 1}
    keys |= {"hmc.length": 0.1, "hmc.target_acceptance": None, "rounds": 1, "out": tmp_path}
    summary = tl.run_recipe("su3_thermal", keys | quarks).summary
    assert {"chi_over_t4", "polyakov_abs"} <= set(summary["observables"])
    assert ("chi_over_tc4" in summary["observables"]) == (not quarks)
    assert summary["ess_of"] == "biased stream"
