"""The paper's bias in docs/su3.md: python tools/studies/su3_tunnelling.py WORK_DIRECTORY [PART ...]

The parts are biases and exactness. Every run uses one thread.
"""

import math
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from _common import DOCS, finished_run, new_figure, save_figure, write_table
from scipy.ndimage import gaussian_filter1d

import torchlat as tl
from torchlat.bias._detrend import keep_barriers, maxima
from torchlat.building._density import fit_log_density
from torchlat.building._umbrella import sector_noise
from torchlat.report import with_error
from torchlat.run import Run

PAGE = "su3.md"
FINE = {12: 1.1, 16: 1.25}
PILOT_REACH = 0.55
PAPER = {"precision": "double", "heatbath": {"overrelaxation": 4, "reflections": 0, "repeat": 1}}


def trajectory(length: float, steps: int | None = None) -> dict[str, Any]:
    bias = {"forces": ["bias"], "integrator": "leapfrog", "steps": steps or math.ceil(4.5 * length)}
    levels = [bias, {"forces": ["gauge"], "steps": 1}]
    return {"hmc": {"length": length, "levels": levels, "target_acceptance": None}, "threads": 1}


def build(out: Path, size: int, **changes: Any) -> Run:
    keys = {"lattice": [size] * 4, "beta": FINE[size], "bias": {"file": None, "cv_max": 8}}
    keys |= {"thermalisation": 0, "equilibration": 0, "steps": 0, **trajectory(2)}
    keys |= {"build.budget": 48, "build.tolerance": 0.01}  # so that it takes the whole budget
    return finished_run(out, "su3_ptmetad", **keys | changes)


def sampled_log_density(run: Run, replicas: slice = slice(None)) -> tl.GridBias:
    """ln p up to CV 1, from the histograms of both streams of a PT-MetaD run."""
    fit = tl.GridBias(-1, 1, 400, interpolation="cubic")
    edges = np.linspace(-1 - fit.spacing / 2, 1 + fit.spacing / 2, fit.bins + 2)
    counts = [np.histogram(run.series(name)[replicas], edges)[0] for name in ("cv", "cv_biased")]
    potentials = np.outer([0, 1], run.bias(fit.grid))
    return fit.with_values(fit_log_density(fit.grid.numpy(), np.array(counts), potentials, 0.04))


def save_coarse(path: Path, bias: tl.GridBias) -> tl.GridBias:
    coarse = tl.GridBias(-8, 8, 1600, interpolation="cubic", built_for=bias.built_for)
    values = bias(coarse.grid)
    coarse = coarse.with_values((values - values.max()).round(decimals=4))
    tl.save_bias(path, coarse)
    return coarse


def corrected_by_pilot(work: Path, run: Run) -> tl.GridBias:
    """The bias of 12^4, plus what a short run finds that ln p is off by on the barrier."""
    built, file = run.built_bias, work / "pilot_12.json"
    save_coarse(file, keep_barriers(built, 8))
    keys = {"steps": 120, "threads": 1, "bias.file": file}
    pilot = finished_run(work / "pilot_12", "su3_unfreezing", **keys)
    period = float(built.grid[maxima(built)[-1]])
    cv = torch.linspace(-PILOT_REACH, PILOT_REACH, 111).double()
    error = gaussian_filter1d(sampled_log_density(pilot)(cv) - built(cv), 4, mode="nearest")
    folded = run.bias.grid.abs() % period
    correction = np.interp(folded, [*cv, period], [*(error - error[len(cv) // 2]), 0])
    return run.bias.with_values(run.bias.values + torch.from_numpy(correction))


def ship(work: Path, run: Run, size: int) -> tl.GridBias:
    name = f"dbw2_{'x'.join([str(size)] * 4)}_beta{FINE[size]}.json"
    bias = corrected_by_pilot(work, run) if size == 12 else run.bias
    return save_coarse(DOCS.parent / "recipes" / "biases" / name, bias)


def biases(work: Path) -> None:
    """Builds the biases that are shipped for 12^4 and 16^4."""
    rows = [["Lattice", "β", "Minutes", "Noise of the CV", "Barrier"]]
    figure, axes = new_figure(1, 2, sharey=True)
    for panel, (size, beta) in zip(axes, FINE.items(), strict=True):
        run = build(work / f"build_{size}", size)
        built, shipped = run.built_bias, ship(work, run, size)
        minutes, noise = sum(run.summary["seconds"].values()) / 60, sector_noise(built)
        barrier = -shipped.values.min()
        rows.append([f"{size}⁴", beta, f"{minutes:.0f}", f"{noise:.3f}", f"{barrier:.1f}"])
        panel.plot(built.grid, built.values, label="ln p, scaled from $8^4$")
        panel.plot(shipped.grid, shipped.values, label="shipped")
        panel.set(xlim=(0, 1.7), ylim=(-16, 1), xlabel="CV", title=f"${size}^4$")
    axes[0].set(ylabel="V")
    axes[0].legend(loc="lower right", fontsize="small")
    write_table(PAGE, "biases", rows)
    save_figure(figure, "su3_biases")


def exact_ptmetad(work: Path) -> Run:
    keys = {"steps": 1401, "thermalisation": 100, **PAPER, **trajectory(4)}
    return finished_run(work / "exact_ptmetad", "su3_quickstart", **keys)


def exactness(work: Path) -> None:
    summary = exact_ptmetad(work).summary
    q2, plaquette = (summary["observables"][key] for key in ("q2", "plaquette"))
    row = [summary["steps"] * summary["replicas"], summary["sector_changes"]]
    row += [with_error(entry["mean"], entry["error"]) for entry in (q2, plaquette)]
    write_table(PAGE, "exactness", [["Steps", "Changes", "⟨Q²⟩", "Plaquette"], row])


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (biases, exactness)}
    for name in sys.argv[2:] or PARTS:
        PARTS[name](Path(sys.argv[1]))
