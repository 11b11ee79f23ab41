"""kill -9 runs at random moments and compare them with unbroken ones.

python tools/studies/kill_test.py WORK_DIRECTORY [KILLS]

Each run builds a bias and writes a checkpoint after every step. The first kills fall into the
compiling of kernels, and every fifth hits one rank of two.
"""

import os
import random
import signal
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchlat as tl

KEYS = ["lattice=8x8", "beta=4", "replicas=4", "steps=400", "thermalisation=20", "log_every=1"]
KEYS += ["equilibration=20", "build.walkers=4", "build.round=40", "build.budget=400"]


def newest_checkpoint(out: Path) -> int:
    return max((int(path.parent.name) for path in out.glob("checkpoints/*/state.pt")), default=0)


def start_and_kill(out: Path, kill: int, chance: random.Random) -> str:
    """Returns what the run was doing."""
    compiling, ranks = kill < 2, 2 if kill % 5 == 4 else 1
    verb = ["resume", str(out)] if out.exists() else ["run", "u1_ptmetad", *KEYS, f"out={out}"]
    cache = {"TORCHLAT_CACHE": str(out.parent / "kernels")} if compiling else {}
    command = [sys.executable, "-m", "torchlat", *verb, f"ranks={ranks}", "checkpoint_seconds=0"]
    before = newest_checkpoint(out)
    process = psutil.Popen(
        command, env=os.environ | cache, stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL
    )

    def begun() -> bool:
        if compiling:
            return any(child.children() for child in process.children())
        return newest_checkpoint(out) > before

    while process.poll() is None and not begun():
        time.sleep(0.02)
    time.sleep(chance.uniform(0, 2 if compiling else 0.4))
    if process.poll() is not None:
        assert process.returncode == 0
        return "finished"
    family = [process, *process.children(recursive=True)]
    for victim in [chance.choice(family)] if ranks == 2 else family:
        victim.send_signal(signal.SIGKILL)
    assert not psutil.wait_procs(family[:1], timeout=60)[1], "rank 0 outlived the other"
    time.sleep(0.3)
    state = torch.load(out / f"checkpoints/{newest_checkpoint(out):06d}/state.pt")
    unfinished = any(not (path / "state.pt").exists() for path in out.glob("checkpoints/*"))
    return (
        "compiling"
        if compiling
        else state["phase"] + ", in a checkpoint" * unfinished + ", one of two ranks" * (ranks == 2)
    )


def compare(out: Path, unbroken: tl.run.Run) -> None:
    run = tl.resume(out, ["ranks=1", "checkpoint_seconds=300"])
    assert torch.equal(run.bias.values, unbroken.bias.values)
    assert all(np.array_equal(run.measurements[k], v) for k, v in unbroken.measurements.items())
    events = EventAccumulator(str(out / "tensorboard" / "measure"), {"scalars": 0}).Reload()
    assert [event.step for event in events.Scalars("q/measured")] == list(range(1, 401))


def main() -> None:
    work, kills = Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 50
    unbroken = tl.run_recipe("u1_ptmetad", [*KEYS, f"out={work / 'unbroken'}"])
    chance, moments, runs = random.Random(0), Counter[str](), 1
    while moments.total() < kills:
        moment = start_and_kill(work / f"killed{runs}", moments.total(), chance)
        if moment == "finished":
            compare(work / f"killed{runs}", unbroken)
            runs += 1
        else:
            moments[moment] += 1
    compare(work / f"killed{runs}", unbroken)
    print(f"{runs} run(s) equal the unbroken one after these kills: {dict(moments)}")


if __name__ == "__main__":
    main()
