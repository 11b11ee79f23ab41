"""Who started this process among others: torchrun, srun, mpirun, or the run itself."""

import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
import zlib
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import psutil
import torch

from torchlat._errors import InputError

LOOPBACK = "127.0.0.1"
_PARENT, _FIRST_PARENT = "TORCHLAT_PARENT", os.getppid()
_SHELLS = ("sh", "bash", "zsh", "csh", "tcsh", "ksh", "fish")


# The variables of a rank, of their count, and of both on a node.
_MPI_LAUNCHERS = (
    [f"OMPI_COMM_WORLD_{name}" for name in ("RANK", "SIZE", "LOCAL_RANK", "LOCAL_SIZE")],
    [f"MV2_COMM_WORLD_{name}" for name in ("RANK", "SIZE", "LOCAL_RANK", "LOCAL_SIZE")],
    ["PMI_RANK", "PMI_SIZE", "MPI_LOCALRANKID", "MPI_LOCALNRANKS"],  # MPICH and Intel MPI
    ["PALS_RANKID", "PMI_SIZE", "PALS_LOCAL_RANKID", "PALS_LOCAL_SIZE"],  # Cray
)
_MPI_JOB = ("PMIX_NAMESPACE", "OMPI_MCA_ess_base_jobid", "PALS_APID", "SLURM_JOB_ID", "PBS_JOBID")


@dataclass(frozen=True)
class Launch:
    rank: int
    size: int
    local_rank: int
    local_size: int
    """As far as the launcher tells, and otherwise the least that it can be."""
    address: str
    port: int
    on_one_node: bool
    by_slurm: bool = False
    by_mpi: bool = False


def launch() -> Launch | None:
    """This process's place, if a launcher started several.

    mpirun goes before SLURM, since within a job it starts its own helpers by srun.
    """
    return _by_torch_variables() or _by_mpi() or _by_slurm()


def _by_torch_variables() -> Launch | None:
    """torchrun sets them all. Containers and job scripts often leave out those of the node."""
    env = os.environ
    if not {"RANK", "LOCAL_RANK"} & env.keys() or (size := int(env.get("WORLD_SIZE", 1))) < 2:
        return None
    rank = int(env.get("RANK") or env["LOCAL_RANK"])
    address, other = env.get("MASTER_ADDR", LOOPBACK), _by_mpi(False) or _by_slurm()
    if "LOCAL_WORLD_SIZE" in env:
        local_size = int(env["LOCAL_WORLD_SIZE"])
        local_rank = rank % local_size
    elif address in (LOOPBACK, "localhost"):
        local_rank, local_size = rank, size
    elif other and other.size == size:
        local_rank, local_size = other.local_rank, other.local_size
    else:
        local_rank, local_size = rank, 1
    place = rank, size, int(env.get("LOCAL_RANK", local_rank)), local_size
    return Launch(*place, address, int(env.get("MASTER_PORT", 29500)), local_size == size)


def _by_mpi(needs_address: bool = True) -> Launch | None:
    env = os.environ
    names = next((names for names in _MPI_LAUNCHERS if env.keys() >= set(names)), None)
    if names is None or int(env[names[1]]) < 2:
        return None
    rank, size, local_rank, local_size = (int(env[name]) for name in names)
    job, is_local = [env.get(name) for name in _MPI_JOB], size == local_size
    address = env.get("MASTER_ADDR") or (LOOPBACK if is_local else _first_host_of_job())
    if not address and needs_address:
        raise InputError(
            "the ranks of mpirun are on several nodes, and do not know where to meet: "
            "set MASTER_ADDR to the name of the node of rank 0, for all of them"
        )
    if is_local:  # not every MPI names its jobs, and two on one node must not meet
        starters = (p for p in psutil.Process().parents() if re.search("mpi|hydra", p.name()))
        job.append(str(getattr(next(starters, None), "pid", "")))
    port = int(env.get("MASTER_PORT", 15000 + zlib.crc32(repr(job).encode()) % 10000))
    return Launch(rank, size, local_rank, local_size, address or "", port, is_local, by_mpi=True)


def _first_host_of_job() -> str | None:
    env = os.environ
    if "PBS_NODEFILE" in env and os.path.exists(env["PBS_NODEFILE"]):
        return next(iter(Path(env["PBS_NODEFILE"]).read_text().split()), None)
    hosts = env.get("SLURM_NODELIST") or env.get("LSB_HOSTS", "").replace(" ", ",")
    return _first_host(hosts) or None


def _first_host(hosts: str) -> str:
    """Of a list such as gpu[07-09,12],big1"""
    return re.sub(r"\[(\d+)[^]]*\]", r"\1", hosts).split(",")[0]


def _by_slurm() -> Launch | None:
    env = os.environ
    if (size := int(env.get("SLURM_STEP_NUM_TASKS", 1))) < 2 or _in_interactive_shell():
        return None
    nodes = int(env.get("SLURM_STEP_NUM_NODES", env.get("SLURM_NNODES", 1)))
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", env.get("SLURM_STEP_TASKS_PER_NODE", ""))
    by_node = [int(tasks) for tasks, times in runs for _ in range(int(times or 1))]
    local_size = by_node[int(env.get("SLURM_NODEID", 0))] if by_node else -(-size // nodes)
    first = _first_host(env.get("SLURM_STEP_NODELIST", env.get("SLURM_NODELIST", LOOPBACK)))
    job, step = (int(env.get(f"SLURM_{kind}_ID", 0)) for kind in ("JOB", "STEP"))
    address = env.get("MASTER_ADDR", first if nodes > 1 else LOOPBACK)
    port = int(env.get("MASTER_PORT", 15000 + (job + 997 * step) % 10000))
    rank = int(env["SLURM_PROCID"])
    local_rank = int(env.get("SLURM_LOCALID", rank % local_size))
    return Launch(rank, size, local_rank, local_size, address, port, nodes == 1, by_slurm=True)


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


@cache
def follow_parent() -> None:
    """A worker of ours ends with rank 0, however that ends.

    One that torchrun has left behind, as it does on SIGUSR1, stops with a checkpoint.
    """
    is_ours = _PARENT in os.environ
    if not (is_ours or "TORCHELASTIC_RUN_ID" in os.environ):
        return
    parent = int(os.environ[_PARENT]) if is_ours else _FIRST_PARENT

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        if is_ours:
            os._exit(1)
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=watch, daemon=True).start()
