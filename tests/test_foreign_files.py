"""Files in other codes' layouts, each of which stands for a kind of fault."""

import re

import numpy as np
import pytest
import torch
from helpers import DATA, assert_close, warm_field

import torchlat as tl
from torchlat.recipe._reading import load_recipe

INPUTS = DATA / "inputs"
OPES = (INPUTS / "opes_state.dat").read_text()


def potential(path, *cvs):
    return tl.load_bias(path)(torch.tensor(cvs, dtype=torch.float64)).tolist()


def written(folder, text):
    (path := folder / "bias.dat").write_text(text)
    return path


@pytest.mark.parametrize(
    ("name", "cvs", "expected"),
    [
        ("opes_state.dat", [0, 0.5, 1], [0.460, -4.339, -0.788]),
        ("lettuce_joined.txt", [1.5], [-2]),
        ("ves_fes.dat", [0, 0.5], [0, -5]),
        ("plumed_unvisited_bins.dat", [0], [-0.311855]),
    ],
)
def test_biases(name, cvs, expected):
    assert potential(INPUTS / name, *cvs) == pytest.approx(expected, abs=1e-3)


def test_the_last_opes_state_counts_and_exploring_has_its_own_formula(tmp_path):
    later = OPES.replace(" 0 0.15 4", " 0 0.15 2")
    expected = 0.9 * np.log(2 / 6 / 0.4)
    assert potential(written(tmp_path, OPES + later), 0) == pytest.approx([expected], abs=1e-3)
    explores = written(tmp_path, OPES.replace("METAD_state", "METAD_EXPLORE_state"))
    assert potential(explores, 0) == pytest.approx([9 * np.log(4 / 40 / 0.4)], abs=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (OPES.replace("METAD_state", "METAD_kernels"), "give its STATE_WFILE"),
        (OPES.replace("OPES_METAD_state", "SOMETHING"), "Gaussians of something"),
        (OPES.replace("#! SET zed 0.4\n", ""), "needs a positive `#! SET zed`"),
        (OPES.replace("SET counter 40", "SET min_q -pi"), "periodic CV"),
        ("cv v\n-1 0\n0 inf\n1 0\n", "line 3 should be two finite numbers"),
    ],
)
def test_what_cannot_be_read_right_is_refused(tmp_path, text, message):
    with pytest.raises(tl.InputError, match=re.escape(message)):
        tl.load_bias(written(tmp_path, text))


@pytest.mark.parametrize(
    ("name", "plaquette", "warning"),
    [
        ("su3_site_first.npy", 0.5013163938, "is read as the sites"),
        ("zero_checksums.milc", 0.5013163935, "checksums are zero"),
        ("u1_angles.npy", 0.6763492418, None),
        ("hirep.cfg", 0.5013163938, None),
    ],
)
def test_fields(name, plaquette, warning, recwarn):
    assert float(tl.plaquette(tl.load(INPUTS / name))) == pytest.approx(plaquette, abs=1e-10)
    assert [warning in str(each.message) for each in recwarn] == [True] * bool(warning)


@pytest.mark.filterwarnings("ignore:the shape")
@pytest.mark.parametrize("lattice", [(4, 3, 3, 4), (3, 4, 5, 6), (4, 5, 3, 3), (6, 5), (2, 64)])
def test_numpy_fields_are_read_with_their_directions_first_or_last(tmp_path, lattice):
    path, turns = tmp_path / "field.npy", tl.hot_start(lattice, tl.RandomStream(0))[:, 0]
    moved = [tl.lattice.shift(turns, mu).mH for mu in range(len(lattice))]
    links = turns[:, None] @ warm_field(lattice) @ torch.stack(moved, 1)
    forms = [links, links[0], links[0].movedim(0, -3)]
    if len(lattice) == 2:
        forms += [form[..., 0, 0] for form in forms] + [form[..., 0, 0].angle() for form in forms]
    for form in forms:
        np.save(path, form.numpy())
        assert_close(tl.load(path), links, 1e-15)


def test_a_shape_that_only_the_user_can_read_is_warned_of(tmp_path):
    links = warm_field([4] * 4)  # near the unit matrix, so smooth in either reading
    np.save(path := tmp_path / "field.npy", links[0].numpy())
    with pytest.warns(match="fits the directions before the sites, and after them"):
        assert torch.equal(tl.load(path), links)


def test_a_zero_checksum_does_not_vouch_for_a_wrong_plaquette(tmp_path):
    tl.save(path := tmp_path / "field.nersc", links := warm_field([4] * 4))
    stale = b"PLAQUETTE = %.8f" % (float(tl.plaquette(links)) + 0.01)
    data = re.sub(rb"CHECKSUM = \w+", b"CHECKSUM = 0", path.read_bytes())
    path.write_bytes(re.sub(rb"PLAQUETTE = \S+", stale, data))
    with pytest.warns(match="checksums are zero"), pytest.raises(tl.InputError, match="damaged"):
        tl.load(path)


def test_milc_files_are_written_as_milc_writes_them(tmp_path):
    with pytest.warns(match="checksums are zero"):
        tl.save(path := tmp_path / "field.milc", tl.load(INPUTS / "zero_checksums.milc"))
    theirs, ours = (INPUTS / "zero_checksums.milc").read_bytes(), path.read_bytes()
    order = "<" if theirs[0] else ">"
    assert np.array_equal(
        *(np.frombuffer(d, f"{o}f4", offset=96) for d, o in ((theirs, order), (ours, ">")))
    )
    assert float(tl.plaquette(tl.load(path))) == pytest.approx(0.5013163935, abs=1e-10)


@pytest.mark.parametrize("format", ["nersc", "ildg", "milc", "bmw18", "openqcd"])
def test_a_run_goes_on_in_the_lattice_format_and_numbering_of_its_start(tmp_path, format):
    sampler, cold = tl.HeatBath(tl.GaugeAction(5.7), 30), tl.cold_start([6, 4, 4, 4])
    links = sampler.step(tl.State(cold), tl.RandomStream(0))[0].links
    start = tmp_path / ("b5.7_6x4n1200" if format == "openqcd" else "b5.7_conf")
    tl.save(start, links, format, sequence=1200)
    keys = {"start": str(start), "steps": 2, "thermalisation": 0, "save.every": 2, "beta": 5.7}
    run = tl.run_recipe("su3_heatbath", keys | {"out": tmp_path / "run", "measure.smearing": [0]})
    (saved,) = tl.run.FieldDataset(run.path).paths
    assert (run.recipe.lattice, saved.name) == ([6, 4, 4, 4], f"r0000_s00001202.{format}")
    assert not any("start:" in warning for warning in run.summary["warnings"])
    if format != "openqcd":
        assert re.search(rb"(?is)= 1202\D.*beta = 5\.7", saved.read_bytes()[:2000])
    told = load_recipe(
        "su3_heatbath", keys | {"save": {"format": "bmw", "first": 7}, "save.every": 1}
    )
    assert (told.save.format, told.save.first) == ("bmw", 7)


@pytest.mark.parametrize(("action", "beta"), [("wilson", 7.5), ("dbw2", 5.7)])
def test_a_start_that_does_not_fit_the_coupling_is_warned_of(tmp_path, action, beta):
    sampler, cold = tl.HeatBath(tl.GaugeAction(5.7), 30), tl.cold_start([6] * 4)
    tl.save(start := tmp_path / "conf", sampler.step(tl.State(cold), tl.RandomStream(0))[0].links)
    keys = {"start": str(start), "steps": 0, "thermalisation": 0, "action": action, "beta": beta}
    (warning,) = tl.run_recipe(keys | {"out": tmp_path / "run"}).summary["warnings"]
    fitted = float(re.match(r"start: the field fits beta = (\S+) of this action", warning)[1])
    assert fitted == pytest.approx(5.7, abs=0.2) if action == "wilson" else fitted < 1


@pytest.mark.parametrize(
    ("text", "lattice"),
    [
        *((text, [4, 8, 8, 8]) for text in ("8^3x4", "4x8^3", "8**3 * 4", "8³\u00d74", "4x8x8x8")),
        ("32^3 x 64", [64, 32, 32, 32]),
        ("8x8x8x4", [8, 8, 8, 4]),
        ("6^2x8^2", [6, 6, 8, 8]),
    ],
)
def test_the_extent_that_stands_alone_is_time(text, lattice):
    assert load_recipe("su3_heatbath", [f"lattice={text}"]).lattice == lattice
