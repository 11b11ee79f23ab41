"""Building a local bias, and runs that use one."""

import json

import numpy as np
import pytest
import torch
from helpers import DATA, mutations
from hypothesis import given
from scipy.special import logsumexp
from small_runs import LOCAL, logged

import torchlat as tl
from torchlat.bias._local import lingering
from torchlat.building import _lumps
from torchlat.cli import main
from torchlat.lattice._instanton import small_instanton

STORED = DATA / "format1" / "su3_local" / "bias.json"


def run(out, **changes):
    return tl.run_recipe(LOCAL[0], LOCAL[1] | changes | {"out": out})


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    return run(tmp_path_factory.mktemp("local") / "run")


def test_the_builder_finds_a_known_barrier_and_knows_its_error():
    """The walker is a Metropolis chain in ln p, under a density whose tail bends twice."""
    grid, volume, choices = _lumps._GRID, 4096, np.random.default_rng(0)
    exact = np.logaddexp(-((grid + 1.7) ** 2) / 0.3, -9 - 5 * np.abs(grid + 0.5) - (grid < -2) * 9)
    exact -= logsumexp(exact) + np.log(_lumps._SPACING)
    builder = _lumps.LumpBuilder([3], 0.12, 16, volume, {}, torch.device("cpu"))
    sites = choices.multinomial(8 * volume, np.exp(exact) / np.exp(exact).sum())
    builder.observe(torch.tensor(sites).double()[None, None])
    point, errors = 150, []
    for _ in range(60):
        builder.end_round()
        errors.append(builder.error)
        logs = exact + lingering(-builder.bias.potentials[3].values.numpy(), 16)
        path = []
        for step, test in zip(
            choices.integers(-3, 4, 1600), choices.exponential(size=1600), strict=True
        ):
            if 0 <= point + step < len(grid) and logs[point] - logs[point + step] < test:
                point += step
            path.append(grid[point])
        builder.observe(torch.zeros(1, 1, len(grid)), torch.tensor(path[::16])[None, :, None])
    (height,) = builder._heights(exact[None], builder._bottoms())
    assert height > 8
    assert np.isinf(errors[:4]).all()
    assert abs(builder.heights[0] - height) < 3 * builder.error < 1


def test_a_lump_of_the_start_does_not_widen_the_range_once_it_has_left_the_fit():
    """Beyond its samples the fit is a guess, and a bias made of that traps the first instanton."""
    grid, volume = _lumps._GRID, 4096
    ordinary = np.exp(-((grid + 4) ** 2) / 0.2) * (grid < -2.8)
    ordinary *= 8 * volume / ordinary.sum()
    builder = _lumps.LumpBuilder([3], 0.12, 16, volume, {}, torch.device("cpu"))
    for instanton in (1, 0, 0, 0, 0, 0):
        builder.observe(torch.tensor(ordinary + instanton * (grid < 0.8))[None, None])
        builder.end_round()
    potential = builder.bias.potentials[3].values.numpy()
    assert grid[potential.argmin()] < -2.4
    assert potential[grid > 0].min() > 0


def test_a_built_bias_is_stored_drawn_and_shown(built, capsys):
    assert list(built.bias.potentials) == list(built.built_bias.potentials) == [8, 10]
    assert "lattice" not in built.bias.built_for
    for height, estimate in zip(
        built.summary["build"]["heights"], built.built_bias.potentials.values(), strict=True
    ):
        assert 0.5 < height < np.ptp(estimate.values.numpy())
    events = logged(built)
    assert events.Tags()["images"] == ["bias"]
    assert events.Scalars("sector_changes")[-1].value == built.summary["sector_changes"]
    assert events.Scalars("barrier_visits")[-1].value == built.summary["barrier_visits"]
    assert 'alt="Bias"' in tl.run.write_report(built.path).read_text()
    assert main(["bias", "show", str(built.path)]) == 0
    assert "10 stout steps" in capsys.readouterr().out
    assert main(["bias", "plot", str(built.path), str(built.path / "bias.png")]) == 0
    assert main(["bias", "fit", str(built.path)]) == 2


@pytest.mark.parametrize("sampler", ["local", "hmc"])
def test_another_volume_reuses_it_with_either_sampler(built, tmp_path, sampler):
    keys = {"lattice": "4^4", "bias.file": built.path / "bias.json", "biased_update": sampler}
    keys |= {"start": "hot", "thermalisation": 1, "equilibration": 0}  # so that there are lumps
    reused = run(tmp_path, **keys, algorithm="metad", **{"save.every": 1, "hmc.steps": 2})
    assert reused.summary["build"] is None
    assert not any("no longer matches" in text for text in reused.summary["warnings"])
    expected = built.bias(torch.stack([links for links, _ in tl.run.FieldDataset(tmp_path)]))
    assert expected.min() < -0.1
    assert reused.series("log_weight").ravel() == pytest.approx(expected.tolist(), abs=1e-4)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"bias.file": DATA / "format1" / "su3_measuring" / "bias.json"}, "cv.local_steps"),
        ({"bias.file": STORED, "cv.local_steps": [], "biased_update": "hmc"}, "cv.local_steps"),
        ({"bias.grow": True}, "bias.grow"),
        ({"bias.ladder": [{"scale": 0.5}]}, "bias.ladder"),
        ({"bias.custom": "torchlat:GridBias"}, "needs a LocalBias"),
        ({"terms": "torchlat:plaquette", "update": "hmc"}, "terms"),
        ({"lattice": [8, 8], "action": "wilson"}, r"SU\(N\)"),
    ],
)
def test_what_cannot_go_with_a_local_bias_is_refused(tmp_path, keys, cause):
    with pytest.raises(tl.InputError, match=cause):
        run(tmp_path / "run", **keys)
    assert not (tmp_path / "run").exists()


def test_a_stored_local_bias_keeps_its_meaning(tmp_path):
    links, content = small_instanton([8] * 4, 2.0), json.loads(STORED.read_text())
    weights = 1.0
    for scale in content["scales"]:
        density = tl.plaquette_density(tl.stout(links, content["rho"], scale["steps"]))
        grid = np.linspace(scale["cv_min"], scale["cv_max"], len(scale["values"]))
        weights += np.exp(-np.interp(density.log(), grid, scale["values"])).sum()
    assert weights > 2
    assert tl.load_bias(STORED)(links).item() == pytest.approx(-np.log(weights), abs=0.02)
    tl.save_bias(tmp_path / "again.json", tl.load_bias(STORED))
    assert (tmp_path / "again.json").read_text() == STORED.read_text()


@given(mutations(STORED.read_bytes()))
def test_a_mutated_local_bias_is_refused_or_usable(tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "local_mutant.json"
    path.write_bytes(data)
    try:
        bias = tl.load_bias(path)
    except tl.InputError:
        return
    assert all(grid.values.isfinite().all() for grid in bias.potentials.values())
