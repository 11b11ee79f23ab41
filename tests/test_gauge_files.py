import json
import os
import struct
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, assert_close, mutations, warm_field
from hypothesis import given, strategies

import torchlat as tl
from torchlat.cli import main
from torchlat.io import _bmw, _layout

# Other codes' files are not ours to ship. The folder's index.json lists their plaquettes.
FOREIGN = Path(os.environ.get("TORCHLAT_GAUGE_FILES", ROOT.parent / "shared" / "gauge_files"))
needs_foreign = pytest.mark.skipif(
    not FOREIGN.is_dir(), reason="TORCHLAT_GAUGE_FILES names no folder"
)
LATTICE = (4, 2, 6, 2)
FIELD = warm_field(LATTICE, spread=1.0)
STANDARD = _layout.to_standard_order(FIELD)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gauge files")
    for format in ("nersc", "ildg", "openqcd"):
        tl.save(folder / format, FIELD, format)
    single = STANDARD.astype("<f4")
    sums = _layout.rotated_sums(single.view("<u4").ravel())
    header = struct.pack("<5i64xi2I", 20103, *_layout.xyzt(FIELD), 0, *sums)
    (folder / "milc").write_bytes(header + single.tobytes())
    np.savetxt(folder / "bridge", STANDARD.ravel())
    return folder


@needs_foreign
def test_every_foreign_file_loads_with_its_plaquette():
    entries = json.loads((FOREIGN / "index.json").read_text())
    assert len(entries) >= 10
    for entry in entries:
        x, y, z, t = entry["extents_xyzt"]
        bare = "bare" in entry["file"] or "text" in entry["file"]
        links = tl.load(FOREIGN / entry["file"], [t, x, y, z] if bare else None)
        assert links.shape == (1, 4, t, x, y, z, 3, 3)
        assert tl.plaquette(links).item() == pytest.approx(entry["plaquette"], abs=1e-10)
        assert _layout.link_trace(links) == pytest.approx(entry["link_trace"], abs=1e-10)


@needs_foreign
def test_foreign_files_agree_link_by_link_and_in_orientation(tmp_path):
    names = ("milc_32be_4x4x4x8.milc", "scidac_32_milc_4x4x4x8.lime", "ildg_32_badxml_4x4x4x8.lime")
    first, *others = (tl.load(FOREIGN / name) for name in names)
    assert all(torch.equal(first, other) for other in others)
    julia = tl.load(FOREIGN / "bridge_text_metaqcd_4x4x4x4.txt", [4] * 4)
    assert tl.clover_charge(julia, traceless=True).item() == pytest.approx(
        0.027164585971546, abs=1e-10
    )
    assert 3 * tl.polyakov_loop(julia).item() == pytest.approx(
        0.525524606861618 - 0.151408509712497j
    )
    grid = tl.load(FOREIGN / "nersc_2row_64be_grid_4x4x6x8.nersc")
    assert tl.clover_charge(grid).item() == pytest.approx(-0.031006749857785586, abs=1e-10)


@needs_foreign
def test_we_write_the_bytes_that_other_codes_wrote(tmp_path):
    def rewritten(name, format):
        tl.save(tmp_path / format, tl.load(FOREIGN / name), format)
        return (FOREIGN / name).read_bytes(), (tmp_path / format).read_bytes()

    theirs, ours = rewritten("openqcd_64le_8x8x4x12.oqcd", "openqcd")
    assert (ours[:16], ours[24:]) == (theirs[:16], theirs[24:])
    stated = [struct.unpack_from("<d", data, 16)[0] for data in (theirs, ours)]
    assert abs(stated[0] - stated[1]) < np.sqrt(6 * 3072) * 2.2e-16
    theirs, ours = rewritten("nersc_3x3_64be_8x8x8x4.nersc", "nersc")
    assert ours.endswith(theirs.partition(b"END_HEADER")[2])
    theirs, ours = rewritten("ildg_64_chroma_4x4x4x8.lime", "ildg")
    assert theirs[theirs.index(b"<suma>") : theirs.index(b"</sumb>")] in ours


@pytest.mark.parametrize("name", ["nersc", "ildg", "openqcd", "milc", "bridge"])
def test_round_trip_and_damage(samples, tmp_path, name):
    assert_close(tl.load(samples / name, LATTICE), FIELD, 1e-7 if name == "milc" else 0)
    data, middle = (samples / name).read_bytes(), (samples / name).stat().st_size // 2
    for damaged in (data[:middle], data[:middle] + b"7" * 16 + data[middle + 16 :]):
        (tmp_path / "bad").write_bytes(damaged)
        with pytest.raises(tl.InputError, match="bad: "):
            tl.load(tmp_path / "bad", LATTICE)


@pytest.mark.parametrize("name", ["nersc", "ildg", "openqcd", "milc", "bridge"])
@given(data=strategies.data())
def test_a_mutated_file_is_refused_or_gives_the_same_field(samples, name, data):
    (samples / "mutant").write_bytes(data.draw(mutations((samples / name).read_bytes())))
    try:
        links = tl.load(samples / "mutant", LATTICE)
    except tl.InputError:
        return
    assert_close(links, FIELD, 2e-4)


@pytest.mark.parametrize("order", "<>")
def test_the_checksum_decides_the_byte_order(tmp_path, order):
    rows = STANDARD.reshape(-1, 3, 6)[:, :2].astype(f"{order}f4")
    lines = [f"DIMENSION_{i}  = {n}" for i, n in enumerate(_layout.xyzt(FIELD), 1)]
    lines += ["DATATYPE = 4D_SU3_GAUGE", "FLOATING_POINT = IEEE32"]
    lines += [f"CHECKSUM = {rows.view(f'{order}u4').sum(dtype=np.uint32):x}"]
    header = "\n".join(["BEGIN_HEADER", *lines, "END_HEADER\n"])
    (tmp_path / "f").write_bytes(header.encode() + rows.tobytes())
    assert_close(tl.load(tmp_path / "f"), FIELD, 1e-6)


def test_refusals(samples, tmp_path):
    huge = (samples / "nersc").read_bytes().replace(b"DIMENSION_1 = 2", b"DIMENSION_1 = 2000000000")
    (tmp_path / "huge").write_bytes(huge)
    for call, cause in [
        (lambda: tl.load(tmp_path / "huge"), "truncated"),
        (lambda: tl.load(tmp_path / "absent"), "cannot be read"),
        (lambda: tl.load(samples / "bridge"), "does not state its extents"),
        (lambda: tl.load(samples / "nersc", [4] * 4), "holds a lattice"),
        (lambda: tl.save(tmp_path / "f", torch.cat([FIELD, FIELD])), "one field"),
        (lambda: tl.save(tmp_path / "f", 2 * FIELD), r"not in SU\(3\)"),
        (lambda: tl.save(tmp_path / "f", tl.cold_start([3] * 4), "openqcd"), "even"),
    ]:
        with pytest.raises(tl.InputError, match=cause):
            call()
    assert os.listdir(tmp_path) == ["huge"]


def test_convert_and_measure(samples, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["convert", str(samples / "bridge"), "=1+1.lime", "--lattice", "4x2x6x2"]) == 0
    assert main(["convert", str(samples / "milc"), "=1+1.lime"]) == 2
    assert main(["measure", "=1+1.lime", "--json", "--smearing", "0,2", "--flow", "0.1"]) == 0
    (row,) = json.loads(capsys.readouterr().out)
    assert row["q_stout2"] == tl.clover_charge(tl.stout(FIELD, steps=2)).item()
    assert row["energy_flow0.1"] == tl.energy_density(tl.wilson_flow(FIELD, 0.1)).item()
    assert main(["measure", "=1+1.lime", "--csv", "--observables", "plaquette"]) == 0
    assert capsys.readouterr().out == f"file,plaquette\n./=1+1.lime,{tl.plaquette(FIELD).item()}\n"


def test_the_checksum_of_bmw_is_adlers_in_any_number_of_pieces(monkeypatch):
    words = np.random.default_rng(0).integers(2**32, size=1000).astype(">u4")
    running = np.cumsum(words.astype(object)) + 1
    monkeypatch.setattr(_bmw, "_WORDS_AT_ONCE", 64)
    assert _bmw._checksum(words) == sum(running) % (2**32 - 5) << 32 | running[-1] % (2**32 - 5)
