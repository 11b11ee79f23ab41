"""Recipes that temper on a defect or close one: ranks, resuming, reports and refusals."""

import shutil

import numpy as np
import pytest
import torch
from helpers import DATA, same_measurements
from small_runs import DEFECT_RUNS, logged

import torchlat as tl

pytestmark = pytest.mark.filterwarnings("ignore:.*LeafSpec")


def run(name, out, callbacks=(), **changes):
    recipe, keys = DEFECT_RUNS[name]
    return tl.run_recipe(recipe, keys | changes | {"out": out}, callbacks=callbacks)


class Crash:
    def __init__(self, phase, step):
        self.place = phase, step

    def on_step_end(self, simulation):
        if (simulation.phase, simulation.step) == self.place:
            raise KeyError


@pytest.mark.parametrize("name", DEFECT_RUNS)
def test_a_run_that_crashes_in_each_phase_ends_as_if_it_had_not(name, tmp_path):
    unbroken, path = run(name, tmp_path / "whole"), tmp_path / "broken"
    with pytest.raises(KeyError):
        run(name, path, [Crash("thermalise", 2)], checkpoint_seconds=0)
    for place in (("equilibrate", 1), ("equilibrate", 2), ("measure", 3)):
        with pytest.raises(KeyError):
            tl.resume(path, callbacks=[Crash(*place)])
    assert same_measurements(tl.resume(path), unbroken)


def test_more_ranks_than_replicas_share_the_ladders_and_change_nothing(tmp_path):
    keys = {"replicas": 2, "save.every": 2, "steps": 8}
    alone = run("u1_ptbc", tmp_path / "alone", **keys)
    run("u1_ptbc", tmp_path / "shared", **keys | {"ranks": 3, "steps": 5})
    shared = tl.resume(tmp_path / "shared", {"ranks": 1, "steps": 8})
    assert same_measurements(shared, alone)
    assert len(np.unique(alone.series("field"))) > 2
    saved = tl.run.FieldDataset(shared.path)
    plaquettes = [float(tl.plaquette(links[None])) for links, _ in saved]
    assert plaquettes == pytest.approx(alone.series("plaquette")[:, 1::2].ravel())
    assert float(tl.plaquette(tl.load(shared.path))) == pytest.approx(plaquettes[3])


def test_swap_rates_and_round_trips_are_reported(tmp_path):
    found = run("u1_ptbc", tmp_path, steps=60, replicas=8, log_every=1)
    summary, board = found.summary, logged(found)
    assert len(summary["couplings"]) == len(summary["swap_rates"]) + 1 > 2
    for rung, rate in enumerate(summary["swap_rates"]):
        assert 0.3 < rate < 0.8
        assert board.Scalars(f"swap_rates/rung{rung:02d}")[-1].value == pytest.approx(rate)
    assert board.Scalars("round_trips")[-1].value == summary["round_trips"] > 20
    assert "The ladder" in tl.run.write_report(tmp_path).read_text()


def test_swapping_frozen_fields_is_not_taken_for_tunnelling(tmp_path):
    class Spread:
        def on_step_end(self, simulation):
            if simulation.phase == "ladder":
                simulation.ladder.links.copy_(tl.instanton([16, 16], [0, 1] * 4))

    keys = {"lattice": [16, 16], "beta": 30, "defect.couplings": [1, 0.95], "replicas": 4}
    found = run("u1_ptbc", tmp_path, [Spread()], **keys, steps=80)
    assert set(found.series("q").ravel()) == {0, 1}
    assert found.summary["observables"]["q2_integer"]["problem"] == "frozen"


def test_paths_are_weighted_in_every_result(tmp_path):
    keys = {"path.layers": False, "path.steps": 3, "steps": 150, "replicas": 64, "save.every": 75}
    found = run("u1_snf", tmp_path, **keys)
    entry, work = found.summary["observables"]["plaquette"], found.series("work")
    assert abs(entry["mean"] - entry["exact"]) < 3.5 * entry["error"]
    assert abs(found.series("plaquette").mean() - entry["exact"]) > 10 * entry["error"]
    assert found.summary["ess"] == pytest.approx(tl.effective_sample_size(-work))
    assert found.summary["waste"] > 0.3
    assert found.to_pyerrors("plaquette").value == pytest.approx(entry["mean"])
    assert tl.run.FieldDataset(tmp_path).weights.std() > 0.3
    assert "The work of the paths" in tl.run.write_report(tmp_path).read_text()


def test_training_resumes_bit_for_bit_and_the_flow_serves_a_larger_lattice(tmp_path, monkeypatch):
    whole, step = run("u1_snf", tmp_path / "whole"), tl.flows.StochasticFlow.training_step

    def failing(flow, batch):
        if flow.global_step == 17:
            raise KeyError
        return step(flow, batch)

    with monkeypatch.context() as patch, pytest.raises(KeyError):  # noqa: PT012
        patch.setattr(tl.flows.StochasticFlow, "training_step", failing)
        run("u1_snf", tmp_path / "broken", checkpoint_seconds=0)
    assert same_measurements(tl.resume(tmp_path / "broken"), whole)

    keys = {"flow.file": str(whole.path), "lattice": [20, 16], "path.steps": 7}
    assert run("u1_snf", tmp_path / "larger", **keys).summary["complete"]
    for name, changes, message in (
        ("u1_snf", {"defect.size": 2}, "flow.file: the flow is for a defect of size 1, not 2"),
        ("su3_snf", {"lattice": "4^4", "defect.size": 1}, "cannot serve"),
        ("u1_snf", {"algorithm": "plain", "update": "flow"}, "does not hold a flow that draws"),
    ):
        with pytest.raises(tl.InputError, match=message):
            run(name, tmp_path / "refused", **keys | changes)
    assert not (tmp_path / "refused").exists()


@pytest.mark.parametrize("name", ["u1_ptbc", "u1_snf", "u1_open"])
def test_stored_runs_open_and_resume(tmp_path, name):
    path = shutil.copytree(DATA / "format1" / name, tmp_path / name)
    before, after = tl.load_run(path), tl.resume(path, {"steps": 5})
    assert (before.summary["steps"], after.summary["steps"]) == (3, 5)
    for column, old in before.measurements.items():
        assert np.array_equal(after.measurements[column][:, :3], old)
    if name == "u1_snf":
        assert torch.any(tl.flows.load_flow(path).layers.slopes != 0)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("u1_ptbc", {"defect.size": 9}, "defect.size: a defect must have a size from 1 to the 8"),
        ("u1_ptbc", {"defect.couplings": [1, 0.2, 0.5]}, "defect.couplings: a ladder needs"),
        ("u1_ptbc", {"update": "hmc"}, r"set defect.reaches=\[\]"),
        ("u1_ptbc", {"fermions.mass": 0.1}, r"set defect.reaches=\[\]"),
        ("u1_ptbc", {"update": "flow"}, "flow cannot feel the defect"),
        ("u1_ptbc", {"bias.grow": True}, "algorithm=ptbc has no bias"),
        ("u1_ptbc", {"defect.couplings": [1, 0], "ranks": 7}, "replicas times rungs"),
        ("u1_ptbc", {"measure.custom.round_trips.target": "torchlat.plaquette"}, "uses that name"),
        ("u1_snf", {"fermions.mass": 0.1}, "feel no fermions"),
        ("u1_snf", {"path.reaches": []}, "path.reaches: needs at least one"),
        ("u1_snf", {"flow.custom.target": "torchlat.plaquette"}, "flow.custom: layers must be"),
        ("su3_ptbc", {"boundary": "open"}, "algorithm=ptbc cannot take open boundaries"),
    ],
)
def test_bad_recipes_are_refused_before_the_run(tmp_path, name, changes, message):
    with pytest.raises(tl.InputError, match=message):
        run(name, tmp_path / "run", **changes)
    assert not (tmp_path / "run").exists()
