"""Start a run or resume one."""

import signal
import sys
import time
import uuid
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from torchlat._arguments import typed
from torchlat._errors import InputError, about
from torchlat._files import PathLike
from torchlat.io._checkpoint import read_state
from torchlat.recipe._imports import instantiate
from torchlat.recipe._parts import Parts
from torchlat.recipe._reading import (
    Overrides,
    Source,
    from_tree,
    load_recipe,
    load_scan,
    with_overrides,
)
from torchlat.recipe._schema import Recipe
from torchlat.recipe._splitting import refuse_building
from torchlat.recipe._validate import validate
from torchlat.report._results import Run
from torchlat.report._tensorboard import TensorBoard
from torchlat.report._terminal import ProgressBar
from torchlat.report._watching import Monitor
from torchlat.run._callbacks import FieldSaver, Recorder
from torchlat.run._cores import CoreWatch
from torchlat.run._directory import RunDirectory, runs_in, write_json
from torchlat.run._inputs import Inputs, check_start, start_fields, stored_flow
from torchlat.run._ladder_simulation import LadderSimulation
from torchlat.run._launchers import is_first_rank, launch
from torchlat.run._loop import Interrupted, OwnCodeFailed, StopRequest, run_loop, stop_requests
from torchlat.run._machine import check_machine, resources
from torchlat.run._ranks import Ranks, start_ranks
from torchlat.run._results import load_run
from torchlat.run._resuming import refuse_changes, usable_checkpoint
from torchlat.run._scan_plan import plans_in, read_plan, write_plan
from torchlat.run._simulation import Simulation
from torchlat.run._splitting import enter_split
from torchlat.run._stored_fields import measure_files

_AFTER_BUILDING = ("equilibrate", "tune", "measure")
_SECONDS_TO_APPEAR = 65  # NFS may remember for a minute that a file was not there


def run_recipe(
    recipe: Source, overrides: Overrides = (), *, callbacks: Sequence[Any] = ()
) -> Run | None:
    """Run a shipped recipe, a YAML file or a mapping of keys in a new directory.

    Functions and modules can be the values of keys. The run works with copies of them, which it
    stores. Returns what `load_run` would, or None on ranks other than 0.
    """
    with stop_requests() as request:
        return _run(checked(load_recipe(recipe, overrides)), recipe, request, callbacks)


def run_scan(
    recipe: Source, overrides: Overrides = (), *, callbacks: Sequence[Any] = ()
) -> list[Run]:
    """`run_recipe` for each combination of the values that are given as lists.

    All are checked and get their directories, inside `out`, before the first one starts. Returns
    the runs up to the first that was stopped. With no list there is one, in `out` itself.
    """
    with stop_requests() as request:
        points = {name: checked(point) for name, point in load_scan(recipe, overrides).items()}
        if "" in points:
            return list(filter(None, [_run(points[""], recipe, request, callbacks)]))
        if launch():
            raise InputError("a scan is set up by one process; do so with steps=0, then resume")
        outs = [inputs.recipe.out for inputs in points.values()]
        folder = None if len(set(outs)) == len(outs) and all(outs) else _directory(outs[0], recipe)
        directories = [
            RunDirectory(folder.path / name if folder else str(out))
            for name, out in zip(points, outs, strict=True)
        ]
        for directory in filter(None, [folder, *directories]):
            directory.check_unused()
        pairs = list(zip(directories, points.values(), strict=True))
        plan = write_plan({directory.path: inputs.recipe for directory, inputs in pairs})
        for directory, inputs in pairs:
            with directory.locked():
                _set_up(directory, inputs)
        plan.unlink()
        warnings = {directory.path: inputs.warnings for directory, inputs in pairs}
        return _resume_each(warnings, (), request, callbacks)


@typed
def resume(
    path: PathLike, overrides: Overrides = (), *, callbacks: Sequence[Any] = ()
) -> Run | None:
    """Continue a run from its newest whole checkpoint, as `torchlat resume` does."""
    with stop_requests() as request:
        return _resume(path, overrides, request, callbacks)


def resume_scan(path: PathLike, overrides: Overrides = ()) -> list[Run]:
    with stop_requests() as request:
        warnings = _finish_setting_up(path)
        paths = {run: warnings.get(run, []) for run in runs_in(path)}
        return _resume_each(paths, overrides, request, ())


def checked(recipe: Recipe) -> Inputs:
    if recipe.algorithm == "files":
        raise InputError("algorithm: files is what `torchlat analyze` records; use that command")
    validate(recipe)
    check_machine(recipe)
    _refuse_training_on_many_ranks(recipe.trains_flow)
    inputs = Inputs.gather(recipe)
    check_machine(recipe)  # again, since a shipped bias that does not match is now to be built
    refuse_building(recipe)
    return inputs


def _directory(out: str | None, source: Source) -> RunDirectory:
    name = "run" if isinstance(source, Mapping) else Path(source).stem
    return RunDirectory(out) if out else RunDirectory.fresh(name)


def _set_up(directory: RunDirectory, inputs: Inputs) -> None:
    directory.check_unused()
    inputs.recipe.out = str(directory.path)
    inputs.store(directory)
    directory.write_recipe(inputs.recipe)
    for warning in inputs.warnings:
        print(f"torchlat: warning: {warning}", file=sys.stderr)


def _finish_setting_up(scan: PathLike) -> dict[Path, list[str]]:
    """Make the points that a scan lacks if it was killed early. Returns their warnings."""
    warnings = {}
    for plan in plans_in(scan):
        if launch():
            raise InputError(f"{scan} still lacks points; resume it once with one process")
        for path, recipe in read_plan(plan).items():
            if not (directory := RunDirectory(path)).recipe.exists():
                with about(path):
                    inputs = checked(recipe)
                with directory.locked():
                    _set_up(directory, inputs)
                warnings[path] = inputs.warnings
        plan.unlink()
    return warnings


def _run(
    inputs: Inputs, source: Source, request: StopRequest, callbacks: Sequence[Any]
) -> Run | None:
    with ExitStack() as stack:
        if not is_first_rank():
            _Session(inputs, request, stack, callbacks).follow()
            return None
        directory = _directory(inputs.recipe.out, source)
        directory.check_unused()
        stack.enter_context(directory.locked())
        _set_up(directory, inputs)
        return _Session(inputs, request, stack, callbacks).lead(directory, None)


def _resume(
    path: PathLike,
    overrides: Overrides,
    request: StopRequest,
    callbacks: Sequence[Any],
    warnings: Sequence[str] = (),
) -> Run | None:
    directory = RunDirectory(path)
    stored = from_tree(directory.read_recipe())
    recipe = from_tree(with_overrides(directory.read_recipe(), overrides))
    validate(recipe)
    refuse_changes(asdict(stored), recipe)
    if recipe.algorithm == "files":
        return _resume_analysis(recipe, directory, request)
    check_machine(recipe)
    inputs = Inputs.stored(recipe, directory)
    inputs.doubts += warnings
    _refuse_training_on_many_ranks(inputs.needs_training)
    inputs.check_unchanged()
    with ExitStack() as stack:
        if not is_first_rank():
            _Session(inputs, request, stack, callbacks).follow()
            return None
        if recipe.out != stored.out:
            raise InputError("out: a run is resumed where it is; move the directory instead")
        stack.enter_context(directory.locked())
        checkpoint = usable_checkpoint(directory, recipe)
        if checkpoint is None:
            check_start(recipe)
        if checkpoint is None or read_state(checkpoint)["phase"] not in _AFTER_BUILDING:
            refuse_building(recipe)
        if recipe.callbacks != stored.callbacks:
            inputs.store(directory)
        directory.write_recipe(recipe)
        return _Session(inputs, request, stack, callbacks).lead(directory, checkpoint)


def _resume_analysis(recipe: Recipe, directory: RunDirectory, request: StopRequest) -> Run | None:
    inputs = Inputs.stored(recipe, directory)
    inputs.check_unchanged()
    if not is_first_rank():
        return measure_files(inputs, None, request)
    with directory.locked():
        directory.write_recipe(recipe)
        return measure_files(inputs, directory, request)


def _resume_each(
    paths: Mapping[Path, Sequence[str]],
    overrides: Overrides,
    request: StopRequest,
    callbacks: Sequence[Any],
) -> list[Run]:
    """`paths` come with the warnings from setting each up."""
    runs: list[Run] = []
    for path, warnings in paths.items():
        runs += filter(None, [_resume(path, overrides, request, callbacks, warnings)])
        if runs and not runs[-1].summary["complete"]:
            break
    return runs


class _Session:
    """One process's part in a run, from joining the other ranks to the summary."""

    def __init__(
        self, inputs: Inputs, request: StopRequest, stack: ExitStack, callbacks: Sequence[Any]
    ) -> None:
        self.inputs, self.recipe, self.request, self.stack = inputs, inputs.recipe, request, stack
        self.own_callbacks = [
            *callbacks,
            *(instantiate(spec, "callbacks") for spec in self.recipe.callbacks),
        ]
        self.callbacks: list[Any] = []

    def lead(self, directory: RunDirectory, checkpoint: Path | None) -> Run:
        time_extent, *space = self.recipe.lattice
        sizes = f"{time_extent} time slices of {'x'.join(map(str, space))} sites"
        print(f"torchlat: running in {directory.path}, on {sizes}", file=sys.stderr)
        directory.summary.unlink(missing_ok=True)
        try:
            if self._train(directory):
                self._sample(directory, checkpoint)
        except OwnCodeFailed:
            write_json(directory.summary, load_run(directory.path).summary)
            raise
        run = load_run(directory.path)
        write_json(directory.summary, run.summary)
        if self.request.signal_number == signal.SIGINT and not run.summary["complete"]:
            raise Interrupted(run)
        return run

    def _train(self, directory: RunDirectory) -> bool:
        """Whether sampling can begin."""
        if not self.inputs.needs_training:
            return True
        from torchlat.run._training import train  # slow to import

        parts = Parts(self.recipe, {}, torch.device(self.recipe.device), self.inputs.own)
        with resources(self.recipe, 1):
            train(parts, self.inputs.flow, directory, self.request)
        self.inputs.flow = stored_flow(self.recipe, directory)
        return not self.inputs.needs_training

    def _sample(self, directory: RunDirectory, checkpoint: Path | None) -> None:
        ranks = start_ranks(self.recipe, directory.path, self.callbacks, self.stack)
        _check_shared(directory, ranks)
        ranks.broadcast(checkpoint)
        recorder = Recorder(directory)
        monitor = Monitor(recorder.columns)
        board = TensorBoard(directory.tensorboard, monitor)
        with closing(board), closing(ProgressBar(monitor, self.request.started)) as bar:
            self.callbacks += [recorder, monitor, board, bar]
            self._simulate(ranks, directory, checkpoint)

    def follow(self) -> None:
        ranks = start_ranks(self.recipe, None, self.callbacks, self.stack)
        directory = _check_shared(None, ranks)
        self._simulate(ranks, directory, ranks.broadcast(None))

    def _simulate(self, ranks: Ranks, directory: RunDirectory, checkpoint: Path | None) -> None:
        recipe = self.recipe
        self.callbacks += [CoreWatch(), FieldSaver(directory), *self.own_callbacks]
        if ranks.slabs > 1:
            enter_split(self.inputs, ranks, directory, checkpoint is None, self.stack)
        kind = LadderSimulation if recipe.algorithm == "ptbc" else Simulation
        fields = [] if checkpoint else list(start_fields(recipe, kind.own_replicas(recipe, ranks)))
        start = torch.cat(fields) if fields else None
        simulation = kind(self.inputs.parts(ranks.device), ranks, start)
        simulation.warnings += self.inputs.warnings
        if recipe.trains_flow and self.inputs.flow:
            simulation.seconds["train"] = self.inputs.flow.seconds
        run_loop(simulation, directory, self.request, checkpoint)
        ranks.any([False])  # rank 0 ends the others, so they must all be through


def _check_shared(directory: RunDirectory | None, ranks: Ranks) -> RunDirectory:
    """The first rank's directory, which all must see, or their checkpoints would be lost."""
    name = f".{uuid.uuid4().hex}.partial"
    if directory and ranks.size == 1:
        return directory
    if directory:
        (directory.path / name).touch()
    token: Path = ranks.broadcast(directory and directory.path.resolve() / name)
    deadline = time.monotonic() + _SECONDS_TO_APPEAR
    while not token.exists() and time.monotonic() < deadline:
        time.sleep(0.2)
    (missing,) = ranks.any([not token.exists()])
    token.unlink(missing_ok=True)
    if missing:
        raise InputError(f"out: some ranks cannot see {token.parent}; it must be on a shared disk")
    return directory or RunDirectory(token.parent)


def _refuse_training_on_many_ranks(needed: bool) -> None:
    if needed and launch():
        raise InputError("flow: is trained by one process; train with steps=0, then resume on many")
