"""The continuum limit of susceptibility.md: python tools/studies/continuum.py [WORK_DIRECTORY]

With a directory it runs that page's scan there, on one thread, and keeps the results in docs/data
and the figure in docs/figures. The page's table is then made from the kept results.
"""

import json
import shutil
import sys
from pathlib import Path
from typing import Any

from _common import DOCS, write_table
from su3_topology import DATA, doubtful

import torchlat as tl
from torchlat.cli import main as torchlat

PAIRED = {
    "beta": [5.85, 5.96, 6.13],
    "lattice": ["10^4", "12^4", "16^4"],
    "steps": [1500, 1000, 480],
    "heatbath.repeat": [2, 4, 12],
    "measure.gradient_flow.time": [2.5, 3.5, 6],
}
SHARED = {"measure.gradient_flow.every": 1, "measure.gradient_flow.step": 0.125}
SHARED |= {"thermalisation": 25, "seed": 1, "threads": 1}
ENTRIES = ("t0", "q2_t0", "t0sq_chi_t0", "t0sq_chi")
RESULTS = DATA / "continuum.json"


def record(out: Path) -> None:
    keys = PAIRED | SHARED | {"paired": list(PAIRED), "out": out}
    start = ["run", "su3_susceptibility", *(f"{key}={value}" for key, value in keys.items())]
    for command in (
        ["resume", str(out)] if out.exists() else start,
        ["report", str(out), "--figures", "png"],
    ):
        if torchlat(command):
            raise SystemExit("stopped; run the script again to go on")
    points = [
        {"beta": run.recipe.beta, "extent": run.recipe.lattice[0]}
        | {"minutes": sum(run.summary["core_seconds"].values()) / 60}
        | {name: run.summary["observables"][name] for name in ENTRIES}
        for run in map(tl.load_run, sorted(out.glob("beta=*")))
    ]
    fits = json.loads((out / "report_continuum.json").read_text())
    RESULTS.write_text(json.dumps({"points": points, "fits": fits}, indent=1) + "\n")

    figure = out / "report_figures" / "t0sq_chi_t0_in_the_continuum.png"
    shutil.copy(figure, DOCS / "figures" / "continuum.png")


def in_units(entry: dict[str, Any], name: str) -> str:
    return doubtful(entry, 1e-4 if name.startswith("t0sq") else 1)


if __name__ == "__main__":
    if sys.argv[1:]:
        record(Path(sys.argv[1], "continuum"))
    found = json.loads(RESULTS.read_text())
    rows = [["β", "Lattice", "Minutes", "`t0`", "`q2_t0`", "10⁴ `t0sq_chi_t0`", "10⁴ `t0sq_chi`"]]
    for point in found["points"]:
        rows.append([point["beta"], f"{point['extent']}⁴", f"{point['minutes']:.0f}"])
        rows[-1] += [in_units(point[name], name) for name in ENTRIES]
    fits = {name: found["fits"][name] for name in ENTRIES[2:]}
    limits = [in_units(fit | {"mean": fit["value"]}, name) for name, fit in fits.items()]
    write_table("susceptibility.md", "continuum", [*rows, ["Continuum", *[""] * 4, *limits]])
