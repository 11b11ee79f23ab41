"""The tables of docs/runs.md: python tools/studies/long_runs.py WORK_DIRECTORY [flat ranks]"""

import math
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import psutil
from _common import write_table

import torchlat as tl


class Gauge:
    """Notes the time and the resident memory after each tenth of a run."""

    def __init__(self) -> None:
        self.marks: list[tuple[int, float, int]] = []

    def on_step_end(self, simulation: Any) -> None:
        if simulation.phase == "measure" and simulation.step % (simulation.recipe.steps // 10) == 0:
            memory = psutil.Process().memory_info().rss
            self.marks.append((simulation.step, time.perf_counter(), memory))


def flat(work: Path) -> None:
    gauge, keys = Gauge(), {"lattice": [8, 8], "beta": 2.0, "replicas": 32, "steps": 40000}
    keys |= {"rounds": 1, "bias.grow": True, "measure.observables": [], "checkpoint_seconds": 5}
    tl.run_recipe("u1_ptmetad", keys | {"out": work / "flat"}, callbacks=[gauge])
    rows = [["Measurements"], ["ms a step"], ["Memory (MB)"]]
    for (first, start, _), (last, end, memory) in zip(
        gauge.marks[::2], gauge.marks[1::2], strict=True
    ):
        values = (
            f"{32 * last:,}",
            f"{1e3 * (end - start) / (last - first):.2f}",
            f"{memory / 1e6:.0f}",
        )
        for row, value in zip(rows, values, strict=True):
            row.append(value)
    write_table("runs.md", "flat", rows)


def ranks(work: Path) -> None:
    rows, alone = (
        [["Ranks", "Seconds a step", "Efficiency", "Bytes a rank sends each step"]],
        math.nan,
    )
    for count in (1, 2):
        keys = [f"ranks={count}", f"replicas={count}", "threads=1", "steps=25", "thermalisation=10"]
        out = work / f"ranks_{count}"
        command = [sys.executable, "-m", "torchlat", "run", "su3_quickstart", *keys, f"out={out}"]
        subprocess.run(command, check=True)
        run = tl.load_run(out)
        seconds = run.summary["seconds_per_step"]
        alone = seconds if count == 1 else alone
        sent = 8 * (len(run.measurements) + 2) * (count > 1)  # its row, and two flags
        rows.append([count, f"{seconds:.3f}", f"{alone / seconds:.0%}", sent])
    write_table("cluster.md", "ranks", rows)


if __name__ == "__main__":
    for part in sys.argv[2:] or ["flat", "ranks"]:
        {"flat": flat, "ranks": ranks}[part](Path(sys.argv[1]))
