"""torchlat measure and convert."""

import csv
import json
import sys
from pathlib import Path

from torchlat import gauge, io
from torchlat.cli._options import check_target, option
from torchlat.recipe._columns import flow_name
from torchlat.recipe._validate import check_device
from torchlat.report._display import print_table

_FORMATS = {".ildg": "ildg", ".lime": "ildg", ".oqcd": "openqcd", ".openqcd": "openqcd"}


def measure(
    files: list[str],
    observables: str,
    smearing: str,
    rho: str,
    flow: str,
    flow_step: str,
    device: str,
    style: str | None,
    lattice: str | None,
) -> None:
    names = option("observables", observables.lower(), list[str])
    levels = option("smearing", smearing, list[int], least=0, most=10**4)
    times = sorted(option("flow", flow, list[float], least=0, most=1000))
    step = option("flow-step", flow_step, float, least=1e-4, most=0.15)
    weight, extents = option("rho", rho, float, least=0), option("lattice", lattice, list[int])
    check_device(device)
    rows = []
    for file in files:
        links = io.load(file, extents).to(device)
        row = {
            name: value.item()
            for name, value in gauge.measure(links, names, levels, weight).items()
        }
        for name, values in gauge.flow_measurements(links, times, step).items() if times else ():
            row |= {
                flow_name(name, t): value
                for t, value in zip(times, values[0].tolist(), strict=True)
            }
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
    io.save(target, links, format or _FORMATS.get(Path(target).suffix.lower(), "nersc"))


def _as_text(path: str) -> str:
    """The same path, in a form that no spreadsheet takes for a formula."""
    return f"./{path}" if path.startswith(("=", "+", "-", "@", "\t", "\r")) else path
