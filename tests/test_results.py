"""From a run to its numbers and figures: derived results, scans, starts and estimates."""

import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from small_runs import U1, logged

import torchlat as tl
from torchlat.cli import main
from torchlat.recipe._reading import load_recipe, load_scan
from torchlat.report._estimates import estimates
from torchlat.report._figures import _autocorrelation_error
from torchlat.report._sampling import Sampling

POINT = {"lattice": [4, 4], "beta": 1.5, "replicas": 2, "thermalisation": 5, "steps": 20}
WORDS = ["u1_metropolis", "lattice=4x4", "replicas=2", "thermalisation=5", "steps=20"]


def dilute_gas(choices, mean, steps):
    """Its <Q^2> is `mean`, and its b2 is -1/12."""
    return np.subtract(*choices.poisson(mean / 2, (2, 1, steps))).astype(float)


def test_charges_that_fall_short_are_rounded_to_their_sectors():
    choices = np.random.default_rng(0)
    sectors = dilute_gas(choices, 12, 2000)
    measured = 0.87 * sectors + choices.normal(0, 0.05, sectors.shape)
    assert not np.array_equal(measured.round(), sectors)
    assert np.array_equal(tl.analysis.integer_charges(measured), sectors)
    assert not tl.analysis.integer_charges(choices.normal(0, 0.1, 500)).any()


@pytest.mark.parametrize("algorithm", ["plain", "metad"])
def test_derived_results_scatter_as_their_errors_say(algorithm):
    flow = {"time": 4, "interval": 1, "every": 2}
    keys = {"lattice": "12^4", "beta": 6, "measure": {"gradient_flow": flow, "observables": []}}
    recipe, choices = load_recipe(keys | {"algorithm": algorithm}), np.random.default_rng(1)
    truth = {"q2_integer": 1.5, "susceptibility": 1.5 / 12**4, "b2": -1 / 12, "t0": 3.0}
    truth["q2_t0"] = 0.2 * truth["t0"] * truth["q2_integer"]
    truth["t0sq_chi"] = 9 * truth["susceptibility"]
    truth["chi_quarter_mev"] = truth["t0sq_chi"] ** 0.25 * 197.327 / 0.1638
    pulls = []
    for _ in range(60):
        q = dilute_gas(choices, 1.5, 3000)
        tilt = choices.normal(0, 0.5, q.shape)
        # E follows Q^2, so the errors of t0 and chi do not add as if independent.
        factor = 1 - 0.2 * (q**2 - 1.5) + (0.5 * (tilt - 0.25) if algorithm == "metad" else 0)
        columns = {f"energy_flow{t}": factor * 0.1 / max(t, 1) for t in range(5)}
        columns |= {f"q_flow{t}": q * np.sqrt(0.2 * t) for t in range(5)}
        found, scale = estimates(Sampling(recipe, columns | {"q": 0.9 * q, "log_weight": tilt}))
        pulls.append([(found[name].mean - x) / found[name].error for name, x in truth.items()])
    assert "this run's t0" in scale
    assert np.abs(np.mean(pulls, 0)).max() < 0.5
    assert np.std(pulls, 0) == pytest.approx(1, abs=0.3)


def test_the_scale_is_named_where_a_fit_knows_it():
    columns = {"q": dilute_gas(np.random.default_rng(0), 1.5, 100)}
    point = {"lattice": "12^4", "measure.observables": []}
    found, scale = estimates(Sampling(load_recipe(point | {"beta": 6}), columns))
    in_mev = found["susceptibility"].mean ** 0.25 * 197.327 / tl.analysis.lattice_spacing(6)
    assert found["chi_quarter_mev"].mean == pytest.approx(in_mev)
    assert "r0 = 0.49 fm" in scale
    assert estimates(Sampling(load_recipe(point | {"beta": 5}), columns))[1] is None


def test_the_band_of_an_autocorrelation_is_its_scatter():
    noise = np.random.default_rng(0).normal(size=(300, 2003))
    series = noise[:, 3:] + noise[:, 2:-1] + noise[:, 1:-2] + noise[:, :-3]
    gammas = np.array([tl.analysis.autocorrelation(row)[:9] for row in series])
    band = _autocorrelation_error(np.clip(1 - np.arange(9) / 4, 0, 1), 4, 2000)
    assert band == pytest.approx((gammas / gammas[:, :1]).std(0), rel=0.15, abs=1e-9)


def test_a_tempered_run_says_what_matters_first(tmp_path):
    run = tl.run_recipe(U1[0], U1[1] | {"out": tmp_path, "steps": 300, "log_every": 10})
    entry = run.summary["observables"]["susceptibility"]
    assert abs(entry["mean"] - entry["exact"]) < 4 * entry["error"] < entry["exact"]
    assert run.summary["ess_of"] == "biased stream"
    tags = sorted(logged(run).Tags()["scalars"])[:7]
    names = ["core_seconds_per_sample", "ess", "lasting_changes", "sector_changes", "swap_rate"]
    names += ["tau_int_q2", "tau_int_q2_sum"]
    assert tags == [f"0_overview/{name}" for name in names]
    page = tl.run.write_report(run.path, figures="svg").read_text()
    assert "12.8" not in page.partition("<table>")[0].partition("</style>")[2]
    assert (tmp_path / "report_figures" / "charge_density_of_the_last_field.svg").stat().st_size


@pytest.mark.parametrize(
    ("words", "labels"),
    [
        (["lattice=[4,6]", "update=[hmc,metropolis]"], [""]),
        (["lattice=[4x4,6^2]"], ["lattice=4x4", "lattice=6^2"]),
        (["lattice=[[4,4]]", "hmc.steps=[1,2]"], [f"lattice=4x4,hmc.steps={n}" for n in (1, 2)]),
    ],
)
def test_which_lists_make_a_scan(words, labels):
    assert list(load_scan("u1_metropolis", words)) == labels


def test_a_scan_is_checked_whole_stops_resumes_and_is_plotted(tmp_path):
    out = tmp_path / "scan"
    assert main(["run", *WORDS, "beta=[1,-2]", f"out={out}"]) == 2
    assert not out.exists()
    assert main(["run", *WORDS, "beta=[1,2]", f"out={out}", "wall_time=1e-9"]) == 0
    assert tl.load_run(out / "beta=2").summary["steps"] == 0
    assert main(["resume", str(out), "wall_time=null"]) == 0
    alone = tl.run_recipe(WORDS[0], [*WORDS[1:], "beta=2", f"out={tmp_path / 'alone'}"])
    assert np.array_equal(alone.series("q"), tl.load_run(out / "beta=2").series("q"))
    assert main(["report", str(out), "--figures", "pdf"]) == 0
    assert (out / "report_figures" / "q2_against_beta.pdf").read_bytes().startswith(b"%PDF")
    with pytest.raises(tl.InputError, match="run_scan"):
        tl.run_recipe(POINT | {"beta": [1, 2]})


@pytest.mark.parametrize("lattice", [[4, 4], [4, 4, 4, 4]])
def test_saved_fields_are_measured_and_start_new_runs(tmp_path, capsys, lattice):
    keys = POINT | {"lattice": lattice, "steps": 2, "measure.charge_smearing": 0}
    first = tl.run_recipe(keys | {"save.every": 2, "out": tmp_path / "first"})
    capsys.readouterr()
    assert main(["measure", str(first.path), "--json"]) == 0
    printed = capsys.readouterr()
    assert [row["q"] for row in json.loads(printed.out)] == pytest.approx(first.series("q")[:, -1])
    assert ("not smeared" in printed.err) == (len(lattice) == 4)

    class Look:
        def on_run_start(self, simulation):
            self.plaquettes = tl.plaquette(simulation.states[0].links).tolist()

    files, wanted = sorted((first.path / "fields").iterdir()), first.series("plaquette")[:, -1]
    for number, start in enumerate([first.path, files, first.path / "fields" / "r*"]):
        look, out = Look(), tmp_path / str(number)
        tl.run_recipe(keys | {"start": start, "steps": 0, "out": out}, callbacks=[look])
        assert look.plaquettes == pytest.approx(wanted)
    for change, cause in (({"replicas": 3}, "2 files for 3"), ({"lattice": [6, 4]}, "lattice")):
        with pytest.raises(tl.InputError, match=cause):
            tl.run_recipe(keys | {"start": files, "out": tmp_path / "no"} | change)


def test_time_slices_add_up():
    links = tl.stout(tl.hot_start([5, 3, 4, 3], tl.RandomStream(0, 2)))
    found = tl.measure(links, ["q", "q_slices", "energy", "energy_slices", "polyakov_abs"])
    assert found["q_slices"].shape == (2, 5)
    assert torch.allclose(found["q_slices"].sum(1), found["q"])
    assert torch.allclose(found["energy_slices"].mean(1), found["energy"])
    moved = tl.measure(links.roll(1, 2), ["q_slices"])["q_slices"]
    assert torch.allclose(moved, found["q_slices"].roll(1, 1))
    assert torch.equal(found["polyakov_abs"], tl.polyakov_loop(links).abs())


def test_an_estimate_counts_every_phase_and_leaves_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchlat.run._trial._LEAST_SECONDS", 0.05)
    words = ["u1_ptmetad", "lattice=4x4", "beta=1", "steps=1e6", "equilibration=1e3"]
    assert main(["estimate", *words, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["seconds"] == pytest.approx(sum(found["phases"].values()))
    assert list(found["phases"])[1:] == ["thermalise", "settle", "build", "equilibrate", "measure"]
    assert found["bytes"] > 8 * 32e6 * 10
    assert "build.budget" in found["unknown"][0]
    assert not any(tmp_path.iterdir())


def test_an_estimate_scales_up_from_a_smaller_lattice_and_states_enough_memory(tmp_path):
    words = ["su3_heatbath", "lattice=48x12x12x12", "steps=2", "thermalisation=1", "save.every=1"]
    words += ["measure.smearing=[0]", "measure.charge_smearing=2", "threads=1"]
    code = "import sys, torch; from torchlat.cli import main; from torchlat.run import _trial; "
    code += "_trial._LEAST_SECONDS = 0; main(); print(_trial.peak_bytes(torch.device('cpu')))"
    estimate, run = (
        subprocess.run([sys.executable, "-c", code, *more], capture_output=True, text=True)
        for more in (["estimate", *words, "--json"], ["run", *words, f"out={tmp_path}"])
    )
    *lines, own_peak = estimate.stdout.splitlines()
    found, peak = json.loads("".join(lines)), int(run.stdout.splitlines()[-1])
    assert int(own_peak) < peak < found["bytes"] < 1.6 * peak
    assert "scaled up from 12x12x12x12" in found["unknown"][0]
    assert "timing the phase measure" in estimate.stderr


def test_the_check_of_memory_counts_the_walkers(tmp_path):
    keys = {"lattice": "24^4", "beta": 1.2, "build.walkers": 10**5, "out": tmp_path / "run"}
    with pytest.raises(tl.InputError, match=r"build\.walkers=100000 needs at least"):
        tl.run_recipe("su3_topology", keys)


def test_the_runs_of_a_scan_keep_their_warnings(tmp_path):
    keys = {"lattice": [4, 4], "beta": [1, 2], "steps": 2, "thermalisation": 1, "replicas": 1}
    runs = tl.run_scan(
        "u1_metropolis", keys | {"measure.observables": ["wilson_5x5"], "out": tmp_path / "scan"}
    )
    assert [any("wraps round" in text for text in run.summary["warnings"]) for run in runs] == [
        True
    ] * 2
