"""`torchlat analyze`: the results of a run, for fields or series that were made elsewhere."""

import json
import os
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlat._errors import InputError, about
from torchlat._files import PathLike, decode, read_bytes, write_text
from torchlat._theories import theory_of
from torchlat.analysis._scale import flow_level
from torchlat.gauge._flow import wilson_flow
from torchlat.gauge._topology import energy_density
from torchlat.io._folders import in_natural_order
from torchlat.io._gauge import is_gauge_file, load
from torchlat.io._series_table import read_series
from torchlat.lattice._boundary import is_open
from torchlat.lattice._geometry import extents
from torchlat.recipe._coerce import coerce
from torchlat.recipe._reading import Overrides, load_recipe, with_overrides
from torchlat.recipe._schema import Recipe, is_reweighted
from torchlat.recipe._validate import validate
from torchlat.report._results import Run
from torchlat.report._table import Table
from torchlat.run._dataset import FieldDataset
from torchlat.run._directory import FORMAT, RunDirectory, read_json, write_json
from torchlat.run._inputs import Inputs
from torchlat.run._launchers import is_first_rank
from torchlat.run._loop import stop_requests
from torchlat.run._results import load_run
from torchlat.run._resuming import refuse_changes
from torchlat.run._stored_fields import measure_files

_KEYS = ("lattice", "colours", "beta", "action", "measure", "fermions", "seed", "description")
_KEYS_OF_THE_MACHINE = ("device", "backend", "ranks", "threads", "wall_time")
_FLOW_STEP, _FLOW_TIMES = 0.05, 16
_FLOW_MARGIN = 1.5  # one field fluctuates, and w0^2 may lie beyond t0
_LARGEST_TABLE = 1 << 30


def analyze(
    files: PathLike | Sequence[PathLike], out: PathLike, overrides: Overrides = ()
) -> Run | Table | None:
    """Measure gauge files, or read tables of series, and write a summary and a report to `out`.

    `files` may name folders and patterns. Gauge files count as one chain, in the natural order of
    their names, and `out` becomes a directory like a run's. `overrides` are the keys of a recipe
    that say what is measured, and where. The same call goes on after an interruption, or with
    further files. Each table is a replica. Returns None on ranks other than 0.
    """
    given = [files] if isinstance(files, str | os.PathLike) else files
    paths = in_natural_order(path for each in given for path in _saved_fields(each))
    changes = with_overrides({}, overrides)
    if not paths:
        raise InputError("there are no files to analyse")
    for name in sorted(changes.keys() - {*_KEYS, *_KEYS_OF_THE_MACHINE}):
        raise InputError(f"{name}: is not for an analysis, which takes {', '.join(_KEYS)}")
    directory = RunDirectory(out)
    if "lattice" not in changes and all(map(_is_table, paths)):
        for name in changes:
            raise InputError(f"{name}: is for gauge files, and {paths[0].name} is a table")
        return _analyze_tables(paths, directory)
    with stop_requests() as request:
        recipe = _recipe(paths, changes, directory)
        if not is_first_rank():
            return measure_files(Inputs.gather(recipe), None, request)
        if not directory.recipe.exists():
            directory.check_unused()
        inputs = (
            Inputs.stored(recipe, directory) if directory.recipe.exists() else Inputs.gather(recipe)
        )
        inputs.check_unchanged()
        with directory.locked():
            _set_up(directory, inputs, paths)
            return measure_files(inputs, directory, request)


def _saved_fields(path: PathLike) -> Sequence[PathLike]:
    if not RunDirectory(path).recipe.is_file():
        return [path]
    if is_reweighted(load_run(path).recipe):
        raise InputError(f"{path}: its fields have weights, which an analysis cannot take")
    return FieldDataset(path).paths


def _is_table(path: Path) -> bool:
    with about(path):
        try:
            with path.open("rb") as file:
                start = file.read(1 << 12)
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}") from None
    try:
        return bool(decode(start).strip()) and not is_gauge_file(start)
    except InputError:
        return False


def _analyze_tables(paths: list[Path], directory: RunDirectory) -> Table:
    tables = []
    for path in paths:
        with about(path):
            tables.append(read_series(decode(read_bytes(path, _LARGEST_TABLE))))
            if tables[-1].series.keys() != tables[0].series.keys():
                raise InputError(f"has other columns than {paths[0].name}; analyse them apart")
            if any(np.count_nonzero(~np.isnan(x)) < 2 for x in tables[-1].series.values()):
                raise InputError("a series needs at least two values")
    # An earlier analysis of tables is replaced, and nothing else is.
    if not (directory.summary.exists() and "counter" in read_json(directory.summary)):
        directory.check_unused()
    table = Table(directory.path, tables)
    directory.path.mkdir(parents=True, exist_ok=True)
    write_json(directory.summary, table.summary)
    write_text(directory.path / "report.html", table._page())
    return table


def _recipe(paths: list[Path], changes: dict[str, Any], directory: RunDirectory) -> Recipe:
    """What is not given follows from the first readable field, or from the analysis so far."""
    if directory.recipe.exists():
        stored = load_recipe(tree := directory.read_recipe())
        if stored.algorithm != "files":
            raise InputError(f"out: {directory.path} holds a run; choose another directory")
        refuse_changes(asdict(stored), recipe := load_recipe(tree, changes))
    else:
        recipe = load_recipe(_usual_keys(paths, changes), changes)
    recipe.steps, recipe.out = len(paths), str(directory.path)
    validate(recipe)
    intervals = [recipe.measure.gradient_flow.every, recipe.fermions.measure_every]
    if max(intervals + [keys.every for keys in recipe.measure.custom.values()]) > 1:
        raise InputError("every: an analysis measures all of each file; give it fewer files")
    return recipe


def _usual_keys(paths: list[Path], changes: dict[str, Any]) -> dict[str, Any]:
    lattice, failures = coerce(changes.get("lattice"), list[int], "lattice", {}) or None, []
    for path in paths:
        try:
            with warnings.catch_warnings(action="ignore"):  # they come again when it is measured
                links = load(path, lattice)
            break
        except InputError as error:
            failures.append(str(error))
    else:
        raise InputError(f"none of the {len(paths)} files can be read; the first is {failures[0]}")
    has_instantons, is_periodic = theory_of(extents(links)).has_instantons, not is_open(links)
    loops = ["polyakov_re", "polyakov_im", "polyakov_abs"] * is_periodic
    measure: dict[str, Any] = {"observables": ["plaquette", *loops]}
    if has_instantons:
        given = changes.get("measure", {})
        flow = given.get("gradient_flow") if isinstance(given, dict) else None
        time = flow.get("time") if isinstance(flow, dict) else None
        time = _flow_time(links) if time is None else coerce(time, float, "time of the flow", {})
        interval = max(round(time / _FLOW_TIMES / _FLOW_STEP), 1) * _FLOW_STEP
        measure["gradient_flow"] = {"time": time, "interval": round(interval, 9)}
        measure["gradient_flow"] |= {"step": _FLOW_STEP, "slices": True}
    keys = {"algorithm": "files", "lattice": list(extents(links)), "beta": 0.0, "measure": measure}
    keys["colours"] = links.shape[-1]
    quarks = {"fermions": {"pion": True}} if "fermions" in changes else {}
    return keys | quarks | {"boundary": "periodic" if is_periodic else "open", "thermalisation": 0}


def _flow_time(links: Tensor) -> float:
    """Beyond t0 and w0^2, unless the flow has smeared across half the lattice by then."""
    longest, time, links = min(extents(links)) ** 2 / 32, 0.0, links.to(torch.complex64)
    level = flow_level(links.shape[-1])
    while time < max(longest, 1) and time**2 * float(energy_density(links)) < level:
        links, time = wilson_flow(links, 0.25, 0.125), time + 0.25
    return _FLOW_MARGIN * time


def _set_up(directory: RunDirectory, inputs: Inputs, paths: list[Path]) -> None:
    names = [str(path) for path in paths]
    done = read_json(directory.status)["files"] if directory.status.exists() else 0
    before = read_json(directory.file_list)["files"][:done] if done else []
    if [Path(name).name for name in before] != [path.name for path in paths[:done]]:
        raise InputError(
            f"out: {directory.path} has measured {done} files, and these do not begin with them; "
            "choose another directory"
        )
    directory.inputs.mkdir(exist_ok=True)
    write_text(directory.file_list, json.dumps({"format": FORMAT, "files": names}, indent=0))
    inputs.store(directory)
    directory.write_recipe(inputs.recipe)
