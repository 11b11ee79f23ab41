"""Start a run or resume one."""

import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchlat._errors import InputError, about
from torchlat._files import PathLike, atomic_write
from torchlat.bias._local import LocalBias
from torchlat.flows._stored import FILE, StoredFlow
from torchlat.gauge._derivative import evaluate
from torchlat.io._tensors import DamagedCheckpoint
from torchlat.kernels._backend import backend, chosen_backend
from torchlat.lattice._starts import cold_start
from torchlat.recipe._biases import Biases
from torchlat.recipe._flows import proposal
from torchlat.recipe._imports import instantiate, resolve
from torchlat.recipe._parts import DTYPES, Parts
from torchlat.recipe._reading import STARTS, Overrides, from_tree, load_recipe, with_overrides
from torchlat.recipe._schema import OPERATIONAL, Recipe
from torchlat.recipe._validate import check_machine, validate
from torchlat.report._results import Run
from torchlat.report._tensorboard import TensorBoard
from torchlat.report._terminal import ProgressBar
from torchlat.report._watching import Monitor
from torchlat.run import _checkpoints
from torchlat.run._callbacks import FieldSaver, Recorder
from torchlat.run._directory import RunDirectory, write_json
from torchlat.run._loop import StopRequest, run_loop, stop_requests
from torchlat.run._measurements import stored_steps
from torchlat.run._ranks import Ranks, Workers, follow_parent, launched_ranks
from torchlat.run._results import load_run
from torchlat.run._simulation import Simulation


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a run, which has written its checkpoint."""

    def __init__(self, stopped: Run | None) -> None:
        super().__init__()
        self.run = stopped


def run_recipe(
    recipe: PathLike, overrides: Overrides = (), *, callbacks: Sequence[Any] = ()
) -> Run | None:
    """Run a shipped recipe or a YAML file in a new directory, as `torchlat run` does.

    Returns what `load_run` would, or None on ranks other than 0.
    """
    with stop_requests() as request, ExitStack() as stack:
        settings = load_recipe(recipe, overrides)
        validate(settings)
        biases = Biases.from_recipe(settings)
        with about("flow.file"):
            flow = StoredFlow(settings.flow.file) if settings.flow.file else None
        _check_before_starting(settings, biases, flow)
        if not _is_first_rank():
            _Session(settings, flow, request, stack, callbacks).follow()
            return None
        directory = (
            RunDirectory(settings.out) if settings.out else RunDirectory.fresh(Path(recipe).stem)
        )
        directory.check_unused()
        stack.enter_context(directory.locked())
        directory.check_unused()
        settings.out = str(directory.path)
        biases.copy_to(directory.inputs)
        if flow:
            directory.inputs.mkdir(exist_ok=True)
            with atomic_write(directory.inputs / FILE) as file:
                file.write(flow.file.read_bytes())
        directory.write_recipe(settings)
        for warning in biases.warnings:
            print(f"torchlat: warning: {warning}", file=sys.stderr)
        return _Session(settings, flow, request, stack, callbacks).lead(
            directory, None, biases.warnings
        )


def resume(
    path: PathLike, overrides: Overrides = (), *, callbacks: Sequence[Any] = ()
) -> Run | None:
    """Continue a run from its newest whole checkpoint, as `torchlat resume` does."""
    follow_parent()
    with stop_requests() as request, ExitStack() as stack:
        directory = RunDirectory(path)
        stored = from_tree(directory.read_recipe())
        settings = from_tree(with_overrides(directory.read_recipe(), overrides))
        validate(settings)
        _refuse_changes(asdict(stored), settings)
        check_machine(settings, *_rank_counts(settings))
        flow = _stored_flow(settings, directory)
        _refuse_training_on_many_ranks(_needs_training(settings, flow))
        if not _is_first_rank():
            _Session(settings, flow, request, stack, callbacks).follow()
            return None
        if settings.out != stored.out:
            raise InputError("out: a run is resumed where it is; move the directory instead")
        stack.enter_context(directory.locked())
        checkpoint = _usable_checkpoint(directory, settings)
        if checkpoint is None:
            _start_field(settings)
        Biases.from_copies(settings, directory.inputs)
        directory.write_recipe(settings)
        return _Session(settings, flow, request, stack, callbacks).lead(directory, checkpoint, [])


class _Session:
    """One process's part in a run, from joining the other ranks to the summary."""

    def __init__(
        self,
        recipe: Recipe,
        flow: StoredFlow | None,
        request: StopRequest,
        stack: ExitStack,
        callbacks: Sequence[Any],
    ) -> None:
        self.recipe, self.flow, self.request, self.stack = recipe, flow, request, stack
        self.own_callbacks = [
            *callbacks,
            *(instantiate(spec, "callbacks") for spec in recipe.callbacks),
        ]
        self.callbacks: list[Any] = []
        self.size, self.local_size = _rank_counts(recipe)

    def lead(self, directory: RunDirectory, checkpoint: Path | None, warnings: list[str]) -> Run:
        print(f"torchlat: running in {directory.path}", file=sys.stderr)
        directory.summary.unlink(missing_ok=True)
        if self._train(directory):
            self._sample(directory, checkpoint, warnings)
        run = load_run(directory.path)
        write_json(directory.summary, run.summary)
        if self.request.signal_number == signal.SIGINT and not run.summary["complete"]:
            raise Interrupted(run)
        return run

    def _train(self, directory: RunDirectory) -> bool:
        """Whether sampling can begin."""
        if not _needs_training(self.recipe, self.flow):
            return True
        from torchlat.run._training import train  # slow to import

        parts = Parts(self.recipe, {}, torch.device(self.recipe.device))
        with self._resources(1):
            train(parts, self.flow, directory, self.request)
        self.flow = _stored_flow(self.recipe, directory)
        return not _needs_training(self.recipe, self.flow)

    def _sample(
        self, directory: RunDirectory, checkpoint: Path | None, warnings: list[str]
    ) -> None:
        workers = None
        if self.size > 1 and launched_ranks() is None:
            workers = self.stack.enter_context(closing(Workers(directory.path, self.size)))
        ranks = self._join()
        if workers:
            workers.joined.set()
        ranks.broadcast((directory.path, checkpoint))
        recorder = Recorder(directory)
        monitor = Monitor(recorder.columns)
        board = TensorBoard(directory.tensorboard, monitor)
        with closing(board), closing(ProgressBar(monitor)) as bar:
            self.callbacks += [recorder, monitor, board, bar]
            self._simulate(ranks, directory, checkpoint, warnings)

    def follow(self) -> None:
        ranks = self._join()
        path, checkpoint = ranks.broadcast(None)
        self._simulate(ranks, RunDirectory(path), checkpoint, [])

    def _join(self) -> Ranks:
        threads = torch.get_num_threads()  # Fabric changes it
        ranks = Ranks.join(self.recipe.device, self.size, self.local_size, self.callbacks)
        torch.set_num_threads(threads)
        self.stack.enter_context(self._resources(self.local_size))
        return ranks

    @contextmanager
    def _resources(self, processes: int) -> Iterator[None]:
        """The recipe's threads and back end, for one of this many processes on the machine."""
        affinity = hasattr(os, "sched_getaffinity")
        cores = len(os.sched_getaffinity(0)) if affinity else os.cpu_count() or 1
        # More threads than cores can slow a step down a thousandfold.
        shared = "SLURM_STEP_NUM_TASKS" not in os.environ  # srun gives each rank cores of its own
        threads, fair = torch.get_num_threads(), max(cores // (processes if shared else 1), 1)
        torch.set_num_threads(self.recipe.threads or min(threads, fair))
        try:
            with backend(self.recipe.backend or chosen_backend()):
                yield
        finally:
            torch.set_num_threads(threads)

    def _simulate(
        self, ranks: Ranks, directory: RunDirectory, checkpoint: Path | None, warnings: list[str]
    ) -> None:
        recipe = self.recipe
        self.callbacks += [FieldSaver(directory), *self.own_callbacks]
        grids = Biases.from_copies(recipe, directory.inputs).grids
        parts = Parts(recipe, grids, ranks.device, proposal(recipe, self.flow, ranks.device))
        simulation = Simulation(parts, ranks, None if checkpoint else _start_field(recipe))
        simulation.warnings += warnings
        if recipe.trains_flow and self.flow:
            simulation.seconds["train"] = self.flow.seconds
        run_loop(simulation, directory, self.request, checkpoint)
        ranks.any([False])  # rank 0 ends the others, so they must all be through


def _is_first_rank() -> bool:
    return (launched_ranks() or (0,))[0] == 0


def _rank_counts(recipe: Recipe) -> tuple[int, int]:
    """A launcher's numbers go before the recipe's."""
    return (launched_ranks() or (0, recipe.ranks, recipe.ranks))[1:]


def _stored_flow(recipe: Recipe, directory: RunDirectory) -> StoredFlow | None:
    if recipe.flow.file:
        return StoredFlow(directory.inputs / FILE)
    return StoredFlow(directory.flow) if directory.flow.exists() else None


def _needs_training(recipe: Recipe, flow: StoredFlow | None) -> bool:
    return recipe.trains_flow and (flow is None or flow.steps < recipe.flow.steps)


def _refuse_training_on_many_ranks(needed: bool) -> None:
    if needed and launched_ranks():
        raise InputError("flow: is trained by one process; train with steps=0, then resume on many")


def _start_field(recipe: Recipe) -> Tensor | None:
    with about("start"):
        if recipe.start in STARTS:
            return None
        if not os.path.exists(recipe.start):
            raise InputError(
                f"must be {', '.join(STARTS)} or a file, and there is no {recipe.start}"
            )
        return recipe.theory.load(recipe.start, recipe.lattice)


def _check_before_starting(recipe: Recipe, biases: Biases, flow: StoredFlow | None) -> None:
    check_machine(recipe, *_rank_counts(recipe))
    _start_field(recipe)
    _refuse_training_on_many_ranks(recipe.trains_flow)
    proposal(recipe, flow, torch.device("cpu"))
    parts = Parts(recipe, biases.grids, torch.device("cpu"))
    own = {"terms": parts.terms, "cv.custom": [parts.cv] if recipe.cv.custom else []}
    for name, functions in own.items():
        for function in functions:
            with about(name), torch.no_grad():
                if not callable(function):
                    raise InputError(f"{function!r:.60} is not a function of the links")
                evaluate(function, cold_start(recipe.lattice, dtype=DTYPES[recipe.precision]))
    if recipe.bias.custom and not callable(parts.bias):
        raise InputError(f"bias.custom: {parts.bias!r:.60} is not a function of the CV")
    local = "local" in recipe.samplers.get("biased_update", [])
    if local and recipe.bias.custom and not isinstance(parts.bias, LocalBias):
        raise InputError("bias.custom: the sampler `local` needs a LocalBias")
    for spec in recipe.callbacks:
        resolve(spec, "callbacks")


def _usable_checkpoint(directory: RunDirectory, recipe: Recipe) -> Path | None:
    """The newest checkpoint that is whole, once those after it are out of the way."""
    damage = []
    for checkpoint in _checkpoints.newest_first(directory.checkpoints):
        try:
            state = _checkpoints.verify(checkpoint)
            measured = state["step"] if state["phase"] == "measure" else 0
            if measured and stored_steps(directory.measurements) < measured:
                raise DamagedCheckpoint(f"{directory.measurements} lacks steps of {checkpoint}")
        except DamagedCheckpoint as error:
            damage.append(str(error))
            continue
        _refuse_changes(asdict(from_tree(state["recipe"])), recipe)
        if recipe.steps < measured:
            raise InputError(f"steps: is the total, and {measured} steps are done already")
        for problem in damage:
            print(f"torchlat: warning: {problem}; going back to {checkpoint}", file=sys.stderr)
        for later in directory.checkpoints.iterdir():
            if later.name.isdecimal() and int(later.name) > int(checkpoint.name):
                _checkpoints.discard(later)
        return checkpoint
    if damage or stored_steps(directory.measurements):
        raise InputError(
            f"no checkpoint of {directory.path} can be used: {'; '.join(damage) or 'there is none'}"
        )
    return None


def _refuse_changes(stored: dict[str, Any], recipe: Recipe) -> None:
    for name, old, new in _differences(stored, asdict(recipe)):
        raise InputError(f"{name}: cannot change from {old} to {new} on resuming; start a new run")


def _differences(old: Any, new: Any, name: str = "") -> Iterator[tuple[str, Any, Any]]:
    if name in OPERATIONAL:
        return
    if isinstance(old, dict) and isinstance(new, dict) and not name.endswith("args"):
        for key, value in new.items():
            yield from _differences(old.get(key), value, f"{name}.{key}".lstrip("."))
    elif old != new:
        yield name, old, new
