import json

import pytest
import torch
from helpers import exact_bias, mutations
from hypothesis import given, strategies

import torchlat as tl
from torchlat.cli import main

TABLE = "CV\tV(CV)\n-0.5\t1.25\n0.0\t-2.0\n0.5\t3.0\n"
LETTUCE = """SU(3)_version_1.3
Metadynamics Potential
CV_min: -0.5
CV_max: 0.5
bin_number: 2
weight: 0.05
threshold_weight: 1000
END_METADYN_PARAMS
0,0,0
exceeded_count: 0
1.25,-2,3
exceeded_count: 4
"""
OURS = json.dumps(
    {"format": 1, "cv_min": -0.5, "cv_max": 0.5, "wall": 1000, "interpolation": "linear"}
    | {"built_for": {}, "values": [1.25, -2, 3]}
)
FORMS = {
    "MetaQCD.jl": TABLE.encode(),
    "Lettuce": LETTUCE.encode(),
    "ours": OURS.encode("utf-8-sig"),
    "Lettuce from Windows": LETTUCE.upper().replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": TABLE.encode("utf-16-le"),
    "title and commas": ("Bias of run 7 (\xe9t\xe9)\n\n" + TABLE.replace("\t", ",")).encode(
        "cp1252"
    ),
    "decimal commas": TABLE.replace("\t", ";").replace(".", ",").encode(),
    "quoted": b'"cv","v"\n"-0,5","1,25"\n0,-2\n"0,5",3\n,\n',
    "columns swapped": b"Run 7\nV,CV\n1.25,-0.5\n-2,0\n3,0.5",
    "descending, with comments": b"# cv v\n 5D-1   3 # last\n0 -2\n-.5 +1.25e0",
}


@pytest.mark.parametrize("form", list(FORMS))
def test_every_form_gives_the_same_bias(tmp_path, form):
    (tmp_path / "a bias").write_bytes(FORMS[form])
    bias = tl.load_bias(tmp_path / "a bias")
    assert (bias.cv_min, bias.cv_max, bias.wall, bias.values.tolist()) == (
        -0.5,
        0.5,
        1000,
        [1.25, -2, 3],
    )


def test_an_uneven_table_is_interpolated(tmp_path):
    (tmp_path / "b").write_text("0 0\n1 2\n3 0\n")
    assert tl.load_bias(tmp_path / "b").values.tolist() == [0, 2, 1, 0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "fewer than two rows"),
        (TABLE.replace("-2.0", "nan"), "line 3"),
        (TABLE.replace("1.25", "1.2.5"), "line 2"),
        (TABLE + "0.5\t4\n", "twice"),
        ("0;1,000\n1;2,500\n", "ambiguous"),
        (TABLE.replace("-0.5", "n/a"), "line 2"),
        (TABLE.replace("-0.5", "#VALUE!"), "line 2"),
        ("3 0\n1 1\n2 2\n", "put the CV first"),
        ("0 1 2\n1 2 3\n", "line 1"),
        (LETTUCE[:-22], "truncated"),
        (LETTUCE.replace("number: 2", "number: 3"), "4 numbers"),
        (OURS.replace('"format": 1', '"format": 99'), "upgrade"),
        (OURS[:-9], "damaged"),
    ],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, text, cause):
    (tmp_path / "b").write_text(text)
    with pytest.raises(tl.InputError, match=f"b: .*{cause}"):
        tl.load_bias(tmp_path / "b")


@pytest.mark.parametrize("text", [TABLE, LETTUCE, OURS], ids=["table", "Lettuce", "ours"])
@given(data=strategies.data())
def test_a_mutated_file_is_refused_or_usable(tmp_path_factory, text, data):
    path = tmp_path_factory.getbasetemp() / "mutant bias"
    path.write_bytes(data.draw(mutations(text.encode())))
    try:
        bias = tl.load_bias(path)
    except tl.InputError:
        return
    assert bias(torch.zeros(1)).isfinite()


def test_the_bias_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exact = exact_bias(32, interpolation="cubic", built_for={"beta": 12.8})
    tl.save_bias("exact.json", exact)
    assert torch.equal(tl.load_bias("exact.json").values, exact.values)
    assert main(["bias", "detrend", "exact.json", "flat.csv", "--method", "ssa"]) == 0
    assert torch.equal(tl.load_bias("flat.csv").values, tl.detrend(exact, "ssa").values)
    assert main(["bias", "detrend", "exact.json", "exact.json"]) == 2
    assert main(["bias", "plot", "flat.csv", "flat.png"]) == 0
    assert (tmp_path / "flat.png").read_bytes().startswith(b"\x89PNG")
    assert main(["bias", "show", "exact.json"]) == main(["bias", "fit", "exact.json"]) == 0
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("barrier of 18.98", "beta=12.8", "A = -0.25"))
