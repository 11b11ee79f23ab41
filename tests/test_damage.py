"""Damaged measurements and scans that were cut short are noticed, and mended where they can be."""

import shutil

import numpy as np
import pytest
from helpers import DATA, same_measurements

import torchlat as tl
from torchlat.cli import main
from torchlat.run import _measurements
from torchlat.run._directory import RunDirectory

POINT = {"lattice": [4, 4], "beta": 1.5, "replicas": 2, "thermalisation": 2, "steps": 20}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """Its checkpoints are at steps 10 and 20."""
    path = tmp_path_factory.mktemp("damage") / "run"
    tl.run_recipe(POINT | {"out": path, "steps": 10})
    return tl.resume(path, {"steps": 20})


@pytest.fixture
def copy(whole, tmp_path, monkeypatch):
    monkeypatch.setattr(_measurements, "_CHUNK", 200)  # as for a long run
    return shutil.copytree(whole.path, tmp_path / "run")


def zeroed(table, step):
    table["plaquette"][step - 1, 1] = 0


def one_bit(table, step):
    table["plaquette"][step - 1, 0] = np.nextafter(table["plaquette"][step - 1, 0], 2)


def exchanged(table, step):
    table[[step - 1, step]] = table[[step, step - 1]]


def blank(table, step):
    table[step - 1] = 0


def damage(path, change, step):
    table = np.load(path / "measurements.npy", "r+")
    change(table, step)
    table.flush()


@pytest.mark.parametrize("change", [zeroed, one_bit, exchanged])
def test_damaged_steps_are_left_out_and_then_measured_again(whole, copy, capsys, change):
    damage(copy, change, 14)
    with pytest.warns(tl.TorchlatWarning, match="damaged at step 14"):
        run = tl.load_run(copy)
    assert np.array_equal(run.series("plaquette"), whole.series("plaquette")[:, :13])
    assert not run.summary["complete"]
    assert any("damaged at step 14" in text for text in run.summary["warnings"])
    assert same_measurements(tl.resume(copy), whole)
    assert "damaged at step 14; going back" in capsys.readouterr().err


def test_damage_before_every_checkpoint_is_refused_and_nothing_is_removed(copy, capsys):
    damage(copy, zeroed, 1)
    before = {file: file.read_bytes() for file in copy.rglob("*.*") if file.is_file()}
    assert main(["resume", str(copy), "steps=30"]) == 2
    assert "measurements.npy is damaged at step 1" in capsys.readouterr().err
    assert all(file.read_bytes() == data for file, data in before.items())
    with pytest.warns(tl.TorchlatWarning, match="only the first 0"):
        assert tl.load_run(copy).summary["steps"] == 0
    (copy / "measurements.crc").unlink()
    assert tl.resume(copy, {"steps": 30}).summary["steps"] == 30


def test_a_changed_name_of_a_column_is_noticed(copy):
    file = copy / "measurements.npy"
    file.write_bytes(file.read_bytes().replace(b"accepted", b"acceptee"))
    with pytest.raises(tl.InputError, match="damaged at step 1"):
        tl.resume(copy)


def test_a_run_without_checksums_shows_blank_steps_and_gets_them_on_resuming(tmp_path):
    old, resumed = (shutil.copytree(DATA / "format1/u1_scan/beta=2", tmp_path / n) for n in "ab")
    damage(old, blank, 2)
    with pytest.raises(tl.InputError, match="damaged at step 2"):
        tl.resume(old)
    assert tl.resume(resumed).summary["complete"]
    damage(resumed, one_bit, 2)
    with pytest.warns(tl.TorchlatWarning, match="damaged at step 2"):
        tl.load_run(resumed)


class Killed(BaseException):
    pass


@pytest.mark.parametrize(("made", "out"), [(0, "scan"), (2, "scan"), (2, "scan/b${beta}")])
def test_a_scan_killed_during_its_set_up_resumes_whole(tmp_path, monkeypatch, made, out):
    keys = POINT | {"beta": [1, 2, 3, 4], "steps": 3, "out": f"{tmp_path}/{out}"}
    keys["measure.custom.twice"] = lambda links: 2 * tl.plaquette(links)
    write, written = RunDirectory.write_recipe, []

    def write_until_killed(directory, recipe):
        if len(written) == made:
            raise Killed
        written.append(write(directory, recipe))

    with monkeypatch.context() as patch:
        patch.setattr(RunDirectory, "write_recipe", write_until_killed)
        with pytest.raises(Killed):
            tl.run_scan(keys)
    with pytest.raises(tl.InputError, match="torchlat resume"):
        tl.run_scan(keys)
    tl.recipe._imports.pickles.clear()  # as in a new process
    moved = (tmp_path / "scan").rename(tmp_path / "moved")
    assert main(["resume", str(moved)]) == 0
    runs = [tl.load_run(path) for path in sorted(moved.iterdir())]
    assert [(run.recipe.beta, run.summary["steps"]) for run in runs] == [
        (b, 3) for b in range(1, 5)
    ]
    assert same_measurements(runs[-1], tl.run_recipe(keys | {"beta": 4, "out": tmp_path / "one"}))
