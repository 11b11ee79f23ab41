"""The two first runs on several seeds, and the picture of the method.

python tools/studies/quickstart.py WORK_DIRECTORY
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from _common import finished_run, new_figure, save_figure, write_table

import torchlat as tl
from torchlat.report import with_error

SEEDS = {"u1_quickstart": 10, "su3_quickstart": 4}
SHOWN = 300  # steps in the picture


def row(work: Path, recipe: str) -> list[Any]:
    seeds = range(SEEDS[recipe])
    runs = [finished_run(work / f"{recipe}{n}", recipe, seed=n, threads=1).summary for n in seeds]
    entries = [run["observables"]["q2_integer"] for run in runs]
    means, errors = (np.array([entry[key] for entry in entries]) for key in ("mean", "error"))
    exact = entries[0].get("exact")
    return [
        f"`{recipe}`",
        f"{sum(entry['reliable'] for entry in entries)} of {len(runs)}",
        with_error(means.mean(), means.std(ddof=1) / len(runs) ** 0.5),
        f"{exact:.4f}" if exact else "",
        f"{errors.mean():.3f}",
        f"{means.std(ddof=1):.3f}",
        round(np.mean([run["lasting_changes"] for run in runs])),
        round(np.mean([sum(run["core_seconds"].values()) for run in runs])),
    ]


def draw(work: Path) -> None:
    run = finished_run(work / "u1_quickstart0", "u1_quickstart", seed=0, threads=1)
    plain = finished_run(work / "plain", "u1_quickstart", algorithm="plain", threads=1)
    print("changes of sector with no bias:", plain.summary["sector_changes"])
    figure, _ = new_figure(height=3.6)
    figure.clear()
    panels = figure.subplot_mosaic([["wells", name] for name in ("plain", "biased", "measured")])
    shown = run.bias.grid.abs() < 2.1
    cv, bias = run.bias.grid[shown], run.bias.values[shown].numpy()
    log_p = tl.analysis.exact_u1.cv_log_density(run.recipe.lattice, run.recipe.beta, cv)
    panels["wells"].plot(cv, -log_p, label="action alone")
    panels["wells"].plot(cv, bias - bias.max() - log_p, label="with the bias")
    panels["wells"].set(xlabel="collective variable", ylabel=r"$-\ln p$", ylim=(-1, 24))
    panels["wells"].legend(loc="upper center", ncols=2)
    traces = {"plain": plain.series("q"), "biased": run.series("q_biased")}
    traces["measured"] = run.series("q")
    for number, (name, q) in enumerate(traces.items()):
        panels[name].plot(q[0, :SHOWN], f"C{number}", linewidth=0.8, drawstyle="steps-mid")
        panels[name].set(ylabel=f"$Q$, {name}", ylim=(-2.5, 2.5))
        panels[name].tick_params(labelbottom=name == "measured")
    panels["measured"].set(xlabel="step")
    save_figure(figure, "method")


if __name__ == "__main__":
    work = Path(sys.argv[1])
    draw(work)
    header = ["Recipe", "Reliable", "⟨Q²⟩ of all", "Exact", "Mean error", "Scatter"]
    header += ["Lasting changes", "Core-seconds"]
    write_table("first-run.md", "seeds", [header, *(row(work, recipe) for recipe in SEEDS)])
