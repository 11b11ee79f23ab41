"""The tables of docs/performance.md: python tools/studies/performance.py [PART ...]"""

import ctypes
import json
import math
import re
import statistics
import subprocess
import sys
import tempfile
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch
from _common import best_time, nested_hmc, write_table

import torchlat as tl

PAGE = "performance.md"
# For each link: 3x3 products of 216 operations, and fields read or written. The exponential's
# series, projections and random numbers are not counted, so the shares are lower bounds.
WORK = {
    "Stout": (13.5, 3),
    "StoutLinkBackward": (7, 5),
    "StaplesBackward": (25.5, 4),
    "Clover": (16.5, 2.5),
    "CloverBackward": (40.5, 3.5),
    "JoinLines": (1, 2),
    "LoopGradient": (31.5, 4),
    "DoubleLinkBackward": (2, 4),
    "Kick": (1, 4),
    "Drift": (2.7, 5),
    "HeatBath": (63, 2),
    "Overrelax": (63, 2),
}


def kernels() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        source, built = Path(__file__).with_name("fma_peak.cpp"), f"{scratch}/peak.so"
        subprocess.run([*tl.kernels.compile_command()[:-1], source, "-o", built], check=True)
        spin = ctypes.CDLL(built).spin
    spin.restype, spin.argtypes, threads = (
        ctypes.c_double,
        [ctypes.c_double],
        torch.get_num_threads(),
    )
    with ThreadPoolExecutor(threads) as pool:
        peak = threads * spin(0.5) / best_time(lambda: list(pool.map(spin, [0.5] * threads)))
    a, b = torch.ones(2, 1 << 26)
    bandwidth = 3 * a.nbytes / best_time(lambda: a.add_(b))

    action, random = tl.GaugeAction(1.25, "dbw2"), tl.RandomStream(0)
    state = tl.HeatBath(action, 4).step(tl.State(tl.cold_start([16] * 4)), random)[0]
    with tl.kernels.timings() as times:
        tl.HMC([action, tl.SmearedCharge()], "omf4", 1).step(state, random)
        tl.HeatBath(action, 3, 3).step(state, random)
    rows = [["Kernel", "ms", f"Of {peak / 1e9:.0f} GFLOP/s", f"Of {bandwidth / 1e9:.0f} GB/s"]]
    for name, (products, fields) in WORK.items():
        seconds, links = statistics.median(times[name]), 4 * 16**4
        shares = 216 * products * links / seconds / peak, 144 * fields * links / seconds / bandwidth
        rows.append([name, f"{1e3 * seconds:.1f}", *(f"{share:.0%}" for share in shares)])
    write_table(PAGE, "kernels", rows)


def scaling() -> None:
    names = ["bias_force", "gauge_force", "sweep_dbw2"]
    rows = [["Lattice", "Replicas", "Threads", "Bias force", "Gauge force", "1HB+4OR", "Memory"]]
    for size, replicas, threads in [
        (12, 1, 2),
        (16, 1, 2),
        (24, 1, 2),
        (32, 1, 2),
        (16, 1, 1),
        (8, 16, 2),
        (4, 256, 2),
    ]:
        flags = [
            f"--lattice={size}^4",
            f"--replicas={replicas}",
            f"--threads={threads}",
            f"--only={','.join(names)}",
        ]
        result = json.loads(
            subprocess.check_output([sys.executable, "-m", "torchlat", "bench", "--json", *flags])
        )
        sites = replicas * size**4
        memory = (result["peak_bytes"] - result["start_bytes"]) / sites / 1e3
        rows.append(
            [
                f"{size}⁴",
                replicas,
                threads,
                *(f"{1e6 * result['seconds'][n] / sites:.2f}" for n in names),
                f"{memory:.1f}",
            ]
        )
    write_table(PAGE, "scaling", rows)


def barrier() -> None:
    """The integrator of su3_ptmetad, held on the barrier by V = 300 (Q_meta - 0.4)^2.

    From Q = 0 the spring only stretches the noise of the CV, so a small instanton is put in.
    """
    charge, random = tl.SmearedCharge(), tl.RandomStream(0)
    spring = tl.BiasAction(charge, lambda cv: 300 * (cv - 0.4) ** 2)
    hmc = nested_hmc(tl.GaugeAction(1.25, "dbw2"), spring, 1.0, 5)
    links, records = tl.lattice.small_instanton([16] * 4, 1.4), []
    for _ in range(10):  # with no accept step, which would refuse to heat a smooth field
        print(charge(links).item(), tl.plaquette(links).item(), file=sys.stderr)
        links = hmc.trajectory(links, tl.samplers.draw_momenta(links, random))[0]
    state = tl.State(links)
    for _ in range(45):
        state, info = hmc.step(state, random)
        records.append(
            [state.value(charge).item(), info["delta_h"].item(), info["accepted"].item()]
        )
        print(records[-1], file=sys.stderr)
    cv, delta_h, accepted = torch.tensor(records[5:]).T
    creutz = (-delta_h).exp()
    rows = [["Trajectories", "CV", "rms dH", "⟨exp(-dH)⟩", "Accepted"]]
    spread, error = f"{cv.mean():.2f} ± {cv.std():.2f}", creutz.std() / math.sqrt(len(cv))
    rows.append(
        [
            len(cv),
            spread,
            f"{delta_h.square().mean().sqrt():.2f}",
            f"{creutz.mean():.2f} ± {error:.2f}",
            f"{accepted.mean():.0%}",
        ]
    )
    write_table(PAGE, "barrier", rows)


def cuda() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        command = [
            *tl.kernels.compile_command([80, 90]),
            "-Xptxas",
            "-v",
            "-o",
            f"{scratch}/cuda.so",
        ]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    entry = r"on_deviceINS_\d+([A-Za-z]+?)(ILb[01]EE)?E([df])EEv\w+' for 'sm_(\d+)'"
    entry += r".*?(\d+) bytes spill stores.*?Used (\d+) reg"
    found: dict[str, dict[tuple[str, str], str]] = defaultdict(dict)
    for name, variant, kind, sm, spills, registers in re.findall(entry, report, re.DOTALL):
        name = {"ILb1EE": "HeatBath", "ILb0EE": "Overrelax"}.get(variant, name)
        found[name][kind, sm] = f"{registers} / {spills}"
    rows = [["Kernel", "double, sm_80", "double, sm_90", "single, sm_80", "single, sm_90"]]
    rows += [
        [name, *(cells[key] for key in sorted(cells))] for name, cells in sorted(found.items())
    ]
    write_table(PAGE, "cuda", rows)


if __name__ == "__main__":
    parts = {"kernels": kernels, "scaling": scaling, "barrier": barrier, "cuda": cuda}
    for part in sys.argv[1:] or parts:
        parts[part]()
