"""A split lattice: python tools/studies/split.py [speed] [memory] [large]

They make the figures of split.md, and need two cores with nothing else on them. `large` needs
23 GB of memory and 6 GB of disk.
"""

import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
from _common import nested_hmc, write_table
from torch import distributed, multiprocessing

import torchlat as tl

LATTICE, PARTS = [32, 16, 16, 16], [2, 1, 1, 1]
WILSON, DBW2 = tl.GaugeAction(6.4), tl.GaugeAction(1.25, "dbw2")


def peak_bytes() -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def restart_peak() -> int:
    tl.kernels.release_memory()
    Path("/proc/self/clear_refs").write_text("5")
    return peak_bytes()


def timed_updates(split: tl.Split | None, lattice: list[int]) -> dict[str, float]:
    """The best seconds of each update, and the bytes that the trajectory's fields take."""
    bias = tl.BiasAction(tl.SmearedCharge(), torch.cos)
    samplers = {
        "Biased trajectory": (nested_hmc(DBW2, bias, 0.8, 4), torch.complex128),
        "Sweeps, Wilson": (tl.HeatBath(WILSON, 1, 0, 15), torch.complex64),
        "Sweeps, DBW2": (tl.HeatBath(DBW2, 1, 0, 15), torch.complex64),
    }
    found, random = {}, tl.RandomStream(0)
    samplers["Biased trajectory"][0].step(tl.State(tl.cold_start([4] * 4)), random)
    idle = restart_peak()
    with split or nullcontext():
        for name, (sampler, dtype) in samplers.items():
            state, seconds = tl.State(tl.cold_start(lattice, dtype=dtype)), []
            state = tl.HeatBath(DBW2).step(state, random)[0]
            for _ in range(4):
                start = time.perf_counter()
                state = sampler.step(state, random)[0]
                seconds.append(time.perf_counter() - start)
            found[name] = min(seconds)
            found.setdefault("Memory", peak_bytes() - idle)
    return found


def read_flow_write(split: tl.Split, folder: str) -> dict[str, float]:
    found, path = {}, Path(folder, "field.nersc")

    @contextmanager
    def noted(name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        found[name] = time.perf_counter() - start
        found[f"plaquette after {name}"] = float(tl.plaquette(links))

    with split:
        state = tl.State(tl.cold_start(split.lattice, dtype=torch.complex64))
        tl.save(path, tl.HeatBath(WILSON).step(state, tl.RandomStream(0))[0].links)
        del state
        restart_peak()
        with noted("read"):
            links = tl.load(path).to(torch.complex64)
        with noted("flow"):
            links = tl.wilson_flow(links, 0.2, 0.1)
        with noted("write"):
            tl.save(path, links)
    return found | {"GB": peak_bytes() / 1e9}


def one_rank(rank: int, ranks: int, folder: str, job: str, results: Any) -> None:
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=ranks)
    if job == "large":
        found = read_flow_write(tl.Split([48] * 4, PARTS), folder)
    elif job == "split":
        found = timed_updates(tl.Split(LATTICE, PARTS), LATTICE)
    else:
        found = timed_updates(None, LATTICE if job == "whole" else [16] * 4)
    if rank == 0:
        results.put(found)


def on_ranks(ranks: int, job: str) -> dict[str, float]:
    results = multiprocessing.get_context("spawn").SimpleQueue()
    with tempfile.TemporaryDirectory() as folder:
        multiprocessing.spawn(one_rank, (ranks, folder, job, results), ranks)
    return dict(results.get())


def speed() -> None:
    whole, split, apart = on_ranks(1, "whole"), on_ranks(2, "split"), on_ranks(2, "halves")
    rows = [["Work", "One rank", "Two ranks", "Efficiency", "That of two lattices of 16⁴"]]
    moved = {"Sweeps, Wilson": 15 / 16, "Sweeps, DBW2": 14 / 16}  # the rest is in the walls
    for name in (name for name in whole if name != "Memory"):
        times = [f"{found[name]:.2f} s" for found in (whole, split)]
        shares = [moved.get(name, 1) / split[name], 1 / apart[name]]
        shares = [f"{share * whole[name] / 2:.0%}" for share in shares]
        rows.append([name, *times, *shares])
    write_table("split.md", "speed", rows)
    print(f"a rank has {split['Memory'] / whole['Memory']:.0%} of the memory for fields")


def memory() -> None:
    """Of a whole run of PT-MetaD with its checkpoints, on one rank."""
    keys = {"steps": 2, "thermalisation": 1, "equilibration": 0, "hmc.length": 0.4, "threads": 1}
    keys |= {"hmc.target_acceptance": None, "measure.charge_smearing": 4, "checkpoint_seconds": 0}
    with tempfile.TemporaryDirectory() as folder:
        small = {"lattice": "4^4", "bias.file": None, "bias.grow": True}
        tl.run_recipe("su3_ptmetad", keys | small | {"out": Path(folder, "small")})
        idle = restart_peak()
        tl.run_recipe("su3_ptmetad", keys | {"out": Path(folder, "run")})
    print(f"{(peak_bytes() - idle) / 16**4 / 1000:.1f} kB a site")


def large() -> None:
    print(on_ranks(2, "large"))


if __name__ == "__main__":
    for part in sys.argv[1:]:
        {"speed": speed, "memory": memory, "large": large}[part]()
