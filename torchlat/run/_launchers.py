"""Who started this process among others: torchrun, srun, or the run itself."""

import os
import re
import socket
import subprocess
import sys
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import psutil
import torch

LOOPBACK = "127.0.0.1"
_PARENT = "TORCHLAT_PARENT"
_SHELLS = ("sh", "bash", "zsh", "csh", "tcsh", "ksh", "fish")


@dataclass(frozen=True)
class Launch:
    rank: int
    size: int
    local_rank: int
    local_size: int
    address: str
    port: int
    by_slurm: bool = False


def launch() -> Launch | None:
    """This process's place, if a launcher started several."""
    env = os.environ
    if "LOCAL_RANK" in env and (size := int(env.get("WORLD_SIZE", 1))) > 1:
        local = int(env["LOCAL_RANK"]), int(env.get("LOCAL_WORLD_SIZE", size))
        meeting = env.get("MASTER_ADDR", LOOPBACK), int(env.get("MASTER_PORT", 29500))
        return Launch(int(env.get("RANK", local[0])), size, *local, *meeting)
    if (size := int(env.get("SLURM_STEP_NUM_TASKS", 1))) < 2 or _in_interactive_shell():
        return None
    nodes = int(env.get("SLURM_STEP_NUM_NODES", env.get("SLURM_NNODES", 1)))
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", env.get("SLURM_STEP_TASKS_PER_NODE", ""))
    by_node = [int(tasks) for tasks, times in runs for _ in range(int(times or 1))]
    local_size = by_node[int(env.get("SLURM_NODEID", 0))] if by_node else -(-size // nodes)
    # The first of a list such as gpu[07-09,12],big1
    hosts = env.get("SLURM_STEP_NODELIST", env.get("SLURM_NODELIST", LOOPBACK))
    first = re.sub(r"\[(\d+)[^]]*\]", r"\1", hosts).split(",")[0]
    job, step = (int(env.get(f"SLURM_{kind}_ID", 0)) for kind in ("JOB", "STEP"))
    address = env.get("MASTER_ADDR", first if nodes > 1 else LOOPBACK)
    port = int(env.get("MASTER_PORT", 15000 + (job + 997 * step) % 10000))
    rank = int(env["SLURM_PROCID"])
    local_rank = int(env.get("SLURM_LOCALID", rank % local_size))
    return Launch(rank, size, local_rank, local_size, address, port, by_slurm=True)


def _in_interactive_shell() -> bool:
    """After `srun --pty bash` the first task is a shell, and no other task runs this program."""
    env = os.environ
    if env.get("SLURM_PROCID", "0") != "0":
        return False
    try:
        program, *words = psutil.Process(int(env["SLURM_TASK_PID"])).cmdline()
    except (KeyError, ValueError, psutil.Error):
        return "SLURM_PTY_PORT" in env or env.get("SLURM_JOB_NAME") in _SHELLS
    return Path(program).name.lstrip("-") in _SHELLS and all(word[0] == "-" for word in words)


class Workers:
    """The other ranks of `ranks=N`, on this machine. Each resumes the run from its directory.

    Fabric's own launcher would run the caller's whole script again in each.
    """

    def __init__(self, directory: Path, size: int) -> None:
        with socket.socket() as probe:
            probe.bind((LOOPBACK, 0))
            port = probe.getsockname()[1]
        shared = {
            "MASTER_ADDR": LOOPBACK,
            "MASTER_PORT": port,
            "WORLD_SIZE": size,
            "GROUP_RANK": 0,
        }
        self._before = dict(os.environ)
        os.environ.update({name: str(value) for name, value in shared.items()})
        os.environ.update(LOCAL_WORLD_SIZE=str(size), RANK="0", LOCAL_RANK="0")
        command = [sys.executable, "-m", "torchlat", "resume", str(directory)]
        own = {_PARENT: str(os.getpid()), "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        # In their own sessions, so that Ctrl-C reaches rank 0 alone, which then stops them in step.
        self.processes = [
            subprocess.Popen(
                command,
                env=os.environ | own | {"RANK": rank, "LOCAL_RANK": rank},
                start_new_session=True,
            )
            for rank in map(str, range(1, size))
        ]
        self.joined = threading.Event()
        threading.Thread(target=self._watch, daemon=True).start()

    def _watch(self) -> None:
        # Once joined, a lost rank is an error in the next exchange. Before, it is a long wait.
        while not self.joined.wait(0.1):
            if any(process.poll() is not None for process in self.processes):
                print(
                    "torchlat: error: a rank ended while starting; resume the run", file=sys.stderr
                )
                os._exit(1)

    def close(self) -> None:
        self.joined.set()
        if torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()
        for process in self.processes:
            process.kill()
            process.wait()
        os.environ.clear()
        os.environ.update(self._before)


def is_first_rank() -> bool:
    return (found := launch()) is None or found.rank == 0


def follow_parent() -> None:
    """In a worker, end with rank 0 however that ends."""
    if _PARENT not in os.environ:
        return

    def watch() -> None:
        while os.getppid() == int(os.environ[_PARENT]):
            time.sleep(0.1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
