"""The user's own measurements, CVs and weights, in a run and from parts."""

import json
import shutil

import lightning
import numpy as np
import pytest
import torch
from helpers import DATA, assert_close, pull, same_measurements, warm_field
from small_runs import logged

import torchlat as tl
from torchlat.cli import main

POINT = {"lattice": [4, 4], "beta": 1.5, "replicas": 2, "thermalisation": 5, "steps": 7}
GROWING = POINT | {"algorithm": "ptmetad", "bias.grow": True}


class Network(torch.nn.Module):
    """In float32, with weights that come from a file if there is one."""

    def __init__(self, file=None):
        super().__init__()
        self.linear = torch.nn.Linear(1, 1, bias=False)
        if file:
            self.load_state_dict(torch.load(file))

    def forward(self, links):
        return self.linear(links[:, 0].imag.flatten(1)[..., None]).sum((1, 2))


def two_components(links):
    return torch.stack([tl.plaquette_charge(links), tl.plaquette(links)], 1)


def test_own_measurements_reach_everything_and_resume(tmp_path):
    custom = {
        "twice": lambda links: 2 * tl.plaquette(links),
        "loops": {"target": two_components, "every": 3},
    }
    whole = tl.run_recipe(POINT | {"measure.custom": custom, "out": tmp_path / "whole"})
    assert np.array_equal(whole.series("twice"), 2 * whole.series("plaquette"))
    loops = whole.series("loops")
    assert np.array_equal(loops[:, ::3, 1], whole.series("plaquette")[:, ::3])
    assert np.isnan(loops[0, :, 0]).tolist() == [False, True, True] * 2 + [False]
    entry = whole.summary["observables"]["loops[1]"]
    assert entry["mean"] == pytest.approx(loops[:, ::3, 1].mean())
    assert [event.step for event in logged(whole).Scalars("custom/loops[0]")] == [1, 4, 7]
    assert "Your measurements" in tl.run.write_report(whole.path).read_text()

    tl.run_recipe(POINT | {"measure.custom": custom, "out": tmp_path / "cut", "steps": 2})
    tl.recipe._imports.pickles.clear()  # as in a new process
    assert main(["resume", str(tmp_path / "cut"), "steps=7"]) == 0
    assert same_measurements(whole, tl.load_run(tmp_path / "cut"))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"measure.custom.q": tl.plaquette}, "uses that name"),
        ({"measure.custom.2x": tl.plaquette}, "starts with a letter"),
        ({"measure.custom.x": lambda links: links}, "measure.custom.x.*real number"),
        ({"measure.custom.x": {"target": tl.plaquette, "every": 0}}, "every"),
        ({"algorithm": "metad", "cv.custom": two_components, "bias.grow": True}, "bias.axes"),
        ({"algorithm": "metad", "bias.grow": True, "bias.axes": [{}, {}]}, r"\(B, 2\)"),
        ({"terms": [lambda links, steps=(n for n in ()): links]}, "cannot be stored"),
    ],
)
def test_unusable_own_code_is_refused_before_the_run(tmp_path, keys, cause):
    with pytest.raises(tl.InputError, match=cause):
        tl.run_recipe(POINT | keys | {"out": tmp_path / "run"})
    assert not (tmp_path / "run").exists()


def scribbling(function):
    """It gives the same values, in memory that it reuses, and then spoils what it was given."""
    kept = {}

    def spoiling(given):
        value = function(given.clone())
        given.detach().numpy()[...] *= -0.5
        if value.requires_grad:
            return value
        return kept.setdefault(len(value), value.clone()).copy_(value)

    return spoiling


@pytest.mark.parametrize(
    ("key", "function"),
    [
        ("measure.custom.mine", tl.plaquette),
        ("cv.custom", lambda links: 1.0 * tl.plaquette_charge(links)),
        ("terms", lambda links: 3 * tl.plaquette(links)),
        ("bias.custom", lambda cv: -0.3 * cv**2),
    ],
)
def test_own_code_that_writes_to_its_argument_leaves_the_chain_alone(tmp_path, key, function):
    keys = POINT | {"algorithm": "ptmetad", "update": "hmc", "biased_update": "hmc", "hmc.steps": 2}
    keys |= {"bias.grow": key != "bias.custom"}
    clean = tl.run_recipe(keys | {key: function, "out": tmp_path / "clean"})
    spoilt = tl.run_recipe(keys | {key: scribbling(function), "out": tmp_path / "spoilt"})
    assert clean.summary["acceptance"] > 0.5
    assert same_measurements(clean, spoilt)


def test_a_flow_or_a_local_potential_that_writes_leaves_the_chain_alone():
    class Scribbler(tl.flows.HaarPrior):
        def sample(self, count):
            return tl.flows.HaarPrior([4, 4]).sample(count)

        def log_prob(self, links):
            return scribbling(super().log_prob)(links)

    clean, spoilt = (
        tl.flows.IndependenceMetropolis(flow, tl.GaugeAction(50.0)).step(
            tl.State(tl.cold_start([4, 4])), tl.RandomStream(0)
        )[0]
        for flow in (tl.flows.HaarPrior([4, 4]), Scribbler([4, 4]))
    )
    assert torch.equal(clean.links, spoilt.links)
    bias = tl.LocalBias({1: scribbling(abs)})
    cv = bias.cv(warm_field([4] * 4))
    assert bias.potential(cv) == bias.potential(cv)


def test_an_own_su3_cv_keeps_the_force_and_the_kernels_of_the_built_in_one(tmp_path):
    keys = {"lattice": "4^4", "beta": 5.0, "algorithm": "metad", "thermalisation": 2, "steps": 2}
    keys |= {"bias.custom": lambda cv: 5 * cv**2, "hmc.steps": 2, "measure.charge_smearing": 0}
    runs, kernels = [], []
    for number, cv in enumerate([{}, {"cv.custom": lambda links: tl.SmearedCharge()(links)}]):
        with tl.kernels.timings() as launched:
            runs.append(tl.run_recipe(keys | cv | {"out": tmp_path / str(number)}))
        kernels.append(set(launched))
    assert np.allclose(*(run.series("delta_h") for run in runs), rtol=0, atol=1e-9)
    assert kernels[1] <= kernels[0]


def test_a_callback_that_writes_to_the_links_is_reported(tmp_path):
    class Writer:
        def on_step_end(self, simulation):
            simulation.states[0].links.mul_(1j)

    run = tl.run_recipe(POINT | {"out": tmp_path}, callbacks=[Writer()])
    assert sum("a callback wrote to the links" in text for text in run.summary["warnings"]) == 1


def test_a_measurement_whose_length_changes_stops_the_run_and_spoils_nothing(tmp_path):
    clean = tl.run_recipe(POINT | {"out": tmp_path / "clean"})
    fourth = clean.series("plaquette")[0, 3]

    def longer_once(links):
        plaquette = tl.plaquette(links)
        return plaquette[:, None].expand(-1, 2 + int(plaquette[0] == fourth))

    keys = POINT | {"measure.custom.mine": longer_once, "out": tmp_path / "run"}
    with pytest.raises(tl.InputError, match=r"custom\.mine changed.*\(2,\) to \(3,\) in step 4"):
        tl.run_recipe(keys)
    kept = tl.load_run(tmp_path / "run")
    assert all(np.array_equal(kept.series(k), v[:, :3]) for k, v in clean.measurements.items())

    # A resumed run has not seen the earlier values, so there the file's columns decide.
    tl.run_recipe(keys | {"out": tmp_path / "cut", "steps": 3})
    with pytest.raises(tl.InputError, match=r"step 4 differs.*mine\[2\]"):
        tl.resume(tmp_path / "cut", {"steps": 7})
    assert same_measurements(tl.load_run(tmp_path / "cut"), kept)


def test_a_run_keeps_the_weights_that_it_began_with(tmp_path):
    torch.manual_seed(0)
    file = tmp_path / "weights.pt"
    torch.save(Network().state_dict(), file)
    keys = GROWING | {"biased_update": "hmc", "hmc.steps": 2}
    keys["cv.custom"] = {"target": Network, "args": {"file": str(file)}}
    whole = tl.run_recipe(keys | {"out": tmp_path / "whole"})
    assert whole.summary["acceptance"] > 0.5
    tl.run_recipe(keys | {"out": tmp_path / "cut", "steps": 3})
    torch.save(Network().state_dict(), file)
    assert same_measurements(whole, tl.resume(tmp_path / "cut", {"steps": 7}))


def test_a_function_that_has_changed_stops_the_resume(tmp_path):
    file = tmp_path / "factor"
    file.write_text("1")
    keys = {"cv.custom": lambda links: int(file.read_text()) * tl.plaquette_charge(links)}
    tl.run_recipe(GROWING | keys | {"out": tmp_path / "run"})
    file.write_text("2")
    with pytest.raises(tl.InputError, match=r"cv\.custom: gives other values"):
        tl.resume(tmp_path / "run", {"steps": 9})


@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
def test_a_grid_of_several_dimensions_is_a_product_of_curves(interpolation):
    axes, choices = [(-1, 2, 7), (0, 1, 3), (-3, 3, 5)], torch.Generator().manual_seed(0)
    options = {"wall": 0, "interpolation": interpolation}
    curves = [
        tl.GridBias(*axis, values=torch.rand(axis[2] + 1, generator=choices), **options)
        for axis in axes
    ]
    values = torch.einsum("a,b,c->abc", *(curve.values for curve in curves))
    cv = 2 * torch.randn(50, 3, generator=choices).double()
    product = torch.stack([curve(part) for curve, part in zip(curves, cv.T, strict=True)]).prod(0)
    assert_close(tl.GridBiasND(axes, values=values, **options)(cv), product, 1e-12)
    assert tl.GridBiasND(axes, wall=3)(torch.tensor([[4.0, -1, 0]])).item() == pytest.approx(15)


def test_deposits_in_two_dimensions_are_products_of_those_in_one():
    surface, cv = tl.GridBiasND([(-1, 1, 20), (-2, 2, 30)]), torch.tensor([[0.9, -0.3], [5, 0]])
    curves = [tl.GridBias(*axis) for axis in surface.axes]
    deposits = tl.Metadynamics(1.0, 0.1, symmetric=False)
    deposits.deposit(surface, cv)
    for curve, centre in zip(curves, cv[0], strict=True):
        deposits.deposit(curve, centre[None])
    # The curves have no mirror image of a point that lies on their end.
    assert_close(surface.values[1:-1], torch.outer(*(c.values for c in curves))[1:-1], 1e-9)


def test_a_bias_on_two_components_grows_and_is_then_exact(tmp_path):
    keys = POINT | {"algorithm": "metad", "cv.custom": two_components, "replicas": 32}
    keys |= {"biased_update": "hmc", "hmc": {"integrator": "leapfrog", "steps": 6}, "beta": 2.0}
    axes = [{"min": -2, "max": 2, "bins": 20}, {"min": 0, "max": 1, "bins": 8}]
    growth = {"grow": True, "axes": axes, "symmetric": False, "along_trajectory": True}
    growth |= {"height": 0.003, "well_tempered": 2}
    grown = tl.run_recipe(keys | {"bias": growth, "steps": 25, "out": tmp_path / "grown"})
    assert np.ptp(grown.bias.values.numpy()) > 1
    assert 'alt="Bias"' in tl.run.write_report(grown.path).read_text()
    assert main(["bias", "plot", str(grown.path), str(tmp_path / "bias.png")]) == 0
    assert tl.resume(grown.path, {"steps": 26}).bias.values.sum() > grown.bias.values.sum()

    keys |= {"bias.file": grown.path / "bias.json", "algorithm": "ptmetad", "steps": 150}
    run = tl.run_recipe(keys | {"equilibration": 10, "out": tmp_path / "static"})
    exact = run.summary["observables"]["plaquette"]["exact"]
    biased = run.series("cv_biased")[..., 1]
    assert pull(tl.gamma_method(run.series("plaquette")), exact) < 3.5
    assert pull(tl.reweighted_mean(biased, run.series("log_weight")), exact) < 3.5
    assert pull(tl.gamma_method(biased), exact) > 5


def test_a_stored_grid_of_two_dimensions_keeps_its_meaning(tmp_path):
    stored = DATA / "format1" / "bias_nd.json"
    bias = tl.load_bias(stored)
    assert bias(torch.tensor([[1.0, 2.0]])).item() == json.loads(stored.read_text())["values"][2][1]
    tl.save_bias(tmp_path / "again.json", bias)
    assert (tmp_path / "again.json").read_text() == stored.read_text()


def test_a_learned_charge_is_invariant_improves_and_drives_a_run(tmp_path):
    run = tl.run_recipe(POINT | {"steps": 40, "save.every": 1, "out": tmp_path / "fields"})
    fields = torch.utils.data.DataLoader(tl.run.FieldDataset(run.path), batch_size=80)
    ((links, _),) = fields
    torch.manual_seed(0)
    cv = tl.building.LearnedCharge(steps=[0], learning_rate=0.1)
    before = (cv(links) - tl.geometric_charge(links)).square().mean()
    options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    lightning.Trainer(max_steps=40, accelerator="cpu", **options).fit(cv, fields)
    assert (cv(links) - tl.geometric_charge(links)).square().mean() < before / 2
    for field in (links, warm_field([4] * 4)):
        assert_close(cv(tl.samplers.reflect(field)), -cv(field).detach(), 1e-5)
    used = tl.run_recipe(GROWING | {"cv.custom": cv, "save.every": 7, "out": tmp_path / "used"})
    last = tl.load(used.path / "fields" / "r0000_s00000007.npy")
    assert used.series("cv")[0, -1] == pytest.approx(cv(last).item(), abs=1e-6)


def test_a_stored_run_resumes_with_its_own_objects(tmp_path):
    path = shutil.copytree(DATA / "format1" / "u1_own_code", tmp_path / "run")
    run = tl.resume(path, {"steps": 4})
    assert np.array_equal(run.series("mine"), run.series("plaquette"))
    assert run.series("mine").shape == (2, 4)
