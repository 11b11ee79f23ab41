"""One lattice on several ranks: the same numbers as on one, and runs that resume on any split."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch
from helpers import DATA
from split_ranks import REFUSED, SPLITS, own_action

import torchlat as tl
from torchlat.recipe._reading import load_recipe
from torchlat.run._estimate import _one_slab

TEMPERED = {"algorithm": "ptmetad", "lattice": [12, 4, 4, 4], "beta": 1.0, "action": "dbw2"}
TEMPERED |= {"update": "hmc", "hmc": {"length": 0.1, "steps": 1}, "bias.grow": True}
TEMPERED |= {"cv.steps": 1, "measure.charge_smearing": 2, "thermalisation": 0, "steps": 2}


def test_four_ranks_compute_what_one_does(tmp_path):
    """It is one test, since starting the ranks takes as long as their work."""
    command = [sys.executable, Path(__file__).with_name("split_ranks.py"), tmp_path]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    ranks = [subprocess.Popen([*command, str(rank)], env=environment) for rank in range(4)]
    assert [rank.wait() for rank in ranks] == [0] * 4
    found = json.loads((tmp_path / "found.json").read_text())
    for name in SPLITS:
        for work, error in found[name].items():
            assert error < (1e-5 if work == "single_precision" else 1e-9), (name, work)
        mismatch, least_move = found[f"walls of {name}"]
        assert mismatch < 1e-10 < 0.1 < least_move
        assert found[f"files of {name}"]
    assert [name for name in REFUSED if name not in found["refused"][name]] == []
    for split, whole in np.array(found["plaquettes"]):
        error = np.hypot(split.std(ddof=1), whole.std(ddof=1)) / len(split) ** 0.5
        assert abs(split.mean() - whole.mean()) < 3 * error < 0.002


def test_a_split_run_follows_the_whole_one_and_resumes_on_any_split(tmp_path):
    """HMC draws the same numbers on any split, so the chains agree to rounding."""
    start = tl.HeatBath(tl.GaugeAction(1.0, "dbw2"), 9).step(
        tl.State(tl.cold_start([12, 4, 4, 4])), tl.RandomStream(0)
    )
    tl.save(tmp_path / "start.ildg", start[0].links)
    keys = TEMPERED | {"start": str(tmp_path / "start.ildg"), "measure.custom.own": own_action}
    keys |= {"save.every": 1}
    whole = tl.run_recipe(keys | {"steps": 4, "out": tmp_path / "whole"})
    path = tl.run_recipe(keys | {"steps": 1, "out": tmp_path / "run"}).path
    tl.resume(path, {"split": "2x1x1x1", "steps": 3})
    assert torch.allclose(tl.load(path), tl.load(max((path / "fields").iterdir())))
    split = tl.resume(path, {"split": [], "steps": 4})
    assert whole.series("accepted_biased").mean() > 0
    for name, series in whole.measurements.items():
        assert np.allclose(split.measurements[name], series, 1e-7, 1e-9), name
    for file in (whole.path / "fields").iterdir():
        assert torch.allclose(tl.load(path / "fields" / file.name), tl.load(file))


def test_a_stored_split_run_opens_and_resumes(tmp_path):
    path = shutil.copytree(DATA / "format2" / "su3_split", tmp_path / "run")
    before = tl.load_run(path)
    assert float(tl.plaquette(tl.load(path))) == pytest.approx(before.series("plaquette")[0, -1])
    after = tl.resume(path, {"split": [], "steps": 3})
    assert np.array_equal(after.series("plaquette")[:, :2], before.series("plaquette"))


def test_bubbles_run_on_a_split_and_a_rank_that_hangs_ends_the_job(tmp_path):
    class Hang:
        def on_step_end(self, simulation):
            if simulation.phase == "measure" and simulation.step == 2:
                (worker,) = [p for p in psutil.Process().children() if "resume" in p.cmdline()]
                worker.send_signal(signal.SIGSTOP)

    keys = {"lattice": [12, 4, 4, 4], "action": "wilson", "beta": 6.0, "split": "2x1x1x1"}
    keys |= {"thermalisation": 3, "equilibration": 0, "steps": 3, "measure.charge_smearing": 1}
    keys |= {"rank_timeout": 15, "checkpoint_seconds": 0, "out": tmp_path}
    with pytest.raises(ConnectionError, match="gave no answer in time; resume the run"):
        tl.run_recipe("su3_ensemble", keys, callbacks=[Hang()])
    assert tl.load_run(tmp_path).summary["steps"] == 1
    run = tl.resume(tmp_path, {"split": []})
    # Most bubbles open here, and all may. A sum over the two ranks would be above 1.
    assert 0 < run.series("opened")[0, 0] <= 1


def rolled(links):
    return tl.lattice.site_sum((links[:, 1] @ links[:, 1].roll(3, 1)).real)


def test_a_function_that_cannot_be_split_is_refused_before_the_first_step(tmp_path):
    keys = TEMPERED | {"split": "2x1x1x1", "terms": [{"target": rolled}], "out": tmp_path}
    with pytest.raises(tl.InputError, match=r"terms\[0\]: gives other results on a split"):
        tl.run_recipe(keys)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"split": "2x1"}, "split: a split has the parts of each axis"),
        ({"split": "1x2x1x1"}, "an extent of 4 has no 2 equal parts"),
        ({"ranks": 3}, "2 parts need a multiple of as many ranks, not 3"),
        ({"ranks": 4}, "replicas: must be at least the 2 groups of 2 ranks"),
        ({"bias.grow": False}, "a bias cannot be built on a split lattice"),
        ({"cv.local_steps": [3], "bias.grow": False}, "a local bias cannot take"),
        ({"parity_flip": True}, "parity_flip cannot take"),
        ({"save": {"every": 1, "format": "milc"}}, "save.format=milc cannot take"),
        ({"algorithm": "ptbc", "bias.grow": False}, "algorithm=ptbc cannot take"),
        ({"lattice": [8, 8], "action": "wilson"}, r"four dimensions of SU\(3\)"),
        ({"update": "bubbles", "lattice": [8, 4, 4, 4]}, "a bubble of radius 1 needs extents"),
        ({"start": "field.milc"}, "reads only NERSC, ILDG and SciDAC"),
    ],
)
def test_what_cannot_be_split_is_refused_by_name(tmp_path, monkeypatch, changes, message):
    monkeypatch.chdir(tmp_path)
    tl.save("field.milc", tl.cold_start([12, 4, 4, 4]))
    with pytest.raises(tl.InputError, match=message):
        tl.run_recipe(TEMPERED | {"split": "2x1x1x1", "out": "run"} | changes)
    assert not (tmp_path / "run").exists()


def test_an_estimate_is_of_one_slab():
    recipe = _one_slab(load_recipe("su3_ptmetad", {"split": "2x2x1x1", "ranks": 8, "replicas": 2}))
    assert (recipe.lattice, recipe.ranks, recipe.split) == ([12, 12, 16, 16], 2, [])
