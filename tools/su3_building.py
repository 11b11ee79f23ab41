"""The ways to build a bias, in docs/su3.md: python tools/su3_building.py WORK_DIRECTORY

Each gets the same molecular dynamics time on 8^4 at beta 0.95. The long run of su3_tunnelling.py
on that lattice is the reference.
"""

import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from _common import save_figure, write_table
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import minimize
from scipy.special import logsumexp
from su3_tunnelling import PAGE, PAPER, exact_ptmetad, sampled_log_density, trajectory
from torch import Tensor

import torchlat as tl
from torchlat.building._umbrella import UmbrellaBuilder
from torchlat.report._figures import new_figure
from torchlat.recipe._reading import load_recipe
from torchlat.recipe._parts import Streams

WALKERS, TIME = 12, 48  # the time is for each walker
PERIOD = 0.77  # the CV of Q = 1, which folding and the parametric form must be told
Curves = dict[str, Tensor]  # ln p, by the way to build, on the CVs of one barrier


def metadynamics(cv: Tensor, folded: bool) -> Tensor:
    """Well-tempered, depositing along trajectories of length 4, averaged over the later half."""
    recipe, period = load_recipe("su3_quickstart", PAPER | trajectory(4)), float(cv[-1])
    streams, random = Streams(recipe, {}, torch.device("cpu")), tl.RandomStream(0, WALKERS)
    state = tl.State(tl.instanton(recipe.lattice, [0, 0, 1, -1] * (WALKERS // 4)))
    for _ in range(16):
        state = streams.thermaliser().step(state, random)[0]
    bias, growth = tl.GridBias(-3, 3, 600, interpolation="cubic"), 10.0
    deposits = tl.Metadynamics(0.1, 0.03, growth, symmetric=not folded)
    stream = streams.stream((lambda q: bias(q.abs() % period)) if folded else bias)
    history = []
    for _ in range(TIME // 4):
        state, info = stream.sampler.step(state, random)
        path = info["cv_path"]
        if folded:  # with copies a period away, so that the ends join
            path = torch.cat([path.abs() % period + n * period for n in (-1, 0, 1)], 1)
        deposits.deposit(bias, path)
        history.append(bias(cv))
    return torch.stack(history[len(history) // 2 :]).mean(0) * (1 + 1 / growth)


def umbrella(out: Path, length: int, extent: int) -> tuple[tl.GridBias, UmbrellaBuilder]:
    class Keep:
        def on_step_end(self, simulation: Any) -> None:
            self.builder = simulation._building.builder

    keys = PAPER | {"bias.file": None, "thermalisation": 0, "equilibration": 0, "steps": 0}
    keys["build"] = {"extent": extent, "length": None, "walkers": WALKERS, "tolerance": 0.01}
    keys["build"] |= {"budget": TIME // length, "round": 4 // length}
    keep = Keep()
    shutil.rmtree(out, ignore_errors=True)  # a build that was cut off; it takes minutes
    run = tl.run_recipe(
        "su3_quickstart", keys | trajectory(length) | {"out": out}, callbacks=[keep]
    )
    return run.built_bias, keep.builder


def window_samples(builder: UmbrellaBuilder) -> list[Any]:
    return [part.numpy() for part in (builder.bias.grid, *builder.samples())]


def mean_force(cv: Tensor, builder: UmbrellaBuilder) -> Tensor:
    """In a window, the mean slope of ln p is that of the potential."""
    grid, counts, potentials = window_samples(builder)
    slopes, total = np.gradient(potentials, grid, axis=-1), counts.sum((0, 2))
    where, force = ((counts * x).sum((0, 2)) / total for x in (grid, slopes))
    order = np.argsort(np.abs(where))
    at_cv = np.interp(cv, [0, *np.abs(where)[order]], [0, *(force * np.sign(where))[order]])
    return torch.from_numpy(cumulative_trapezoid(at_cv, cv, initial=0))


def variational(cv: Tensor, builder: UmbrellaBuilder) -> Tensor:
    """The paper's A Q^2 + sum B_i sin^2(pi f_i Q), by the likelihood that the spline has too."""
    grid, counts, potentials = window_samples(builder)

    def basis(q: Any) -> Any:
        return np.column_stack([q**2, np.sin(np.pi * np.outer(q, [1, 2, 3]) / float(cv[-1])) ** 2])

    def cost(theta: Any) -> float:
        log_p = basis(grid) @ theta
        return (counts.sum(2) * logsumexp(log_p - potentials, 2)).sum() - (counts @ log_p).sum()

    return torch.from_numpy(basis(cv.numpy()) @ minimize(cost, np.zeros(4)).x)


def build_all(work: Path, cv: Tensor) -> Curves:
    def stored(name: str, make: Callable[[Path], Curves]) -> Curves:
        file = work / f"ways_{name}.pt"
        if not file.exists():
            torch.save(make(file.with_suffix("")), file)
        return torch.load(file)

    def long_trajectories(out: Path) -> Curves:
        spline, builder = umbrella(out, 4, 8)
        return {
            "Windows, spline": spline(cv),
            "Windows, mean force": mean_force(cv, builder),
            "Windows, parametric form": variational(cv, builder),
        }

    return {
        **stored("metad", lambda _: {"Metadynamics": metadynamics(cv, False)}),
        **stored("folded", lambda _: {"Metadynamics, folded": metadynamics(cv, True)}),
        **stored("long", long_trajectories),
        **stored("short", lambda out: {"Windows, spline, length 1": umbrella(out, 1, 8)[0](cv)}),
        **stored("small", lambda out: {"Windows, spline, on 6⁴": umbrella(out, 4, 6)[0](cv)}),
    }


def main(work: Path) -> None:
    torch.set_num_threads(1)
    cv = torch.linspace(0, PERIOD, 100).double()

    def barrier(log_p: Tensor) -> Tensor:
        return log_p - log_p[0] - (log_p[-1] - log_p[0]) * (cv / cv[-1]) ** 2

    builds = build_all(work, cv)
    run = exact_ptmetad(work)
    reference, *halves = (
        barrier(sampled_log_density(run, replicas)(cv))
        for replicas in (slice(None), slice(0, 1), slice(1, 2))
    )
    rows = [["Way", "rms error", "Barrier"]]
    figure, (axes,) = new_figure(height=4)
    for name, log_p in builds.items():
        curve = barrier(log_p)
        rows.append([name, f"{(curve - reference).std():.2f}", f"{-curve.min():.1f}"])
        axes.plot(cv, curve, linewidth=1, label=name)
    rows.append(
        ["Reference", f"{(halves[0] - halves[1]).std() / 2:.2f}", f"{-reference.min():.1f}"]
    )
    axes.plot(cv, reference, "k", linewidth=2, label="Reference")
    axes.set(xlabel="CV", ylabel="V")
    figure.legend(loc="outside right center", fontsize="small")
    write_table(PAGE, "ways", rows)
    save_figure(figure, "su3_building")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
