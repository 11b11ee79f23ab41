"""Flows from recipes: training, resuming, loading, and the user's own."""

import os
import shutil
import signal

import lightning
import numpy as np
import pytest
import torch
from helpers import DATA, pull, same_measurements
from small_runs import logged

import torchlat as tl
from torchlat.cli import main
from torchlat.flows import importance_sample, load_flow
from torchlat.run import FieldDataset

SMALL = {"lattice": [4, 4], "beta": 1.5, "flow": {"layers": 8, "hidden": 8, "steps": 120}}
SMALL["flow"]["learning_rate"] = 0.01
SHORT = SMALL | {"flow.steps": 25, "steps": 5, "replicas": 4, "flow": {"layers": 4, "hidden": 4}}
SCORES = {
    2: 0.04015911364646896,
    4: 0.7206923522938795,
}  # ln q of one field when the samples were stored
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


def assert_exact(summary):
    for name, entry in summary["observables"].items():
        if name != "q2_sum":
            assert abs(entry["mean"] - entry["exact"]) < 3.5 * entry["error"], name


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    out = tmp_path_factory.mktemp("runs") / "trained"
    return tl.run_recipe("u1_flow", SMALL | {"steps": 150, "save.every": 50, "out": out})


def test_a_run_trains_and_then_samples_exactly(trained):
    summary = trained.summary
    assert_exact(summary)
    assert summary["observables"]["log_z"]["error"] < 0.02
    assert summary["ess"] == summary["flow_ess"] > 0.3  # the Haar prior has 1e-4
    assert summary["seconds"]["train"] > 0
    events = logged(trained, "train")
    assert {"loss", "ess", "acceptance"} <= set(events.Tags()["scalars"])
    assert {"flow/ess", "flow/acceptance"} <= set(logged(trained).Tags()["scalars"])
    assert main(["report", str(trained.path)]) == 0


@pytest.mark.parametrize("algorithm", ["metad", "ptmetad"])
def test_a_stored_flow_drives_biased_streams_on_another_lattice(trained, tmp_path, algorithm):
    keys = {"lattice": [4, 8], "beta": 1.5, "algorithm": algorithm, "flow.file": trained.path}
    keys |= {"biased_update": ["flow", "metropolis"], "steps": 60, "out": tmp_path}
    keys["bias.custom"] = {
        "target": "torchlat:ParametricBias",
        "args": {"a": -0.3, "b": [], "f": []},
    }
    summary = tl.run_recipe("u1_flow", keys).summary
    assert_exact(summary)
    assert summary["ess"] != summary["flow_ess"]
    assert (tmp_path / "inputs" / "flow.ckpt").exists()


def test_training_stops_on_sigterm_and_resumes_to_the_same_flow(tmp_path, monkeypatch):
    unbroken = tl.run_recipe("u1_flow", SHORT | {"out": tmp_path / "unbroken"})
    step = tl.flows.U1Flow.training_step

    def signalling(flow, batch):
        if flow.global_step == 12:
            os.kill(os.getpid(), signal.SIGTERM)
        return step(flow, batch)

    monkeypatch.setattr(tl.flows.U1Flow, "training_step", signalling)
    stopped = tl.run_recipe("u1_flow", SHORT | {"out": tmp_path / "broken"})
    assert (stopped.summary["complete"], stopped.summary["phase"]) == (False, "train")
    assert torch.load(stopped.path / "flow.ckpt", weights_only=True)["global_step"] == 13
    resumed = tl.resume(stopped.path)
    assert same_measurements(resumed, unbroken)
    assert [event.step for event in logged(resumed, "train").Scalars("loss")] == [9, 12, 19]


def test_a_recipe_names_the_users_own_flow(tmp_path):
    pytest.importorskip("zuko")
    own = {"target": "zuko.flows:NCSF", "args": {"features": 8, "transforms": 1, "passes": 2}}
    keys = {"lattice": [2, 2], "beta": 0.5, "flow.custom": own, "steps": 100}
    keys["measure.observables"] = "plaquette"
    assert_exact(tl.run_recipe("u1_flow", keys | {"out": tmp_path}).summary)


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("flow.file=absent.ckpt", "absent.ckpt is missing"),
        (f"flow.file={DATA / 'u1_values.json'}", "is damaged"),
        (f"flow.file={DATA / 'format1/u1_building/checkpoints/000002/state.pt'}", "not a check"),
        ("lattice=6x6", "multiples of 4"),
        ("flow.custom=os:getcwd", "flow.custom"),
        ("flow.custom={target: 'torchlat.flows:HaarPrior', args: {lattice: [4, 4]}}", "not fields"),
    ],
    ids=range(6),
)
def test_a_bad_flow_stops_the_run_in_one_line(tmp_path, capsys, override, cause):
    assert main(["run", "u1_flow", f"out={tmp_path / 'run'}", override]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not (tmp_path / "run").exists()


def test_the_su3_flow_beats_the_haar_prior_and_agrees_with_the_heat_bath(tmp_path):
    keys = {"flow": {"layers": 8, "steps": 30, "batch": 4, "learning_rate": 0.03}, "beta": 0.5}
    keys |= {"steps": 0, "equilibration": 0, "out": tmp_path}
    flow, action = load_flow(tl.run_recipe("su3_flow", keys).path), tl.GaugeAction(0.5)
    torch.manual_seed(0)
    found, prior = (
        importance_sample(proposal, action, 256, {"plaquette": tl.plaquette}, batch=32)
        for proposal in (flow, tl.flows.HaarPrior([4] * 4))
    )
    assert found.ess > max(0.3, 10 * prior.ess)
    random = tl.RandomStream(0, 256)
    state = tl.HeatBath(action, 8, 0).step(tl.State(tl.hot_start([4] * 4, random)), random)[0]
    assert pull(found.means["plaquette"], tl.gamma_method(tl.plaquette(state.links))) < 3.5
    # The strong-coupling series of ln Z for each plaquette: -beta + beta^2 / 36 + beta^3 / 648.
    assert pull(found.log_z, 6 * 4**4 * (-0.5 + 0.5**2 / 36 + 0.5**3 / 648)) < 3.5


def test_a_flow_trains_on_a_runs_saved_fields(trained):
    fields = FieldDataset(trained.path)
    assert len(fields) == 64 * 3
    assert tl.plaquette(fields[4][0][None]) == trained.measurements["plaquette"][1, 99]
    torch.manual_seed(0)
    flow = tl.flows.U1Flow([4, 4], layers=8, hidden=4, learning_rate=0.01)
    trainer = lightning.Trainer(max_steps=30, enable_checkpointing=False, **QUIET)
    trainer.fit(flow, torch.utils.data.DataLoader(fields, batch_size=32))
    assert flow.log_prob(torch.stack([links for links, _ in fields])).mean() > 2


def test_saved_fields_of_metad_carry_their_weights(tmp_path):
    bias = {"target": "torchlat:ParametricBias", "args": {"a": -0.8, "b": [], "f": []}}
    keys = {"lattice": [4, 4], "beta": 1.0, "bias.custom": bias, "biased_update": "hmc"}
    keys |= {"hmc.steps": 1, "rounds": 1, "steps": 20, "equilibration": 20, "replicas": 100}
    tl.run_recipe("u1_metad", keys | {"save.every": 5, "out": tmp_path})
    links, weights = torch.utils.data.default_collate(list(FieldDataset(tmp_path)))
    expected = np.exp(-0.8 * tl.plaquette_charge(links).numpy() ** 2)
    assert weights.numpy() == pytest.approx(expected / expected.mean())


def test_flows_stored_in_format_1_load_and_resume(tmp_path):
    path = shutil.copytree(DATA / "format1" / "u1_training", tmp_path / "run")
    for file, lattice in ((path, [4, 4]), (DATA / "format1" / "su3_flow.ckpt", [4] * 4)):
        links = tl.hot_start(lattice, tl.RandomStream(0))
        assert load_flow(file).log_prob(links).item() == pytest.approx(SCORES[len(lattice)])
    assert tl.resume(path).summary["complete"]
