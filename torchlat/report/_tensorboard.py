"""Live curves, histograms and the picture of the bias."""

import math
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchlat.analysis._reweighting import effective_sample_size
from torchlat.bias._stored import stored_values
from torchlat.recipe._columns import components_of, intervals_of
from torchlat.report._estimates import topological_estimates
from torchlat.report._figures import bias_curves, bias_figure
from torchlat.report._summary import core_seconds
from torchlat.report._watching import Monitor, Progress

_ANALYSIS_EVERY = 10  # logged steps
_TRACES = {
    "q": "q/measured",
    "q_biased": "q/biased",
    "largest_lump": "largest_lump",
    "solver_iterations": "solver_iterations/measured",
    "solver_iterations_biased": "solver_iterations/biased",
    "delta_h": "delta_h/measured",
    "delta_h_biased": "delta_h/biased",
}
# Groups are listed by name, so these come first.
_OVERVIEW = {"core_seconds_per_sample", "lasting_changes", "sector_changes", "swap_rate", "ess"}
_OVERVIEW |= {"tau_int/q2", "tau_int/q2_sum", "round_trips"}
_RATES = {
    "swapped": "swap_rate",
    "accepted": "acceptance/measured",
    "accepted_biased": "acceptance/biased",
    "flow_accepted": "flow/acceptance",
    "flow_accepted_biased": "flow/acceptance_biased",
}


def wait_for_unused_second(folder: Path) -> None:
    """Event files are read in the order of their names, which hold the time in seconds."""
    while any(folder.glob(f"*.{int(time.time())}.*")):
        time.sleep(0.05)


class TensorBoard:
    """Building and measuring are two runs in TensorBoard, each with its own steps."""

    def __init__(self, folder: Path, monitor: Monitor) -> None:
        self.folder, self.monitor, self.phase = folder, monitor, ""
        self.writer: Any = None
        self.figure: Any = None
        self.build_error: float | None = None
        self.drawn: torch.Tensor | None = None

    def on_step_end(self, simulation: Progress) -> None:
        if simulation.phase not in ("build", "measure"):
            return
        step, every = simulation.step, simulation.recipe.log_every
        if simulation.phase != self.phase:
            self._open(simulation)
        if is_logged := step % every == 0 or simulation.finished:
            for name, tag in _TRACES.items():
                if name in simulation.row:
                    self._scalar(tag, float(simulation.row[name][0]), step)
            if simulation.recipe.algorithm == "paths":
                self._scalar("work", float(simulation.row["work"][0]), step)
        for name, interval in intervals_of(simulation.recipe).items():
            due = (step - 1) % (interval * math.ceil(every / interval)) == 0
            group = "custom/" * (name in simulation.recipe.measure.custom)
            if due if interval > 1 or group else is_logged:
                for column in components_of(name, simulation.row):
                    tag = group + (column if group else column.replace("[", "/").rstrip("]"))
                    self._scalar(tag, float(simulation.row[column][0]), step)
        if self.phase == "build":
            self._show_build(simulation.status()["build"], step)
        if step % (_ANALYSIS_EVERY * every) == 0 or simulation.finished:
            self._draw_bias(simulation)
            if self.phase == "measure":
                self._analyse(simulation)

    def on_checkpoint(self, simulation: Progress) -> None:
        if self.writer is not None:
            self.writer.flush()

    def close(self) -> None:
        if self.writer is not None:
            self.writer.close()

    def _open(self, simulation: Progress) -> None:
        from torch.utils.tensorboard import SummaryWriter  # slow to import

        self.close()
        self.phase, self.drawn = simulation.phase, None
        # Hides what a killed run logged from this step on. The first run must say so too.
        purge_step = simulation.step if simulation.step > 1 else 0
        folder = self.folder / self.phase
        wait_for_unused_second(folder)
        self.writer = SummaryWriter(str(folder), purge_step=purge_step, flush_secs=5)

    def _scalar(self, tag: str, value: float, step: int) -> None:
        if math.isfinite(value):
            self.writer.add_scalar(tag, value, step)
            if tag in _OVERVIEW:
                self.writer.add_scalar(f"0_overview/{tag.replace('/', '_')}", value, step)

    def _show_build(self, status: dict[str, Any], step: int) -> None:
        """Whenever a round has ended, which is what changes the error."""
        if status["error"] != self.build_error:
            self.build_error = status["error"]
            self._scalar("build/error", status["error"], step)
            for scale, height in enumerate(status.get("heights", []), 1):
                self._scalar(f"build/barrier{scale}", height, step)

    def _draw_bias(self, simulation: Progress) -> None:
        values = stored_values(bias := simulation.bias)
        if values is not None and (self.drawn is None or not torch.equal(self.drawn, values)):
            self.drawn = values.clone()
            # One figure for all, since each new one would hold a megabyte until a full collection.
            self.figure = self.figure or bias_figure({"bias": bias})
            (axes,) = self.figure.axes
            for line, (_, *curve) in zip(axes.lines, bias_curves("", bias), strict=True):
                line.set_data(*curve)
            axes.relim()
            axes.autoscale()
            self.writer.add_figure("bias", self.figure, simulation.step, close=False)

    def _analyse(self, simulation: Progress) -> None:
        recipe, step = simulation.recipe, simulation.step
        health, latest = self.monitor.count(simulation), self.monitor.latest(simulation)
        columns, seconds = latest.columns, core_seconds(recipe, simulation.status())
        if (cost := latest.sample_cost(seconds * latest.steps / step)).reliable:
            self._scalar("core_seconds_per_sample", cost.mean, step)
        self._scalar("lasting_changes", self.monitor.lasting_changes(latest), step)
        self._scalar("sector_changes", health.sectors.changes, step)
        self._scalar("barrier_visits", math.nan if health.visits is None else health.visits, step)
        for name, tag in _RATES.items():
            if name in columns:
                self._scalar(tag, float(columns[name].mean()), step)
        if recipe.algorithm == "ptbc":
            for rung, name in enumerate(components_of("swap_rates", columns)):
                self._scalar(f"swap_rates/rung{rung:02d}", float(columns[name].mean()), step)
            self._scalar("round_trips", health.round_trips, step)
        for name, tag in (("log_weight", "ess"), ("flow_log_weight", "flow/ess")):
            if name in columns and np.isfinite(columns[name]).all():
                self._scalar(tag, effective_sample_size(columns[name]), step)
        for name, found in topological_estimates(latest).items():
            self._scalar(f"tau_int/{name}", found.tau_int, step)
        for name, tag in (("cv", "cv/measured"), ("cv_biased", "cv/biased")):
            for column in components_of(name, columns):
                if np.isfinite(values := columns[column].ravel()).all():
                    self.writer.add_histogram(column.replace(name, tag), values, step, bins=100)
