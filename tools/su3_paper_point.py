"""16^4 at beta 1.25, in docs/su3.md: python tools/su3_paper_point.py WORK_DIRECTORY [PART ...]

The parts are shipped and growing. Each replica has one thread.
"""

import sys
from pathlib import Path
from typing import Any

from _common import finished_run
from su3_tunnelling import PLAIN, build, save_coarse, save_history, trajectory, tunnelling_table

from torchlat.bias._detrend import keep_barriers
from torchlat.run import Run

COMMON = {"thermalisation": 30, "equilibration": 0, "heatbath.repeat": 1}
COMMON |= {"measure.precision": "single"}
TWO_REPLICAS = {"replicas": 2, "ranks": 2}
GROWTH = {"bias.grow": True, "bias.along_trajectory": True, "bias.height": 0.016}
GROWTH |= {"bias.width": 0.05}
# The centre, width and depth of Gaussian dips at the foot and the shoulder of the barrier.
DIPS = {
    "shallow": [(0.255, 0.05, 0.8), (0.74, 0.17, 1.9)],
    "medium": [(0.275, 0.055, 1.7), (0.68, 0.2, 2.6)],
    "deep": [(0.305, 0.06, 2.7), (0.64, 0.2, 3.4)],
}


def shipped(work: Path) -> None:
    run = finished_run(work / "paper", "su3_ptmetad", steps=94, **COMMON, **trajectory(4))
    tunnelling_table("paper", {"PT-MetaD": run})


def dipped_biases(work: Path) -> dict[str, Path]:
    """The barrier that windows on 12^4 give, with each set of dips."""
    keys = {"build.budget": 28, "build.extent": 12, **trajectory(2, 8), **TWO_REPLICAS}
    flat = keep_barriers(build(work / "windows_12", 16, **keys).built_bias, 8)
    cv, files = flat.grid.abs(), {name: work / f"{name}_dips.json" for name in DIPS}
    for name, dips in DIPS.items():
        depth = sum(h * (-(((cv - at) / width) ** 2) / 2).exp() for at, width, h in dips)
        save_coarse(files[name], flat.with_values(flat.values - depth))
    return files


def growing(work: Path) -> None:
    files = dipped_biases(work)

    def run(name: str, seed: int, steps: int, keys: dict[str, Any]) -> Run:
        keys = COMMON | {"precision": "single", "seed": seed, "steps": steps} | keys
        return finished_run(work / name, "su3_ptmetad", **keys)

    def biased(dips: str, bias_forces: int = 20) -> dict[str, Any]:
        return trajectory(4, bias_forces) | {"bias.file": files[dips]}

    plain = PLAIN | {"heatbath.repeat": 24, "threads": 1}
    runs = {
        "24 x 1HB+4OR": run("heat_bath", 3, 128, plain),
        "Static, shallow dips": run("shallow", 0, 68, biased("shallow", 16) | TWO_REPLICAS),
        "Static, medium dips": run("medium", 1, 67, biased("medium") | TWO_REPLICAS),
        "Growing, first run": run("growing_1", 2, 86, biased("deep") | GROWTH),
        "Growing, second run": run("growing_2", 3, 166, biased("deep") | GROWTH),
    }
    tunnelling_table("growing", runs)
    save_history(runs["Growing, second run"], "su3_paper")


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (shipped, growing)}
    for name in sys.argv[2:] or PARTS:
        PARTS[name](Path(sys.argv[1]))
