"""The paper's method in docs/su3.md.

python tools/studies/su3_tunnelling.py WORK_DIRECTORY [PART ...]

The parts are rate and exactness. The first makes the runs whose series are not yet in docs/data.
"""

import sys
from pathlib import Path

from _common import finished_run, new_figure, save_figure, write_table
from su3_topology import DATA, export, stored

import torchlat as tl
from torchlat.report import with_error

PAGE = "su3.md"
LENGTH = 8  # of a trajectory of su3_ptmetad
KEYS = {"precision": "single", "hmc.target_acceptance": None, "threads": 1}
KEYS |= {"thermalisation": 20, "equilibration": 2}
STEPS = {102: 740, 103: 740, 104: 420, 105: 420}  # by seed


def scaled_tau(estimate: tl.Estimate, step: float) -> str:
    tau = with_error(estimate.tau_int * step, estimate.tau_int_error * step)
    return tau if estimate.reliable else f"{tau} ?"


def rate_row(label: str, names: list[str]) -> list[object]:
    runs = [stored(name)[0] for name in names]
    q, q_biased, fields = ([run[key] for run in runs] for key in ("q", "q_biased", "field"))
    changes, units = tl.analysis.sector_changes(q, fields), LENGTH * sum(map(len, runs))
    swaps = tl.gamma_method([run["swapped"] for run in runs])
    cells = [label, units, with_error(100 * swaps.mean, 100 * swaps.error)]
    if changes < 2:
        return [*cells, changes, "", "", ""]
    cells += [changes, with_error(units / changes, units / changes**1.5)]
    squares = [one**2 for one in q], [one**2 + two**2 for one, two in zip(q, q_biased, strict=True)]
    return cells + [scaled_tau(tl.gamma_method(series), LENGTH) for series in squares]


def rate(work: Path) -> None:
    names = [f"16_paper_{seed}" for seed in STEPS]
    for name, (seed, steps) in zip(names, STEPS.items(), strict=True):
        if not (DATA / f"{name}.csv").exists():
            export(name, finished_run(work / name, "su3_ptmetad", seed=seed, steps=steps, **KEYS))
    header = ["Bias", "Units", "Swaps (%)", "Changes", "Units for each"]
    rows = [[*header, "τ(Q²)", "τ(Q₁² + Q₂²)"], rate_row("Shipped", names)]
    rows.append(rate_row("ln p, smoothed", ["16_paper_smooth"]))
    rows.append(["The paper's", "", 21, "", "", "53(3)", "333(35)"])
    write_table(PAGE, "rate", rows)

    figure, panels = new_figure(len(names), height=1.3 * len(names), sharex=True, sharey=True)
    for panel, name in zip(panels, names, strict=True):
        series = stored(name)[0]
        time = range(0, LENGTH * len(series), LENGTH)
        panel.plot(time, series["cv_biased"], linewidth=0.8, label="CV, biased")
        panel.plot(time, series["q"], ".", markersize=3, label="$Q$, measured")
    panels[0].legend(ncols=2, fontsize="small")
    panels[-1].set(xlabel="units of molecular dynamics time")
    save_figure(figure, "su3_ptmetad")


def exact_ptmetad(work: Path) -> tl.run.Run:
    levels = [{"forces": ["bias"], "integrator": "leapfrog", "steps": 18}, {"forces": ["gauge"]}]
    keys = {"steps": 1401, "thermalisation": 100, "precision": "double", "threads": 1}
    keys["heatbath"] = {"overrelaxation": 4, "reflections": 0, "repeat": 1}
    keys["hmc"] = {"length": 4, "levels": levels}
    return finished_run(work / "exact_ptmetad", "su3_quickstart", **keys)


def exactness(work: Path) -> None:
    summary = exact_ptmetad(work).summary
    q2, plaquette = (summary["observables"][key] for key in ("q2", "plaquette"))
    row = [summary["steps"] * summary["replicas"], summary["sector_changes"]]
    row += [with_error(entry["mean"], entry["error"]) for entry in (q2, plaquette)]
    write_table(PAGE, "exactness", [["Steps", "Changes", "⟨Q²⟩", "Plaquette"], row])


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (rate, exactness)}
    for name in sys.argv[2:] or PARTS:
        PARTS[name](Path(sys.argv[1]))
