import pytest
import torch
from helpers import ROOT, mutations
from hypothesis import given, settings

import torchlat as tl
from torchlat._shipped import shipped_recipes
from torchlat.cli import main
from torchlat.recipe._biases import Biases
from torchlat.recipe._coerce import all_keys
from torchlat.recipe._parts import Parts
from torchlat.recipe._reading import load_recipe, to_yaml
from torchlat.recipe._validate import validate

CLEAN = "lattice: [4, 4, 4, 4]\nbeta: 1.25\naction: dbw2\nsteps: 100000\nhmc:\n  steps: 7\n"
FORMS = {
    "byte-order mark and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "capitals": CLEAN.upper().encode(),
    "title": f"My first run\n{CLEAN}".encode(),
    "fences": f"```yaml\n{CLEAN}```\n".encode(),
    "equals signs": b"lattice = 4x4x4x4\nbeta=1.25\naction = DBW2\nsteps = 1e5\nhmc.steps = 7\n",
    "tabs, powers": b"lattice: 4^4\nbeta:1.25\naction: 'dbw2'\nsteps: 100_000\nhmc:\n\tsteps: 7.0",
    "interpolation": CLEAN.replace("steps: 7", "steps: ${seed}\nseed: 7").encode(),
}


@pytest.mark.parametrize("form", list(FORMS))
def test_every_form_gives_the_clean_recipe(tmp_path, form):
    (tmp_path / "clean.yaml").write_text(CLEAN)
    (tmp_path / "my recipe.yaml").write_bytes(FORMS[form])
    assert load_recipe(tmp_path / "my recipe.yaml", ["seed=7"]) == load_recipe(
        tmp_path / "clean.yaml", {"seed": 7}
    )


@pytest.mark.parametrize("name", shipped_recipes())
def test_shipped_recipes_are_valid_match_their_bias_and_survive_storage(tmp_path, name):
    recipe = load_recipe(name, ["out=a b: #007", "description='null'", "wall_time=1-02:00:00"])
    validate(recipe)
    assert Biases.from_recipe(recipe).warnings == []
    (tmp_path / "stored.yaml").write_text(to_yaml(recipe))
    assert load_recipe(tmp_path / "stored.yaml") == recipe
    assert (recipe.out, recipe.description, recipe.wall_time) == ("a b: #007", "null", 26 * 3600)


def test_every_key_is_documented():
    page = (ROOT / "docs" / "recipes.md").read_text()
    keys = list(all_keys())
    leaves = [key for key in keys if not any(other.startswith(f"{key}.") for other in keys)]
    assert [key for key in leaves if f"`{key}`" not in page] == []


BAD = {
    "bta=1": "did you mean beta",
    "hmc.lenght=2": "did you mean hmc.length",
    "overrelaxation=2": "did you mean heatbath.overrelaxation",
    "beta=nan": "beta",
    "beta=-1": "beta",
    "beta=1,25": "ambiguous",
    "steps=1.5": "steps",
    "steps": "key=value",
    "lattice=[8,8,8]": "lattice",
    "lattice=[8,8,8,2]": "lattice",
    "lattice=[8,8": "lattice",
    "lattice=100^4": "GB",
    "lattice=[8,8]": "action",
    "action=dbw": "did you mean dbw2",
    "action=0.5": "action",
    "device=tpu": "device",
    "ranks=3": "replicas",
    "hmc.steps=3": "hmc.levels",
    "hmc.levels=[{forces: [gauge]}]": "hmc.levels",
    "biased_update=heatbath": "biased_update",
    "biased_update=local": "cv.local_steps",
    "update=local": "update",
    "cv.local_steps=[8,3]": "must increase",
    "cv.local_steps=0": "at least 1",
    "measure.observables=plaqette": "did you mean plaquette",
    "bias.file=absent.json": "absent.json",
    "start=absent.nersc": "start",
    "terms=no_such_module:f": "terms",
    "callbacks=os:no_such_name": "callbacks",
    "seed=${nothing}": "seed",
    **({} if torch.cuda.is_available() else {"device=cuda": "GPU"}),
}


@pytest.mark.parametrize("override", list(BAD))
def test_a_bad_value_stops_the_run_in_one_line(tmp_path, capsys, override):
    assert main(["run", "su3_ptmetad", f"out={tmp_path / 'run'}", override]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert BAD[override] in line
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN + "beta: 2\n", "twice"),
        (CLEAN + "# " + "x" * 70000, "limit"),
        ("a: " + "[" * 5000, "limit"),
        (
            "a: &a [1,1,1,1,1,1,1,1]\n"
            + "".join(
                f"{b}: &{b} [{f'*{a},' * 8}]\n" for a, b in zip("abcde", "bcdef", strict=True)
            ),
            "limit",
        ),
        ("a: &a [*a]", "limit"),
        ("base: r.yaml", "base"),
        ("- 1", "key: value"),
    ],
    ids=range(7),
)
def test_hostile_files_are_refused(tmp_path, text, cause):
    (tmp_path / "r.yaml").write_text(text)
    with pytest.raises(tl.InputError, match=f"r.yaml: .*{cause}"):
        load_recipe(tmp_path / "r.yaml")


@settings(max_examples=200)
@given(mutations((ROOT / "recipes" / "su3_ptmetad.yaml").read_bytes()))
def test_a_mutated_recipe_is_refused_or_valid(tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "mutant.yaml"
    path.write_bytes(data)
    try:
        recipe = load_recipe(path)
        validate(recipe)
    except tl.InputError:
        return
    assert recipe.beta >= 0
    assert len(recipe.lattice) == 4


@pytest.mark.parametrize(("length", "steps"), [(1, 5), (0.5, 3), (8, 40)])
def test_a_step_size_holds_for_any_length(length, steps):
    parts = Parts(load_recipe("su3_ptmetad", {"hmc.length": length}), {}, torch.device("cpu"))
    outer, inner = parts.hmc(parts.term(tl.GridBias())).levels
    assert (outer.steps, inner.steps) == (steps, 1)
