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
# For each link: 3x3 products of 216 operations, and fields read or written. Products of two rows, a
# transport and the series of an exponential count by their multiplications.
WORK = {
    "LoopParts": (3.3, 1.75),
    "GroupStout": (5.7, 3.25),
    "GroupClover": (4.5, 2.5),
    "InsertAtCorners": (15.3, 3.75),
    "RotationBackward": (4.4, 3.5),
    "InsertAtLinks": (12.3, 4),
}
GAUGE_FORCE = {"LoopParts": (11.8, 3.25), "LoopForce": (10, 4.25), "Drift": (4.4, 4)}


def arithmetic_peak() -> float:
    """The operations a second of torch's threads, on numbers in double precision."""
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
        return threads * spin(0.5) / best_time(lambda: list(pool.map(spin, [0.5] * threads)))


def kernels() -> None:
    peak, (a, b) = arithmetic_peak(), torch.ones(2, 1 << 26)
    bandwidth = 3 * a.nbytes / best_time(lambda: a.add_(b))

    action, random = tl.GaugeAction(1.25, "dbw2"), tl.RandomStream(0)
    state = tl.HeatBath(action, 4).step(tl.State(tl.cold_start([16] * 4)), random)[0]
    with tl.kernels.timings() as times:
        tl.HMC(tl.SmearedCharge(), "omf4", 1).step(state, random)
    with tl.kernels.timings() as gauge_times:
        tl.HMC(action, "omf4", 2).step(state, random)
    rows = [["Kernel", "ms", f"Of {peak / 1e9:.0f} GFLOP/s", f"Of {bandwidth / 1e9:.0f} GB/s"]]
    for work, found, note in ((GAUGE_FORCE, gauge_times, ", DBW2"), (WORK, times, "")):
        for name, (products, fields) in work.items():
            seconds, links = statistics.median(found[name]), 4 * 16**4
            shares = 216 * products / peak, 144 * fields / bandwidth
            cells = (f"{share * links / seconds:.0%}" for share in shares)
            rows.append([name + note, f"{1e3 * seconds:.1f}", *cells])
    write_table(PAGE, "kernels", rows)


def scaling() -> None:
    names = ["bias_force", "gauge_force"]
    rows = [["Lattice", "Replicas", "Threads", "Bias force", "Gauge force", "Memory"]]
    for size, replicas, threads in [
        (12, 1, 2),
        (16, 1, 2),
        (24, 1, 2),
        (16, 1, 1),
        (8, 16, 2),
        (4, 256, 2),
    ]:
        flags = [
            f"--lattice={size}^4",
            f"--replicas={replicas}",
            f"--threads={threads}",
            f"--only={','.join(names)},sweep_dbw2",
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
    report = tl.kernels.build_for_gpu(80).with_suffix(".log").read_text()
    entry = (
        r"'(\w+)_(float|double)' for 'sm_80'.*?(\d+) bytes stack frame, (\d+) bytes spill stores"
    )
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for name, kind, frame, spills, registers in re.findall(
        entry + r".*?Used (\d+) reg", report, re.S
    ):
        found[name][kind] = f"{registers} / {frame} / {spills}"
    rows = [[name, cells["double"], cells["float"]] for name, cells in sorted(found.items())]
    write_table("gpu.md", "cuda", [["Kernel", "double", "single"], *rows])


if __name__ == "__main__":
    parts = {"kernels": kernels, "scaling": scaling, "barrier": barrier, "cuda": cuda}
    for part in sys.argv[1:] or parts:
        parts[part]()
