"""The tables of docs/colours.md: python tools/studies/colours.py WORK_DIRECTORY [PART ...]

A PART is `speed`, `plaquettes`, or a key of SERIES. Each takes one thread. A run's series goes to
docs/data, and their table is then made from whatever series are there. The seeds of a run are
pooled. A series that is there already is kept, and only timed on this machine.
"""

import sys
from functools import partial
from pathlib import Path
from typing import Any

import torch
from _common import best_time, plaquette_beside, write_table
from performance import WORK, arithmetic_peak
from su3_ensemble import PLAIN
from su3_topology import HEADER, by_label, record, row

import torchlat as tl

PAGE = "colours.md"
BETAS = {2: 2.5, 3: 6.1, 4: 11.3, 5: 17.9, 6: 26.0, 8: 46.8}  # about equally fine
LAUNCHES = {"LoopParts": 5, "GroupClover": 1, "InsertAtCorners": 1}  # in a bias force, if not 4
PAPER, PEER = "arXiv:2106.00364", "yang_mills_PTBC"
KNOWN = [
    (2, 2.3714, [16, 14, 14, 14], 1, 3000, 0.6226998, 36e-7, PAPER),
    (2, 2.427, [16, 20, 20, 20], 1, 1000, 0.6364293, 15e-7, PAPER),
    (4, 11.0, [4] * 4, 16, 1000, 0.58006, 16e-5, PEER),
    (6, 25.5, [4] * 4, 16, 500, 0.57246, 15e-5, PEER),
]
SU4, SU5 = "SU(4), 11.6, 16⁴", "SU(5), 17.9, 12⁴"
FROZEN = {"colours": 5, "beta": 17.9, "lattice": "12^4"}
COARSE = {"beta": 10.85, "lattice": "8^4"}
LADDER = {"recipe": "su3_ptbc", "defect.size": 4, "steps": 680}
# Each has a label, its keys, and the number of its seeds.
RUNS: dict[str, tuple[str, dict[str, Any], int]] = {
    "su4_coarse_heatbath": (
        "SU(4), 10.85, 8⁴ | Heat bath",
        COARSE | PLAIN | {"heatbath.repeat": 4, "steps": 1000},
        2,
    ),
    "su4_coarse_bubbles": ("SU(4), 10.85, 8⁴ | Bubbles", COARSE | {"steps": 300}, 3),
    "su4_heatbath": (f"{SU4} | Heat bath", PLAIN | {"heatbath.repeat": 16, "steps": 120}, 1),
    "su4_bubbles": (f"{SU4} | Bubbles", {"steps": 100}, 1),
    "su5_heatbath": (
        f"{SU5} | Heat bath",
        FROZEN | PLAIN | {"heatbath.repeat": 16, "steps": 450},
        3,
    ),
    "su5_bubbles": (f"{SU5} | Bubbles", FROZEN | {"steps": 260}, 10),
    "su5_ladder": (f"{SU5} | Tempering", FROZEN | LADDER, 1),
}
SERIES = {
    name + f"_{seed}" * (seed > 1): (label, keys | {"seed": seed})
    for name, (label, keys, seeds) in RUNS.items()
    for seed in range(1, seeds + 1)
}


def operations(n: int) -> tuple[float, float]:
    """For each link, of 1HB+4OR and of the bias force. Random numbers are not counted."""
    product, rotation = 8 * n**3, 32 * n
    # A sweep of SU(2) carries one row of each product, and so does half of this work.
    sweep = 13 * product / (1 + (n == 2)) + n * (n - 1) * rotation
    force = sum(LAUNCHES.get(name, 4) * products for name, (products, _) in WORK.items())
    return 5 * sweep, force * product


def speed() -> None:
    torch.set_num_threads(1)
    works, random = {}, tl.RandomStream(0)
    for n, beta in BETAS.items():
        sampler = tl.HeatBath(tl.GaugeAction(beta), 1, 4)
        state = tl.State(tl.cold_start([12] * 4, colours=n))
        state = tl.Chain(*[sampler] * 4).step(state, random)[0]
        works[n, "single"] = partial(sampler.step, tl.State(state.links.to(torch.cfloat)), random)
        works[n, "double"] = partial(sampler.step, state, random)
        works[n, "force"] = partial(tl.link_derivative, tl.SmearedCharge(), state.links)
    # In turns, since the load of a shared machine changes from one minute to the next.
    rounds = [{key: best_time(work) for key, work in works.items()} for _ in range(3)]
    seconds, peak = {key: min(times[key] for times in rounds) for key in works}, arithmetic_peak()
    share = f"Of {peak / 1e9:.0f} GFLOP/s"
    rows = [["N", "1HB+4OR, single", "1HB+4OR, double", share, "Bias force", share]]
    for n in BETAS:
        rows.append([n, f"{seconds[n, 'single']:.3f}"])
        for name, count in zip(("double", "force"), operations(n), strict=True):
            time = seconds[n, name]
            rows[-1] += [f"{time:.3f}", f"{count * 4 * 12**4 / time / peak:.0%}"]
    write_table(PAGE, "speed", rows)


def plaquettes(work: Path) -> None:
    rows = [["N", "β", "Lattice", "Updates", "Plaquette", "Known", "From", "Difference in errors"]]
    for n, beta, lattice, replicas, steps, known, error, source in KNOWN:
        keys = {"colours": n, "action": "wilson", "beta": beta, "lattice": lattice, "threads": 1}
        keys |= {"replicas": replicas, "steps": steps, "thermalisation": 100}
        *values, pull = plaquette_beside(known, error, work / f"plaquette_{n}_{beta}", **keys)
        extents = "x".join(map(str, lattice))
        rows.append([n, beta, extents, replicas * steps, *values, source, pull])
    write_table(PAGE, "plaquettes", rows)


if __name__ == "__main__":
    work = Path(sys.argv[1])
    for part in sys.argv[2:]:
        if part == "speed":
            speed()
        elif part == "plaquettes":
            plaquettes(work)
        else:
            keys = {"recipe": "su4_ensemble", "threads": 1, "save.every": 0}
            record(part, work, keys | SERIES[part][1])
    done = by_label({name: label for name, (label, _) in SERIES.items()})
    write_table(PAGE, "topology", [HEADER, *(row(label, *done[label]) for label in done)])
