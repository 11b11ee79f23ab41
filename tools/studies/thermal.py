"""The susceptibility above T_c: python tools/studies/thermal.py [WORK_DIRECTORY RUN ...]

Each RUN is a key of RUNS, and takes one thread. Its series and results go to docs/data. The table
of thermal.md is then made from whatever results are there, and the power is printed.
"""

import json
import sys
from pathlib import Path
from typing import Any

from _common import finished_run, write_table
from su3_topology import DATA, doubtful, export

from torchlat.analysis import fit_power_law
from torchlat.report import with_error

PLAIN = {"algorithm": "plain", "rounds": 1, "heatbath.overrelaxation": 0}
PLAIN |= {"heatbath.reflections": 7, "heatbath.repeat": 4}
RUNS: dict[str, dict[str, Any]] = {
    "thermal_614_heatbath": PLAIN | {"beta": 6.14, "steps": 13500},
    "thermal_614": {"beta": 6.14, "build.budget": 100, "steps": 3000},
    "thermal_634": {"beta": 6.34, "build.budget": 140, "steps": 1500},
    "thermal_651_heatbath": PLAIN | {"steps": 7000},
    "thermal_651": {"build.budget": 200, "steps": 4200},
}
KEPT = ("t_over_tc", "sector_changes", "core_seconds", "sample_cost", "warnings")


def record(name: str, folder: Path) -> None:
    run = finished_run(folder / name, "su3_thermal", threads=1, seed=1, **RUNS[name])
    export(name, run)
    kept = {key: run.summary[key] for key in KEPT} | {"beta": run.recipe.beta}
    kept |= {key: run.summary["observables"][key] for key in ("chi_over_tc4", "polyakov_abs")}
    (DATA / f"{name}.json").write_text(json.dumps(kept, indent=1) + "\n")


def row(name: str, found: dict[str, Any]) -> list[Any]:
    method = "Heat bath" if "algorithm" in RUNS[name] else "`su3_thermal`"
    minutes = sum(found["core_seconds"].values()) / 60
    cells = [found["beta"], f"{found['t_over_tc']:.2f}", method, f"{minutes:.0f}"]
    entries = (found[key] for key in ("chi_over_tc4", "polyakov_abs", "sample_cost"))
    return [*cells, found["sector_changes"], *map(doubtful, entries)]


if __name__ == "__main__":
    for chosen in sys.argv[2:]:
        record(chosen, Path(sys.argv[1]))
    files = {name: DATA / f"{name}.json" for name in RUNS}
    results = {name: json.loads(file.read_text()) for name, file in files.items() if file.exists()}
    header = ["β", "T / T_c", "Run", "Minutes", "Changes", "χ / T_c⁴", "Polyakov loop"]
    rows = [row(name, found) for name, found in results.items()]
    write_table("thermal.md", "results", [[*header, "Core-seconds a sample"], *rows])
    reliable = [found for found in results.values() if found["chi_over_tc4"]["reliable"]]
    chi = [[found["chi_over_tc4"][key] for found in reliable] for key in ("mean", "error")]
    fit = fit_power_law([found["t_over_tc"] for found in reliable], *chi)
    print("power:", with_error(fit.z, fit.z_error), "chi^2 a degree:", fit.chi2_per_dof)
