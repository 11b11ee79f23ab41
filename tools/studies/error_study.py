"""Do the errors hold? python tools/studies/error_study.py WORK_DIRECTORY

Thousands of independent U(1) runs, each from Q = 0 with no equilibration, are compared with the
exact results. The replicas of one batch never meet, so a batch is cut into many runs.
"""

import itertools
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from _common import finished_run, write_table

import torchlat as tl

# Extent, beta with a bias, beta without, and sweeps in a step.
POINTS = ((8, 6.0, 4.5, 5), (16, 5.5, 5.0, 20), (24, 6.0, 5.0, 30))
ALGORITHMS = {"plain": "Metropolis", "metad": "MetaD", "ptmetad": "PT-MetaD"}
REPLICAS, LENGTHS, RUNS_EACH = (1, 2, 8), (2, 5, 10, 20, 50, 100, 200, 300), 24


def ideal_bias(extent: int, beta: float) -> tl.GridBias:
    reach = min(7, extent**2 / 28)
    grid = tl.GridBias(-reach, reach, 1400, interpolation="cubic")
    exact = tl.analysis.exact_u1.cv_log_density([extent, extent], beta, grid.grid.numpy())
    return tl.detrend(grid.with_values(torch.tensor(exact)))


def outcomes(work: Path, seeds: Iterator[int], **keys: Any) -> Iterator[dict[str, Any]]:
    keys |= {"recipe": "u1_metropolis", "threads": 1, "log_every": 10**6, "thermalisation": 30}
    keys |= {"equilibration": 0, "measure.observables": ["plaquette"]}
    long = finished_run(work / "long", **keys, seed=next(seeds), replicas=32, steps=4000)
    reweighted = keys["algorithm"] == "metad"
    tau = long.summary["observables"]["q2"]["tau_int"]
    tau = tl.gamma_method(long.series("q2")).tau_int if reweighted else tau
    for count, length in itertools.product(REPLICAS, LENGTHS):
        size = {"replicas": count * RUNS_EACH, "steps": max(round(length * tau / count), 2)}
        batch = finished_run(work / f"{count}x{length}", **keys, **size, seed=next(seeds))
        for rows in np.arange(count * RUNS_EACH).reshape(-1, count):
            entries = batch.part(replicas=rows).summary["observables"]
            found = {"algorithm": keys["algorithm"], "replicas": count, "length": length}
            for name in ("q2", "plaquette"):
                entry = entries[name]
                miss = entry["mean"] - entry["exact"]
                found[name] = miss / entry["error"] if entry["reliable"] else np.nan
            yield found


def row(label: str, runs: list[dict[str, Any]]) -> list[Any]:
    cells: list[Any] = [label, len(runs)]
    for name in ("q2", "plaquette"):
        pulls = np.array([run[name] for run in runs if np.isfinite(run[name])])
        wrong = np.count_nonzero(np.abs(pulls) > 3)
        rms = f"{np.sqrt(np.mean(pulls**2)):.2f}" if len(pulls) else ""
        cells += [len(pulls), f"{wrong} ({wrong / max(len(pulls), 1):.1%})", rms]
    long = [np.isfinite(run["q2"]) for run in runs if run["length"] == 200]
    return [*cells, f"{np.mean(long):.0%}" if long else ""]


if __name__ == "__main__":
    runs, seeds = [], itertools.count(1000)
    for (extent, biased_beta, plain_beta, rounds), name in itertools.product(POINTS, ALGORITHMS):
        work = Path(sys.argv[1], f"{name}{extent}")
        work.mkdir(parents=True, exist_ok=True)
        keys = {"algorithm": name, "lattice": [extent] * 2, "beta": plain_beta, "rounds": rounds}
        if name != "plain":
            tl.save_bias(work / "bias.json", ideal_bias(extent, biased_beta))
            keys |= {"beta": biased_beta, "bias.file": work / "bias.json"}
        runs += [run | {"extent": extent} for run in outcomes(work, seeds, **keys)]
    groups = [("All", runs)]
    groups += [(text, [r for r in runs if r["algorithm"] == n]) for n, text in ALGORITHMS.items()]
    groups += [(f"{n}²", [r for r in runs if r["extent"] == n]) for n, *_ in POINTS]
    groups += [(f"Replicas: {n}", [r for r in runs if r["replicas"] == n]) for n in REPLICAS]
    for low, high in ((2, 20), (50, 100), (200, 300)):
        groups.append((f"{low} to {high} τ", [r for r in runs if low <= r["length"] <= high]))
    judged = ["Over 3 errors off", "rms pull"]
    header = ["", "Runs", "Reliable ⟨Q²⟩", *judged, "Reliable plaquette", *judged]
    write_table("errors.md", "study", [[*header, "Reliable at 200 τ"], *(row(*g) for g in groups)])
