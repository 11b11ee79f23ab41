"""The Fabric loop: step, tell the callbacks, checkpoint, and stop when asked."""

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch

from torchlat._errors import InputError
from torchlat.io._checkpoint import field_reader, read_state
from torchlat.report._results import Run
from torchlat.run._checkpoints import write_checkpoint
from torchlat.run._directory import RunDirectory
from torchlat.run._launchers import follow_parent
from torchlat.run._phases import PHASES, Phase
from torchlat.run._simulation import Simulation

_WRITTEN = "a callback wrote to the links, which changes the chain; let it work on links.clone()"


class OwnCodeFailed(InputError):
    """A function of the user's gave NaN or infinity, or another number of values than before."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a run, which has written its checkpoint."""

    def __init__(self, stopped: Run | None) -> None:
        super().__init__()
        self.run = stopped


@dataclass
class StopRequest:
    started: float = field(default_factory=time.monotonic)
    signal_number: int | None = None


@contextmanager
def stop_requests() -> Iterator[StopRequest]:
    """Turn SIGTERM, SIGUSR1 and Ctrl-C into a request to stop after the step in hand."""
    request = StopRequest()
    follow_parent()

    def note(number: int, frame: Any) -> None:
        if number == request.signal_number == signal.SIGINT:
            raise KeyboardInterrupt
        request.signal_number = number
        if number == signal.SIGINT:
            print(
                "\ntorchlat: stopping after this step; press Ctrl-C again to stop now",
                file=sys.stderr,
            )

    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT) if in_main_thread else ()
    before = {number: signal.signal(number, note) for number in numbers}
    try:
        yield request
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class Schedule:
    """Takes a simulation through the phases, from the start or from a checkpoint."""

    def __init__(self, simulation: Simulation, checkpoint: Path | None) -> None:
        self.simulation = simulation
        simulation.seconds = {phase.name: 0.0 for phase in PHASES} | simulation.seconds
        if checkpoint is None:
            self._enter(PHASES[0]).begin()
        else:
            state = read_state(checkpoint)
            simulation.load_state_dict(state, field_reader(checkpoint, state))
            self._enter(next(p for p in PHASES if p.name == state["phase"])).load_state_dict(state)

    @torch.no_grad()
    def step(self) -> None:
        start, used = time.perf_counter(), time.process_time()
        try:
            self.phase.step()
        except Exception:
            if finding := self.simulation.parts.guard.changed_shape:
                raise self._failure(finding) from None
            self._check_finite(alone=True)  # that is the cause of whatever it led to
            raise
        self._check_finite(alone=not self.simulation.recipe.has_own_functions)
        self.simulation._count_step(time.perf_counter() - start, time.process_time() - used)

    def leave_finished_phases(self) -> None:
        for later in PHASES[PHASES.index(type(self.phase)) + 1 :]:
            if not self.phase.done:
                break
            self.phase.end()
            self.simulation.step = 0
            self._enter(later).begin()
        self.simulation.planned = self.phase.planned

    def _check_finite(self, alone: bool) -> None:
        run, culprit = self.simulation, self.simulation.parts.guard.culprit()
        if culprit is not None if alone else run.ranks.any([culprit is not None])[0]:
            raise self._failure(f"{culprit or 'your code, on another rank,'} gave NaN or infinity")

    def _failure(self, finding: str) -> OwnCodeFailed:
        run = self.simulation
        return OwnCodeFailed(
            f"{finding} in step {run.step + 1} of the phase {run.phase}; "
            "the steps before it are kept"
        )

    def _enter(self, kind: type[Phase]) -> Phase:
        self.phase, self.simulation.phase = kind(self.simulation), kind.name
        return self.phase


@contextmanager
def _noticing_writes(simulation: Simulation) -> Iterator[None]:
    """Callbacks see the fields themselves, since a copy at every step would be slow."""
    fields = [state.links for state in simulation.states if not state.links.is_inference()]
    versions = [links._version for links in fields]
    yield
    if versions != [links._version for links in fields] and _WRITTEN not in simulation.warnings:
        simulation.warnings.append(_WRITTEN)
        print(f"torchlat: warning: {_WRITTEN}", file=sys.stderr)


def run_loop(
    simulation: Simulation, directory: RunDirectory, request: StopRequest, start: Path | None
) -> None:
    """`start` is the checkpoint to go on from."""
    recipe, ranks, schedule = simulation.recipe, simulation.ranks, Schedule(simulation, start)
    number, call = int(start.name) if start else 0, ranks.fabric.call

    def checkpoint() -> float:
        nonlocal number
        number += 1
        call("on_checkpoint", simulation)
        state = simulation.state_dict() | schedule.phase.state_dict() | {"recipe": asdict(recipe)}
        write_checkpoint(directory.checkpoints, number, state, simulation.fields(), ranks)
        return time.monotonic()

    schedule.leave_finished_phases()
    call("on_run_start", simulation)
    saved, unsaved, longest_step = checkpoint() if number == 0 else time.monotonic(), False, 0.0
    while not simulation.finished:
        now = time.monotonic()
        late = (
            recipe.wall_time is not None and now + longest_step - request.started > recipe.wall_time
        )
        due = unsaved and now - saved >= recipe.checkpoint_seconds
        stop, due = ranks.any([late or request.signal_number is not None, due])
        if stop:
            break
        if due:
            saved = checkpoint()
        try:
            schedule.step()
        except OwnCodeFailed as error:
            simulation.warnings.append(str(error))
            call("on_checkpoint", simulation)  # flushes; the state itself may be spoilt
            call("on_run_end", simulation)
            raise
        with _noticing_writes(simulation):
            call("on_step_end", simulation)
        schedule.leave_finished_phases()
        unsaved, longest_step = True, max(longest_step, time.monotonic() - now)
    if unsaved:
        checkpoint()
    call("on_run_end", simulation)
