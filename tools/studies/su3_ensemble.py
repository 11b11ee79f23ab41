"""Changes of sector in SU(3): python tools/studies/su3_ensemble.py [WORK_DIRECTORY RUN ...]

Each RUN is a key of RUNS, and takes one thread. Its series goes to docs/data. The tables and the
figures are then made from whatever series are there, with those of su3_topology.py. The seeds of a
run are pooled. A series that is there already is kept, and only timed on this machine.
A run whose tuned settings are there, in a JSON file, takes those and does not tune.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import su3_topology
from _common import new_figure, save_figure, write_table
from matplotlib.patches import Circle
from su3_topology import DATA, HEADER, by_label, record, row, stored

BUBBLES, HEAT_BATH = "`su3_ensemble`", "Heat bath"
PLAIN = {"update": ["heatbath"], "heatbath.reflections": 15}
WILSON_64 = {"action": "wilson", "beta": 6.4, "lattice": "20^4"}
WILSON_66 = {"action": "wilson", "beta": 6.6, "lattice": "24^4"}
WILSON_596 = {"action": "wilson", "beta": 5.96, "lattice": "12^4"}
FLOWED = {"measure.gradient_flow": {"time": 3.0, "interval": 0.25, "step": 0.125}}
RIVAL_64 = WILSON_64 | PLAIN | {"heatbath.repeat": 8, "steps": 375}
RIVAL_110 = PLAIN | {"beta": 1.1, "heatbath.repeat": 16, "equilibration": 2, "steps": 52}
RUNS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "wilson64_20_heatbath": ("Wilson 6.4, 20⁴", HEAT_BATH, RIVAL_64),
    "wilson64_20_heatbath_2": ("Wilson 6.4, 20⁴", HEAT_BATH, RIVAL_64 | {"seed": 2}),
    "bubbles_wilson64_20": ("Wilson 6.4, 20⁴", BUBBLES, WILSON_64 | {"steps": 400}),
    "wilson66_24_heatbath": (
        "Wilson 6.6, 24⁴",
        HEAT_BATH,
        WILSON_66 | PLAIN | {"heatbath.repeat": 16, "steps": 160},
    ),
    "bubbles_wilson66_24": ("Wilson 6.6, 24⁴", BUBBLES, WILSON_66 | {"steps": 160, "seed": 2}),
    "bubbles_wilson596_12": ("Wilson 5.96, 12⁴", BUBBLES, WILSON_596 | FLOWED | {"steps": 560}),
    "bubbles_110_12": ("DBW2 1.10, 12⁴", BUBBLES, {"beta": 1.1, "lattice": "12^4", "steps": 500}),
    "bubbles_110_16": ("DBW2 1.10, 16⁴", BUBBLES, {"beta": 1.1, "lattice": "16^4", "steps": 250}),
    "bubbles_110_24": ("DBW2 1.10, 24⁴", f"{BUBBLES}, short holds", {"beta": 1.1, "steps": 90}),
    "bubbles_110_24_long": ("DBW2 1.10, 24⁴", f"{BUBBLES}, long holds", {"beta": 1.1, "steps": 72}),
    "heatbath_110_24": ("DBW2 1.10, 24⁴", HEAT_BATH, RIVAL_110),
    "heatbath_110_24_2": ("DBW2 1.10, 24⁴", HEAT_BATH, RIVAL_110 | {"seed": 2}),
    "bubbles_125_16": ("DBW2 1.25, 16⁴", BUBBLES, {"lattice": "16^4", "steps": 80}),
    "bubbles_125_24": ("DBW2 1.25, 24⁴", BUBBLES, {"steps": 150}),
}


def tuned_settings(name: str) -> dict[str, Any] | None:
    path = DATA / f"{name}.json"
    return json.loads(path.read_text())["bubbles"] if path.exists() else None


def keys_of(name: str) -> dict[str, Any]:
    keys = {"recipe": "su3_ensemble", "threads": 1, "seed": 1, "save.every": 0} | RUNS[name][2]
    return keys | {f"bubbles.{key}": value for key, value in (tuned_settings(name) or {}).items()}


def record_with_settings(name: str, folder: Path) -> None:
    if (run := record(name, folder, keys_of(name))) and run.summary["bubbles"]:
        kept = {key: run.summary[key] for key in ("bubbles", "warnings")}
        kept["q2_t0"] = run.summary["observables"].get("q2_t0")
        (DATA / f"{name}.json").write_text(json.dumps(kept, indent=1) + "\n")


def tuning_row(name: str) -> list[Any]:
    found, (series, _) = tuned_settings(name), stored(name)
    settings = [found[key] for key in ("radius", "levels", "hold")]
    means = [series[name].mean() for name in ("opened", "holds", "moves")]
    return [RUNS[name][0], *settings, f"{means[0]:.0%}", f"{means[1]:.1f}", f"{means[2]:.0f}"]


def draw_charges() -> None:
    traces = {"heat bath": "wilson64_20_heatbath", "bubbles": "bubbles_wilson64_20"}
    figure, panels = new_figure(2, height=3.6, sharex=True, sharey=True)
    for panel, (label, name) in zip(panels, traces.items(), strict=True):
        series, minutes = stored(name)
        panel.plot(np.linspace(0, minutes, len(series)), series["q"], linewidth=0.8)
        panel.set(ylabel=f"$Q$, {label}")
    panels[-1].set(xlabel="minutes on one core, for Wilson on $20^4$ at $\\beta$ = 6.4")
    save_figure(figure, "su3_ensemble")


def draw_idea() -> None:
    figure, (space, time) = new_figure(1, 2, height=3.0, width_ratios=[2, 3])
    space.add_patch(Circle((0, 0), 3, color="tab:orange", alpha=0.5))
    for x, y, radius in ((7.5, 3, 6), (3.5, 1.4, 4), (0.6, 0.2, 1.3)):
        space.add_patch(Circle((x, y), radius, fill=False, color="tab:blue", linestyle="--"))
    space.annotate("", (0.6, 0.2), (7.5, 3), arrowprops={"arrowstyle": "->"})
    space.text(-3, -4.6, "bubble")
    space.text(5, 9.5, "instanton", color="tab:blue")
    space.set(xlim=(-5, 15), ylim=(-6, 12), aspect="equal", xticks=[], yticks=[])
    ends = [0, 0.25, 0, 0.6, 0.35, 1, 1, 0.8, 1, 1, 0.45, 0.7, 0]
    walk = np.interp(times := np.linspace(0, 12, 241), range(13), ends)
    noise = np.random.default_rng(0).normal(0, 0.04, len(walk)) * (walk % 1 > 0)
    time.plot(times, (walk + noise).clip(0, 1), color="tab:orange")
    for x in (5.5, 8.5):
        time.text(x, 1.04, "hold", ha="center")
    time.set(xlabel="sweeps", xticks=[], ylim=(-0.05, 1.2))
    time.set_yticks([0, 1], ["closed", "open"])
    save_figure(figure, "bubble")


if __name__ == "__main__":
    for chosen in sys.argv[2:]:
        record_with_settings(chosen, Path(sys.argv[1]))
    seeds = by_label({name: f"{point} | {method}" for name, (point, method, _) in RUNS.items()})
    rows = [row(label, *names) for label, names in seeds.items()]
    for name, (label, _) in su3_topology.RUNS.items():
        if (DATA / f"{name}.csv").exists():  # These differ in length, so they are not pooled.
            rows.append(row(label, name))
    write_table("su3.md", "topology", [HEADER, *sorted(rows, key=lambda cells: cells[0])])
    header = ["Point", "Radius", "Levels", "Sweeps of a hold", "Opened", "Holds", "Moves"]
    tuned = [tuning_row(name) for name in RUNS if tuned_settings(name)]
    write_table("topology.md", "tuned", [header, *tuned])
    draw_charges()
    draw_idea()
