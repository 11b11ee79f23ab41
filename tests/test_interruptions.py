"""However a run is stopped or spread over ranks, it gives the numbers of the unbroken run."""

import contextlib
import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import types

import psutil
import pytest
import torch
from helpers import same_measurements
from small_runs import SMALL_RUNS, U1, logged

import torchlat as tl
from torchlat.bias._stored import stored_values
from torchlat.cli import main
from torchlat.run._directory import RunDirectory


class Crash(Exception):
    pass


class Every:
    """Calls `action` after every so many steps, of whatever phase."""

    def __init__(self, steps, action):
        self.steps, self.action, self.seen = steps, action, 0

    def on_step_end(self, simulation):
        self.seen += 1
        if self.seen % self.steps == 0:
            self.action()


def crash():
    raise Crash


def command(name, out, **changes):
    recipe, keys = SMALL_RUNS[name]
    overrides = [f"{key}={json.dumps(value)}" for key, value in (keys | changes).items()]
    return ["-m", "torchlat", "run", recipe, *overrides, f"out={out}"]


def assert_same(run, expected):
    assert run.summary["complete"]
    assert same_measurements(run, expected)
    assert torch.equal(stored_values(run.bias), stored_values(expected.bias))
    assert [event.step for event in logged(run).Scalars("q/measured")] == list(
        range(1, run.recipe.steps + 1)
    )


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    return {
        name: tl.run_recipe(recipe, keys | {"out": folder / name})
        for name, (recipe, keys) in SMALL_RUNS.items()
    }


@pytest.mark.parametrize("name", list(SMALL_RUNS))
def test_crashes_in_every_phase(unbroken, tmp_path, name):
    recipe, keys = SMALL_RUNS[name]
    keys = keys | {"out": tmp_path, "checkpoint_seconds": 0, "threads": 1}
    with pytest.raises(Crash):
        tl.run_recipe(recipe, keys, callbacks=[Every(1, crash)])
    run = None
    while run is None:
        try:
            run = tl.resume(
                tmp_path, callbacks=[Every(5 if name in ("su3", "local") else 11, crash)]
            )
        except Crash:
            continue
    assert_same(run, unbroken[name])


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_signal_ends_with_a_checkpoint_and_a_moved_run_resumes(unbroken, tmp_path, number):
    callbacks = [Every(85, lambda: signal.raise_signal(number))]
    try:
        tl.run_recipe(U1[0], U1[1] | {"out": tmp_path / "a"}, callbacks=callbacks)
    except KeyboardInterrupt:
        assert number == signal.SIGINT
    state = torch.load(max(tmp_path.glob("a/checkpoints/*/state.pt")), weights_only=True)
    assert 0 < state["step"] == tl.load_run(tmp_path / "a").summary["steps"] < 40
    assert_same(tl.resume((tmp_path / "a").rename(tmp_path / "b c")), unbroken["u1"])


def test_two_ranks_killed_and_resumed_on_one(unbroken, tmp_path):
    process = subprocess.Popen(
        [sys.executable, *command("su3", tmp_path, ranks=2, checkpoint_seconds=0)]
    )
    while not any(int(path.parent.name) > 24 for path in tmp_path.glob("checkpoints/*/state.pt")):
        assert process.poll() is None
        time.sleep(0.01)
    process.kill()
    process.wait()
    time.sleep(0.5)  # for the second rank to notice
    assert_same(tl.resume(tmp_path, ["ranks=1"]), unbroken["su3"])


def test_one_rank_resumed_on_two(unbroken, tmp_path):
    recipe, keys = SMALL_RUNS["growing"]
    tl.run_recipe(recipe, keys | {"out": tmp_path, "steps": 5})
    assert_same(tl.resume(tmp_path, {"ranks": 2, "steps": keys["steps"]}), unbroken["growing"])


def test_a_local_bias_is_built_alike_on_two_ranks(unbroken, tmp_path):
    recipe, keys = SMALL_RUNS["local"]
    assert_same(tl.run_recipe(recipe, keys | {"out": tmp_path, "ranks": 2}), unbroken["local"])


@pytest.mark.parametrize("name", ["u1", "local"])
def test_a_build_can_be_told_to_finish_now(tmp_path, name):
    def crash_while_building(simulation):
        if (simulation.phase, simulation.step) == ("build", 4):
            crash()

    recipe, keys = SMALL_RUNS[name]
    callback = types.SimpleNamespace(on_step_end=crash_while_building)
    with pytest.raises(Crash):
        tl.run_recipe(
            recipe, keys | {"out": tmp_path, "checkpoint_seconds": 0}, callbacks=[callback]
        )
    summary = tl.resume(tmp_path, ["build.finish=true"]).summary
    assert summary["complete"]
    assert summary["build"]["steps"] == 3


TORCHRUN = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
TORCHRUN += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]


def test_torchrun(unbroken, tmp_path):
    subprocess.run([*TORCHRUN, *command("u1", tmp_path)], check=True, timeout=300)
    assert_same(tl.load_run(tmp_path), unbroken["u1"])


def test_ranks_whose_torchrun_is_killed_stop_with_a_checkpoint(tmp_path):
    words = ["-m", "torchlat", "run", "u1_metropolis", "lattice=4x4", "steps=1e9"]
    with subprocess.Popen([*TORCHRUN, *words, f"out={tmp_path}"]) as launcher:
        while not (tmp_path / "checkpoints" / "000001" / "state.pt").exists():
            assert launcher.poll() is None
            time.sleep(0.1)
        ranks = psutil.Process(launcher.pid).children()
        launcher.send_signal(signal.SIGUSR1)
    deadline = time.monotonic() + 120
    while not (stopped := (tmp_path / "summary.json").exists()) and time.monotonic() < deadline:
        time.sleep(0.1)
    for rank in ranks:
        with contextlib.suppress(psutil.NoSuchProcess):
            rank.kill()
    assert stopped


@pytest.mark.parametrize("file", ["state.pt", "fields0.pt"])
def test_a_damaged_checkpoint_gives_way_to_the_one_before(unbroken, tmp_path, capsys, file):
    path = shutil.copytree(unbroken["u1"].path, tmp_path / "run")
    newest = max(path.glob(f"checkpoints/*/{file}"))
    data = bytearray(newest.read_bytes())
    data[300] ^= 1
    newest.write_bytes(data)
    assert_same(tl.resume(path), unbroken["u1"])
    assert f"{file} is damaged" in capsys.readouterr().err
    for each in path.glob(f"checkpoints/*/{file}"):
        each.write_bytes(b"")
    assert main(["resume", str(path)]) == 2
    assert same_measurements(tl.load_run(path), unbroken["u1"])


def test_a_full_disk(unbroken, tmp_path, monkeypatch, capsys):
    tl.run_recipe(U1[0], U1[1] | {"out": tmp_path, "steps": 10})
    fsync, calls = os.fsync, []

    def failing_later(descriptor):
        calls.append(descriptor)
        if len(calls) > 24:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", failing_later)
        assert main(["resume", str(tmp_path), "steps=40", "checkpoint_seconds=0"]) == 1
    assert "No space left on device" in capsys.readouterr().err.splitlines()[-1]
    assert_same(tl.resume(tmp_path), unbroken["u1"])


def test_what_resume_refuses(unbroken, tmp_path):
    path = shutil.copytree(unbroken["u1"].path, tmp_path / "run")
    for override, cause in (
        ("cv.rho=0.1", "cv.rho: cannot change"),
        ("steps=3", "steps: is the total"),
    ):
        with pytest.raises(tl.InputError, match=cause):
            tl.resume(path, [override])
    with RunDirectory(path).locked(), pytest.raises(tl.InputError, match="in use"):
        tl.resume(path)
    recipe = path / "recipe.yaml"
    recipe.write_text(recipe.read_text().replace("beta: 2.0", "beta: 2.5"))
    with pytest.raises(tl.InputError, match="beta: cannot change"):
        tl.resume(path)
    with pytest.raises(tl.InputError, match="not a run directory"):
        tl.resume(tmp_path)
