"""The heat bath on fine lattices: python tools/studies/su3_baselines.py [RUN ...]

Each RUN is a key of RUNS, and takes one thread. Its series goes to docs/data. The tables are then
made from whatever series are there.
"""

import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from _common import DOCS, write_table

import torchlat as tl
from torchlat.report import with_error

# The label, action, beta, extent and steps.
RUNS = {
    "wilson64_20": ("Wilson 6.4, 20⁴", "wilson", 6.4, 20, 1500),
}
SWEEPS, SETTLING, STOUT_STEPS = 32, 30, 20
COLUMNS = "q,lump,t,x,y,z,sweep_seconds,measure_seconds"


def steps_of(name: str) -> Iterator[list[float]]:
    _, action, beta, extent, steps = RUNS[name]
    sweeps = tl.HeatBath(tl.GaugeAction(beta, action), 1, 0, SWEEPS // 2 - 1)
    state, random = tl.State(tl.cold_start([extent] * 4).to(torch.complex64)), tl.RandomStream(1)
    for step in range(-SETTLING, steps):
        begun = time.process_time()
        state, _ = tl.Chain(sweeps, sweeps).step(state, random)
        swept = time.process_time()
        if step >= 0:
            smooth = tl.stout(state.links, 0.12, STOUT_STEPS)
            q, density = float(tl.clover_charge(smooth)), tl.plaquette_density(smooth)[0].numpy()
            site = np.unravel_index(density.argmax(), density.shape)
            yield [q, density.max(), *site, swept - begun, time.process_time() - swept]


def record(name: str) -> None:
    with (DOCS / "data" / f"{name}.csv").open("w") as file:
        print(COLUMNS, file=file)
        for values in steps_of(name):
            print(",".join(f"{value:.4g}" for value in values), file=file, flush=True)


def smallest_radii(series: np.ndarray, charges: np.ndarray) -> list[str]:
    """Medians of the smaller of two fields: round each change, a step further out, anywhere."""
    radii, changes = (24 / series["lump"]) ** 0.25, np.flatnonzero(np.diff(charges))
    before = changes[(changes > 0) & (changes < len(radii) - 2)]
    pairs = [(radii[before - k], radii[before + 1 + k]) for k in (0, 1)] + [(radii[3:], radii[:-3])]
    return [f"{np.median(np.minimum(*pair)):.1f}" if len(pair[0]) else "" for pair in pairs]


def row(label: str, series: np.ndarray) -> list[Any]:
    charges = tl.analysis.integer_charges(series["q"])
    lasting, sweeps = tl.analysis.lasting_changes(charges), SWEEPS * len(series)
    minutes = (series["sweep_seconds"] + series["measure_seconds"]).sum() / 60
    q2 = tl.gamma_method(charges**2)
    cells = [label, sweeps, f"{minutes:.0f}", tl.analysis.sector_changes(charges), lasting]
    cells.append(with_error(60 * lasting / minutes, 60 * lasting**0.5 / minutes))
    cells.append(
        "frozen" if q2.frozen else with_error(q2.mean, q2.error) + " ?" * (not q2.reliable)
    )
    return cells + smallest_radii(series, charges[0])


if __name__ == "__main__":
    torch.set_num_threads(1)
    for chosen in sys.argv[1:]:
        record(chosen)
    header = ["Point", "Sweeps", "Core-minutes", "Changes", "Lasting", "An hour", "⟨Q²⟩"]
    rows = [[*header, "Radius at a change", "A step away", "Anywhere"]]
    for name, (label, *_) in RUNS.items():
        if (path := DOCS / "data" / f"{name}.csv").exists():
            rows.append(row(label, np.genfromtxt(path, delimiter=",", names=True)))
    write_table("su3.md", "baselines", rows)
