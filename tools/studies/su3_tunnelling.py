"""The paper's bias in docs/su3.md: python tools/studies/su3_tunnelling.py WORK_DIRECTORY [PART ...]

The parts are biases and exactness. The first needs only the series of su3_topology.py.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from _common import DOCS, finished_run, new_figure, save_figure, write_table
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import least_squares
from scipy.special import logsumexp, softmax
from su3_topology import DATA, stored

import torchlat as tl
from torchlat.report import with_error

PAGE, FINE = "su3.md", {12: 1.1, 16: 1.25}
SOURCES = {12: ["12_local"], 16: ["16_local", "16_longer"]}
LUMPS = np.linspace(0.35, 0.8, 19)  # what a small instanton adds to the CV, in periods
DIP = 6  # beyond this, the swaps that it costs outweigh the crossings that it gains
ROUNDING = 0.015  # of the kinks, which would otherwise need smaller steps


def lump_samples(size: int) -> tuple[np.ndarray, np.ndarray]:
    """|CV| of the biased stream under local biases, and weights whose sum is 1."""
    runs = [stored(name)[0] for name in SOURCES[size]]
    cvs, weights = [run["cv_biased"] for run in runs], [np.exp(run["log_weight"]) for run in runs]
    weights = [weight / weight.mean() for weight in weights]
    if (more := DATA / f"{size}_barrier.csv").exists():  # its weights have mean 1 too
        cv, log_weight = np.loadtxt(more, delimiter=",", skiprows=1).T
        cvs, weights = [*cvs, cv], [*weights, np.exp(log_weight)]
    weight = np.concatenate(weights)
    return np.abs(np.concatenate(cvs)), weight / weight.sum()


class Density:
    """ln p(CV) over one period, as three kinds of field under one Gaussian noise.

    They are Q = 0, Q = 0 with a small instanton, and Q = 1.
    """

    def __init__(self, size: int) -> None:
        measured = np.concatenate([stored(name)[0] for name in SOURCES[size]])
        sector, cv = np.abs(measured["q"]).round(), measured["cv"]
        self.period = np.abs(cv[sector == 1]).mean()
        self.noise = np.sqrt(np.mean((np.abs(cv) - sector * self.period) ** 2))
        self.trend = np.log(np.mean(sector == 1) / 2 / np.mean(sector == 0))

        cvs, weights = lump_samples(size)
        low, high = 0.3 * self.period, 0.75 * self.period
        self.between = np.count_nonzero((low < cvs) & (cvs < high))
        edges = np.linspace(low, high, 1 + max(1, self.between // 4))
        total, squares = (np.histogram(cvs, edges, weights=weights**n)[0] for n in (1, 2))
        peak = 2 * weights[cvs < low].sum() / (self.noise * np.sqrt(2 * np.pi))
        self.bins = (edges[1:] + edges[:-1]) / 2
        self.heights = np.log(total / np.diff(edges) / peak)
        self.errors = np.sqrt(squares) / total

        def misfit(shape: np.ndarray) -> np.ndarray:
            misses = (self._floor(self.bins, shape) - self.heights) / self.errors
            return np.append(misses, shape[:2] / [100, 10])  # few samples leave the floor flat

        self.shape = least_squares(misfit, [0.0, 0.0, self.heights.mean()]).x

    def _floor(self, cv: np.ndarray, shape: np.ndarray) -> np.ndarray:
        distances = (cv[:, None] - LUMPS * self.period) / self.noise
        return logsumexp(np.polyval(shape, LUMPS - 0.5) - distances**2 / 2, 1)

    def kinds(self, cv: np.ndarray) -> np.ndarray:
        none, one = (-(((cv - centre) / self.noise) ** 2) / 2 for centre in (0, self.period))
        return np.stack([none, self._floor(cv, self.shape), self.trend + one])

    def bias(self, cv: np.ndarray) -> np.ndarray:
        """Flattens p but for the trend, and adds time where the CV leaves the kind in doubt."""
        kinds = self.kinds(cv)
        doubt = np.sqrt(softmax(kinds, 0)).sum(0) ** 2 - 1
        flat = np.exp(self.trend * np.sin(np.pi / 2 * cv / self.period) ** 16)
        return logsumexp(kinds, 0) - np.log(flat + DIP * doubt)


def biases(work: Path) -> None:
    """Makes the biases that are shipped for 12^4 and 16^4."""
    rows = [["Lattice", "β", "Samples between the sectors", "CV of Q = 1", "Noise", "Barrier"]]
    figure, axes = new_figure(1, len(FINE), sharey=True)
    for panel, (size, beta) in zip(axes, FINE.items(), strict=True):
        density = Density(size)
        keys = {"lattice": [size] * 4, "beta": beta, "c1": tl.gauge.C1["dbw2"]}
        keys |= {"cv.rho": 0.12, "cv.steps": 4, "cv.traceless": False, "cv.custom": None}
        bias = tl.GridBias(-8, 8, 1600, interpolation="cubic", built_for=keys | {"terms": []})
        values = density.bias(np.abs(bias.grid.numpy()) % density.period)
        values = gaussian_filter1d(values, ROUNDING / bias.spacing)
        bias = bias.with_values(torch.from_numpy(values - values.max()).round(decimals=4))
        name = f"dbw2_{'x'.join([str(size)] * 4)}_beta{beta}.json"
        tl.save_bias(DOCS.parent / "recipes" / "biases" / name, bias)

        cv = np.linspace(0, density.period, 200)
        log_p = logsumexp(density.kinds(cv), 0)
        figures = f"{density.period:.2f}", f"{density.noise:.3f}", f"{-log_p.min():.1f}"
        rows.append([f"{size}⁴", beta, density.between, *figures])
        panel.errorbar(density.bins, density.heights, density.errors, fmt=".", label="reweighted")
        panel.plot(cv, log_p, label="ln p")
        panel.plot(bias.grid, bias.values, label="shipped")
        panel.set(xlim=(0, 1.7), ylim=(-17, 1), xlabel="CV", title=f"${size}^4$")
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
