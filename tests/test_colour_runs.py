"""Files and whole runs of SU(2) and SU(4), and what refuses them."""

import json
import shutil
import struct

import numpy as np
import pytest
import torch
from helpers import DATA, assert_close, same_measurements, warm_field
from small_runs import BUBBLES, DEFECT_RUNS, LOCAL, SU3

import torchlat as tl
from torchlat.cli import main

SU4 = {"colours": 4, "action": "wilson", "beta": 11.0}
SU2 = {"colours": 2, "action": "wilson", "beta": 2.5}
FLOWED = {"measure.gradient_flow": {"time": 1.0, "interval": 0.25, "step": 0.125}}
PLAIN = {"lattice": [4, 4, 4, 4], "steps": 4, "thermalisation": 3, "measure.charge_smearing": 2}
RUNS = {
    "bubbles": ("su4_ensemble", BUBBLES[1] | SU4 | {"replicas": 1}),
    "umbrella": (SU3[0], SU3[1] | SU2 | {"steps": 4}),
    "local": (LOCAL[0], LOCAL[1] | SU4 | {"replicas": 1, "build.budget": 3}),
    "ladder": ("su3_ptbc", DEFECT_RUNS["su3_ptbc"][1] | SU4),
    "path": ("su3_snf", DEFECT_RUNS["proposal"][1] | SU2),
    "open": ({}, PLAIN | SU4 | {"boundary": "open", "update": ["heatbath", "hmc"]}),
    "sectors": ("su3_hmc", PLAIN | SU2 | {"start": "sectors", "replicas": 3, "parity_flip": True}),
}


def field(colours, lattice=(2, 3, 4, 2)):
    """It is too small for the kernels, so nothing is compiled."""
    return warm_field(lattice, colours=colours)


@pytest.mark.parametrize("colours", range(2, 9))
@pytest.mark.parametrize("format", ["nersc", "ildg", "hirep", "npy"])
def test_files_come_back_as_they_were_written(tmp_path, colours, format):
    tl.save(path := tmp_path / f"field.{format}", links := field(colours))
    assert torch.equal(tl.load(path), links)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(tl.InputError, match=r"truncated|damaged"):
        tl.load(path)


def by_site(links):
    """t, z, y, x and then the directions x, y, z, t."""
    return links[0].numpy().transpose(1, 4, 3, 2, 0, 5, 6)[..., [1, 2, 3, 0], :, :]


@pytest.mark.parametrize("colours", [2, 4, 5])
def test_files_laid_out_by_hand(tmp_path, colours):
    links, path = field(colours), tmp_path / "field"
    sizes = "".join(f"DIMENSION_{k} = {n}\n" for k, n in enumerate((3, 4, 2, 2), 1))
    header = f"BEGIN_HEADER\nDATATYPE = 4D_SU{colours}_GAUGE\n{sizes}"
    header += "FLOATING_POINT = IEEE64LITTLE\nEND_HEADER\n"
    path.write_bytes(header.encode() + by_site(links)[..., :-1, :].astype("<c16").tobytes())
    assert_close(tl.load(path), links, 1e-14)

    bare = by_site(links).astype(">c8").tobytes()
    record = struct.pack(">IHHQ128s", 0x456789AB, 1, 0, len(bare), b"ildg-binary-data")
    path.write_bytes(record + bare)
    assert_close(tl.load(path, [2, 3, 4, 2]), links, 1e-7)

    start = struct.pack(">5id", colours, 2, 3, 4, 2, float(tl.plaquette(links)))
    matrices = links[0].numpy().transpose(1, 2, 3, 4, 0, 5, 6)
    tl.save(path, links, "hirep")
    assert path.read_bytes() == start + matrices.astype(">c16").tobytes()
    if colours == 2:
        a, b = matrices[..., 0, 0], matrices[..., 0, 1]
        quaternions = np.stack([a.real, b.imag, -b.real, a.imag], -1)
        path.write_bytes(start + quaternions.astype(">f8").tobytes())
        assert_close(tl.load(path), links, 1e-14)


@pytest.mark.parametrize("name", RUNS)
def test_a_run_resumes_bit_for_bit_and_has_a_report(tmp_path, name):
    source, keys = RUNS[name]
    keys = keys | {"save": {"every": 2, "format": "npy" if name == "open" else "hirep"}}
    whole = tl.run_recipe(source, keys | {"out": tmp_path / "whole"})
    tl.run_recipe(source, keys | {"out": tmp_path / "parts", "steps": 2})
    assert same_measurements(tl.resume(tmp_path / "parts", {"steps": 4}), whole)
    links = tl.load(max((whole.path / "fields").iterdir()))
    assert links.shape[-1] == keys["colours"]
    assert float(tl.plaquette(links)) == pytest.approx(whole.series("plaquette")[-1, -1], 1e-5)
    assert main(["report", str(whole.path)]) == 0
    assert f"SU({keys['colours']})" in (whole.path / "report.html").read_text()


def test_a_split_run_follows_the_whole_one(tmp_path):
    keys = PLAIN | SU4 | {"lattice": [12, 4, 4, 4], "update": "hmc", "thermalisation": 0}
    tl.save(tmp_path / "start.ildg", warm_field(keys["lattice"], colours=4))
    keys |= {"start": str(tmp_path / "start.ildg"), "hmc.length": 0.1, "steps": 2, "save.every": 2}
    whole = tl.run_recipe(keys | {"out": tmp_path / "whole"})
    split = tl.run_recipe(keys | {"out": tmp_path / "split", "split": "2x1x1x1"})
    assert whole.series("accepted").mean() > 0
    assert_close(*(tl.load(max((run.path / "fields").iterdir())) for run in (split, whole)), 1e-9)


def test_a_stored_run_of_su4_opens_and_resumes(tmp_path):
    path = shutil.copytree(DATA / "format1" / "su4_heatbath", tmp_path / "run")
    before = tl.load_run(path).series("plaquette")
    assert float(tl.plaquette(tl.load(path))) == pytest.approx(before[0, -1], 1e-6)
    assert np.array_equal(tl.resume(path, {"steps": 3}).series("plaquette")[:, :2], before)


def test_an_analysis_takes_the_group_of_its_first_file_and_gives_nothing_in_fm(tmp_path):
    keys = PLAIN | SU2 | {"lattice": "8^4", "beta": 2.2, "steps": 8, "save.every": 1}
    run = tl.run_recipe(keys | FLOWED | {"out": tmp_path / "run"})
    tl.save(run.path / "fields" / "z.nersc", tl.cold_start([8] * 4))
    found = tl.analyze(run.path / "fields", tmp_path / "out", FLOWED).summary
    assert any("holds SU(3), not SU(2)" in warning for warning in found["warnings"])
    t0, energy = found["observables"]["t0"]["mean"], []
    for file in sorted((run.path / "fields").iterdir())[:-1]:
        energy.append(float(tl.energy_density(tl.wilson_flow(tl.load(file), t0, 0.05))))
    assert t0**2 * np.mean(energy) == pytest.approx(0.16875, 0.02)
    for summary in (found, run.summary):
        assert "t0sq_chi" in summary["observables"]
        assert "chi_quarter_mev" not in summary["observables"]


def test_no_spacing_of_su3_is_taken_for_another_group(tmp_path):
    keys = PLAIN | {"colours": 2, "beta": 6.0, "lattice": [3, 6, 6, 6], "out": tmp_path}
    assert tl.run_recipe(keys).summary["t_over_tc"] is None


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"colours": 9}, "colours"),
        ({"colours": 1}, "colours must be the N of SU.N., 2 to 8, not 1"),
        ({"lattice": [4, 4]}, "two extents mean U.1."),
        ({"fermions.mass": 0.1}, "staggered quarks take U.1. or SU.3., not SU.4."),
        ({"update": "flow"}, "flows take U.1. or SU.3., not SU.4."),
        ({"algorithm": "paths", "path.layers": True}, "path.layers: torchlat's flows take"),
        ({"save": {"every": 1, "format": "milc"}}, "save.format: milc cannot hold SU.4."),
        ({"boundary": "open", "save.every": 1}, "cannot hold open boundaries; use npy"),
        ({"start": "su3.nersc"}, "su3.nersc holds SU.3., not SU.4.; set colours=3"),
        ({"algorithm": "metad", "bias.file": "su3.json"}, "is a bias for SU.3., not SU.4."),
        ({"algorithm": "metad", "bias.file": "su4.json", "colours": 3}, "for SU.4., not SU.3."),
    ],
)
def test_a_run_refuses_by_name(tmp_path, monkeypatch, changes, message):
    monkeypatch.chdir(tmp_path)
    tl.save("su3.nersc", tl.cold_start([4] * 4))
    for name, built_for in (("su3", {"beta": 6.0}), ("su4", {"beta": 11.0, "colours": 4})):
        tl.save_bias(f"{name}.json", tl.GridBias(built_for=built_for))
    with pytest.raises(tl.InputError, match=message):
        tl.run_recipe(PLAIN | SU4 | {"out": "run"} | changes)
    assert not (tmp_path / "run").exists()


def test_parts_refuse_by_name(tmp_path):
    links, action, random = field(4, (4,) * 4), tl.GaugeAction(11.0), tl.RandomStream(0)
    local = tl.LocalBias({1: torch.exp}, built_for={"beta": 1.25})
    bias = tl.BiasAction(tl.SmearedCharge(), tl.GridBias(built_for={"colours": 3, "beta": 1}))
    layers = tl.flows.StochasticFlow(action, [4] * 4, 1)
    path = tl.DefectPath(tl.HeatBath(action), 1, 2, layers=layers)
    for work in (
        lambda: local(links),
        lambda: bias(links),
        lambda: tl.HMC([action, bias]).step(tl.State(links), random),
        lambda: tl.LocalUpdates(action, local).step(tl.State(links), random),
        lambda: tl.Staggered(links, 0.1),
        lambda: tl.HMC([action, tl.FermionAction(0.1, 4)]).step(tl.State(links), random),
        lambda: tl.flows.SU3Flow([4] * 4, action)(links),
        lambda: path.close(tl.State(links), random),
    ):
        with pytest.raises(tl.InputError, match=r"SU\(3\), not SU\(4\)"):
            work()
    for format in ("openqcd", "bmw", "milc"):
        with pytest.raises(tl.InputError, match=rf"{format} cannot hold SU\(4\)"):
            tl.save(tmp_path / "field", links, format)
    assert not list(tmp_path.iterdir())


def test_a_bias_records_its_group(tmp_path):
    with pytest.warns(tl.TorchlatWarning, match="not converged"):
        built = tl.build_bias(
            tl.GaugeAction(2.4), [4] * 4, colours=2, local_steps=[2], budget=1, settling=16
        )
    tl.save_bias(tmp_path / "bias.json", built)
    assert json.loads((tmp_path / "bias.json").read_text())["built_for"] == {"colours": 2}
