"""The time and memory of a recipe on this machine, from a few trial steps."""

import contextlib
import io
import math
import resource
import sys
import tempfile
import time
from collections import defaultdict
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

import psutil
import torch

from torchlat.recipe._schema import Recipe, uses_bubbles, uses_local_update
from torchlat.run._machine import cores_for_each
from torchlat.run._measuring import Measurer
from torchlat.run._session import checked, run_recipe
from torchlat.run._simulation import Simulation

_TRIAL_STEPS, _TRAINING_STEPS = 3, 12
_LEAST_SECONDS, _LEAST_LOCAL_SECONDS = 4.0, 60.0
_COPIES_TO_ANALYSE = 3  # of the measurements, held at once by the summary


class _EnoughError(Exception):
    pass


class _Stopwatch:
    """Times the steps of each phase, callbacks included, and cuts the open-ended ones short."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self.times = seconds, defaultdict[str, list[float]](list)

    def on_run_start(self, simulation: Simulation) -> None:
        self.simulation, self.last = simulation, time.perf_counter()

    def on_step_end(self, simulation: Simulation) -> None:
        before, self.last = self.last, time.perf_counter()
        times = self.times[simulation.phase]
        times.append(self.last - before)
        if len(times) >= _TRIAL_STEPS and sum(times[1:]) >= self.seconds:
            simulation.recipe.build.finish |= simulation.phase == "build"
            if simulation.phase == "measure":
                raise _EnoughError

    def cost(self, phase: str, steps: int) -> float:
        """The first step of a phase also sets it up."""
        first, *later = self.times[phase] or [0.0]
        return (first + (steps - 1) * sum(later or [first]) / max(len(later), 1)) * (steps > 0)


def estimate(recipe: Recipe) -> dict[str, Any]:
    """`seconds` in all, `bytes` for each rank, the seconds of `phases`, and what is `unknown`."""
    loading, begun = _seconds_to_load(), time.time()
    checked(recipe)
    watch = _try_out(recipe)
    seen, builds = watch.simulation, recipe.builds_bias
    phases = {"start": loading + time.time() - begun - sum(map(sum, watch.times.values()))}
    if recipe.trains_flow:
        phases["start"] -= seen.seconds["train"]
        phases["train"] = seen.seconds["train"] / seen.recipe.flow.steps * recipe.flow.steps
    phases["thermalise"] = watch.cost("thermalise", recipe.thermalisation)
    if uses_bubbles(recipe):
        phases["bubbles"] = sum(watch.times["bubbles"])
    if recipe.algorithm == "ptbc":
        phases["ladder"] = sum(watch.times["ladder"])
    if builds:
        phases["settle"] = watch.cost(
            "settle", max(recipe.thermalisation, len(watch.times["settle"]))
        )
        phases["build"] = watch.cost("build", recipe.build.budget) + sum(watch.times["retune"])
    phases["equilibrate"] = watch.cost("measure", 1 + recipe.equilibration) - watch.cost(
        "measure", 1
    )
    phases["measure"] = watch.cost("measure", recipe.steps)
    seen.recipe.measure, seen.recipe.fermions = recipe.measure, recipe.fermions
    for every, measure in Measurer(seen.parts).costly:
        start = time.perf_counter()
        with torch.no_grad():
            measure(seen.states[0].links)
        repeats = max(recipe.steps - 1, 0) // every * (every > 1)
        phases["measure"] += (time.perf_counter() - start) * repeats
    stored = 8 * len(seen.row) * recipe.steps * recipe.replicas
    doubts = {
        "the build may converge before build.budget, all of which is counted": builds,
        "hmc.target_acceptance adds trials, and may change the steps": recipe.hmc.target_acceptance,
        "local updates vary in length, and take longer in a charged sector": uses_local_update(
            recipe
        ),
        "steps with bubbles vary much in length": uses_bubbles(recipe),
        "ranks share a ladder, and a whole one was timed": (
            recipe.algorithm == "ptbc" and recipe.ranks > recipe.replicas
        ),
        "ranks wait for each other; one was tried, on its share of the cores": recipe.ranks > 1,
        "how many steps the charge needs: that depends on the rate of tunnelling": True,
    }
    return {
        "seconds": sum(phases.values()),
        "bytes": peak_bytes(torch.device(recipe.device)) + _COPIES_TO_ANALYSE * stored,
        "phases": phases,
        "unknown": [doubt for doubt, applies in doubts.items() if applies],
    }


@cache
def _seconds_to_load() -> float:
    """From the start of the process to the first estimate, so that a scan's trials are left out."""
    return time.time() - psutil.Process().create_time()


def _try_out(recipe: Recipe) -> _Stopwatch:
    """One rank's share of the run, with none of the user's callbacks."""
    ranks, build = recipe.ranks, recipe.build
    walkers = max(math.ceil(build.walkers / ranks), min(build.walkers, 3))
    changes = {"replicas": math.ceil(recipe.replicas / ranks), "build.walkers": walkers, "ranks": 1}
    trial: dict[str, Any] = changes | {"threads": recipe.threads or cores_for_each(ranks)}
    trial |= {"flow.steps": min(recipe.flow.steps, _TRAINING_STEPS), "equilibration": 0}
    trial |= {"steps": 10**9, "wall_time": None, "callbacks": [], "hmc.target_acceptance": None}
    varies = uses_local_update(recipe) or uses_bubbles(recipe)
    if not varies:  # those steps would be too short on a field that is still cold
        trial["thermalisation"] = min(recipe.thermalisation, _TRIAL_STEPS)
    costly = {f"custom.{name}": keys for name, keys in recipe.measure.custom.items()}
    for name, keys in (costly | {"gradient_flow": recipe.measure.gradient_flow}).items():
        trial[f"measure.{name}.every"] = 10**9 if keys.every > 1 else 1  # those are timed apart
    if recipe.fermions.measure_every > 1:
        trial["fermions.measure_every"] = 10**9
    if ranks > 1:
        trial["start"] = "cold"
    watch = _Stopwatch(_LEAST_LOCAL_SECONDS if varies else _LEAST_SECONDS)
    quiet = contextlib.redirect_stderr(io.StringIO())
    with tempfile.TemporaryDirectory() as out, quiet, contextlib.suppress(_EnoughError):
        run_recipe(asdict(recipe), trial | {"out": out}, callbacks=[watch])
    return watch


def peak_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux getrusage includes the peak of the parent process.
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
