"""The tables and figures of docs/u1.md: python tools/studies/u1_study.py WORK_DIRECTORY"""

import argparse
from pathlib import Path

import numpy as np
import torch
from _common import finished_run, new_figure, save_figure, tau, write_table

import torchlat as tl
from torchlat.analysis import exact_u1
from torchlat.report import with_error
from torchlat.run import Run

BETAS = {16: 3.2, 20: 5.0, 24: 7.2, 28: 9.8, 32: 12.8}
REPLICAS = 32
ALGORITHMS = {
    "Metropolis": ("u1_metropolis", None),
    "MetaD": ("u1_metad", "regular"),
    "MetaD mod.": ("u1_metad", "modified"),
    "PT-MetaD": ("u1_ptmetad", "regular"),
    "PT-MetaD mod.": ("u1_ptmetad", "modified"),
}
# The three U(1) tables of arXiv:2307.04742, for L = 16 to 32.
PAPER = {
    "Metropolis": {"q2": [3, 71, 3939, 462472, "> 1e7"]},
    "MetaD": {"ess": [0.331, 0.218, 0.127, 0.088, 0.083], "q2": [52, 207, 567, 676, 1167]},
    "MetaD mod.": {"ess": [0.995, 0.643, 0.286, 0.273, 0.188], "q2": [5, 33, 123, 227, 247]},
    "PT-MetaD": {
        "ess": [0.210, 0.136, 0.073, 0.050, 0.083],
        "swap_rate": [0.198, 0.151, 0.086, 0.057, 0.081],
        "q2": [5, 59, 939, 1730, 1926],
        "q2_sum": [20, 142, 534, 818, 1319],
    },
    "PT-MetaD mod.": {
        "ess": [0.996, 0.643, 0.286, 0.273, 0.188],
        "swap_rate": [0.960, 0.585, 0.271, 0.249, 0.169],
        "q2": [4, 47, 184, 316, 312],
        "q2_sum": [5, 47, 208, 403, 465],
    },
}
Runs = dict[tuple[str, int], Run]


def simulate(work: Path, size: int, measurements: int) -> Runs:
    point = {"lattice": [size, size], "beta": BETAS[size], "replicas": REPLICAS, "seed": size}
    build = {"build.cv_max": 7, "build.detrend": "none", "build.tolerance": 0.2}
    built = finished_run(
        work / f"L{size}_build", "u1_metad", **point, **build, steps=0, equilibration=0
    )
    tl.save_bias(work / f"L{size}_regular.json", built.bias)
    tl.save_bias(work / f"L{size}_modified.json", tl.detrend(built.bias, "parabola"))
    runs = {}
    for name, (recipe, bias) in ALGORITHMS.items():
        keys = {"bias.file": work / f"L{size}_{bias}.json"} if bias else {}
        keys |= {"steps": measurements // REPLICAS, "equilibration": 2000, "log_every": 1000}
        runs[name, size] = finished_run(work / f"L{size}_{recipe}_{bias}", recipe, **point, **keys)
    return runs


def efficiency_table(runs: Runs) -> None:
    rows = [["Algorithm", "L", "ESS", "paper", "Swap rate", "paper"]]
    rows[0] += ["τ(Q²)", "paper", "τ(Q₁² + Q₂²)", "paper"]
    for name in ALGORITHMS:
        for k, size in enumerate(BETAS):
            summary, row = runs[name, size].summary, [name, size]
            for key in ("ess", "swap_rate", "q2", "q2_sum"):
                if key not in PAPER[name]:
                    row += ["", ""]
                elif key in summary:
                    row += [f"{summary[key]:.3f}", PAPER[name][key][k]]
                else:
                    row += [tau(raw_entry(runs[name, size], key)), PAPER[name][key][k]]
            rows.append(row)
    write_table("u1.md", "efficiency", rows)


def raw_entry(run: Run, name: str) -> dict:
    """The paper's MetaD tables appear to give tau_int of the series before reweighting."""
    if run.recipe.algorithm != "metad":
        return run.summary["observables"][name]
    found = tl.gamma_method(run.series(name))
    return vars(found) | {"reliable": found.reliable}


def exactness_table(runs: Runs) -> None:
    names = ["plaquette", "wilson_2x2", "wilson_4x4", "q2"]
    rows = [["Algorithm", "L", "⟨Q²⟩", "exact", "Plaquette", "W 2x2", "W 4x4", "⟨Q²⟩", "Note"]]
    for (name, size), run in sorted(
        runs.items(), key=lambda item: list(ALGORITHMS).index(item[0][0])
    ):
        entries = [run.summary["observables"][key] for key in names]
        q2 = entries[-1]
        pulls = [
            f"{(e['mean'] - e['exact']) / e['error']:+.1f}" if e["error"] else "" for e in entries
        ]
        rows.append(
            [
                name,
                size,
                with_error(q2["mean"], q2["error"]),
                f"{q2['exact']:.4f}",
                *pulls,
                q2["problem"] or "",
            ]
        )
    write_table("u1.md", "exactness", rows)


def scaling_figure(runs: Runs) -> None:
    figure, (axes,) = new_figure(height=4)
    for name in ALGORITHMS:
        entries = [raw_entry(runs[name, size], "q2") for size in BETAS]
        shares = [
            runs[name, size].summary["ess"] if name.startswith("MetaD") else 1 for size in BETAS
        ]
        values = np.array(shares) / [entry["tau_int"] for entry in entries]
        bounds = np.array([not entry["reliable"] for entry in entries])
        axes.errorbar(
            list(BETAS), values, 0.4 * values * bounds, uplims=bounds, marker="o", label=name
        )
    axes.set(xlabel="L / a", ylabel=r"ESS / $\tau_{int}(Q^2)$", yscale="log", xticks=list(BETAS))
    axes.legend()
    save_figure(figure, "u1_scaling")


def distance_from_exact(bias: tl.GridBias, size: int, beta: float, reach: float = 3) -> float:
    cv = torch.linspace(-reach, reach, 601, dtype=torch.float64)
    return float(np.nanstd(bias(cv).numpy() - exact_u1.cv_log_density([size] * 2, beta, cv)))


def automatic_table(work: Path) -> None:
    rows = [
        [
            "L",
            "β",
            "Build steps",
            "Converged",
            "rms from exact",
            "Swap rate",
            "τ(Q²)",
            "⟨Q²⟩",
            "exact",
        ]
    ]
    for size, beta, keys in [(32, 12.8, {})] + [
        (size, beta, {"replicas": 16, "steps": 3000})
        for size, beta in [(8, 6.0), (12, 1.0), (14, 9.0), (40, 7.0)]
    ]:
        run = finished_run(
            work / f"auto_{size}", "u1_ptmetad", lattice=[size] * 2, beta=beta, **keys
        )
        summary, q2 = run.summary, run.summary["observables"]["q2"]
        distance = distance_from_exact(run.built_bias, size, beta, min(3, run.built_bias.cv_max))
        build = [
            summary["build"]["steps"],
            "yes" if summary["build"]["converged"] else "no",
            f"{distance:.2f}",
        ]
        results = [
            f"{summary['swap_rate']:.3f}",
            tau(q2),
            with_error(q2["mean"], q2["error"]),
            f"{q2['exact']:.4g}",
        ]
        rows.append([size, beta, *build, *results])
    write_table("u1.md", "automatic", rows)


def build_up(work: Path) -> None:
    """One walker against fifteen, at equal numbers of sweeps in total."""
    common = {"bias.grow": True, "bias.cv_max": 7, "bias.bins": 1400, "bias.width": 0.04}
    common |= {"equilibration": 0, "log_every": 10**4, "measure.observables": []}
    figure, axes = new_figure(1, 3, sharey=True)
    rows = [["Sweeps in total", "One walker", "15 walkers"]]
    cv = np.linspace(-7, 7, 1401)
    exact = exact_u1.cv_log_density([32, 32], 12.8, cv)
    for panel, total in zip(axes, (3000, 9000, 30000), strict=True):
        rows.append([f"{10 * total:,}"])
        panel.plot(cv, exact, "k", linewidth=0.7, label="exact")
        for walkers, start in ((1, "cold"), (15, "sectors")):
            keys = {"replicas": walkers, "start": start, "steps": total // walkers}
            bias = finished_run(
                work / f"build_up_{walkers}_{total}", "u1_metad", **common, **keys
            ).bias
            rows[-1].append(f"{distance_from_exact(bias, 32, 12.8):.2f}")
            panel.plot(
                bias.grid,
                bias.values - bias.values.max(),
                linewidth=0.8,
                label=f"{walkers} walker(s)",
            )
        panel.set(title=f"{10 * total:,} sweeps", xlabel="CV", xlim=(0, 7))
    axes[0].set(ylabel="V")
    axes[0].legend()
    save_figure(figure, "u1_build_up")
    write_table("u1.md", "build-up", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("--measurements", type=float, default=1e6, help="for each row")
    options = parser.parse_args()
    runs: Runs = {}
    for size in BETAS:
        runs |= simulate(options.work, size, int(options.measurements))
    efficiency_table(runs)
    exactness_table(runs)
    scaling_figure(runs)
    automatic_table(options.work)
    build_up(options.work)


if __name__ == "__main__":
    main()
