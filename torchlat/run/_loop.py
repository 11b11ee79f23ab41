"""The Fabric loop: step, tell the callbacks, checkpoint, and stop when asked."""

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any

from torchlat.run._checkpoints import write_checkpoint
from torchlat.run._directory import RunDirectory
from torchlat.run._ranks import Ranks
from torchlat.run._simulation import Simulation


@dataclass
class StopRequest:
    started: float = field(default_factory=time.monotonic)
    signal_number: int | None = None


@contextmanager
def stop_requests() -> Iterator[StopRequest]:
    """Turn SIGTERM, SIGUSR1 and Ctrl-C into a request to stop after the step in hand."""
    request = StopRequest()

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


def run_loop(
    simulation: Simulation, directory: RunDirectory, ranks: Ranks, request: StopRequest, number: int
) -> None:
    """`number` is that of the checkpoint that the simulation was loaded from, or 0."""
    recipe, call = simulation.recipe, ranks.fabric.call

    def checkpoint() -> float:
        nonlocal number
        number += 1
        call("on_checkpoint", simulation)
        state = simulation._state_dict() | {"recipe": asdict(recipe)}
        write_checkpoint(directory.checkpoints, number, state, simulation._fields(), ranks)
        return time.monotonic()

    simulation._leave_finished_phases()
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
        simulation._advance()
        call("on_step_end", simulation)
        simulation._leave_finished_phases()
        unsaved, longest_step = True, max(longest_step, time.monotonic() - now)
    if unsaved:
        checkpoint()
    call("on_run_end", simulation)
