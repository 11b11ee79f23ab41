"""What a run does besides sampling. Fabric calls the hooks."""

import sys
import time
from datetime import timedelta
from pathlib import Path

import numpy as np
import torch
from rich import progress
from rich.console import Console

from torchlat._files import atomic_write
from torchlat.bias._local import stored_values
from torchlat.io._bias import save_bias
from torchlat.io._gauge import save
from torchlat.run._directory import FORMAT, RunDirectory, write_json
from torchlat.run._health import Health
from torchlat.run._measurements import MeasurementWriter, read_measurements
from torchlat.run._simulation import Simulation
from torchlat.run._summary import columns_of

_SECONDS_BETWEEN_FLUSHES = 5
SECONDS_BETWEEN_LINES = 30


class Callback:
    """The hooks of a run. Your own callback may define any of them, and needs no base class."""

    def on_run_start(self, simulation: Simulation) -> None:
        """Before the first step, and again at each resume."""

    def on_step_end(self, simulation: Simulation) -> None:
        """After each step of each phase. Those since the last checkpoint recur after a kill."""

    def on_checkpoint(self, simulation: Simulation) -> None:
        """Just before a checkpoint is written: flush what must not fall behind it."""

    def on_run_end(self, simulation: Simulation) -> None:
        """When the run finishes or is stopped."""


class Recorder(Callback):
    """Keeps the measurements, the bias and the status on the disk."""

    def __init__(self, directory: RunDirectory) -> None:
        self.directory, self.flushed = directory, time.monotonic()
        self.stored: dict[Path, torch.Tensor] = {}

    def on_run_start(self, simulation: Simulation) -> None:
        self.writer = MeasurementWriter(self.directory.measurements, simulation.measured)
        self._flush(simulation, sync=False)

    def on_step_end(self, simulation: Simulation) -> None:
        if simulation.phase == "measure":
            self.writer.append(simulation.row)
        if time.monotonic() - self.flushed > _SECONDS_BETWEEN_FLUSHES:
            self._flush(simulation, sync=False)

    def on_checkpoint(self, simulation: Simulation) -> None:
        self._flush(simulation, sync=True)

    def _flush(self, simulation: Simulation, sync: bool) -> None:
        self.writer.flush(sync)
        files = {
            self.directory.estimate: simulation._estimate,
            self.directory.bias: simulation.bias,
        }
        for path, bias in files.items():
            values = stored_values(bias)
            if values is not None and not _same(values, self.stored.get(path)):
                save_bias(path, bias)
                self.stored[path] = values.clone()
        write_json(self.directory.status, {"format": FORMAT, **simulation.status()})
        self.flushed = time.monotonic()


def _same(values: torch.Tensor, stored: torch.Tensor | None) -> bool:
    return stored is not None and torch.equal(values, stored)


class Monitor(Callback):
    """Keeps `health` up to date, and has it warn."""

    def __init__(self, directory: RunDirectory) -> None:
        self.directory, self.counted = directory, time.monotonic()
        self.rows: list[dict[str, torch.Tensor]] = []

    def on_run_start(self, simulation: Simulation) -> None:
        self.health = Health(simulation.recipe, len(simulation.states))
        if columns := columns_of(read_measurements(self.directory.measurements)):
            self.health.add(columns, simulation.bias)

    def on_step_end(self, simulation: Simulation) -> None:
        if simulation.phase == "measure":
            self.rows.append(simulation.row)
            if time.monotonic() - self.counted > 1 or simulation.finished:
                self.count(simulation)

    def count(self, simulation: Simulation) -> Health:
        if self.rows:
            columns = {n: torch.stack([r[n] for r in self.rows], 1).numpy() for n in self.rows[0]}
            self.health.add(columns, simulation.bias)
            self.health.warn()
        self.rows, self.counted = [], time.monotonic()
        return self.health


class FieldSaver(Callback):
    """Saves the measured stream's fields. U(1) has no standard format, so it gets .npy."""

    def __init__(self, directory: RunDirectory) -> None:
        self.folder = directory.fields

    def on_step_end(self, simulation: Simulation) -> None:
        keys = simulation.recipe.save
        if simulation.phase != "measure" or not keys.every or simulation.step % keys.every:
            return
        self.folder.mkdir(exist_ok=True)
        for replica, links in zip(simulation.replicas, simulation.states[0].links, strict=True):
            name = f"r{replica:04d}_s{simulation.step:08d}"
            if simulation.recipe.is_u1:
                with atomic_write(self.folder / f"{name}.npy") as file:
                    np.save(file, links.cpu().numpy())
            else:
                save(self.folder / f"{name}.{keys.format}", links[None], keys.format)


class ProgressBar(Callback):
    """A bar for each phase on a terminal, and a line now and then in a log."""

    def __init__(self, monitor: Monitor) -> None:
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
        self.sums: dict[str, float] = {}
        self.samples = 0

    def on_run_start(self, simulation: Simulation) -> None:
        self.warned = len(simulation.warnings)
        if self.live:
            self.bar.start()

    def on_step_end(self, simulation: Simulation) -> None:
        for warning in simulation.warnings[self.warned :]:
            print(f"torchlat: warning: {warning}", file=sys.stderr)
        self.warned, now = len(simulation.warnings), time.monotonic()
        if simulation.phase != self.phase:
            self.phase, self.shown = simulation.phase, 0.0
            self.task = self.bar.add_task(self.phase, total=simulation.planned, note="")
        for name in ("accepted_biased", "accepted", "flow_accepted", "swapped"):
            if name in simulation.row:
                self.sums[name] = self.sums.get(name, 0.0) + float(simulation.row[name].mean())
        self.samples += bool(simulation.row)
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

    def _note(self, simulation: Simulation) -> str:
        seconds = simulation.seconds[self.phase] / simulation.step
        parts = [f"{1 / seconds:.3g} steps/s"]
        if simulation.planned:
            left = timedelta(seconds=round(seconds * (simulation.planned - simulation.step)))
            parts.append(f"{'at most ' * (self.phase == 'build')}{left} left")
        if self.phase == "build":
            status = simulation.status()["build"]
            if "heights" in status:
                parts.append("barriers " + " ".join(f"{h:.1f}" for h in status["heights"]))
            parts.append(f"error {status['error']:.2g}")
        rates = {
            "accept": self.sums.get("accepted_biased", self.sums.get("accepted")),
            "flow": self.sums.get("flow_accepted"),
            "swap": self.sums.get("swapped"),
        }
        parts += [
            f"{name} {total / self.samples:.0%}"
            for name, total in rates.items()
            if total is not None
        ]
        if self.phase == "measure":
            health = self.monitor.health
            parts += [f"{health.visits} visits to the barrier"] * (health.visits is not None)
            parts.append(f"{health.sectors.changes} changes of sector")
        return ", ".join(parts)
