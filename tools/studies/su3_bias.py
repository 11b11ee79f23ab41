"""Makes the paper's biases as they are shipped: python tools/studies/su3_bias.py

It needs only the series of su3_topology.py. The method is in docs/su3.md.
"""

import numpy as np
import torch
from _common import DOCS, new_figure, save_figure, write_table
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares, minimize
from scipy.special import logsumexp
from su3_topology import DATA, stored

import torchlat as tl

BETAS = {12: 1.1, 16: 1.25}
SOURCES = {12: ["12_local"], 16: ["16_local", "16_longer"]}
LUMPS = np.linspace(0.35, 0.8, 19)  # what a small instanton adds to the CV, in periods
# In steps of su3_ptmetad, from the few crossings in 16_paper_smooth.csv.
BIRTH, GROWTH, DIFFUSION = 6.5, 10.4, 0.025
BEND = 600  # a soft limit on V'', which leapfrog steps of 0.2 can follow on a core


def reweighted(size: int, runs: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """|CV| of the biased stream under local biases, and weights whose sum is 1."""
    cvs, weights = [run["cv_biased"] for run in runs], [np.exp(run["log_weight"]) for run in runs]
    weights = [weight / weight.mean() for weight in weights]
    if (more := DATA / f"{size}_barrier.csv").exists():  # its weights have mean 1 too
        cv, log_weight = np.loadtxt(more, delimiter=",", skiprows=1).T
        cvs, weights = [*cvs, cv], [*weights, np.exp(log_weight)]
    weight = np.concatenate(weights)
    return np.abs(np.concatenate(cvs)), weight / weight.sum()


class Density:
    """p(CV) over one period, as three kinds of field under one Gaussian noise.

    They are Q = 0, Q = 0 with a small instanton, and Q = 1.
    """

    def __init__(self, size: int) -> None:
        runs = [stored(name)[0] for name in SOURCES[size]]
        measured = np.concatenate(runs)
        sector, cv = np.abs(measured["q"]).round(), measured["cv"]
        self.period = np.abs(cv[sector == 1]).mean()
        self.noise = np.sqrt(np.mean((np.abs(cv) - sector * self.period) ** 2))
        self.trend = np.log(np.mean(sector == 1) / 2 / np.mean(sector == 0))

        cvs, weights = reweighted(size, runs)
        low, high = 0.3 * self.period, 0.75 * self.period
        self.between = np.count_nonzero((low < cvs) & (cvs < high))
        edges = np.linspace(low, high, 1 + max(1, self.between // 4))
        total, squares = (np.histogram(cvs, edges, weights=weights**n)[0] for n in (1, 2))
        peak = 2 * weights[cvs < low].sum() / (self.noise * np.sqrt(2 * np.pi))
        self.bins = (edges[1:] + edges[:-1]) / 2
        self.heights = np.log(total / np.diff(edges) / peak)
        self.errors = np.sqrt(squares) / total

        def misfit(shape: np.ndarray) -> np.ndarray:
            misses = (self.floor(self.bins, shape) - self.heights) / self.errors
            return np.append(misses, shape[:2] / [100, 10])  # few samples leave the floor flat

        self.shape = least_squares(misfit, [0.0, 0.0, self.heights.mean()]).x

    def floor(self, cv: np.ndarray, shape: np.ndarray) -> np.ndarray:
        distances = (cv[:, None] - LUMPS * self.period) / self.noise
        return logsumexp(np.polyval(shape, LUMPS - 0.5) - distances**2 / 2, 1)

    def kinds(self, cv: np.ndarray) -> np.ndarray:
        none, one = (-(((cv - centre) / self.noise) ** 2) / 2 for centre in (0, self.period))
        return np.exp([none, self.floor(cv, self.shape), self.trend + one])


def steps_to_cross(kinds: np.ndarray, values: np.ndarray, spacing: float) -> float:
    """The sum of the waits for a core, for its growth, for the CV to diffuse and for two swaps."""
    biased = kinds * np.exp(-values)
    none, small, one = biased = biased / biased.sum()
    swapped = np.minimum(1, np.exp(values[:, None] - values)) @ kinds.sum(0) / kinds.sum()
    waits = BIRTH / np.sqrt(none * small).sum() + GROWTH / np.sqrt(small * one).sum()
    waits += spacing**2 / DIFFUSION * (1 / biased.sum(0)).sum()
    return float(waits + 1 / (none @ swapped) + 1 / (one @ swapped))


def fastest_bias(density: Density) -> CubicSpline:
    """One period of the V that crosses soonest. It is 0 and level in each sector."""
    cv, knots = (np.linspace(0, density.period, count) for count in (86, 25))
    kinds = density.kinds(cv)

    def spline(inner: np.ndarray) -> CubicSpline:
        return CubicSpline(knots, [0, *inner, 0], bc_type="clamped")

    def cost(inner: np.ndarray) -> float:
        bias = spline(inner)
        bends = np.mean((bias(cv, 2) / BEND) ** 12)
        return float(np.log(steps_to_cross(kinds, bias(cv), cv[1])) + 0.02 * bends)

    start = np.log(kinds.sum(0).min()) * np.sin(np.pi * knots[1:-1] / density.period) ** 2
    return spline(minimize(cost, start).x)


if __name__ == "__main__":
    rows = [["Lattice", "β", "Samples between the sectors", "CV of Q = 1", "Noise", "Barrier"]]
    figure, axes = new_figure(1, len(BETAS), sharey=True)
    for panel, (size, beta) in zip(axes, BETAS.items(), strict=True):
        density = Density(size)
        keys = {"lattice": [size] * 4, "beta": beta, "c1": tl.gauge.C1["dbw2"]}
        keys |= {"cv.rho": 0.12, "cv.steps": 4, "cv.traceless": False, "cv.custom": None}
        bias = tl.GridBias(-8, 8, 1600, interpolation="cubic", built_for=keys | {"terms": []})
        values = fastest_bias(density)(np.abs(bias.grid.numpy()) % density.period)
        bias = bias.with_values(torch.from_numpy(values - values.max()).round(decimals=4))
        name = f"dbw2_{'x'.join([str(size)] * 4)}_beta{beta}.json"
        tl.save_bias(DOCS.parent / "recipes" / "biases" / name, bias)

        cv = np.linspace(0, density.period, 200)
        log_p = np.log(density.kinds(cv).sum(0))
        figures = f"{density.period:.2f}", f"{density.noise:.3f}", f"{-log_p.min():.1f}"
        rows.append([f"{size}⁴", beta, density.between, *figures])
        panel.errorbar(density.bins, density.heights, density.errors, fmt=".", label="reweighted")
        panel.plot(cv, log_p, label="ln p")
        panel.plot(bias.grid, bias.values, label="shipped")
        panel.set(xlim=(0, 1.7), ylim=(-17, 1), xlabel="CV", title=f"${size}^4$")
    axes[0].set(ylabel="V")
    axes[0].legend(loc="lower right", fontsize="small")
    write_table("su3.md", "biases", rows)
    save_figure(figure, "su3_biases")
