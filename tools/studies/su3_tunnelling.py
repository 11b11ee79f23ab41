"""The paper's bias in docs/su3.md: python tools/studies/su3_tunnelling.py WORK_DIRECTORY [PART ...]

The parts are biases and exactness. The first needs only the series of su3_topology.py.
"""

import sys
from pathlib import Path

import numpy as np
from _common import DOCS, finished_run, new_figure, save_figure, write_table
from scipy.optimize import minimize
from scipy.special import logsumexp
from su3_topology import DATA, stored

import torchlat as tl
from torchlat.report import with_error

PAGE, FINE = "su3.md", {12: 1.1, 16: 1.25}
_KNOTS = np.linspace(0, 1.2, 25)
_BEND = 150  # the second derivative of ln p on a barrier is of this order, and more at a peak


def log_density(cvs: np.ndarray, log_weights: np.ndarray) -> tl.GridBias:
    """ln p(CV) from biased samples, as a smooth curve through their weighted histogram."""
    spacing, cvs, logs = _KNOTS[1], np.abs(cvs).ravel(), log_weights.ravel()
    shares = (1 - np.abs(cvs - _KNOTS[:, None]) / spacing).clip(1e-300)
    total, squares = (logsumexp(n * (logs + np.log(shares)), 1) for n in (1, 2))
    samples = np.where(shares.max(1) > 0.1, np.exp(2 * total - squares), 0)
    total[0] += np.log(2)  # the half of its bin that the absolute value folds over

    def cost(values: np.ndarray) -> float:
        bends = np.diff([values[1], *values], 2) / (_BEND * spacing**2)
        return samples @ (values - total * (samples > 0)) ** 2 + bends @ bends

    values = minimize(cost, np.zeros_like(_KNOTS)).x
    values = np.concatenate([values[:0:-1], values]) - values[0]
    return tl.GridBias(-1.2, 1.2, len(values) - 1, interpolation="cubic", values=values)


def biases(work: Path) -> None:
    """Makes the biases that are shipped for 12^4 and 16^4."""
    rows = [["Lattice", "β", "Samples", "Between the sectors", "CV of Q = 1", "Barrier"]]
    figure, axes = new_figure(1, len(FINE), sharey=True)
    for panel, (size, beta) in zip(axes, FINE.items(), strict=True):
        series = stored(f"{size}_local")[0]
        cvs, logs = series["cv_biased"], series["log_weight"]
        logs = logs - np.log(np.exp(logs).mean())
        if (more := DATA / f"{size}_barrier.csv").exists():  # its weights have mean 1 too
            cvs, logs = np.concatenate(
                [[cvs, logs], np.loadtxt(more, delimiter=",", skiprows=1).T], 1
            )
        log_p = log_density(cvs, logs)
        period = np.abs(series["cv"][np.abs(series["q"]).round() == 1]).mean()
        keys = {"lattice": [size] * 4, "beta": beta, "c1": tl.gauge.C1["dbw2"]}
        keys |= {"cv.rho": 0.12, "cv.steps": 4, "cv.traceless": False, "cv.custom": None}
        bias = tl.GridBias(-8, 8, 1600, interpolation="cubic", built_for=keys | {"terms": []})
        within = bias.grid.abs() % period
        values = log_p(within) - log_p(0 * within + period) * (within / period) ** 2
        bias = bias.with_values((values - values.max()).round(decimals=4))
        name = f"dbw2_{'x'.join([str(size)] * 4)}_beta{beta}.json"
        tl.save_bias(DOCS.parent / "recipes" / "biases" / name, bias)
        between = np.count_nonzero(np.abs(np.abs(cvs) / period - 0.5) < 0.3)
        figures = f"{period:.2f}", f"{-bias.values.min():.1f}"
        rows.append([f"{size}⁴", beta, len(cvs), between, *figures])
        panel.plot(log_p.grid, log_p.values, ".", label="ln p")
        panel.plot(bias.grid, bias.values, label="shipped")
        panel.set(xlim=(0, 1.7), ylim=(-16, 1), xlabel="CV", title=f"${size}^4$")
    axes[0].set(ylabel="V")
    axes[0].legend(loc="lower right", fontsize="small")
    write_table(PAGE, "biases", rows)
    save_figure(figure, "su3_biases")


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
    PARTS = {part.__name__: part for part in (biases, exactness)}
    for name in sys.argv[2:] or PARTS:
        PARTS[name](Path(sys.argv[1]))
