"""Which method is the cheapest: python tools/studies/contest.py [WORK_DIRECTORY ENTRY ...]

An ENTRY is `u1`, or a key of SU3_SERIES. Each takes one thread, and leaves its result in docs/data.
The tables and the figure of which-method.md are then made from whatever results are there. A series
that is there already is kept, and only timed on this machine. That time goes to RETIMED, since
other tables need the series with the time of their own machine.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
from _common import finished_run, new_figure, save_figure, write_table
from su3_ensemble import keys_of
from su3_topology import DATA, by_label, doubtful, hourly, record, seconds_here, stored, summary_of

PLAIN, METAD, BUBBLES, LADDER, FLOW, OPEN = METHODS = (
    *("Plain sweeps", "PT-MetaD", "`su3_ensemble`", "Tempering on a defect"),
    *("Flow", "Open boundaries"),
)
BETAS = {16: 3.2, 20: 5.0, 24: 7.2, 28: 9.8, 32: 12.8}
PILOT_SECONDS, FINAL_SECONDS, SETTLING_SWEEPS = 2.5, 12.0, 3000
U1_KEYS = {"replicas": 64, "threads": 1, "measure.observables": ["plaquette"], "log_every": 10**6}
LOCAL, SHORT = {"defect.reaches": [8] * 3}, {"path.steps": 6, "path.sweeps": 4}
U1_CANDIDATES: dict[str, tuple[str, list[dict[str, Any]]]] = {
    PLAIN: ("u1_metropolis", [{"metropolis.sweeps": n, "rounds": 1} for n in (10, 30, 90)]),
    METAD: ("u1_ptmetad", [{"metropolis.sweeps": 1, "rounds": n} for n in (10, 30, 90)]),
    LADDER: (
        "u1_ptbc",
        [
            {"metropolis.sweeps": 8, "defect.swap_rate": 0.4} | LOCAL,
            {"metropolis.sweeps": 8, "defect.swap_rate": 0.15} | LOCAL,
            {"metropolis.sweeps": 16, "defect.swap_rate": 0.15, "defect.reaches": []},
        ],
    ),
    FLOW: (
        "u1_snf",
        [
            {"metropolis.sweeps": 40} | SHORT,
            {"metropolis.sweeps": 160},
            {"metropolis.sweeps": 160, "defect.size": 3},
        ],
    ),
    OPEN: (
        "u1_metropolis",
        [{"metropolis.sweeps": n, "rounds": 1, "boundary": "open"} for n in (10, 30, 90)],
    ),
}
DBW2, WILSON = "DBW2 1.10, 12⁴", "Wilson 6.4, 20⁴"
SMALL = {"action": "dbw2", "beta": 1.1, "lattice": "12^4"}
SU3_RUNS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "flow_wilson64_20": (WILSON, FLOW, {"recipe": "su3_snf", "steps": 120}),
    "ladder_wilson64_20": (WILSON, LADDER, {"recipe": "su3_ptbc", "steps": 560}),
    "metad_wilson64_20": (
        WILSON,
        METAD,
        {"recipe": "su3_ptmetad", "action": "wilson", "beta": 6.4, "lattice": "20^4"}
        | {"bias.file": None, "precision": "single", "steps": 72},
    ),
    "plain_110_12": (
        DBW2,
        PLAIN,
        {"recipe": "su3_ensemble", "update": ["heatbath"], "steps": 800}
        | {"heatbath.reflections": 15, "heatbath.repeat": 16, "save.every": 0}
        | SMALL,
    ),
    "metad_110_12": (
        DBW2,
        METAD,
        {"recipe": "su3_unfreezing", "precision": "single", "steps": 900},
    ),
    "ladder_110_12": (DBW2, LADDER, SMALL | {"recipe": "su3_ptbc", "defect.size": 4, "steps": 480}),
    "flow_110_12": (
        DBW2,
        FLOW,
        SMALL | {"recipe": "su3_snf", "defect.size": 4, "path.steps": 1800, "steps": 300},
    ),
}
# These are the runs of su3_ensemble.py.
SU3_SERIES = {
    "bubbles_110_12": (DBW2, BUBBLES),
    "wilson64_20_heatbath": (WILSON, PLAIN),
    "wilson64_20_heatbath_2": (WILSON, PLAIN),
    "bubbles_wilson64_20": (WILSON, BUBBLES),
} | {name: run[:2] for name, run in SU3_RUNS.items()}
RETIMED = DATA / "contest_seconds.json"


def u1_entry(
    work: Path, size: int, recipe: str, candidates: list[dict[str, Any]]
) -> dict[str, Any]:
    """Each candidate gets a pilot of the same time. The cheapest then runs with a new seed."""
    point, pilots = U1_KEYS | {"lattice": [size, size], "beta": BETAS[size]}, []
    for number, keys in enumerate(candidates):
        sweeps = keys["metropolis.sweeps"] * keys.get("rounds", 1)
        keys = (
            point
            | keys
            | {"equilibration": SETTLING_SWEEPS // sweeps // (1 + 3 * ("ptbc" in recipe))}
        )
        if recipe == "u1_ptmetad" and number:
            keys["bias.file"] = str(work / "0" / "bias.json")
        if recipe == "u1_snf":  # the layers serve all five points
            trained = work.parents[1] / f"layers{keys.get('defect.size', 1)}"
            options = {"defect.size": keys.get("defect.size", 1), "steps": 0, "equilibration": 0}
            keys["flow.file"] = str(finished_run(trained, recipe, threads=1, **options).path)
        first = finished_run(work / str(number), recipe, **keys, steps=10).summary
        step = first["core_seconds"]["measure"] / first["steps"]
        pilot = finished_run(work / str(number), recipe, steps=max(round(PILOT_SECONDS / step), 20))
        cost = pilot.summary["sample_cost"]["mean"] or np.inf
        pilots.append(
            (cost, number, keys, pilot.summary["core_seconds"]["measure"] / pilot.summary["steps"])
        )
    _, number, keys, step = min(pilots)
    if recipe == "u1_ptmetad":
        keys["bias.file"] = str(work / "0" / "bias.json")
    run = finished_run(work / "final", recipe, **keys, seed=1, steps=round(FINAL_SECONDS / step))
    found = {name: run.summary["observables"][name] for name in ("q2_integer", "plaquette")}
    return found | {"cost": run.summary["sample_cost"], "keys": candidates[number]}


def u1(work: Path) -> None:
    results = {
        f"U(1) {BETAS[size]}, {size}²": {
            method: u1_entry(work / str(size) / str(number), size, *U1_CANDIDATES[method])
            for number, method in enumerate(U1_CANDIDATES)
        }
        for size in BETAS
    }
    (DATA / "contest_u1.json").write_text(json.dumps(results, indent=1) + "\n")


def su3(name: str, work: Path) -> None:
    keys = {"threads": 1, "seed": 1} | SU3_RUNS[name][2] if name in SU3_RUNS else keys_of(name)
    if not (DATA / f"{name}.csv").exists():
        record(name, work, keys)
        return
    seconds = {name: seconds_here(name, work, keys)}
    RETIMED.write_text(json.dumps(json.loads(RETIMED.read_text()) | seconds, indent=1) + "\n")


def su3_entry(names: list[str]) -> dict[str, Any]:
    """The summary of some pooled series, with the times of the contest's machine."""
    retimed = json.loads(RETIMED.read_text())
    seconds = sum(retimed.get(name, 60 * stored(name)[1]) for name in names)
    return summary_of(*names, seconds=seconds)


def costs(su3_summaries: dict[Any, Any]) -> dict[str, dict[str, dict[str, Any]]]:
    of_u1 = json.loads((DATA / "contest_u1.json").read_text())
    found = {p: {method: e["cost"] for method, e in row.items()} for p, row in of_u1.items()}
    for (point, method), summary in su3_summaries.items():
        found.setdefault(point, {})[method] = summary["sample_cost"]
    return found


def su3_rows(summaries: dict[Any, Any]) -> list[list[Any]]:
    rows = []
    for (point, method), summary in summaries.items():
        minutes, lasting = summary["core_seconds"]["measure"] / 60, summary["lasting_changes"]
        # The ends of paths have weights, so a count of their changes means little.
        counts = ["", ""] if method == FLOW else [lasting, hourly(summary, minutes)]
        q2 = doubtful(summary["observables"]["q2_integer"])
        rows.append([point, method, f"{minutes:.0f}", *counts, q2])
    header = ["Point", "Method", "Minutes", "Lasting changes", "Lasting an hour", "⟨Q²⟩"]
    return [header, *sorted(rows, key=lambda cells: (cells[0], METHODS.index(cells[1])))]


def write() -> None:
    summaries = {label: su3_entry(names) for label, names in by_label(SU3_SERIES).items()}
    found, (figure, panels) = costs(summaries), new_figure(1, 2, width_ratios=[5, 3])
    rows = [["Point", "Unit", *METHODS]]
    for point, row in found.items():
        label, unit = ("ms", 1e-3) if point.startswith("U(1)") else ("s", 1.0)
        cells = (doubtful(row[method], unit) if method in row else "" for method in METHODS)
        rows.append([point, label, *cells])
    write_table("which-method.md", "contest", rows)
    write_table("which-method.md", "su3", su3_rows(summaries))
    for number, method in enumerate(METHODS):
        for axes, is_u1 in zip(panels, (True, False), strict=True):
            points = [point for point in found if point.startswith("U(1)") == is_u1]
            axes.errorbar([], [], [], fmt="o", color=f"C{number}", label=method.strip("`"))
            for place, cost in enumerate(found[point].get(method) for point in points):
                if cost and cost["mean"]:
                    style = {"color": f"C{number}", "mfc": None if cost["reliable"] else "white"}
                    x = place + (number - 2.5) / 14
                    axes.errorbar(x, cost["mean"], cost["error"], fmt="o", **style)
            axes.set_xticks(range(len(points)), [point.replace(", ", "\n") for point in points])
            axes.set(yscale="log", xlim=(-0.5, len(points) - 0.5))
    panels[0].set(ylabel="core-seconds for an independent $Q^2$")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    save_figure(figure, "contest")


if __name__ == "__main__":
    for chosen in sys.argv[2:]:
        if chosen == "u1":
            u1(Path(sys.argv[1], "u1_contest"))
        else:
            su3(chosen, Path(sys.argv[1]))
    write()
