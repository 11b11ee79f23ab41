"""Weights, ladders and layers: python tools/studies/defects.py [PART ...]

The parts are speed, ladder, ladder_speed, layers, exact and picture. They take one thread, and
serve defects.md.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import lightning
import numpy as np
import torch
from _common import finished_run, new_figure, save_figure, write_table
from su3_topology import doubtful

import torchlat as tl
from torchlat.analysis import exact_u1
from torchlat.report import with_error

COUPLINGS = [1.0, 0.86, 0.73, 0.6, 0.47, 0.34, 0.19, 0.0]
REACHES = [0.75, 1.5, 2.5, 5]


def thermalised(sampler: tl.HeatBath, lattice: list[int], dtype: torch.dtype) -> tl.State:
    state, random = tl.State(tl.cold_start(lattice, dtype=dtype)), tl.RandomStream(0)
    return tl.Chain(*[sampler] * 12).step(state, random)[0]


def best_seconds(*works: Callable[[], object], repeats: int = 9) -> np.ndarray:
    """Taken in turn, so that a slow spell of the machine hits them alike."""
    seconds = np.zeros((repeats, len(works)))
    for place in np.ndindex(seconds.shape):
        start = time.process_time()
        works[place[1]]()
        seconds[place] = time.process_time() - start
    return seconds.min(0)


def speed() -> None:
    rows = [["Action", "Update", "Open boundaries", "A defect"]]
    points = {
        "Wilson": (6.4, [16] * 4, 1),
        "DBW2": (1.1, [16] * 4, 1),
        "U(1)": (12.8, [32] * 2, 64),
    }
    for name, (beta, lattice, replicas) in points.items():
        action = tl.GaugeAction(beta, "dbw2" if name == "DBW2" else "wilson")
        links = tl.cold_start(lattice, replicas, dtype=torch.complex64)
        defect = tl.WeightedAction(action, tl.defect_weights(lattice, 3, 0.5))
        sweeps = partial(tl.HeatBath, reflections=3)
        sweeps = partial(tl.Metropolis, sweeps=10) if name == "U(1)" else sweeps
        random = tl.RandomStream(0, replicas)
        links = sweeps(action).step(tl.State(links), random)[0].links
        cases = [(action, links), (action, tl.open_boundary(links)), (defect, links)]
        for label, make in (("Sweeps", sweeps), ("HMC", partial(tl.HMC, steps=2, length=0.2))):
            seconds = best_seconds(*(partial(make(a).step, tl.State(u), random) for a, u in cases))
            rows.append([name, label, *(f"{t / seconds[0] - 1:+z.0%}" for t in seconds[1:])])
    write_table("defects.md", "speed", rows)


def ladder() -> None:
    """Prints the figures that stand beside those of yang_mills_PTBC."""
    sampler, random = tl.HeatBath(tl.GaugeAction(6.0), 1, 4), tl.RandomStream(1)
    tempering = tl.DefectTempering(sampler, 2, COUPLINGS, [1.9] * 6)
    state, rates = tempering.start(thermalised(sampler, [6] * 4, torch.complex128).links), []
    for _ in range(1500):
        state, info = tempering.step(state, random)
        rates.append(100 * info["swap_rates"][0])
    found = map(tl.gamma_method, torch.stack(rates[25:], 1))
    print("swap rates:", " | ".join(with_error(rate.mean, rate.error) for rate in found))


def ladder_speed() -> None:
    sampler, random = tl.HeatBath(tl.GaugeAction(6.0), 1, 4), tl.RandomStream(1)
    tempering = tl.DefectTempering(sampler, 2, COUPLINGS, [3.3, 1.9, 1.9, 1.9])
    for dtype in (torch.complex128, torch.complex64):
        state = tempering.start(thermalised(sampler, [12] * 4, dtype).links)
        print(dtype, "seconds a step:", best_seconds(partial(tempering.step, state, random))[0])


def layers() -> None:
    """Both kinds of path follow the same chain. Each has the length at which it is cheapest."""
    action, size, lattice, samples = tl.GaugeAction(6.4), 4, [12] * 4, 240
    flow, start = tl.flows.StochasticFlow(action, [6, 8, 8, 8], size), time.process_time()
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    lightning.Trainer(max_steps=1200, gradient_clip_val=1.0, accelerator="cpu", **quiet).fit(flow)
    print(f"training took {time.process_time() - start:.0f} s")
    sweeps = tl.HeatBath(action, 1, 0, 1)
    paths = {
        "Plain": tl.DefectPath(sweeps, size, 2000, REACHES),
        "With layers": tl.DefectPath(sweeps, size, 1000, REACHES, flow),
    }
    prior, random = tl.HeatBath(paths["Plain"].prior(lattice), 1, 0, 15), tl.RandomStream(1)
    state = thermalised(prior, lattice, torch.complex64)
    works, seconds = np.zeros((2, samples)), np.zeros((2, samples))
    for sample in range(samples):
        state = prior.step(state, random)[0]
        for number, path in enumerate(paths.values()):
            start = time.process_time()
            works[number, sample] = float(path.close(state, random)[1]["work"])
            seconds[number, sample] = time.process_time() - start
    rows = [["Path", "Steps", "Variance of the work", "ESS", "Seconds a path", "Seconds over ESS"]]
    draws = np.random.default_rng(0).integers(samples, size=(500, samples))
    for (name, path), work, each in zip(paths.items(), works, seconds.mean(1), strict=True):
        ess = tl.effective_sample_size(-work)
        spread = np.std([tl.effective_sample_size(-work[draw]) for draw in draws])
        variance = with_error(work.var(), work[draws].var(1).std())
        cost = with_error(each / ess, each * spread / ess**2)
        rows.append([name, path.steps, variance, with_error(ess, spread), f"{each:.2f}", cost])
    write_table("defects.md", "layers", rows)


def exact() -> None:
    known = exact_u1.charge_squared([32, 32], 12.8), exact_u1.wilson_loop([32, 32], 12.8)
    rows = [["Run", "⟨Q²⟩", "Plaquette"], ["Exact", f"{known[0]:.3f}", f"{known[1]:.6f}"]]
    point = {"lattice": "32^2", "beta": 12.8, "seed": 2, "threads": 1, "log_every": 1000}
    point["measure.observables"] = ["plaquette"]
    runs = {
        "`boundary=open`": ("u1_metropolis", {"boundary": "open", "equilibration": 500}),
        "`u1_ptbc`": ("u1_ptbc", {"steps": 2000}),
        "`u1_snf`": ("u1_snf", {"steps": 1500}),
    }
    for label, (recipe, keys) in runs.items():
        with tempfile.TemporaryDirectory() as folder:
            found = finished_run(Path(folder), recipe, **point | keys).summary["observables"]
        rows.append([label, doubtful(found["q2_integer"]), doubtful(found["plaquette"])])
    write_table("defects.md", "exact", rows)


def picture() -> None:
    figure, (rungs, path) = new_figure(1, 2, height=2.8, sharey=True)
    couplings, walk = np.linspace(1, 0, 5), [0, 1, 2, 1, 2, 3, 4, 4, 3, 2, 2, 1, 0]
    rungs.hlines(couplings, 0, len(walk) - 1, color="lightgrey")
    rungs.plot(couplings[walk], "o-")
    rungs.set(title="one field's round trip on a ladder", ylabel="coupling of the defect")
    rungs.set_yticks([0, 1], ["open", "periodic"])
    path.plot([0, 12], [0, 0], label="the prior")
    for start in (1, 5, 9):
        path.plot(start + np.linspace(0, 2, 9), np.linspace(0, 1, 9), "C1", drawstyle="steps")
        path.plot(start + 2, 1, "C1o")
    path.set(title="copies are closed by paths, and weighted")
    for axes in (rungs, path):
        axes.set(xlabel="time", xticks=[])
    save_figure(figure, "defect")


if __name__ == "__main__":
    torch.set_num_threads(1)
    parts = {part.__name__: part for part in (speed, ladder, ladder_speed, layers, exact, picture)}
    for name in sys.argv[1:] or parts:
        parts[name]()
