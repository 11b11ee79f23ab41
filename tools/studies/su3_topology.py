"""The runs of PT-MetaD in SU(3): python tools/studies/su3_topology.py [WORK_DIRECTORY RUN ...]

Each RUN is a key of RUNS or QUARK_RUNS, and takes one thread. Its series goes to docs/data. The
table for quarks and the figure are then made from whatever series are there. su3_ensemble.py makes
the other table. A series that is there already is kept, and timed by a run of a twentieth of it.
"""

import json
import sys
import tempfile
from collections import defaultdict
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from _common import DOCS, finished_run, new_figure, save_figure, write_table

import torchlat as tl
from torchlat.report import with_error

DATA = DOCS / "data"
OBSERVABLES = ("plaquette", "condensate")
COLUMNS = ("q", "q_biased", "field", "cv", "cv_biased", "log_weight", "swapped", *OBSERVABLES)
COLUMNS += ("opened", "holds", "moves", "work", "round_trips")
HEADER = ["Point", "Run", "Minutes", "Changes", "Lasting", "Lasting an hour"]
HEADER += ["Core-seconds a sample", "⟨Q²⟩", "Swap rate"]
PLAIN = {"algorithm": "plain", "rounds": 1, "equilibration": 0, "heatbath.reflections": 19}
USUAL = {"heatbath.reflections": 0, "heatbath.overrelaxation": 4, "heatbath.repeat": 40}
USUAL["thermalisation"] = 5
MIDDLE = {"lattice": "12^4", "beta": 1.1, "bias.file": None}
COARSE = {"lattice": "8^4", "beta": 0.95, "bias.file": None}
# A † marks a series that was timed with slower sweeps than today's.
RUNS: dict[str, tuple[str, dict[str, Any]]] = {
    "16_heatbath": (
        "DBW2 1.25, 16⁴ | 1HB + 4OR",
        PLAIN | USUAL | {"bias.file": None, "steps": 80, "seed": 1},
    ),
    "16_local": ("DBW2 1.25, 16⁴ | `su3_topology`", {"steps": 380, "seed": 2}),
    "16_longer": ("DBW2 1.25, 16⁴ | `su3_topology`", {"steps": 640, "seed": 3}),
    "24_local": ("DBW2 1.25, 24⁴ | `su3_topology` †", {"lattice": "24^4", "steps": 70, "seed": 1}),
    "12_local": (
        "DBW2 1.10, 12⁴ | `su3_topology`",
        MIDDLE | {"build.budget": 120, "steps": 220, "seed": 1},
    ),
    "12_heatbath": ("DBW2 1.10, 12⁴ | 1HB + 4OR", PLAIN | MIDDLE | USUAL | {"steps": 1000}),
    "8_local": (
        "DBW2 0.95, 8⁴ | `su3_topology` †",
        COARSE | {"build.budget": 60, "steps": 1450, "seed": 2},
    ),
    "8_heatbath": (
        "DBW2 0.95, 8⁴ | 1HB + 19 reflections †",
        PLAIN | COARSE | {"steps": 20000, "seed": 2},
    ),
}
QUARKS = {"recipe": "su3_staggered", "seed": 1}
QUARK_RUNS: dict[str, tuple[str, dict[str, Any]]] = {
    "quarks_ptmetad": ("8⁴, β = 0.9 | PT-MetaD", QUARKS | {"steps": 500}),
    "quarks_hmc": ("8⁴, β = 0.9 | HMC", QUARKS | {"algorithm": "plain", "steps": 2400}),
}


def export(name: str, run: tl.run.Run) -> None:
    names = [column for column in COLUMNS if column in run.measurements]
    seconds = {phase: round(t) for phase, t in run.summary["core_seconds"].items() if t > 0.5}
    header = f"# seconds: {json.dumps(seconds)}\n" + ",".join(names)
    table = np.stack([run.series(column)[0] for column in names], 1)
    DATA.mkdir(exist_ok=True)
    np.savetxt(DATA / f"{name}.csv", table, "%.6g", ",", header=header, comments="")


def record(name: str, folder: Path, keys: dict[str, Any]) -> tl.run.Run | None:
    """Make a run and store its series. One that is stored already is only timed on this machine."""
    if not (DATA / f"{name}.csv").exists():
        export(name, run := finished_run(folder / name, **keys))
        return run
    _, *lines = (DATA / f"{name}.csv").read_text().splitlines()
    header = f"# seconds: {json.dumps({'measure': seconds_here(name, folder, keys)})}"
    (DATA / f"{name}.csv").write_text("\n".join([header, *lines, ""]))
    return None


def seconds_here(name: str, folder: Path, keys: dict[str, Any]) -> int:
    """What a stored run would take on this machine, from a run of a twentieth of its steps."""
    series, shortened = stored(name)[0], {"steps": keys["steps"] // 20}
    if "heatbath.repeat" in keys:  # Plain sweeps tune nothing, and one such step warms the field.
        shortened |= {"thermalisation": 1, "equilibration": 0}
    short = finished_run(folder / f"{name}_timed", **keys | shortened)
    share = short.summary["steps"] / len(series)
    if "moves" in short.measurements:  # The steps of bubbles vary in length.
        share = short.series("moves").sum() / series["moves"].sum()
    return round(short.summary["core_seconds"]["measure"] / share)


def stored(name: str) -> tuple[np.ndarray, float]:
    """The series, and the minutes that measuring took."""
    first, *lines = (DATA / f"{name}.csv").read_text().splitlines()
    seconds = json.loads(first.partition(":")[2])
    return np.genfromtxt(lines, delimiter=",", names=True), seconds["measure"] / 60


def by_label(labels: dict[str, Any]) -> dict[Any, list[str]]:
    """The stored runs of each label."""
    found = defaultdict(list)
    for name, label in labels.items():
        if (DATA / f"{name}.csv").exists():
            found[label].append(name)
    return found


def scaled_tau(estimate: tl.Estimate, step: float) -> str:
    tau = with_error(estimate.tau_int * step, estimate.tau_int_error * step)
    return tau if estimate.reliable else f"{tau} ?"


@cache
def blank_run(algorithm: str, replicas: int) -> tl.run.Run:
    """A run with no steps, into which a stored series is put to get its summary."""
    keys = {"algorithm": algorithm, "lattice": "4^4", "steps": 0, "thermalisation": 0}
    keys |= {"equilibration": 0, "replicas": replicas}
    if algorithm == "ptbc":
        keys["defect.couplings"] = [1, 0]
    with tempfile.TemporaryDirectory() as folder:
        recipe = "su3_topology" if algorithm == "ptmetad" else "su3_heatbath"
        return finished_run(Path(folder), recipe, **keys)


def summary_of(*names: str, seconds: float | None = None) -> dict[str, Any]:
    """Several runs of one length count as replicas. `seconds` replaces their stored time."""
    series, minutes = zip(*map(stored, names), strict=True)
    shared = set.intersection(*(set(each.dtype.names) for each in series))
    columns = {column: np.stack([each[column] for each in series]) for column in sorted(shared)}
    status = {"steps": len(series[0]), "core_seconds": {"measure": seconds or 60 * sum(minutes)}}
    signs = {"q_biased": "ptmetad", "round_trips": "ptbc", "work": "paths"}
    algorithm = next((signs[column] for column in signs if column in columns), "plain")
    blank = blank_run(algorithm, len(names))
    return replace(blank, measurements=columns, summary=status).part().summary


def row(label: str, *names: str) -> list[Any]:
    summary, minutes = summary_of(*names), sum(stored(name)[1] for name in names)
    tempered = summary["swap_rate"] is not None
    lasting, q2 = summary["lasting_changes"], summary["observables"]["q2_integer"]
    cells = [label, f"{minutes:.0f}", summary["sector_changes"], lasting]
    if not summary["sector_changes"]:
        return [*cells, "", "", "frozen", ""]
    cells.append(hourly(summary, minutes))
    cells += [doubtful(summary["sample_cost"]), doubtful(q2)]
    return [*cells, f"{summary['swap_rate']:.0%}" if tempered else ""]


def hourly(summary: dict[str, Any], minutes: float) -> str:
    """The lasting changes, with the error of docs/errors.md. A count of 0 has none."""
    if not (count := summary["lasting_changes"]):
        return ""
    rate = 60 * count / minutes
    return with_error(rate, 1.5 * rate / min(count, summary["sector_changes"]) ** 0.5)


def doubtful(entry: dict[str, Any], unit: float = 1.0) -> str:
    if not entry["error"]:
        return "frozen"
    return with_error(entry["mean"] / unit, entry["error"] / unit) + " ?" * (not entry["reliable"])


def draw() -> None:
    traces = {
        "heat bath": ("16_heatbath", "q"),
        "measured": ("16_longer", "q"),
        "biased": ("16_longer", "q_biased"),
    }
    figure, panels = new_figure(3, height=4.2, sharey=True)
    for panel, (label, (name, column)) in zip(panels, traces.items(), strict=True):
        series, minutes = stored(name)
        panel.plot(np.linspace(0, minutes, len(series)), series[column], linewidth=0.8)
        panel.set(ylabel=f"$Q$, {label}")
    panels[-1].set(xlabel="minutes on one core, for DBW2 on $16^4$ at $\\beta$ = 1.25")
    save_figure(figure, "su3_topology")


if __name__ == "__main__":
    for chosen in sys.argv[2:]:
        keys = {"recipe": "su3_topology", "threads": 1} | (RUNS | QUARK_RUNS)[chosen][1]
        record(chosen, Path(sys.argv[1]), keys)
    rows = [row(run[0], name) for name, run in QUARK_RUNS.items()]
    write_table("fermions.md", "topology", [HEADER, *rows])
    draw()
