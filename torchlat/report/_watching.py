"""What the live reports see of a run."""

import time
from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor

from torchlat.recipe._schema import Recipe
from torchlat.report._health import Health
from torchlat.report._sampling import Columns, Sampling

Stored = Callable[[int | None], Columns]
"""Gives so many of the latest measurements, or all."""

# Estimates use the latest measurements only, so that their cost does not grow with the run.
_WINDOW_ROWS, _LEAST_WINDOW_STEPS = 1 << 17, 1 << 12


class Progress(Protocol):
    recipe: Recipe
    phase: str
    step: int
    planned: int | None
    seconds: dict[str, float]
    warnings: list[str]
    row: dict[str, Tensor]

    @property
    def bias(self) -> Any: ...

    @property
    def finished(self) -> bool: ...

    def status(self) -> dict[str, Any]: ...


class Monitor:
    """Keeps `health` up to date, and has it warn."""

    def __init__(self, stored: Stored) -> None:
        self.stored, self.counted = stored, time.monotonic()
        self.rows: list[dict[str, Tensor]] = []

    def on_run_start(self, simulation: Progress) -> None:
        self.health = Health(simulation.recipe)
        if columns := self.stored(None):
            self.health.add(columns, simulation.bias)

    def on_step_end(self, simulation: Progress) -> None:
        if simulation.phase == "measure":
            self.rows.append(simulation.row)
            if time.monotonic() - self.counted > 1 or simulation.finished:
                self.count(simulation)

    def latest(self, simulation: Progress) -> Sampling:
        recipe = simulation.recipe
        steps = max(_WINDOW_ROWS // recipe.replicas, _LEAST_WINDOW_STEPS)
        return Sampling(recipe, self.stored(steps))

    def lasting_changes(self, latest: Sampling) -> int:
        """Earlier changes are taken to have lasted as often as the latest did."""
        return round(self.health.sectors.changes * latest.lasting / max(latest.changes, 1))

    def count(self, simulation: Progress) -> Health:
        if self.rows:
            columns = {n: torch.stack([r[n] for r in self.rows], 1).numpy() for n in self.rows[0]}
            self.health.add(columns, simulation.bias)
            self.health.warn()
        self.rows, self.counted = [], time.monotonic()
        return self.health
