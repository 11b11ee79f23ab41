"""A few timed steps of each phase of a recipe, on a lattice that is small enough to be quick."""

import contextlib
import io
import math
import resource
import sys
import tempfile
import time
from collections import defaultdict
from dataclasses import asdict
from pathlib import Path
from typing import Any, TextIO

import torch

from torchlat._errors import InputError
from torchlat._shipped import shipped_bias
from torchlat.kernels._launch import seconds_on_whole
from torchlat.kernels._memory import release_memory
from torchlat.recipe._reading import load_recipe
from torchlat.recipe._schema import BubbleKeys, Recipe, uses_bubbles, uses_local_update
from torchlat.run._machine import cores_for_each
from torchlat.run._session import checked, run_recipe
from torchlat.run._simulation import Simulation

_STEPS, _TRAINING_STEPS, _WALKERS = 3, 12, 3
_LEAST_SECONDS, _LOCAL_PATIENCE = 3.0, 4  # local updates vary in length, and get longer
_SIDES = {2: (128,), 4: (12, 16), "HMC": (8, 12, 16)}  # by dimensions. The first that fits serves.
BUILD_PHASES = ("settle", "pretune", "build", "retune")


class Trial:
    """Times the steps of each phase, callbacks included, and cuts the open-ended ones short."""

    def __init__(self, recipe: Recipe, progress: TextIO) -> None:
        self.keys, self.progress = _keys(recipe), progress
        self.seconds = _LEAST_SECONDS * (_LOCAL_PATIENCE if uses_local_update(recipe) else 1)
        self.times = defaultdict[str, list[float]](list)
        self.on_whole = defaultdict[str, float](float)
        """The seconds of each phase in kernels that cover the whole lattice."""
        self.saves, self.device = recipe.save.every > 0, torch.device(recipe.device)
        self.build_bytes = 0
        with contextlib.redirect_stderr(io.StringIO()), tempfile.TemporaryDirectory() as out:
            if self.keys["lattice"] != recipe.lattice:  # what is loaded once must not be scaled up
                warm_up = {"lattice": [4] * len(recipe.lattice), "beta": 1, "steps": 2}
                warm_up["colours"] = recipe.colours
                run_recipe(warm_up | {"device": recipe.device, "out": Path(out, "warm")})
            self.idle_bytes = _restart_peak(self.device)
            with seconds_on_whole(self.keys["lattice"]) as self.whole_so_far:
                run_recipe(asdict(recipe), self.keys | {"out": Path(out, "run")}, callbacks=[self])
        self.run_bytes = peak_bytes(self.device) - self.idle_bytes

    def on_run_start(self, simulation: Simulation) -> None:
        self.simulation, self.last = simulation, time.perf_counter()

    def on_step_end(self, simulation: Simulation) -> None:
        recipe, phase = simulation.recipe, simulation.phase
        times = self.times[phase]
        times.append(time.perf_counter() - self.last)
        self.on_whole[phase] += sum(self.whole_so_far)
        self.whole_so_far.clear()
        if len(times) == 1:
            print(f"torchlat: timing the phase {phase}", file=self.progress, flush=True)
        if phase in BUILD_PHASES:
            self.build_bytes = peak_bytes(self.device) - self.idle_bytes
        elif self.build_bytes and len(times) == 1:
            _restart_peak(self.device)
        if len(times) >= _STEPS and sum(times[1:]) >= self.seconds:
            recipe.build.finish |= phase == "build"
            if phase == "measure":  # the last checkpoint and a saved field take memory too
                recipe.steps = simulation.step
                if self.saves:
                    _save_a_field(simulation)
        self.last = time.perf_counter()

    def cost(self, phase: str, steps: int) -> float:
        """The first step of a phase also sets it up."""
        first, *later = self.times[phase] or [0.0]
        return (first + (steps - 1) * sum(later or [first]) / max(len(later), 1)) * (steps > 0)


def _keys(recipe: Recipe) -> dict[str, Any]:
    """One rank's share of the run, with none of the user's callbacks."""
    ranks, build = recipe.ranks, recipe.build
    keys: dict[str, Any] = {"replicas": math.ceil(recipe.replicas / ranks), "ranks": 1}
    keys["build.walkers"] = max(math.ceil(build.walkers / ranks), min(build.walkers, _WALKERS))
    keys |= {"threads": recipe.threads or cores_for_each(ranks), "lattice": recipe.lattice}
    keys |= {"flow.steps": min(recipe.flow.steps, _TRAINING_STEPS), "equilibration": 0}
    keys |= {"steps": 10**9, "wall_time": None, "callbacks": [], "hmc.target_acceptance": None}
    keys["save.every"] = 0
    if not uses_local_update(
        recipe
    ):  # those steps would be too short on a field that is still cold
        keys["thermalisation"] = min(recipe.thermalisation, _STEPS)
    costly = {f"custom.{name}": each for name, each in recipe.measure.custom.items()}
    for name, each in (costly | {"gradient_flow": recipe.measure.gradient_flow}).items():
        keys[f"measure.{name}.every"] = 10**9 if each.every > 1 else 1  # those are timed apart
    if recipe.fermions.measure_every > 1:
        keys["fermions.measure_every"] = 10**9
    if uses_bubbles(recipe):  # their cost follows from that of a sweep
        others = [name for name in recipe.update if name != "bubbles"]
        keys |= {"update": others or ["heatbath"], "bubbles": asdict(BubbleKeys())}
    if ranks > 1:
        keys["start"] = "cold"
    return keys | _smaller(recipe, keys)


def _smaller(recipe: Recipe, keys: dict[str, Any]) -> dict[str, Any]:
    """The keys for a smaller lattice, if there is one. The user's code may need its own."""
    has_forces = any("hmc" in names for names in recipe.samplers.values()) and not recipe.is_u1
    if recipe.has_own_functions or recipe.flow.custom or recipe.flow.file:
        return {}
    for side in _SIDES["HMC" if has_forces else len(recipe.lattice)]:
        found: dict[str, Any] = {"lattice": [min(extent, side) for extent in recipe.lattice]}
        if found["lattice"] == recipe.lattice:
            break
        found |= {"start": "cold", "build.extent": None}
        found["build.walkers"] = min(keys["build.walkers"], _WALKERS)
        if recipe.bias.file:  # by its name, a shipped one would be built anew
            found["bias.file"] = str(shipped_bias(recipe.bias.file) or recipe.bias.file)
        with contextlib.suppress(InputError):
            checked(load_recipe(asdict(recipe), keys | found))
            return found
    return {}


def _save_a_field(simulation: Simulation) -> None:
    recipe, links = simulation.recipe, simulation.states[0].links[:1]
    stem = Path(str(recipe.out), "field")
    recipe.theory.save(stem, links, recipe.save.format, recipe.beta, 0)


def peak_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux getrusage includes the peak of the parent process.
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _restart_peak(device: torch.device) -> int:
    """From the memory that is in use now, which it gives."""
    release_memory()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
    return peak_bytes(device)
