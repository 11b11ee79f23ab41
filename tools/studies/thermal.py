"""The susceptibility above T_c: python tools/studies/thermal.py [WORK_DIRECTORY RUN ...]

Each RUN is a key of RUNS or WITH_QUARKS, and takes one thread. Its series and results go to
docs/data. The tables of thermal.md are then made from whatever results are there, and the power
is printed.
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
QUARKS = {"lattice": "4x8^3", "beta": 5.8, "fermions.mass": 0.1, "equilibration": 20}
LIFTED = {"biased_update": "hmc", "cv.local_steps": [3, 9], "build.budget": 300}
WITH_QUARKS: dict[str, dict[str, Any]] = {
    "thermal_quarks_hmc": QUARKS | {"algorithm": "plain", "steps": 600},
    "thermal_quarks": QUARKS | LIFTED | {"steps": 600},
}
COMPARED = ("plaquette", "polyakov_abs", "condensate", "chi_over_t4")
KEPT = ("t_over_tc", "sector_changes", "core_seconds", "sample_cost", "warnings")


def record(name: str, folder: Path) -> None:
    keys = (RUNS | WITH_QUARKS)[name]
    run = finished_run(folder / name, "su3_thermal", threads=1, seed=1, **keys)
    export(name, run)
    kept = {key: run.summary[key] for key in KEPT} | {"beta": run.recipe.beta}
    shown = COMPARED if name in WITH_QUARKS else ("chi_over_tc4", "polyakov_abs")
    kept |= {key: run.summary["observables"][key] for key in shown}
    (DATA / f"{name}.json").write_text(json.dumps(kept, indent=1) + "\n")


def row(name: str, found: dict[str, Any]) -> list[Any]:
    method = "Heat bath" if "algorithm" in RUNS[name] else "`su3_thermal`"
    minutes = sum(found["core_seconds"].values()) / 60
    cells = [found["beta"], f"{found['t_over_tc']:.2f}", method, f"{minutes:.0f}"]
    entries = (found[key] for key in ("chi_over_tc4", "polyakov_abs", "sample_cost"))
    return [*cells, found["sector_changes"], *map(doubtful, entries)]


def quark_row(name: str, found: dict[str, Any]) -> list[Any]:
    method = "Plain HMC" if "algorithm" in WITH_QUARKS[name] else "`su3_thermal`"
    minutes = sum(found["core_seconds"].values()) / 60
    entries = (doubtful(found[key]) for key in COMPARED)
    return [method, f"{minutes:.0f}", found["sector_changes"], *entries]


def results_of(runs: dict[str, Any]) -> dict[str, dict[str, Any]]:
    files = {name: DATA / f"{name}.json" for name in runs}
    return {name: json.loads(file.read_text()) for name, file in files.items() if file.exists()}


if __name__ == "__main__":
    for chosen in sys.argv[2:]:
        record(chosen, Path(sys.argv[1]))
    header = ["Run", "Minutes", "Changes", "Plaquette", "Polyakov loop", "Condensate", "χ / T⁴"]
    rows = [quark_row(*each) for each in results_of(WITH_QUARKS).items()]
    write_table("thermal.md", "quarks", [header, *rows])
    results = results_of(RUNS)
    header = ["β", "T / T_c", "Run", "Minutes", "Changes", "χ / T_c⁴", "Polyakov loop"]
    rows = [row(name, found) for name, found in results.items()]
    write_table("thermal.md", "results", [[*header, "Core-seconds a sample"], *rows])
    reliable = [found for found in results.values() if found["chi_over_tc4"]["reliable"]]
    chi = [[found["chi_over_tc4"][key] for found in reliable] for key in ("mean", "error")]
    fit = fit_power_law([found["t_over_tc"] for found in reliable], *chi)
    print("power:", with_error(fit.z, fit.z_error), "chi^2 a degree:", fit.chi2_per_dof)
