"""The recipes of a scan, kept beside its first point until every point has its directory."""

import os
import uuid
from collections.abc import Mapping
from pathlib import Path

import torch

from torchlat._errors import about
from torchlat._files import PathLike, check_format
from torchlat.io._tensors import check_sums, load_tensors, save_tensors
from torchlat.recipe import _imports, _yaml
from torchlat.recipe._reading import from_tree, to_yaml
from torchlat.recipe._schema import Recipe

FORMAT = 1
_NAME = "scan_plan_{}.pt"  # scans whose `out` names each point may share a folder


def write_plan(points: Mapping[Path, Recipe]) -> Path:
    folder = next(iter(points)).resolve().parent
    recipes = {os.path.relpath(path.resolve(), folder): to_yaml(r) for path, r in points.items()}
    pickles = {
        name: torch.frombuffer(bytearray(data), dtype=torch.uint8)
        for name, data in _imports.pickles.items()
        if any(name in text for text in recipes.values())
    }
    folder.mkdir(parents=True, exist_ok=True)
    file = folder / _NAME.format(uuid.uuid4().hex[:8])
    save_tensors({"format": FORMAT, "recipes": recipes, "pickles": pickles}, file)
    return file


def plans_in(folder: PathLike) -> list[Path]:
    return sorted(Path(folder).expanduser().glob(_NAME.format("*")))


def read_plan(file: Path) -> dict[Path, Recipe]:
    check_sums(file)
    plan = load_tensors(file)
    with about(file):
        check_format(plan.get("format"), FORMAT)
        _imports.pickles |= {n: data.numpy().tobytes() for n, data in plan["pickles"].items()}
        return {
            file.parent / name: from_tree(_yaml.parse_document(text))
            for name, text in plan["recipes"].items()
        }
