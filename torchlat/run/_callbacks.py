"""The hooks that Fabric calls, and the callbacks that write to the run directory."""

import copy
import time
from pathlib import Path

import torch

from torchlat.bias._stored import stored_values
from torchlat.io._bias import save_bias
from torchlat.recipe._biases import UNFINISHED
from torchlat.report._sampling import Columns
from torchlat.run._directory import FORMAT, RunDirectory, write_json
from torchlat.run._measurements import MeasurementWriter, read_columns
from torchlat.run._simulation import Simulation

_SECONDS_BETWEEN_FLUSHES = 5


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
        self.building = False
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

    def columns(self, last: int | None) -> Columns:
        self.writer.flush()
        return read_columns(self.directory.measurements, last)

    def _flush(self, simulation: Simulation, sync: bool) -> None:
        self.writer.flush(sync)
        files = {
            self.directory.estimate: simulation.built_bias,
            self.directory.bias: simulation.bias,
        }
        for path, bias in files.items():
            values = stored_values(bias)
            if values is not None and simulation.build:
                bias = copy.copy(bias)
                bias.built_for = bias.built_for | UNFINISHED
            if self.building != bool(simulation.build):
                self.stored.pop(path, None)
            if values is not None and not _same(values, self.stored.get(path)):
                save_bias(path, bias)
                self.stored[path] = values.clone()
        self.building = bool(simulation.build)
        write_json(self.directory.status, {"format": FORMAT, **simulation.status()})
        self.flushed = time.monotonic()


def _same(values: torch.Tensor, stored: torch.Tensor | None) -> bool:
    return stored is not None and torch.equal(values, stored)


class FieldSaver(Callback):
    """Saves the measured stream's fields, and if asked those of the biased one."""

    def __init__(self, directory: RunDirectory) -> None:
        self.directory = directory

    def on_step_end(self, simulation: Simulation) -> None:
        recipe, keys = simulation.recipe, simulation.recipe.save
        if simulation.phase != "measure" or not keys.every or simulation.step % keys.every:
            return
        folders = {self.directory.fields: simulation.states[0]}
        folders |= {self.directory.biased_fields: simulation.states[-1]} if keys.biased else {}
        for folder, state in folders.items():
            folder.mkdir(exist_ok=True)
            for replica, links in zip(simulation.replicas, state.links, strict=True):
                number = keys.first + simulation.step
                stem = folder / f"r{replica:04d}_s{number:08d}"
                recipe.theory.save(stem, links[None], keys.format, recipe.beta, number)
