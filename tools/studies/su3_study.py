"""Scales and slowing down: python tools/studies/su3_study.py WORK_DIRECTORY [PART ...]

The parts are scale, slowing and costs. The last is a timing, so run it on an idle machine.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import torch
from _common import best_time, finished_run, new_figure, save_figure, tau, write_table

import torchlat as tl
from torchlat import analysis
from torchlat.report import with_error

PAGE = "su3.md"
# The table of t0 / a^2 from the clover E in arXiv:2307.04742.
BETAS = [1.04, 1.10, 1.15, 1.16, 1.17, 1.18, 1.19, 1.20, 1.21, 1.22, 1.23, 1.24, 1.25]
T0 = [3.647, 4.684, 5.751, 5.962, 6.234, 6.470, 6.726, 7.000, 7.248, 7.588, 7.844, 8.165, 8.515]
T0_ERRORS = np.array([3, 6, 10, 9, 8, 14, 10, 15, 16, 24, 24, 23, 28]) / 1000
# For each extent: beta, sweeps between measurements, and measurements.
WILSON = {10: (5.898, 1, 1500), 12: (6.0, 2, 1000), 14: (6.0938, 4, 700)}


def scale(work: Path) -> None:
    fit, paper = (
        analysis.fit_scale(BETAS, T0, T0_ERRORS),
        analysis.ScaleFit(1.0351, -1.3763, 0.4058),
    )
    rows = [["", "d₁", "d₂", "d₃", "χ²/dof", "t₀/a² at β = 1.04", "at 1.25"]]
    for name, f, chi2 in (("torchlat", fit, fit.chi2_per_dof), ("paper", paper, 1.31)):
        curve = (f"{f.t0(beta):.3f}" for beta in (1.04, 1.25))
        rows.append([name, *(f"{d:.4f}" for d in (f.d1, f.d2, f.d3)), f"{chi2:.2f}", *curve])
    write_table(PAGE, "fit", rows)

    keys = {"lattice": [16] * 4, "replicas": 1, "steps": 60, "thermalisation": 100}
    keys |= {"heatbath.repeat": 5, "measure.precision": "single", "measure.charge_smearing": 0}
    keys["measure.gradient_flow"] = {"time": 4.5, "interval": 0.5, "step": 0.1}
    run = finished_run(work / "t0", "su3_scale_setting", **keys)
    rows = [["Scale", "16⁴, torchlat", "48 x 32³, paper", "τ_int"]]
    for name, label, known in (("t0", "t₀/a²", "3.647(3)"), ("w0", "w₀/a", "1.908(1)")):
        entry = run.summary["observables"][name]
        rows.append([label, with_error(entry["mean"], entry["error"]), known, tau(entry)])
    write_table(PAGE, "t0", rows)

    figure, (left, right) = new_figure(1, 2)
    betas, times = np.linspace(1.03, 1.26), np.arange(10) / 2
    left.errorbar(BETAS, T0, T0_ERRORS, fmt=".", label="the paper's table")
    left.plot(betas, fit.t0(betas), label="fit")
    left.set(xlabel=r"$\beta$", ylabel="$t_0 / a^2$")
    left.legend()
    right.plot(times, [t**2 * run.series(f"energy_flow{t:g}").mean() for t in times], ".-")
    right.plot(3.647, 0.3, "k+", markersize=10, label="the paper's $t_0$")
    right.set(xlabel="$t / a^2$", ylabel=r"$t^2 \langle E \rangle$")
    right.legend()
    save_figure(figure, "su3_scale")


def slowing(work: Path) -> None:
    rows = [["Lattice", "β", "a (fm)", "Updates", "τ(Q²)", "τ(W 2x2)"]]
    names, points = ("q2", "wilson_2x2_stout31"), []
    for size, (beta, repeat, steps) in WILSON.items():
        keys = {"lattice": [size] * 4, "beta": beta, "steps": steps, "heatbath.repeat": repeat}
        keys |= {"thermalisation": 100, "measure.precision": "single", "measure.smearing": [31]}
        keys["measure.observables"] = ["wilson_2x2"]
        run = finished_run(work / f"wilson_{size}", "su3_wilson_scaling", **keys)
        found = [tl.gamma_method(run.series(name)) for name in names]
        taus = [(repeat * e.tau_int, repeat * e.tau_int_error) for e in found]
        spacing = analysis.lattice_spacing(beta)
        points.append([0.49 / spacing, *taus[0], *taus[1]])
        cells = (with_error(*t) + " ?" * (not e.reliable) for t, e in zip(taus, found, strict=True))
        rows.append([f"{size}⁴", beta, f"{spacing:.4f}", repeat * steps, *cells])
    x, *columns = np.array(points).T
    figure, (axes,) = new_figure()
    rows.append(["z", "", "", ""])
    for label, values, errors in (("$Q^2$", *columns[:2]), ("$W_2$", *columns[2:])):
        fit = analysis.fit_power_law(x, values, errors)
        rows[-1].append(with_error(fit.z, fit.z_error))
        bars = axes.errorbar(x, values, errors, fmt="o", label=label)
        axes.plot(x, fit.c * x**fit.z, color=bars[0].get_color(), linewidth=0.8)
    axes.set(xlabel="$r_0 / a$", ylabel=r"$\tau_{int}$ in updates", yscale="log")
    axes.legend()
    write_table(PAGE, "slowing", rows)
    save_figure(figure, "su3_slowing")


def costs(work: Path) -> None:
    """On one thread and a thermalised field."""
    torch.set_num_threads(1)
    action, random = tl.GaugeAction(6.0938), tl.RandomStream(0)
    state = tl.HeatBath(action, 5, 5).step(tl.State(tl.cold_start([14] * 4)), random)[0]
    schemes = {"1HB": tl.HeatBath(action), "5HB": tl.HeatBath(action, 5)}
    schemes |= {"1HB+4OR": tl.HeatBath(action, 1, 4), "1HMC": tl.HMC(action)}
    seconds = {name: best_time(partial(s.step, state, random)) for name, s in schemes.items()}
    rows = [
        ["Scheme", *schemes],
        ["torchlat", *(f"{s / seconds['1HB']:.2f}" for s in seconds.values())],
    ]
    write_table(PAGE, "schemes", [*rows, ["paper", "1.00", "4.99", "2.02", "6.98"]])


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (scale, slowing, costs)}
    for name in sys.argv[2:] or PARTS:
        PARTS[name](Path(sys.argv[1]))
