"""Ordinary input is read rightly, and the rest is refused or warned of by name."""

import json
import math
import resource
import struct
import types

import numpy as np
import pytest
import torch
from helpers import DATA, assert_close, reference_field, warm_field
from scipy.signal import lfilter
from small_runs import U1

import torchlat as tl
from torchlat.cli import main
from torchlat.recipe._reading import load_recipe
from torchlat.run import _machine

INPUTS = DATA / "inputs"
POINT = {"lattice": [4, 4], "beta": 1.5, "replicas": 2, "thermalisation": 2, "steps": 6}
ACTION = tl.GaugeAction(1.25, "dbw2")


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_a_short_trajectory_does_not_see_how_the_links_were_rounded(dtype):
    """Rounded correctly they are 3e-8 shorter than after a drift, which was a dH of -0.04 here."""
    random, hmc = tl.RandomStream(0), tl.HMC(ACTION, "leapfrog", 1, 1e-4)
    links = tl.HeatBath(ACTION, 6).step(tl.State(tl.cold_start([8] * 4)), random)[0].links
    swept = tl.HeatBath(ACTION).step(tl.State(links.to(dtype)), random)[0].links
    for start in (links.to(dtype), swept, (1 + 5e-7) * links.to(dtype)):
        assert abs(hmc.step(tl.State(start), random)[1]["delta_h"].item()) < 2e-3


def test_a_transposed_series_is_warned_of():
    series = np.random.default_rng(0).normal(size=(2000, 8))
    for call in (tl.gamma_method, lambda x: tl.reweighted_mean(x, 0 * x)):
        with pytest.warns(tl.TorchlatWarning, match="transpose"):
            call(series)


def test_replicas_may_differ_in_length():
    choices = np.random.default_rng(0)
    rows = [lfilter([1], [1, -0.8], choices.normal(size=n)) for n in (40000, 3000, 17000)]
    found = tl.gamma_method(rows)
    assert found.reliable
    assert found.mean == pytest.approx(np.concatenate(rows).mean())
    assert found.error == pytest.approx(5 / math.sqrt(60000), rel=0.06)
    assert abs(found.tau_int - 4.5) < 3 * found.tau_int_error
    assert tl.reweighted_mean(rows, [0 * row for row in rows]).error == pytest.approx(found.error)
    assert tl.gamma_method([rows[0], rows[1] + 1]).problem == "replicas disagree"
    assert tl.analysis.sector_changes([[0, 1, 1], [1, 0]]) == 2


@pytest.mark.parametrize("lattice", [[4, 4], [3, 5]])
def test_every_charge_that_is_allowed_is_the_one_asked_for(lattice):
    charges = list(range(-7, 8))
    assert tl.geometric_charge(tl.instanton(lattice, charges)).tolist() == charges
    with pytest.raises(tl.InputError, match="cannot hold"):
        tl.instanton(lattice, 8)


def test_values_out_of_range_are_warned_of(tmp_path):
    links = tl.cold_start([4] * 4)
    for call, cause in [
        (lambda: tl.wilson_loop(links, 100), "wraps"),
        (lambda: tl.measure(links, ["q"], [1], rho=5), "roughen"),
        (lambda: tl.wilson_flow(links, 1, 0.5), "unstable"),
    ]:
        with pytest.warns(tl.TorchlatWarning, match=cause):
            call()
    keys = {"measure": {"observables": ["wilson_100x100"], "rho": 5}, "out": tmp_path}
    with pytest.warns(tl.TorchlatWarning):
        said = " ".join(tl.run_recipe(POINT | keys).summary["warnings"])
    assert "measure.observables: a loop of 100 x 100" in said
    assert "measure.rho" in said


def test_a_name_keeps_its_promise(tmp_path):
    links, bias = warm_field((4, 2, 2, 2)), tl.GridBias(bins=4, values=range(5))
    starts = {"a.lime": b"\x45\x67", "a.BMW": b"#BMW", "a.100": b"BEGIN", "a.oqcd": b"\4\0\0\0"}
    for name, start in starts.items():
        tl.save(tmp_path / name, links)
        assert (tmp_path / name).read_bytes().startswith(start)
    with pytest.warns(tl.TorchlatWarning, match="whatever its name"):
        tl.save(tmp_path / "a.lime", links, "nersc")
    tl.save_bias(tmp_path / "b.tsv", bias)
    assert torch.equal(tl.load_bias(tmp_path / "b.tsv").values, bias.values)
    run = tl.run_recipe(POINT | {"out": tmp_path / "run"})
    for call in (
        lambda: tl.save(tmp_path / "no.h5", links),
        lambda: tl.save_bias(tmp_path / "no.npy", bias),
        lambda: tl.run.write_report(run.path, tmp_path / "no.pdf"),
    ):
        with pytest.raises(tl.InputError, match="would hold"):
            call()
    assert not any(tmp_path.glob("no.*"))


def test_the_bias_of_a_stopped_build_is_warned_of(tmp_path):
    def stop(simulation):
        simulation.recipe.wall_time = 1e-9 if simulation.phase == "build" else None

    def warned(source, out):
        run = tl.run_recipe(U1[0], U1[1] | {"bias.file": source, "out": tmp_path / out, "steps": 0})
        return any("build that was stopped" in text for text in run.summary["warnings"])

    callbacks = [types.SimpleNamespace(on_step_end=stop)]
    stopped = tl.run_recipe(U1[0], U1[1] | {"out": tmp_path / "run"}, callbacks=callbacks).path
    (tmp_path / "copy.json").write_bytes((stopped / "bias.json").read_bytes())
    assert warned(tmp_path / "copy.json", "a")
    assert warned(DATA / "format1" / "u1_building", "b")
    tl.resume(stopped)
    assert not warned(stopped, "c")


def failing_after(calls, function):
    def failing(given, count=[0]):  # noqa: B006
        count[0] += 1
        return function(given) * (math.nan if count[0] > calls else 1)

    return failing


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("cv.custom", {"cv.custom": failing_after(25, tl.plaquette_charge), "bias.grow": True}),
        ("bias.custom", {"bias.custom": failing_after(40, torch.sin)}),
        (
            "measure.custom.x",
            {"measure.custom.x": failing_after(3, tl.plaquette), "bias.grow": True},
        ),
        ("terms[0]", {"terms": [failing_after(25, tl.plaquette)], "bias.grow": True}),
    ],
)
def test_a_run_stops_at_the_first_nan_and_keeps_what_it_measured(tmp_path, name, keys):
    keys = POINT | {"algorithm": "metad", "steps": 50, "out": tmp_path} | keys
    keys |= {"biased_update": "hmc", "hmc": {"integrator": "leapfrog", "steps": 4}}
    with pytest.raises(tl.InputError, match="gave NaN") as caught:
        tl.run_recipe(keys)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert str(caught.value).startswith(name)
    assert f"step {summary['steps'] + 1} of the phase measure" in str(caught.value)
    assert summary["steps"] > 1
    assert summary["warnings"][0] == str(caught.value)
    assert all(np.isfinite(x).all() for x in tl.load_run(tmp_path).measurements.values())
    assert tl.resume(tmp_path, "steps=2").summary["complete"]


def test_a_wall_of_infinite_height_is_no_fault(tmp_path):
    keys = {
        "algorithm": "metad",
        "bias.custom": lambda cv: 0 * cv + torch.where(cv > 0.3, math.inf, 0),
    }
    run = tl.run_recipe(POINT | keys | {"thermalisation": 0, "steps": 30, "out": tmp_path})
    assert 0.1 < run.series("cv").max() <= 0.3


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_the_memory_of_a_cgroup_counts(tmp_path, monkeypatch, line, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("1000000000\n")
    (tmp_path / "own").write_text(f"3:cpu:/\n{line}\n")
    monkeypatch.setattr(_machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_machine, "_OWN_CGROUPS", tmp_path / "own")
    with pytest.raises(tl.InputError, match="cgroup"):
        _machine.check_machine(load_recipe("su3_ptmetad", ["lattice=24^4"]))


def test_the_memory_of_ulimit_counts(monkeypatch, capsys):
    limits = {resource.RLIMIT_AS: (1 << 31, 1 << 31)}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: limits.get(kind, (-1, -1)))
    assert main(["run", "su3_ptmetad", "lattice=24^4"]) == 2
    assert "ulimit" in capsys.readouterr().err
    monkeypatch.setattr("torchlat.cli._doctor.doctor", lambda **_: torch.empty(1 << 50))
    assert main(["doctor"]) == 1
    assert "out of memory" in capsys.readouterr().err


def test_the_shared_samples():
    links = tl.load(INPUTS / "ildg12_two_rows.lime")
    with pytest.warns(tl.TorchlatWarning, match="stale"):
        assert_close(tl.load(INPUTS / "xlf_stale_plaquette.lime"), links, 1e-12)
    assert tl.plaquette(links).item() == pytest.approx(0.4989150785, abs=1e-10)
    values = tl.load_bias(INPUTS / "plumed_free_energy_two_columns.dat").values
    assert (values.min(), values.max()) == (-3.25, 1)
    at_zero = {
        "plumed_grid.dat": 1,
        "bias_extra_column.csv": 1234.5,
        "bias_comment_line.json": 1234.5,
    }
    assert {name: tl.load_bias(INPUTS / name)(torch.zeros(1)).item() for name in at_zero} == at_zero
    with pytest.raises(tl.InputError, match="cv_min must be a number"):
        tl.load_bias(INPUTS / "bias_null_number.json")
    assert load_recipe(INPUTS / "recipe_empty_description.yaml").description == ""


@pytest.mark.parametrize(
    "text",
    [
        ",cv,v\n0,-0.5,1.25\n1,0.0,-2\n2,0.5,3\n",
        "    cv     v\n0 -0.5  1.25\n1  0.0 -2.00\n2  0.5  3.00\n",
        'Note;Free energy [kT];CV\n"a; b";-1,25;-0,5\n;2;0\nc;-3;0,5\n',
        "# q F(q)\n-0.5 -1.25\n0 2\n0.5 -3\n",
        "cv,v\n-0.5,1.25\ncv,v\n0,-2\n0.5,3\n",
        "#! FIELDS d b.bias\n-.5 0\n0 0\n.5 0\n"
        "#! FIELDS d b.bias der_d\n-.5 1.25 0\n0 -2 0\n.5 3 0\n",
    ],
)
def test_tables_with_named_columns(tmp_path, text):
    (tmp_path / "b").write_text(text)
    bias = tl.load_bias(tmp_path / "b")
    assert (bias.cv_min, bias.cv_max, bias.values.tolist()) == (-0.5, 0.5, [1.25, -2, 3])


def test_hills_are_summed_across_a_restart(tmp_path):
    header = "#! FIELDS time q sigma_q height biasf\n#! SET multivariate false\n"
    (tmp_path / "HILLS").write_text(f"{header}1 -0.2 0.1 2 10\n{header}2 0.3 0.2 0.5 10\n")
    cv = torch.linspace(-0.5, 1, 40).double()
    wanted = 2 * (-50 * (cv + 0.2) ** 2).exp() + 0.5 * (-12.5 * (cv - 0.3) ** 2).exp()
    assert_close(tl.load_bias(tmp_path / "HILLS")(cv), wanted, 1e-3)


@pytest.mark.parametrize(
    "fields", ["time q m.bias", "a b m.bias", "time a b sigma_a sigma_b height biasf"]
)
def test_other_files_of_plumed_are_named(tmp_path, fields):
    (tmp_path / "b").write_text(f"#! FIELDS {fields}\n" + "1 " * len(fields.split()))
    with pytest.raises(tl.InputError, match="on one CV"):
        tl.load_bias(tmp_path / "b")


@pytest.mark.parametrize("kind", ["bmw", "bmw18"])
def test_bmw_files_have_the_checksums_of_lettuce(tmp_path, kind):
    links = reference_field("dbw2_8x4x12x4")
    tl.save(tmp_path / "f", links, kind)
    stated = json.loads((DATA / "bmw_headers.json").read_text())[kind]
    assert (tmp_path / "f").read_bytes().split(b"\n")[0].decode() == stated
    assert_close(tl.load(tmp_path / "f"), links, 1e-14)
    (tmp_path / "f").write_bytes((tmp_path / "f").read_bytes()[:-1] + b"\7")
    with pytest.raises(tl.InputError, match="checksum"):
        tl.load(tmp_path / "f")


def test_other_groups_and_old_layouts_are_named(tmp_path):
    files = {
        r"SU\(2\)": struct.pack("<4id", 2, 2, 2, 2, 1.0) + bytes(16 * 4 * 8 * 8),
        r"SU\(4\)": b"1.0\n" * (16 * 4 * 32),
        "old layout": struct.pack(">i", 0xE7DA) + bytes(200),
    }
    for cause, data in files.items():
        (tmp_path / "f").write_bytes(data)
        with pytest.raises(tl.InputError, match=cause):
            tl.load(tmp_path / "f", [2] * 4)


@pytest.mark.parametrize("array", [np.array, torch.tensor])
def test_numpy_and_torch_numbers_serve_as_python_ones(tmp_path, array):
    def work(n):
        random = tl.RandomStream(n(3), n(2))
        state = tl.State(tl.instanton(n([4, 4, 4, 4]), n([0, 1])))
        state = tl.HeatBath(tl.GaugeAction(6.0), n(1), n(1)).step(state, random)[0]
        state = tl.HMC(tl.GaugeAction(6.0), steps=n(2)).step(state, random)[0]
        grid = tl.GridBias(n(-2), n(2), n(4), values=n([1, 2, 4, 2, 1]))
        keys = {
            "lattice": n([4, 4]),
            "replicas": n(2),
            "beta": n(1.5),
            "out": tmp_path / n.__name__,
        }
        return [
            tl.BiasAction(tl.SmearedCharge(steps=n(1)), grid)(state.links),
            tl.wilson_loop(state.links, n(2), n(1)),
            *tl.measure(tl.instanton([4, 4], n(1)), ["q"], n([0, 1])).values(),
            torch.tensor(tl.run_recipe(POINT | keys).series("plaquette")),
        ]

    assert all(map(torch.equal, work(array), work(lambda value: value)))


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: tl.cold_start("4x4"), "lattice"),
        (lambda: tl.cold_start([4, 4.5]), "lattice"),
        (lambda: tl.hot_start([4, 4], 7), "random"),
        (lambda: tl.GaugeAction("6"), "beta"),
        (lambda: tl.stout(tl.cold_start([4, 4]), steps=1.5), "steps"),
        (lambda: tl.HeatBath(ACTION).step(tl.cold_start([4] * 4), tl.RandomStream(0)), "state"),
        (lambda: tl.BiasAction(tl.plaquette, 3), "potential"),
        (lambda: tl.measure(tl.cold_start([4, 4]), "q"), "observables"),
        (lambda: tl.load(None), "path"),
        (lambda: tl.run_recipe(3), "recipe"),
        (lambda: tl.run_recipe(POINT | {"beta": object()}), "beta"),
    ],
)
def test_a_wrong_type_is_named(call, name):
    with pytest.raises(tl.InputError, match=f"^{name}"):
        call()


def test_forces_under_inference_mode(backend):
    links, bias = warm_field([3] * 4), tl.BiasAction(tl.SmearedCharge(steps=1), torch.sin)
    with torch.inference_mode():
        found = tl.link_derivative(bias, links.clone())
    assert torch.equal(found, tl.link_derivative(bias, links))


def test_a_directory_stands_for_its_bias_and_field(tmp_path):
    run = tl.run_recipe(POINT | {"algorithm": "metad", "bias.grow": True, "out": tmp_path})
    assert torch.equal(tl.load_bias(tmp_path).values, run.bias.values)
    assert tl.plaquette(tl.load(tmp_path)).item() == run.series("plaquette")[0, -1]
