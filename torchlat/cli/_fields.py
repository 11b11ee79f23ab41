"""torchlat measure and convert."""

import csv
import json
import sys
from collections.abc import Sequence
from pathlib import Path

from torchlat import gauge, io
from torchlat._errors import InputError
from torchlat._theories import theory_of
from torchlat.cli._options import check_target, option
from torchlat.gauge._observables import by_component
from torchlat.io._gauge import format_and_sequence
from torchlat.lattice._boundary import is_open
from torchlat.recipe._columns import flow_name
from torchlat.report._display import print_table
from torchlat.run._dataset import FieldDataset
from torchlat.run._machine import device_of_rank

_UNSMEARED = "q is not smeared, so no integer. A run's q is q_stout30 of --smearing 30"


def measure(
    files: list[str],
    observables: str | None,
    smearing: str,
    rho: str,
    flow: str,
    flow_step: str,
    device: str,
    style: str | None,
    lattice: str | None,
) -> None:
    names = option("observables", observables and observables.lower(), list[str])
    levels = option("smearing", smearing, list[int], least=0, most=10**4)
    times = sorted(option("flow", flow, list[float], least=0, most=1000))
    step = option("flow-step", flow_step, float, least=1e-4, most=0.15)
    weight, extents = option("rho", rho, float, least=0), option("lattice", lattice, list[int])
    device_of_rank(device)
    files = [str(path) for file in files for path in _files_of(file)]
    rows: list[dict[str, float]] = []
    for file in files:
        links = io.load(file, extents).to(device)
        smoothed = theory_of(links.shape[2:-2]).has_instantons
        usual = ["plaquette", "q", *["energy"] * smoothed]
        usual += [] if is_open(links) else ["polyakov_re", "polyakov_im"]
        values_of = by_component(gauge.measure(links, names or usual, levels, weight))
        row = {name: value.item() for name, value in values_of.items()}
        if smoothed and "q" in row and not rows:
            print(f"torchlat: {_UNSMEARED}", file=sys.stderr)
        for name, values in gauge.flow_measurements(links, times, step).items() if times else ():
            row |= {
                flow_name(name, t): value
                for t, value in zip(times, values[0].tolist(), strict=True)
            }
        if rows and list(row) != list(rows[0]):
            raise InputError(f"{file}: gives other columns than {files[0]}; measure them apart")
        rows.append(row)

    named = list(zip(files, rows, strict=True))
    if style == "json":
        print(json.dumps([{"file": file, **row} for file, row in named], indent=2))
    elif style == "csv":
        lines = [[_as_text(file), *row.values()] for file, row in named]
        csv.writer(sys.stdout, lineterminator="\n").writerows([["file", *rows[0]], *lines])
    else:
        print_table(
            [
                ["file", *rows[0]],
                *([file, *(f"{x:.12g}" for x in row.values())] for file, row in named),
            ]
        )


def convert(source: str, target: str, format: str | None, lattice: str | None, force: bool) -> None:
    check_target(target, force)
    links = io.load(source, option("lattice", lattice, list[int]))
    sequence = 0 if Path(source).is_dir() else format_and_sequence(source)[1]
    io.save(target, links, format, sequence=sequence)


def _files_of(path: str) -> Sequence[str | Path]:
    return FieldDataset(path).paths if Path(path).is_dir() else [path]


def _as_text(path: str) -> str:
    """The same path, in a form that no spreadsheet takes for a formula."""
    return f"./{path}" if path.startswith(("=", "+", "-", "@", "\t", "\r")) else path
