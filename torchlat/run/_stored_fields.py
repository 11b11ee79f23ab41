"""Measuring the gauge files of an analysis. In each round, every rank takes one."""

import signal
import sys
import time
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from torchlat._errors import InputError
from torchlat.io._gauge import load
from torchlat.lattice._boundary import is_open
from torchlat.lattice._geometry import group_name
from torchlat.report._display import duration
from torchlat.report._results import Run
from torchlat.report._terminal import SECONDS_BETWEEN_LINES
from torchlat.run._directory import FORMAT, RunDirectory, read_json, write_json
from torchlat.run._inputs import Inputs
from torchlat.run._loop import Interrupted, StopRequest
from torchlat.run._measurements import MeasurementWriter, first_damaged_step, stored_steps
from torchlat.run._measuring import Measurer
from torchlat.run._ranks import Ranks, start_ranks
from torchlat.run._results import load_run, write_report

Outcome = Mapping[str, Tensor] | str
"""A file's row, or why it has none."""


def measure_files(
    inputs: Inputs, directory: RunDirectory | None, request: StopRequest
) -> Run | None:
    """Only the first rank has the `directory`, and it alone writes."""
    recipe = inputs.recipe
    with ExitStack() as stack:
        record = _Record(directory, inputs.warnings) if directory else None
        ranks = start_ranks(recipe, directory.path if directory else None, [], stack)
        files = ranks.broadcast(record and record.files)
        done = ranks.broadcast(record and record.status["files"])
        measurer, longest = Measurer(inputs.parts(ranks.device)), 0.0
        for first in range(done, len(files), ranks.size):
            begun, limit = time.monotonic(), recipe.wall_time
            late = limit is not None and begun + longest - request.started > limit
            if ranks.any([late or request.signal_number is not None])[0]:
                break
            number = first + ranks.rank
            own = _measured(measurer, files[number], number, ranks) if number < len(files) else None
            outcomes = [outcome for outcome in ranks.gather_objects(own) if outcome is not None]
            longest = max(longest, time.monotonic() - begun)
            if record:
                record.add(outcomes, time.monotonic() - begun)
        ranks.any([False])  # rank 0 ends the others, so they must all be through
    if directory is None or record is None:
        return None
    recipe.steps = len(files) - len(record.status["skipped"])
    directory.write_recipe(recipe)
    write_json(directory.summary, (run := load_run(directory.path)).summary)
    write_report(directory.path)
    if request.signal_number == signal.SIGINT and not run.summary["complete"]:
        raise Interrupted(run)
    return run


@torch.no_grad()
def _measured(measurer: Measurer, file: str, number: int, ranks: Ranks) -> Outcome:
    recipe = measurer.recipe
    try:
        links = load(file, recipe.lattice)
    except InputError as error:
        return str(error)
    if links.shape[-1] != recipe.colours:
        return f"{file}: holds {group_name(links.shape[-1])}, not {recipe.theory.name}"
    if is_open(links) != (recipe.boundary == "open"):
        return f"{file}: its boundaries are not {recipe.boundary}, as those of the first file are"
    row = measurer.of_fields(links.to(ranks.device), number)
    if culprit := measurer.parts.guard.culprit():
        raise InputError(f"{culprit} gave NaN or infinity for {file}; the files before it are kept")
    return {name: value.double().cpu() for name, value in row.items()}


class _Record:
    """Rows reach the disk before the status counts them, so a kill loses one round at most."""

    def __init__(self, directory: RunDirectory, warnings: list[str]) -> None:
        self.directory, self.files = directory, read_json(directory.file_list)["files"]
        self.status: dict[str, Any] = {"format": FORMAT, "phase": "measure", "files": 0}
        self.status |= {"skipped": [], "warnings": warnings, "seconds": {"measure": 0.0}}
        fresh = dict(self.status)
        self.status |= read_json(directory.status) if directory.status.exists() else {}
        steps, path = self.status["files"] - len(self.status["skipped"]), directory.measurements
        if stored_steps(path) < steps or first_damaged_step(path, steps):
            print(
                f"torchlat: warning: {path} is damaged, so all is measured again", file=sys.stderr
            )
            self.status, steps = fresh, 0
        self.writer, self.shown = MeasurementWriter(path, steps), 0.0
        directory.summary.unlink(missing_ok=True)

    def add(self, outcomes: list[Outcome], seconds: float) -> None:
        status = self.status
        for outcome in outcomes:
            if isinstance(outcome, str):
                status["skipped"].append(self.files[status["files"]])
                status["warnings"].append(f"skipped {outcome}")
                print(f"torchlat: warning: skipped {outcome}", file=sys.stderr)
            else:
                self.writer.append(outcome)
            status["files"] += 1
        status["seconds"]["measure"] += seconds
        self.writer.flush(sync=True)
        write_json(self.directory.status, status)
        done, count = status["files"], len(self.files)
        if time.monotonic() - self.shown > SECONDS_BETWEEN_LINES or done == count:
            left = duration(status["seconds"]["measure"] / done * (count - done))
            print(f"file {done}/{count}  {left} left", file=sys.stderr)
            self.shown = time.monotonic()
