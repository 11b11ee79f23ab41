"""Noticing that other processes take a run's cores."""

import sys
import time
from contextlib import suppress
from pathlib import Path

import torch

from torchlat.run._simulation import Simulation

_LOOK_EVERY, _RETRY_AFTER, _REPEAT_AFTER = 10.0, 600.0, 3600.0
_CROWDED = 0.3  # threads that wait for a core, on average


def seconds_waited() -> float:
    """How long this process's threads were ready to run but had no core. Only Linux tells."""
    total = 0
    for path in Path("/proc/self/task").glob("*/schedstat"):
        with suppress(OSError):  # the thread has ended
            total += int(path.read_text().split()[1])
    return total / 1e9


class CoreWatch:
    """Threads wait for each other after every kernel, so one without a core holds up them all.

    Unless the recipe fixes them, the run then takes fewer, and tries all again later.
    """

    def on_run_start(self, simulation: Simulation) -> None:
        self.threads, self.waited = torch.get_num_threads(), seconds_waited()
        self.looked = self.crowded = time.monotonic()
        self.said = self.looked - _REPEAT_AFTER

    def on_step_end(self, simulation: Simulation) -> None:
        now, threads = time.monotonic(), torch.get_num_threads()
        if now - self.looked < _LOOK_EVERY:
            return
        before, self.waited = self.waited, seconds_waited()
        waiting, self.looked = (self.waited - before) / (now - self.looked), now
        if waiting < _CROWDED:
            if now - self.crowded >= _RETRY_AFTER:
                torch.set_num_threads(self.threads)
            return
        self.crowded, cure = now, "give the run cores of its own"
        if threads > 1 and simulation.recipe.threads:
            cure += ", or resume it with fewer threads"
        elif threads > 1:
            torch.set_num_threads(max(threads - max(round(waiting), 1), 1))
            cure = f"it goes on with {torch.get_num_threads()} of {self.threads} threads"
        if now - self.said >= _REPEAT_AFTER:
            self.said, share = now, min(waiting / threads, 1)
            message = f"other processes take the run's cores {share:.0%} of the time: {cure}"
            print(f"torchlat: warning: {message}", file=sys.stderr)
