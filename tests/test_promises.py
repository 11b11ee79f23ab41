"""Programs written against a release keep working. Each data/surface_*.json is one release."""

import dataclasses
import json

import promises
import pytest
from helpers import DATA

from torchlat._shipped import shipped_bias
from torchlat.cli import _parser
from torchlat.recipe._reading import load_recipe
from torchlat.recipe._schema import Recipe

# A name in .lime got a NERSC file. Its ending now decides, and other names still get NERSC.
CORRECTED = {(".save", "format"), ("io.save", "format")}
RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(DATA.glob("surface_*.json"))}


@pytest.fixture(params=RELEASES)
def release(request):
    return RELEASES[request.param]


def still_callable(old, new):
    """Old arguments keep their places and defaults, and new ones are optional."""
    placed = [[name, kind] for name, kind, _ in old if "POSITIONAL" in kind]
    defaults, known = {name: default for name, _, default in new}, [name for name, *_ in old]
    return (
        [entry[:2] for entry in new[: len(placed)]] == placed
        and all(name in defaults and default in (None, defaults[name]) for name, _, default in old)
        and all(default or name in known or "VAR" in kind for name, kind, default in new)
    )


def test_public_names_and_signatures(release):
    assert len(release["names"]) > 150
    for name, old in release["names"].items():
        new = promises.find(name)
        old = old and [[n, kind, None if (name, n) in CORRECTED else d] for n, kind, d in old]
        assert old is None or still_callable(old, promises.parameters(new)), name


def test_the_comparison_of_signatures_sees_a_break():
    old = promises.parameters(lambda a, b=1: 0)
    assert still_callable(old, promises.parameters(lambda a, b=1, c=2: 0))
    for broken in (lambda a, b=2: 0, lambda a, c=2, b=1: 0, lambda a, b=1, *, c: 0, lambda a: 0):
        assert not still_callable(old, promises.parameters(broken))


def test_commands_and_flags(release):
    now = promises.flags(_parser())
    assert all(set(flags) <= set(now[command]) for command, flags in release["flags"].items())


def test_recipes_biases_and_the_defaults_of_keys(release):
    assert all(load_recipe(name).lattice for name in release["recipes"])
    assert all(shipped_bias(name) for name in release["biases"])
    now = promises.flattened(dataclasses.asdict(Recipe(beta=0.0)))
    assert {key: now[key] for key in release["keys"]} == release["keys"]


@pytest.mark.parametrize("recipe", promises.RUNS)
def test_what_a_run_gives(recipe, tmp_path):
    now = promises.outputs(recipe, tmp_path)
    promised = [
        release["runs"][recipe] for release in RELEASES.values() if recipe in release["runs"]
    ]
    assert promised
    for outputs in promised:
        for kind, names in outputs.items():
            assert set(names) <= set(now[kind]), kind
