"""Ranks under the variables of SLURM and of other launchers, which are set by hand here."""

import errno
import fcntl
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import torch
from helpers import same_measurements

import torchlat as tl
from torchlat.run import _cores, _launchers, _machine

WORDS = ["u1_metropolis", "lattice=4x4", "replicas=2", "thermalisation=2", "steps=5"]


def slurm(rank=0, tasks=2, **more):
    names = {"JOB_ID": 7, "STEP_ID": 0, "NTASKS": tasks, "STEP_NUM_TASKS": tasks, "NNODES": 1}
    names |= {"PROCID": rank, "LOCALID": rank, "NODEID": 0, "NODELIST": "localhost"} | more
    return {f"SLURM_{name}": str(value) for name, value in names.items()}


def pretend(monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def task(rank, port, out, prelude="pass"):
    code = f"import sys; {prelude}; from torchlat.cli import main; sys.exit(main())"
    return subprocess.Popen(
        [sys.executable, "-c", code, "run", *WORDS, f"out={out}"],
        env=os.environ | slurm(rank) | {"MASTER_PORT": str(port)},
        stderr=subprocess.PIPE,
        text=True,
    )


def test_two_tasks_need_no_count_for_each_node(tmp_path):
    port = free_port()
    tasks = [task(rank, port, tmp_path / "two") for rank in range(2)]
    assert [each.wait(120) for each in tasks] == [0, 0]
    alone = tl.run_recipe(WORDS[0], [*WORDS[1:], f"out={tmp_path / 'one'}"])
    assert same_measurements(alone, tl.load_run(tmp_path / "two"))


def test_a_disk_that_is_not_shared_is_found_at_the_start(tmp_path):
    blind = "import pathlib, torchlat.run._session as s; s._SECONDS_TO_APPEAR = 0; "
    blind += "real = pathlib.Path.exists; "
    blind += "pathlib.Path.exists = lambda p: p.suffix != '.partial' and real(p)"
    port = free_port()
    tasks = [task(0, port, tmp_path), task(1, port, tmp_path, blind)]
    assert all("shared disk" in each.communicate(timeout=120)[1] for each in tasks)
    assert not (tmp_path / "checkpoints").exists()


def test_a_rank_that_waits_listens_on_loopback_and_can_be_ended(tmp_path):
    waiting = task(0, free_port(), tmp_path)
    while not (sockets := psutil.Process(waiting.pid).net_connections()):
        assert waiting.poll() is None
        time.sleep(0.1)
    assert {each.laddr.ip.removeprefix("::ffff:") for each in sockets} == {"127.0.0.1"}
    waiting.terminate()
    assert waiting.wait(10) == -signal.SIGTERM


def test_an_interactive_shell_is_one_process(monkeypatch):
    pretend(monkeypatch, slurm(PTY_PORT=1))
    assert _launchers.launch() is None
    with subprocess.Popen(["bash"], stdin=subprocess.PIPE) as shell:
        monkeypatch.setenv("SLURM_TASK_PID", str(shell.pid))
        while not psutil.Process(shell.pid).cmdline():
            time.sleep(0.01)
        assert _launchers.launch() is None
    monkeypatch.setenv("SLURM_TASK_PID", str(os.getpid()))  # after srun from within that shell
    assert _launchers.launch().size == 2


OPEN_MPI = {f"OMPI_COMM_WORLD_{name}": "4" for name in ("SIZE", "LOCAL_SIZE")}
OPEN_MPI |= {"OMPI_COMM_WORLD_RANK": "3", "OMPI_COMM_WORLD_LOCAL_RANK": "3"}
MPICH = {"PMI_RANK": "3", "PMI_SIZE": "4", "MPI_LOCALRANKID": "1", "MPI_LOCALNRANKS": "2"}
BARE = {"RANK": "3", "WORLD_SIZE": "4", "MASTER_ADDR": "node1"}


@pytest.mark.parametrize(
    ("variables", "wanted"),
    [
        (OPEN_MPI, (3, 4, "127.0.0.1", True)),
        (MPICH | {"MASTER_ADDR": "node1"}, (1, 2, "node1", False)),
        # mpirun has started one helper on each node by srun.
        (MPICH | slurm(1, 2, NNODES=2, NODELIST="node[1-2]"), (1, 2, "node1", False)),
        (BARE, (3, 1, "node1", False)),
        (BARE | {"LOCAL_RANK": "1"}, (1, 1, "node1", False)),
        (BARE | slurm(3, 4, NNODES=2, LOCALID=1), (1, 2, "node1", False)),
        (BARE | MPICH, (1, 2, "node1", False)),
        (BARE | {"MASTER_ADDR": "localhost"}, (3, 4, "localhost", True)),
    ],
)
def test_only_ranks_that_are_known_to_share_a_node_take_loopback(monkeypatch, variables, wanted):
    pretend(monkeypatch, variables)
    found = _launchers.launch()
    assert (found.rank, found.size) == (3, 4)
    assert (found.local_rank, found.local_size, found.address, found.on_one_node) == wanted


def test_mpirun_on_several_nodes_needs_a_place_to_meet(monkeypatch, tmp_path):
    pretend(monkeypatch, MPICH)
    with pytest.raises(tl.InputError, match="set MASTER_ADDR"):
        tl.run_recipe(WORDS[0], ["replicas=4", f"out={tmp_path / 'run'}"])
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("number", [524, errno.ENOLCK, errno.EINVAL, errno.EWOULDBLOCK])
def test_only_a_held_lock_means_that_a_run_is_in_use(monkeypatch, tmp_path, number):
    def refuse(*_):
        raise OSError(number, "refused")

    monkeypatch.setattr(fcntl, "flock", refuse)
    if number == errno.EWOULDBLOCK:
        with pytest.raises(tl.InputError, match="in use"):
            tl.run_recipe(WORDS[0], [*WORDS[1:], f"out={tmp_path}"])
    else:
        assert tl.run_recipe(WORDS[0], [*WORDS[1:], f"out={tmp_path}"]).summary["complete"]


def test_uneven_nodes(monkeypatch):
    layout = {"STEP_TASKS_PER_NODE": "3(x2),1", "STEP_NUM_NODES": 3, "NODEID": 2, "LOCALID": 0}
    pretend(monkeypatch, slurm(6, 7, STEP_NODELIST="gpu[07-08,12],big1", **layout))
    found = _launchers.launch()
    assert (found.rank, found.size, found.local_size, found.address) == (6, 7, 1, "gpu07")


@pytest.mark.parametrize(
    ("device", "gpus", "wanted"), [("cuda", 1, [0, 0]), ("cuda", 4, [0, 1]), ("cuda:2", 4, [2, 3])]
)
def test_which_gpu_a_rank_takes(monkeypatch, device, gpus, wanted):
    monkeypatch.setattr(_machine, "start_gpu", lambda _: None)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    assert [_machine.device_of_rank(device, rank, 2).index for rank in range(2)] == wanted
    with pytest.raises(tl.InputError, match="first of 2 ranks"):
        _machine.device_of_rank(f"cuda:{gpus - 1}", 0, 2)


@pytest.mark.parametrize(
    ("variables", "cores", "wanted"),
    [
        (slurm(tasks=1, CPUS_PER_TASK=32), 32, 8),
        (slurm(tasks=4, CPUS_PER_TASK=8), 32, 8),
        (slurm(tasks=4, CPUS_ON_NODE=32), 8, 8),
        (slurm(tasks=4), 32, 8),
    ],
)
def test_four_ranks_share_32_cores(monkeypatch, variables, cores, wanted):
    pretend(monkeypatch, variables)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(cores))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 32)
    assert _machine.cores_for_each(4) == wanted


@pytest.mark.skipif(not Path("/proc/self/schedstat").exists(), reason="only Linux tells")
@pytest.mark.parametrize(("fixed", "left"), [(None, 1), (2, 2)])
def test_a_run_notices_that_its_cores_are_taken(monkeypatch, capsys, fixed, left):
    monkeypatch.setattr(_cores, "_LOOK_EVERY", 0.3)
    cores, threads = os.sched_getaffinity(0), torch.get_num_threads()
    watch, run = _cores.CoreWatch(), SimpleNamespace(recipe=SimpleNamespace(threads=fixed))
    os.sched_setaffinity(0, [min(cores)])
    rival = subprocess.Popen(["sh", "-c", "while :; do :; done"])
    try:
        torch.set_num_threads(2)
        watch.on_run_start(run)
        end = time.monotonic() + 0.5
        while time.monotonic() < end:
            pass
        watch.on_step_end(run)
        assert torch.get_num_threads() == left
        assert "other processes take the run's cores" in capsys.readouterr().err
        monkeypatch.setattr(_cores, "seconds_waited", lambda: watch.waited)
        watch.looked = watch.crowded = time.monotonic() - 1000
        watch.on_step_end(run)
        assert torch.get_num_threads() == 2
    finally:
        rival.kill()
        rival.wait()
        os.sched_setaffinity(0, cores)
        torch.set_num_threads(threads)
