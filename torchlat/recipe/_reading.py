"""Find a recipe, apply overrides, and check it against the schema."""

import glob
import itertools
import math
import os
import warnings
from collections.abc import Iterable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, cast

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchlat._errors import InputError, about, suggestion
from torchlat._files import PathLike, decode, read_bytes
from torchlat._shipped import SHIPPED, shipped_bias, shipped_recipes
from torchlat.io._gauge import format_and_sequence, lattice_of
from torchlat.recipe import _yaml
from torchlat.recipe._coerce import built, coerce, scanned_keys
from torchlat.recipe._imports import is_own_object, stored_name
from torchlat.recipe._schema import Recipe

Overrides = Iterable[str] | Mapping[str, Any]
Source = PathLike | Mapping[str, Any]
STARTS = ("cold", "hot", "sectors")

_DESCRIBED: tuple[str, ...] = (
    "algorithm",
    "lattice",
    "beta",
    "action",
    "terms",
    "update",
    "biased_update",
)
_DESCRIBED += ("boundary", "colours")
_MOST_POINTS = 1000
_MOST_BASES = 4
_MOST_INTERPOLATIONS = 12


def load_recipe(source: Source, overrides: Overrides = ()) -> Recipe:
    """A shipped name, a YAML path or a mapping, changed by `key=value` strings or a mapping."""
    tree = _changed(_read(source, Path(), 0), _override_tree(overrides))
    tree.pop("paired", None)
    for name in scanned_keys(tree):
        raise InputError(f"{name}: needs one value; a list of them is for run_scan")
    return from_tree(tree)


def load_scan(source: Source, overrides: Overrides = ()) -> dict[str, Recipe]:
    """A recipe for each combination of the listed values, by a label. With no list that is ""."""
    tree, recipes = _changed(_read(source, Path(), 0), _override_tree(overrides)), {}
    paired = [name.lower() for name in coerce(tree.pop("paired", None), list[str], "paired", {})]
    axes = _axes(lists := scanned_keys(tree), paired)
    if math.prod(map(len, axes)) > _MOST_POINTS:
        raise InputError(f"{', '.join(lists)}: a scan may have {_MOST_POINTS} points")
    for parts in itertools.product(*axes):
        point = {name: value for part in parts for name, value in part.items()}
        label = ",".join(f"{name}={_word(value)}" for name, value in point.items())
        if label in recipes:
            raise InputError(f"{label} is in the scan twice")
        recipes[label] = from_tree(_merge(tree, _override_tree(point)))
    return recipes


def _axes(lists: dict[str, list[Any]], paired: list[str]) -> list[list[dict[str, Any]]]:
    """The keys that each point of each axis sets. All `paired` keys share one axis."""
    for name in (name for name in paired if name not in lists):
        raise InputError(f"paired: {name} has no list of values to pair")
    if len({len(lists[name]) for name in paired}) > 1:
        counts = ", ".join(f"{len(lists[name])} for {name}" for name in paired)
        raise InputError(f"paired: the lists must be equally long, but there are {counts}")
    groups = [paired] * bool(paired) + [[name] for name in lists if name not in paired]
    return [
        [
            dict(zip(names, values, strict=True))
            for values in zip(*(lists[n] for n in names), strict=True)
        ]
        for names in groups
    ]


def _word(value: Any) -> str:
    return "x".join(map(str, value)) if isinstance(value, list) else Path(str(value)).name


def _changed(tree: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """A description does not outlive what it describes, and a starting file brings its own keys."""
    changes = _merge(_keys_of_start(changes), changes)
    outdated = any(changes.get(name, tree.get(name)) != tree.get(name) for name in _DESCRIBED)
    return _merge(tree | ({"description": ""} if outdated else {}), changes)


def _keys_of_start(tree: dict[str, Any]) -> dict[str, Any]:
    """The lattice, format and numbering of the first field that `start` names.

    What is wrong with that file is reported when the run is checked.
    """
    start = tree.get("start")
    if not (path := start[0] if isinstance(start, list) and start else start) or path in STARTS:
        return {}
    found: dict[str, Any] = {}
    with suppress(InputError, OSError, TypeError), warnings.catch_warnings(action="ignore"):
        path = path if os.path.exists(path) else min(glob.glob(path), default=path)
        if os.path.isfile(path):
            format, sequence = format_and_sequence(path)
            found["save"] = {"first": sequence} | ({"format": format} if format else {})
        if "lattice" not in tree and (lattice := lattice_of(path, bool(tree.get("split")))):
            found["lattice"] = list(lattice)
    return found


def with_overrides(tree: dict[str, Any], overrides: Overrides) -> dict[str, Any]:
    return _merge(tree, _override_tree(overrides))


def from_tree(tree: dict[str, Any]) -> Recipe:
    typed = coerce(_interpolate(tree), Recipe, "", {})
    for name in ("lattice", "beta"):
        if name not in typed:
            raise InputError(f"{name}: is required")
    recipe: Recipe = built(_interpolate(typed), Recipe, "")
    recipe.action, recipe.device = recipe.action.lower(), recipe.device.lower()
    recipe.start = recipe.start.lower() if str(recipe.start).lower() in STARTS else recipe.start
    recipe.measure.observables = [name.lower() for name in recipe.measure.observables]
    recipe.colours = recipe.theory.colours
    with_quarks = ["hmc"] if recipe.fermions.mass else []
    recipe.update = recipe.update or with_quarks or [recipe.theory.link_update]
    recipe.biased_update = recipe.biased_update or with_quarks[:] or [recipe.theory.biased_update]
    return recipe


def to_yaml(recipe: Recipe) -> str:
    class Dumper(yaml.SafeDumper):
        """Quotes all text, since `_yaml` would take some words for null or for numbers."""

    def mapping(dumper: Dumper, data: dict[str, Any]) -> yaml.Node:
        node = dumper.represent_mapping("tag:yaml.org,2002:map", data.items(), flow_style=not data)
        for name, _ in node.value:
            name.style = None
        return node

    Dumper.add_representer(dict, mapping)
    Dumper.add_representer(
        str, lambda d, text: d.represent_scalar("tag:yaml.org,2002:str", text, '"')
    )
    return yaml.dump(asdict(recipe), Dumper=Dumper, default_flow_style=None, width=1000)


def _override_tree(overrides: Overrides) -> dict[str, Any]:
    if isinstance(overrides, Mapping):
        return _with_paths(_normalise(dict(overrides)), Path())
    tree: dict[str, Any] = {}
    for override in [overrides] if isinstance(overrides, str) else overrides:
        if not isinstance(override, str):
            raise InputError(f"overrides: expected key=value, got {override!r:.80}")
        name, equals, text = override.partition("=")
        if not equals:
            raise InputError(f"expected key=value, got {override!r:.80}")
        # Only lists, mappings and quotes are YAML here, so a path may hold `#` or `: `.
        is_yaml = text.lstrip()[:1] in ("", "[", "{", '"', "'") or text.lower() in ("null", "none")
        with about(name):
            tree = _merge(tree, _normalise({name: _yaml.parse(text) if is_yaml else text}))
    return _with_paths(tree, Path())


def _read(source: Source, folder: Path, depth: int) -> dict[str, Any]:
    if isinstance(source, Mapping):
        return _on_its_base(_override_tree(source), folder, depth)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"recipe: must be a name, a path or a mapping, not {source!r:.60}")
    path = folder / Path(source).expanduser()
    if not os.path.isfile(path) and str(source).lower() in shipped_recipes():
        path = SHIPPED / f"{str(source).lower()}.yaml"
    elif not os.path.exists(path):
        raise InputError(
            f"no recipe or file {str(source)!r}{suggestion(str(source), shipped_recipes())}"
        )
    with about(path):
        tree = _normalise(_yaml.parse_document(decode(read_bytes(path, _yaml.LARGEST_FILE))))
        return _on_its_base(_with_paths(tree, path.parent), path.parent, depth)


def _on_its_base(tree: dict[str, Any], folder: Path, depth: int) -> dict[str, Any]:
    if (base := tree.pop("base", None)) is None:
        return _merge(_keys_of_start(tree), tree)
    if depth == _MOST_BASES or not isinstance(base, str | os.PathLike):
        raise InputError(f"base: must name one recipe, in a chain of at most {_MOST_BASES}")
    return _changed(_read(base, folder, depth + 1), tree)


def _normalise(tree: Any) -> Any:
    """Lower-case the keys and unfold the dotted ones, except in a user's `args`."""
    if isinstance(tree, list | tuple):
        return [_normalise(item) for item in tree]
    if not isinstance(tree, dict):
        if hasattr(tree, "tolist") or isinstance(tree, range):  # of NumPy or torch
            return _normalise(list(tree) if isinstance(tree, range) else tree.tolist())
        if is_own_object(tree):
            return stored_name(tree)
        return os.fspath(tree) if isinstance(tree, os.PathLike) else tree
    result: dict[str, Any] = {}
    for written, value in tree.items():
        if not isinstance(written, str):
            raise InputError(f"a key must be text, not {written!r:.60}")
        if written.count(".") >= _yaml.DEEPEST_NESTING:
            raise InputError(f"{written:.60}: nested deeper than {_yaml.DEEPEST_NESTING} levels")
        name, _, rest = written.strip().partition(".")
        name, value = name.lower(), {rest: value} if rest else value
        with about(name) if is_own_object(value) else nullcontext():
            value = value if name == "args" else _normalise(value)
        if name in result and not (isinstance(value, dict) and isinstance(result[name], dict)):
            raise InputError(f"{name} is given twice")
        result = _merge(result, {name: value})
    return result


def _with_paths(tree: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Make input paths absolute: a recipe's files are relative to the recipe."""

    def absolute(value: Any) -> Any:
        if isinstance(value, list):
            return [absolute(item) for item in value]
        if not (isinstance(value, str) and value) or value.lower() in STARTS or shipped_bias(value):
            return value
        return os.path.abspath(folder / os.path.expanduser(value))

    def anchor(section: Any, name: str) -> None:
        if isinstance(section, dict) and name in section:
            section[name] = absolute(section[name])

    anchor(tree, "start")
    anchor(tree.get("flow"), "file")
    bias = tree.get("bias")
    ladder = bias.get("ladder") if isinstance(bias, dict) else None
    for section in [bias, *(ladder if isinstance(ladder, list) else [ladder])]:
        anchor(section, "file")
    return tree


def _merge(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for name, value in changes.items():
        both = isinstance(value, dict) and isinstance(merged.get(name), dict)
        merged[name] = _merge(merged[name], value) if both else value
    return merged


def _interpolate(tree: dict[str, Any]) -> Any:
    """Resolve OmegaConf's `${key}`."""
    count = repr(tree).count("${")
    if count == 0:
        return tree
    if count > _MOST_INTERPOLATIONS:
        raise InputError(f"more than the limit of {_MOST_INTERPOLATIONS} ${{...}} in one recipe")
    try:
        config = OmegaConf.create(_merge(asdict(Recipe()), tree), flags={"allow_objects": True})
        resolved = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
    except (OmegaConfBaseException, RecursionError) as error:
        raise InputError(
            f"{getattr(error, 'full_key', '')}: {str(error).splitlines()[0]}"
        ) from None
    return {name: resolved[name] if "${" in repr(value) else value for name, value in tree.items()}
