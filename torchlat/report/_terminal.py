"""The progress of a run, on a terminal or in a log."""

import math
import sys
import time

from rich import progress
from rich.console import Console

from torchlat.report._display import changes_of_sector, duration
from torchlat.report._watching import Monitor, Progress

SECONDS_BETWEEN_LINES = 30
_SECONDS_BETWEEN_JUDGEMENTS = 5


class ProgressBar:
    """A bar for each phase on a terminal, and a line now and then in a log."""

    def __init__(self, monitor: Monitor, started: float) -> None:
        """`wall_time` counts from `started`."""
        self.started, self.lasting, self.judged = started, 0, -math.inf
        self.monitor, console = monitor, Console(stderr=True)
        columns = (
            progress.BarColumn(20),
            progress.MofNCompleteColumn(),
            progress.TextColumn("{task.fields[note]}"),
        )
        self.bar = progress.Progress(
            "{task.description:12}", *columns, console=console, refresh_per_second=2
        )
        self.live, self.phase, self.shown, self.warned = console.is_terminal, "", 0.0, 0

    def on_run_start(self, simulation: Progress) -> None:
        self.warned = len(simulation.warnings)
        if self.live:
            self.bar.start()

    def on_step_end(self, simulation: Progress) -> None:
        for warning in simulation.warnings[self.warned :]:
            print(f"torchlat: warning: {warning}", file=sys.stderr)
        self.warned, now = len(simulation.warnings), time.monotonic()
        if simulation.phase != self.phase:
            self.phase, self.shown = simulation.phase, 0.0
            self.task = self.bar.add_task(self.phase, total=simulation.planned, note="")
        pause = 0.25 if self.live else SECONDS_BETWEEN_LINES
        if now - self.shown < pause and simulation.step != simulation.planned:
            return
        self.shown, note = now, self._note(simulation)
        if self.live:
            self.bar.update(self.task, completed=simulation.step, note=note)
        else:
            print(
                f"{self.phase} {simulation.step}/{simulation.planned or '?'}  {note}",
                file=sys.stderr,
            )

    def close(self) -> None:
        if self.live:
            self.bar.stop()

    def _note(self, simulation: Progress) -> str:
        seconds = simulation.seconds[self.phase] / simulation.step
        parts = [f"{1 / seconds:.3g} steps/s"]
        if simulation.planned:
            needed = seconds * (simulation.planned - simulation.step)
            parts.append(self._time_left(simulation, needed))
        if self.phase == "build":
            status = simulation.status()["build"]
            if "heights" in status:
                parts.append("barriers " + " ".join(f"{h:.1f}" for h in status["heights"]))
                parts.append(f"{status['sector_changes']} changes of sector")
            parts.append(f"error {status['error']:.2g}")
        if self.phase == "measure":
            health = self.monitor.count(simulation)
            parts += [f"{name} {rate:.0%}" for name, rate in health.rates().items()]
            parts += [f"{health.visits} visits to the barrier"] * (health.visits is not None)
            if time.monotonic() - self.judged > _SECONDS_BETWEEN_JUDGEMENTS or simulation.finished:
                self.lasting = self.monitor.lasting_changes(self.monitor.latest(simulation))
                self.judged = time.monotonic()
            parts.append(changes_of_sector(self.lasting, health.sectors.changes))
        return ", ".join(parts)

    def _time_left(self, simulation: Progress, needed: float) -> str:
        allowed = (simulation.recipe.wall_time or math.inf) - (time.monotonic() - self.started)
        if max(allowed, 0) < needed:
            return f"{duration(max(allowed, 0))} left until wall_time, of {duration(needed)} needed"
        return f"{'at most ' * (self.phase == 'build')}{duration(needed)} left"
