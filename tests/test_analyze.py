"""`torchlat analyze`, of gauge files and of tables, and what reports derive."""

import json
import math
import shutil
from dataclasses import replace

import numpy as np
import pyerrors
import pytest
import torch
from helpers import DATA, autoregressive, same_measurements
from small_runs import SCHWINGER, U1, logged

import torchlat as tl
from torchlat.cli import main
from torchlat.io._series_table import read_series
from torchlat.report._continuum import continuum_limits

FLOW = {"time": 1.5, "interval": 0.25, "step": 0.125, "slices": True}
MEASURE = {"charge_smearing": 4, "gradient_flow": FLOW}
MEASURE["observables"] = ["plaquette", "polyakov_re", "polyakov_im", "polyakov_abs"]


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A run, with its fields under another code's names."""
    folder = tmp_path_factory.mktemp("ensemble")
    keys = {"lattice": [6, 4, 4, 4], "beta": 5.3, "steps": 12, "thermalisation": 10}
    run = tl.run_recipe(keys | {"measure": MEASURE, "save.every": 1, "out": folder / "run"})
    (folder / "conf").mkdir()
    for number, path in enumerate(tl.run.FieldDataset(run.path).paths, 1):
        shutil.copy(path, folder / "conf" / f"conf.{number}")
    (folder / "conf" / "conf.1.info").write_text("no field")
    return run, folder / "conf"


def test_files_give_what_their_run_gave(made, tmp_path):
    run, folder = made
    found = tl.analyze(folder, tmp_path, {"measure": MEASURE})
    for name, column in found.measurements.items():
        assert np.array_equal(column, run.measurements[name]), name
    assert {"t0", "q2_t0", "susceptibility", "polyakov_abs"} <= set(found.summary["observables"])
    assert found.summary["observables"] == run.summary["observables"]
    assert found.summary["slices"] == run.summary["slices"]
    assert json.loads((tmp_path / "summary.json").read_text())["complete"]
    assert "The gradient flow" in (tmp_path / "report.html").read_text()
    dataset = tl.run.FieldDataset(folder)
    assert [path.name for path in dataset.paths[8:10]] == ["conf.9", "conf.10"]
    assert float(tl.plaquette(dataset[9][0][None])) == run.series("plaquette")[0, 9]


def test_the_correlator_of_slices_sums_to_the_squared_charge(made):
    run, _ = made
    first, *middle, last = run.summary["slices"]["1"]["q_correlator"]["mean"]
    assert 6 * (first + 2 * sum(middle) + last) == pytest.approx(
        np.mean(run.series("q_flow1") ** 2)
    )


def test_an_interrupted_analysis_skips_damage_and_measures_nothing_twice(
    made, tmp_path, monkeypatch
):
    run, folder = made[0], shutil.copytree(made[1], tmp_path / "conf")
    (folder / "conf.3").write_bytes((folder / "conf.3").read_bytes()[:-9])
    tl.save(folder / "conf.5", tl.cold_start([4] * 4))
    keys, seen = {"measure": MEASURE | {"gradient_flow": {"time": 0}}}, []

    def load(path, lattice):
        seen.append(int(path.rpartition(".")[2]))
        if seen == [1, 2, 3, 4, 5, 6, 7]:
            raise KeyError
        return tl.load(path, lattice)

    monkeypatch.setattr("torchlat.run._stored_fields.load", load)
    with pytest.raises(KeyError):
        tl.analyze(folder / "conf.?", tmp_path / "out", keys)
    assert tl.resume(tmp_path / "out").summary["steps"] == 7
    found = tl.analyze(folder, tmp_path / "out")
    assert seen == [*range(1, 8), *range(7, 13)]
    assert found.summary["complete"]
    assert np.array_equal(found.series("q"), np.delete(run.series("q"), [2, 4], 1))
    assert found.summary["skipped"] == [str(folder / "conf.3"), str(folder / "conf.5")]
    assert "conf.3: truncated" in found.summary["warnings"][0]
    assert same_measurements(tl.analyze(folder, tmp_path / "shared", keys | {"ranks": 2}), found)
    with pytest.raises(tl.InputError, match="these do not begin with them"):
        tl.analyze(folder / "conf.1?", tmp_path / "out")
    with pytest.raises(tl.InputError, match=r"measure\.rho: cannot change"):
        tl.analyze(folder, tmp_path / "out", {"measure.rho": 0.1})


def test_the_command_finds_the_flow_time_and_takes_quarks_and_own_observables(made, tmp_path):
    own = "measure.custom.mine=torchlat:plaquette"
    files = [str(made[1] / f"conf.{n}") for n in (10, 9, 8, 7, 6)]
    words = [*files, "--out", str(tmp_path), "fermions.mass=0.5", own, "--pyerrors"]
    assert main(["analyze", *words]) == 0
    found = tl.load_run(tmp_path)
    assert {"t0", "pion_mass[1]", "condensate", "mine"} <= set(found.summary["observables"])
    assert np.array_equal(found.series("mine"), made[0].series("plaquette")[:, 5:10])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["missing*"], "there is no such file"),
        (["conf.1", "steps=5"], "steps: is not for an analysis"),
        (["conf.1", "measure.gradient_flow.every=2"], "measures all of each file"),
        ([str(DATA / "inputs" / "cfg_q.dat"), "beta=6"], "is for gauge files"),
    ],
)
def test_bad_requests_get_one_line(made, tmp_path, monkeypatch, capsys, words, message):
    monkeypatch.chdir(made[1])
    assert main(["analyze", *words, "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_table_gives_the_mean_of_its_charge_and_exports_to_pyerrors(tmp_path):
    assert (
        main(["analyze", str(DATA / "inputs" / "cfg_q.dat"), "--out", str(tmp_path), "--pyerrors"])
        == 0
    )
    q = json.loads((tmp_path / "summary.json").read_text())["observables"]["q"]
    assert (q["mean"], q["error"], q["tau_int"]) == pytest.approx((-0.0755, 0.149, 11.2), rel=0.02)
    first, *_ = pyerrors.input.json.load_json(str(tmp_path / "series"), verbose=False)
    assert (first.tag, first.value) == ("q", pytest.approx(-0.0755))


def test_tables_are_replicas_and_a_frozen_charge_casts_doubt_on_all(tmp_path):
    for number, length in enumerate((400, 300)):
        rows = np.c_[
            10 * np.arange(length), autoregressive(1, (length,), number), [number] * length
        ]
        np.savetxt(tmp_path / f"r{number}.dat", rows, header="traj plaq Q")
    found = tl.analyze(tmp_path / "r?.dat", tmp_path / "out")
    assert (found.summary["steps"], found.summary["interval"]) == ([400, 300], 10)
    assert found.summary["observables"]["q2"]["problem"] == "frozen"
    assert found.summary["observables"]["plaq"]["problem"] == "sectors not sampled"
    assert found.to_pyerrors("plaq").N == 700


@pytest.mark.parametrize(
    "text",
    [
        "traj,Q,P\n1000,-1.5,0.25\n1010,2,0.5\n1020,0,0.75\n",
        "Run 7, beta 6\n\ntraj;Q;P\n1.000;-1,5;0,25\n1.010;2;0,5\n1.020;0;0,75\n",
        "# 1:traj 2:Q 3:P\n1020 0 .75 # late\n1010 2 5e-1\n1000 \u22121.5 2.5D-1\n",
        "| traj | Q | P |\n|---|---|---|\n|1000|-1.5|0.25|\n|1010|2|0.5|\n|1020|0|0.75|\n",
        ",traj,file,Q,P\n0,1000,a,-1.5,0.25\n1,1010,b,2,0.5\n2,1020,c,0,0.75\n",
        "traj\tQ\tP\n1000\t-1.5\t0.25\ntraj\tQ\tP\n1010\t2\t0.5\n1020\t0\t0.75\n",
        "traj Q P\n1000 -1,5 0,25\n1010 2,0 0,5\n1020 0,0 0,75\n",
    ],
)
def test_tables_as_people_save_them(text):
    table = read_series(text)
    assert (table.counter, table.numbers.tolist()) == ("traj", [1000, 1010, 1020])
    assert {k: v.tolist() for k, v in table.series.items()} == {
        "q": [-1.5, 2, 0],
        "p": [0.25, 0.5, 0.75],
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("traj Q\n1 0\n2 1\n2 1\n3 0\n", "lines 3 and 4 have the same traj"),
        ("traj,Q\n1,#DIV/0!\n2,1\n3,0\n", "line 2: q should be a finite number"),
        ("traj Q P\n1 0 0.5\n2 1 0.5\n3 0\n", "line 4 should have 3 columns"),
        ("1,5\n2,25\n3,5\n", "may be a decimal comma"),
        ("a;b\n1,500;2\n2,250;3\n1,125;1\n", "'1,500' is ambiguous"),
        ("just words\n", "nor a table of numbers"),
    ],
)
def test_doubtful_tables_are_refused(text, message):
    with pytest.raises(tl.InputError, match=message):
        read_series(text)


def test_the_effective_mass_of_a_cosh_and_its_error(tmp_path):
    keys = SCHWINGER[1] | {"algorithm": "plain", "lattice": [12, 4], "steps": 1, "out": tmp_path}
    run, random = tl.run_recipe(SCHWINGER[0], keys), np.random.default_rng(0)
    columns = {name: np.tile(values, 4000) for name, values in run.measurements.items()}
    for t in range(12):
        columns[f"pion[{t}]"] = math.cosh(0.7 * (6 - t)) * random.normal(1, 0.1, (2, 4000))
    entries = replace(run, measurements=columns, summary=run.summary | {"steps": 4000}).part()
    found = entries.summary["observables"]["pion_mass[1]"]
    slope = 5 * math.tanh(3.5) - 3 * math.tanh(2.1)
    assert found["error"] == pytest.approx(0.1 / math.sqrt(8000) / slope, rel=0.1)
    assert abs(found["mean"] - 0.7) < 3.5 * found["error"]


def test_every_observable_and_the_build_are_watched(tmp_path):
    keys = {"measure.observables": ["plaquette", "polyakov_abs"], "out": tmp_path}
    run = tl.run_recipe(SCHWINGER[0], SCHWINGER[1] | keys)
    board = logged(run)
    tags = {"polyakov_abs": "polyakov_abs", "condensate2": "condensate2", "pion2/3": "pion2[3]"}
    for tag, column in tags.items():
        assert [e.value for e in board.Scalars(tag)] == pytest.approx(run.series(column)[0])
    page = tl.run.write_report(tmp_path).read_text()
    assert "Histories of the observables" in page
    assert "Observables with several components" in page


def test_a_build_shows_its_progress_however_rarely_steps_are_logged(tmp_path):
    keys = {"log_every": 1000, "build.budget": 400, "build.tolerance": 0.01, "out": tmp_path}
    run = tl.run_recipe(U1[0], U1[1] | keys)
    shown = [[event.step, event.value] for event in logged(run, "build").Scalars("build/error")]
    assert len(shown) > 1
    assert np.allclose(shown, run.summary["build_errors"])
    assert "The build of the bias" in tl.run.write_report(tmp_path).read_text()


def test_the_biased_fields_come_with_their_weights(tmp_path):
    run = tl.run_recipe(U1[0], U1[1] | {"save": {"every": 8, "biased": True}, "out": tmp_path})
    fields = tl.run.FieldDataset(tmp_path, biased=True)
    cvs = tl.plaquette_charge(torch.stack([links for links, _ in fields]))
    assert cvs.tolist() == pytest.approx(run.series("cv_biased")[:, 7::8].ravel())
    assert torch.allclose(fields.weights, len(cvs) * run.bias(cvs).softmax(0))


def test_a_paired_scan_is_fitted_to_the_continuum_and_takes_its_own_report(tmp_path):
    keys = ["beta=[5.2,5.4,5.5]", "lattice=[4^4,5x4^3,6x4^3]", "paired=beta,lattice", "steps=8"]
    keys += ["measure.gradient_flow={time: 1.5, step: 0.125}", "measure.observables=plaquette"]
    keys += ["measure.smearing=0", "measure.charge_smearing=2", "thermalisation=10"]
    runs = tl.run_scan("su3_heatbath", [*keys, f"out={tmp_path}"])
    assert [(run.recipe.beta, run.recipe.lattice[0]) for run in runs] == [
        (5.2, 4),
        (5.4, 5),
        (5.5, 6),
    ]
    for name in ("report.html", "report_continuum.json", "report_temperature.json"):
        (tmp_path / name).write_text("of an earlier report")
    words = [*map(str, tmp_path.iterdir()), "--continuum", "plaquette", "--figures", "pdf"]
    assert main(["report", *words, "--out", str(tmp_path / "report.html")]) == 0
    assert "plaquette against beta" in (tmp_path / "report.html").read_text()
    assert (tmp_path / "report_figures" / "plaquette_in_the_continuum.pdf").exists()
    fit = json.loads((tmp_path / "report_continuum.json").read_text())["plaquette"]
    t0, mean, error = (np.array(fit["points"][key]) for key in ("t0", "mean", "error"))
    design = np.c_[np.ones(3), 1 / t0] / error[:, None]
    assert fit["value"] == pytest.approx(np.linalg.lstsq(design, mean / error)[0][0])
    assert fit["error"] == pytest.approx(np.linalg.inv(design.T @ design)[0, 0] ** 0.5)
    assert fit["problem"] == "some points are not reliable"
    for run, error in zip(runs, (0.1, None, 0.1), strict=True):  # A frozen run has no error.
        found = run.summary["observables"]
        run.summary["observables"] = {"t0": found["t0"], "b2": {"mean": 1.0, "error": error}}
    with pytest.warns(tl.TorchlatWarning, match="b2 has no continuum limit.*beta=5.4"):
        assert continuum_limits(runs) == []
    with pytest.raises(tl.InputError, match="there are 2 for beta, 3 for lattice"):
        tl.run_scan("su3_heatbath", [*keys, "beta=[5,6]"])


def test_a_run_resumes_after_the_checkpoint_of_its_model_has_moved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "moved_model.py").write_text(
        "import torch, torchlat\n"
        "class Model(torch.nn.Module):\n"
        "    def __init__(self, path):\n"
        "        super().__init__()\n"
        "        self.scale = torch.nn.Parameter(torch.load(path))\n"
        "    def forward(self, links):\n"
        "        return self.scale * torchlat.plaquette(links)\n"
    )
    torch.save(torch.tensor(3.0), "model.pt")
    model = {"target": "moved_model:Model", "args": {"path": "model.pt"}}
    tl.run_recipe(
        {"lattice": [4, 4], "beta": 1, "steps": 2, "out": "run", "measure.custom.mine": model}
    )
    (tmp_path / "model.pt").unlink()
    run = tl.resume("run", {"steps": 4})
    assert run.series("mine") == pytest.approx(3 * run.series("plaquette"))
