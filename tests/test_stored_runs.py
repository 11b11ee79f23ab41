"""Runs with quarks and a scan that release 0f82e94 left unfinished still open and resume."""

import json
import shutil

import numpy as np
import pytest
from helpers import DATA

import torchlat as tl
from torchlat.cli import main


def begins_with(run, earlier):
    return all(
        np.array_equal(run.measurements[name][:, : old.shape[1]], old, equal_nan=True)
        for name, old in earlier.measurements.items()
    )


@pytest.mark.parametrize("name", ["u1_quarks", "su3_quarks"])
def test_a_stored_run_with_quarks_opens_and_resumes(tmp_path, name):
    path = shutil.copytree(DATA / "format1" / name, tmp_path / name)
    stored, before = json.loads((path / "summary.json").read_text()), tl.load_run(path)
    assert before.summary["steps"] == 3
    for observable in ("plaquette", "condensate"):
        found, known = (s["observables"][observable]["mean"] for s in (before.summary, stored))
        assert found == pytest.approx(known, rel=1e-12)
    after = tl.resume(path)
    assert after.summary["complete"]
    assert begins_with(after, before)
    assert after.series("condensate").shape[1] == 6
    assert np.isfinite(after.series("condensate")).all()


def test_a_stored_scan_resumes_its_finished_stopped_and_waiting_points(tmp_path):
    path = shutil.copytree(DATA / "format1" / "u1_scan", tmp_path / "scan")
    before = [tl.load_run(point) for point in sorted(path.iterdir())]
    assert [run.summary["steps"] for run in before] == [6, 3, 0]
    assert main(["resume", str(path)]) == 0
    for earlier in before:
        run = tl.load_run(earlier.path)
        assert run.summary["steps"] == 6
        assert begins_with(run, earlier)
