"""Recipes with bubbles: tuning, resuming, saved fields and refusals."""

import json
import shutil

import numpy as np
import pytest
import torch
from helpers import DATA, same_measurements
from small_runs import BUBBLES

import torchlat as tl
from torchlat.cli import main

GIVEN = {"radius": 1, "levels": 8, "hold": 4, "free_energy": [0, 9], "returns": 4, "tries": 1}


def run(out, callbacks=(), **changes):
    return tl.run_recipe(BUBBLES[0], BUBBLES[1] | changes | {"out": out}, callbacks=callbacks)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return run(tmp_path_factory.mktemp("bubbles") / "run", **{"save.every": 4})


def test_a_run_tunes_itself_opens_bubbles_and_saves_its_fields(unbroken):
    settings = unbroken.summary["bubbles"]
    assert tl.BubbleUpdates(tl.GaugeAction(5.6), **settings).radius == 1
    assert 0 < unbroken.series("opened").mean() < unbroken.series("holds").mean()
    last = tl.load(max((unbroken.path / "fields").iterdir()))
    assert float(tl.plaquette(last)) == pytest.approx(unbroken.series("plaquette")[-1, -1], 1e-6)


def test_a_run_takes_the_settings_of_another_and_does_not_tune(unbroken, tmp_path):
    settings = unbroken.summary["bubbles"]
    run(tmp_path, bubbles=settings, steps=2)
    again = tl.resume(tmp_path, {"steps": unbroken.summary["steps"]})
    assert again.summary["bubbles"] == settings
    assert again.summary["core_seconds"].get("bubbles", 0) == 0
    assert again.series("opened").mean() > 0


def test_the_estimate_of_given_bubbles_follows_their_tries(monkeypatch, capsys):
    monkeypatch.setattr("torchlat.run._trial._LEAST_SECONDS", 0.05)
    given = json.dumps(GIVEN | {"tries": 10**6}, separators=(",", ":"))
    assert main(["estimate", "su3_ensemble", "lattice=4^4", f"bubbles={given}", "--json"]) == 0
    phases = json.loads(capsys.readouterr().out)["phases"]
    assert "bubbles" not in phases
    assert phases["measure"] > 10**5


def test_a_run_goes_on_from_a_saved_field(unbroken, tmp_path):
    file, seen = max((unbroken.path / "fields").iterdir()), []

    class Look:
        def on_run_start(self, simulation):
            seen.append(simulation.states[0].links[:1])

    assert run(tmp_path, [Look()], start=str(file), replicas=1, steps=1).summary["complete"]
    assert torch.allclose(seen[0], tl.load(file).to(seen[0].dtype), atol=1e-6)


def test_a_run_that_crashes_in_every_stage_ends_as_if_it_had_not(unbroken, tmp_path):
    class Crash:
        seen = 0

        def on_step_end(self, simulation):
            self.seen += 1
            if self.seen == 13:
                raise KeyError

    with pytest.raises(KeyError):
        run(tmp_path, [Crash()], checkpoint_seconds=0)
    for _ in range(3):
        with pytest.raises(KeyError):
            tl.resume(tmp_path, callbacks=[Crash()])
    resumed = tl.resume(tmp_path, {"ranks": 2})
    assert same_measurements(resumed, unbroken)
    assert resumed.summary["bubbles"] == unbroken.summary["bubbles"]


@pytest.mark.parametrize("name", ["su3_bubbles", "su3_bubbles_tuning"])
def test_stored_runs_open_and_resume(tmp_path, name):
    path = shutil.copytree(DATA / "format1" / name, tmp_path / name)
    before, after = tl.load_run(path), tl.resume(path, {"steps": 4})
    assert after.summary["complete"]
    assert before.summary["bubbles"] in (None, after.summary["bubbles"])
    for column, old in before.measurements.items():
        assert np.array_equal(after.measurements[column][:, : old.shape[1]], old)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lattice": [8, 8]} | {"action": "wilson"}, r"bubbles are for SU\(N\)"),
        ({"lattice": "3^4"}, "lattice: a bubble of radius 1 needs extents of at least 4"),
        ({"bubbles.radius": 3}, "bubbles.radius: a bubble of radius 3 needs extents of at least 8"),
        ({"bubbles.radius": 0.2}, "bubbles.radius"),
        ({"bubbles.radius": 1, "update": "heatbath"}, "bubbles.radius: is unused"),
        ({"bubbles.hold": 3, "update": "heatbath"}, "bubbles.hold: is unused"),
        ({"bubbles.hold": 3, "bubbles.tries": 1}, "lacks radius, levels, free_energy, returns:"),
        ({"bubbles": GIVEN | {"free_energy": [0]}}, "bubbles.free_energy: needs two or more"),
        ({"bubbles": GIVEN | {"free_energy": [0, np.nan]}}, "bubbles.free_energy"),
        ({"bubbles": GIVEN | {"levels": 1}}, "bubbles.levels"),
        ({"fermions.mass": 0.1}, "bubbles cannot feel fermions"),
        ({"terms": [{"target": "torchlat.plaquette"}], "update": "bubbles"}, "cannot feel `terms`"),
        ({"algorithm": "metad", "biased_update": "bubbles"}, "bubbles cannot feel a bias"),
        ({"measure.custom.holds.target": "torchlat.plaquette"}, "torchlat uses that name"),
    ],
)
def test_what_bubbles_cannot_do_is_refused_before_the_run(tmp_path, changes, message):
    with pytest.raises(tl.InputError, match=message):
        run(tmp_path / "run", **{"update": ["bubbles"]} | changes)
    assert not (tmp_path / "run").exists()
