import json
import shutil

import numpy as np
import pytest
import torch
from helpers import DATA, exact_bias, same_measurements, warm_field
from small_runs import SU3, U1, logged

import torchlat as tl
from torchlat.analysis import exact_u1
from torchlat.bias._stored import stored_values
from torchlat.cli import main
from torchlat.samplers._tuning import StepTuner

OWN_CODE = """
import torch, torchlat as tl
def extra(links): return tl.GaugeAction(1.0)(links)
def walled(links): return tl.plaquette(links) + float("inf")
def cv(links): return 10 * tl.plaquette(links)
class Spring(torch.nn.Module):
    def __init__(self, k): super().__init__(); self.k = k
    def forward(self, s): return self.k * (s - 7) ** 2
class Counter:
    steps = 0
    def on_step_end(self, simulation): Counter.steps += simulation.phase == "measure"
"""


def run(out, small, **changes):
    return tl.run_recipe(small[0], small[1] | changes | {"out": out})


def pulls(summary):
    return [
        abs(e["mean"] - e["exact"]) / e["error"]
        for e in summary["observables"].values()
        if "exact" in e
    ]


@pytest.fixture(scope="module")
def automatic(tmp_path_factory):
    """Metropolis alone is frozen here."""
    keys = {"lattice": [12, 12], "beta": 9.0, "replicas": 16, "steps": 2000, "equilibration": 200}
    return tl.run_recipe("u1_ptmetad", keys | {"out": tmp_path_factory.mktemp("runs") / "<b>auto"})


def test_the_automatic_schedule_unfreezes_and_is_exact(automatic):
    summary, built = automatic.summary, automatic.built_bias
    assert summary["build"]["converged"]
    assert summary["warnings"] == []
    assert (
        np.nanstd(built.values.numpy() - exact_u1.cv_log_density([12, 12], 9.0, built.grid)) < 0.5
    )
    assert max(pulls(summary)) < 3.5
    assert summary["observables"]["q2"]["error"] < 0.15 * summary["observables"]["q2"]["exact"]
    assert json.loads((automatic.path / "summary.json").read_text()) == summary


def test_a_frozen_run_says_so(tmp_path):
    summary = tl.run_recipe(
        "u1_metropolis", ["beta=12", "lattice=12x12", "steps=50", f"out={tmp_path}"]
    ).summary
    q2 = summary["observables"]["q2"]
    assert (q2["problem"], q2["error"], q2["tau_int"], summary["swap_rate"]) == (
        "frozen",
        None,
        50,
        None,
    )
    assert "never tunnelled" in summary["warnings"][0]


def test_tensorboard_shows_everything(automatic):
    events = logged(automatic)
    wanted = {
        "swap_rate",
        "ess",
        "tau_int/q2",
        "tau_int/q2_sum",
        "acceptance/biased",
        "q/measured",
        "q/biased",
    }
    assert wanted <= set(events.Tags()["scalars"])
    assert (events.Tags()["images"], events.Tags()["histograms"]) == (
        ["bias"],
        ["cv/measured", "cv/biased"],
    )
    assert events.Scalars("swap_rate")[-1].value == pytest.approx(automatic.summary["swap_rate"])


def test_measurements_open_in_numpy_and_pyerrors(automatic):
    table = np.load(automatic.path / "measurements.npy")
    assert table.shape == (2000, 16)
    assert np.array_equal(table["q"].T, automatic.measurements["q"])
    pytest.importorskip("pyerrors")
    q2 = automatic.to_pyerrors("q2")
    assert len(q2.names) == 16
    assert q2.value == pytest.approx(automatic.summary["observables"]["q2"]["mean"])


def test_the_report_compares_runs_and_escapes_names(automatic, tmp_path):
    other = run(tmp_path / "other", U1, algorithm="metad", description="<script>x</script>")
    unstarted = run(tmp_path / "unstarted", U1, wall_time=1e-9)
    assert main(["report", *(str(r.path) for r in (automatic, other, unstarted))]) == 0
    page = (automatic.path / "report.html").read_text()
    assert page.count("<img") == 15
    assert all(
        text in page
        for text in ("samples per hour", "&lt;b&gt;auto", "&lt;script&gt;", "Not finished")
    )
    assert not any(text in page for text in ("<script", "<b>", "http"))


def test_warnings_about_the_bias(tmp_path):
    assert "not converged" in run(tmp_path / "short", U1).summary["warnings"][0]
    tl.save_bias(tmp_path / "narrow.json", tl.GridBias(-0.6, 0.6, 10, built_for={"beta": 3.0}))
    first, second = run(tmp_path / "narrow", U1, **{"bias.file": tmp_path / "narrow.json"}).summary[
        "warnings"
    ]
    assert "no longer matches (built for beta=3.0, not 2.0)" in first
    assert "too narrow" in second


def test_a_shipped_bias_that_no_longer_matches_is_built_anew(tmp_path):
    finished = tl.run_recipe(
        "su3_quickstart", {k: v for k, v in SU3[1].items() if k != "bias.file"} | {"out": tmp_path}
    )
    assert "no longer matches" in finished.summary["warnings"][0]
    assert finished.bias.built_for["lattice"] == [3, 4, 4, 7]


@pytest.mark.parametrize(
    "keys", [{"bias.grow": True, "bias.height": 0.01, "bias.width": 0.1}, {"bias.file": "b.json"}]
)
def test_metad_is_reweighted(tmp_path, monkeypatch, keys):
    monkeypatch.chdir(tmp_path)
    tl.save_bias("b.json", exact_bias(16).with_values(1.6 * exact_bias(16).values))
    point = {
        "lattice": [8, 8],
        "beta": 2.0,
        "replicas": 16,
        "steps": 600,
        "equilibration": 100,
        "log_every": 1000,
    }
    finished = tl.run_recipe("u1_metad", point | keys)
    assert max(pulls(finished.summary)) < 3.5
    assert finished.series("q2").mean() > 1.5 * finished.summary["observables"]["q2"]["exact"]


def test_own_terms_cv_bias_and_callbacks(tmp_path, monkeypatch):
    (tmp_path / "own_code.py").write_text(OWN_CODE)
    monkeypatch.syspath_prepend(tmp_path)
    keys = [
        "lattice=6x6",
        "beta=1",
        "terms=own_code:extra",
        "update=hmc",
        "biased_update=hmc",
        "rounds=1",
    ]
    keys += ["cv.custom=own_code:cv", "bias.custom={target: 'own_code:Spring', args: {k: 0.5}}"]
    keys += [
        "callbacks=own_code:Counter",
        "steps=40",
        "equilibration=10",
        "hmc.integrator=omf2",
        "hmc.steps=3",
    ]
    plaquette = tl.run_recipe("u1_ptmetad", [*keys, f"out={tmp_path / 'a'}"]).summary[
        "observables"
    ]["plaquette"]
    assert (
        abs(plaquette["mean"] - exact_u1.wilson_loop([6, 6], 2.0)) < 3.5 * plaquette["error"] < 0.03
    )
    assert __import__("own_code").Counter.steps == 40

    keys = [
        "terms=own_code:walled",
        "update=hmc",
        "steps=3",
        "rounds=2",
        "replicas=2",
        "hmc.steps=1",
    ]
    summary = tl.run_recipe("u1_metropolis", [*keys, f"out={tmp_path / 'b'}"]).summary
    assert summary["invalid_trajectories"] == 12
    assert "accepted nothing" in summary["warnings"][0]


def test_start_from_a_file_save_fields_and_measure_the_flow(tmp_path):
    tl.save(tmp_path / "a field", warm_field([4] * 4), "openqcd")
    keys = {
        "lattice": "4^4",
        "start": tmp_path / "a field",
        "thermalisation": 0,
        "steps": 4,
        "replicas": 2,
    }
    keys |= {
        "save": {"every": 2, "format": "ildg"},
        "measure.gradient_flow": {"time": 0.25, "interval": 0.1},
    }
    finished = tl.run_recipe("su3_hmc", keys | {"hmc.length": 1e-6, "out": tmp_path / "run"})
    assert finished.measurements["plaquette"] == pytest.approx(
        tl.plaquette(warm_field([4] * 4)).item(), abs=1e-4
    )
    assert len(list((finished.path / "fields").iterdir())) == 4
    links = tl.load(finished.path / "fields" / "r0001_s00000002.ildg")
    assert finished.measurements["q"][1, 1] == tl.clover_charge(tl.stout(links, steps=30)).item()
    flowed = tl.energy_density(tl.wilson_flow(links, 0.25)).item()
    assert finished.measurements["energy_flow0.25"][1, 1] == pytest.approx(flowed, rel=1e-12)


def test_a_new_run_never_overwrites(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    paths = [tl.run_recipe("u1_metropolis", ["steps=2", "thermalisation=0"]).path for _ in range(2)]
    assert [str(path) for path in paths] == ["runs/u1_metropolis", "runs/u1_metropolis-2"]
    for taken in (paths[0], tmp_path):
        with pytest.raises(tl.InputError, match="out: "):
            run(taken, U1)


@pytest.mark.parametrize(
    "name", ["u1_building", "su3_building", "su3_small_lattice", "su3_measuring", "su3_local"]
)
def test_runs_stored_in_format_1_open_and_resume(tmp_path, name):
    path = shutil.copytree(DATA / "format1" / name, tmp_path / name)
    before, after = tl.load_run(path), tl.resume(path, {"steps": 8})
    assert len(stored_values(before.bias)) > 1
    assert after.summary["complete"]
    assert all(
        np.array_equal(after.measurements[k][:, : v.shape[1]], v)
        for k, v in before.measurements.items()
    )
    assert same_measurements(after, tl.load_run(path))
    for file in path.glob("checkpoints/*/*.pt"):
        assert torch.load(file, weights_only=True)


def test_doctor_and_bench(capsys):
    assert main(["doctor"]) == 0
    assert "fused kernels" in capsys.readouterr().out
    assert main(["bench", "--lattice", "4^4", "--only", "stout,ptmetad_step", "--json"]) == 0
    assert list(json.loads(capsys.readouterr().out)["seconds"]) == ["stout", "ptmetad_step"]


def test_su3_umbrella_windows_start_on_the_barrier_of_a_small_lattice(tmp_path):
    class Windows:
        def on_step_end(self, simulation):
            if simulation.phase == "settle":
                self.links = (
                    torch.cat([state.links for state, _ in simulation.build.walkers()[1]])
                    if simulation.bias
                    else None
                )
                self.guess = simulation.bias
            elif simulation.phase == "build":
                self.small, self.learnt = simulation.build.builder.estimate, simulation.bias

    keys = {"lattice": [12, 6, 6, 6], "beta": 1.25, "replicas": 1, "steps": 0, "equilibration": 0}
    keys |= {"thermalisation": 0, "bias.file": None, "hmc.length": 1, "out": tmp_path}
    keys["build"] = {"walkers": 5, "budget": 1, "round": 1, "extent": 6, "length": None}
    windows = Windows()
    built = tl.run_recipe("su3_quickstart", keys, callbacks=[windows]).built_bias
    assert windows.links.shape == (5, 4, 6, 6, 6, 6, 3, 3)
    # These two lie between the sectors, where a free field of this lattice is never found.
    cv, plaquette = tl.SmearedCharge()(windows.links), tl.plaquette(windows.links)
    assert cv[2:4].tolist() == pytest.approx([0.28, 0.49], abs=0.2)
    assert cv[2] > 0.1
    assert plaquette[2:4].tolist() == pytest.approx([plaquette[0].item()] * 2, abs=0.03)

    def variance(log_p):
        core = log_p.grid.abs() < 0.1
        return float(log_p.values[core].softmax(0) @ log_p.grid[core] ** 2)

    assert variance(built) == pytest.approx(2 * variance(windows.small), rel=0.02)
    assert not torch.equal(windows.guess.values, windows.learnt.values)


@pytest.mark.parametrize("keys", [{"build.method": "walkers"}, {"build.detrend": "none"}])
def test_walkers_stay_on_the_lattice_of_the_run_unless_it_can_be_scaled(tmp_path, keys):
    shapes = set()

    class Walkers:
        def on_step_end(self, simulation):
            if simulation.phase == "build":
                shapes.add(simulation.build.groups[0].state.links.shape[2:-2])

    keys = SU3[1] | keys | {"steps": 0, "replicas": 1, "hmc.target_acceptance": None}
    tl.run_recipe(SU3[0], keys | {"out": tmp_path}, callbacks=[Walkers()])
    assert shapes == {(3, 4, 4, 7)}


def test_the_steps_of_walkers_are_tuned_on_their_own_lattice(tmp_path, monkeypatch):
    tried, trial = [], StepTuner.trial

    def watched(tuner, hmc, state, random):
        tried.append(state.links.shape[2:-2])
        return trial(tuner, hmc, state, random)

    class Pretuning:
        shapes = frozenset()

        def on_step_end(self, simulation):
            if simulation.phase == "pretune":
                Pretuning.shapes = set(tried)

    monkeypatch.setattr(StepTuner, "trial", watched)
    keys = SU3[1] | {"steps": 0, "replicas": 1, "out": tmp_path}
    tl.run_recipe(SU3[0], keys, callbacks=[Pretuning()])
    assert Pretuning.shapes == {(3, 4, 4, 6)}
