"""The time and memory of a recipe on this machine, scaled up from a few trial steps."""

import math
import sys
import time
from dataclasses import replace
from functools import cache
from typing import Any

import psutil
import torch

from torchlat._shipped import shipped_bias
from torchlat.lattice._geometry import volume
from torchlat.recipe._schema import Recipe, uses_bubbles, uses_layers, uses_local_update
from torchlat.recipe._splitting import held_lattice, slabs
from torchlat.run._machine import (
    bytes_of_field,
    cores_for_each,
    rank_counts,
    resources,
    walker_sites,
)
from torchlat.run._measuring import Measurer
from torchlat.run._session import checked
from torchlat.run._trial import BUILD_PHASES, Trial
from torchlat.samplers._bubble_tuning import expected_sweeps, sweeps_of_a_try
from torchlat.samplers._heatbath import HeatBath

_COPIES_TO_ANALYSE = 3  # of the measurements, held at once by the summary
_COPIES_FOR_BUBBLES = 4  # of a field, to cut it into blocks, sweep those and paste them back
# A long run meets more sizes of field than its first steps do, and its libraries keep caches.
_MEMORY_MARGIN, _SPARE_BYTES = 1.25, 60_000_000
_AROUND_KERNELS = 1.2  # copies in plain torch, which grow with the volume as the kernels do


def estimate(recipe: Recipe) -> dict[str, Any]:
    """`seconds` in all, `bytes` for each rank, the seconds of `phases`, and what is `unknown`."""
    loading, begun = _seconds_to_load(), time.time()
    checked(recipe)
    is_split = slabs(recipe) > 1
    recipe = _one_slab(recipe) if is_split else recipe
    trial = Trial(recipe, sys.stderr)
    seen = trial.simulation
    ratio = math.prod(recipe.lattice) / math.prod(seen.recipe.lattice)
    walkers = walker_sites(recipe, recipe.ranks) / walker_sites(seen.recipe, 1)
    growths = dict.fromkeys(BUILD_PHASES, walkers if ratio > 1 else 1.0)
    phases = {"start": loading + time.time() - begun - sum(map(sum, trial.times.values()))}
    if recipe.trains_flow:
        phases["start"] -= seen.seconds["train"]
        each = seen.seconds["train"] / seen.recipe.flow.steps
        phases["train"] = each * recipe.flow.steps * (1 if uses_layers(recipe) else ratio)

    def cost(phase: str, steps: int) -> float:
        share = _growing_share(recipe, trial, phase)
        return trial.cost(phase, steps) * (1 + share * (growths.get(phase, ratio) - 1))

    phases["thermalise"], of_bubbles = cost("thermalise", recipe.thermalisation), 0.0
    with resources(seen.recipe, 1), torch.no_grad():
        if uses_bubbles(recipe):
            tuning, of_bubbles = _of_bubbles(recipe, trial)
            phases |= {"bubbles": tuning} if tuning else {}
        rare = ratio * _of_rare_measurements(recipe, trial)
    if recipe.algorithm == "ptbc":
        phases["ladder"] = sum(trial.times["ladder"])
    if recipe.builds_bias:
        phases["settle"] = cost("settle", max(recipe.thermalisation, len(trial.times["settle"])))
        phases["build"] = cost("build", recipe.build.budget)
        phases["build"] += cost("retune", len(trial.times["retune"]))
    a_step = cost("measure", 2) - cost("measure", 1) + of_bubbles
    phases["equilibrate"] = recipe.equilibration * a_step
    phases["measure"] = cost("measure", recipe.steps) + recipe.steps * of_bubbles + rare

    fields = ratio * trial.run_bytes + growths["build"] * trial.build_bytes
    copies = _COPIES_FOR_BUBBLES * seen.recipe.replicas * uses_bubbles(recipe)
    fields += copies * bytes_of_field(recipe)
    stored = _COPIES_TO_ANALYSE * 8 * len(seen.row) * recipe.steps * recipe.replicas
    return {
        "seconds": sum(phases.values()),
        "bytes": round(trial.idle_bytes + _SPARE_BYTES + _MEMORY_MARGIN * fields + stored),
        "phases": phases,
        "unknown": _doubts(recipe, seen.recipe.lattice, is_split),
    }


def _one_slab(recipe: Recipe) -> Recipe:
    """The work of one rank of a split lattice, as a run on a whole one."""
    ranks, file = rank_counts(recipe)[0], recipe.bias.file
    return replace(
        recipe,
        lattice=held_lattice(recipe),
        split=[],
        ranks=ranks // slabs(recipe),
        threads=recipe.threads or cores_for_each(ranks),
        start="cold",
        bias=replace(recipe.bias, file=file and str(shipped_bias(file) or file)),
    )


def _growing_share(recipe: Recipe, trial: Trial, phase: str) -> float:
    """Of a phase's time. Work round a defect or a mark costs the same on any lattice."""
    is_local = uses_local_update(recipe) or recipe.algorithm in ("ptbc", "paths")
    if not (is_local and trial.on_whole[phase]):
        return 1.0
    return min(_AROUND_KERNELS * trial.on_whole[phase] / sum(trial.times[phase]), 1.0)


def _of_bubbles(recipe: Recipe, trial: Trial) -> tuple[float, float]:
    """The seconds of their tuning, and in a step."""
    seen, lattice = trial.simulation, tuple(recipe.lattice)
    action, state = seen.parts.action, seen.states[0]
    if given := recipe.bubbles.given:
        sweeps = 0.0, given["tries"] * sweeps_of_a_try(action, given, lattice)
    else:
        print("torchlat: finding the size of the bubbles", file=sys.stderr, flush=True)
        sweeps = expected_sweeps(action, state, seen.random, recipe.bubbles.radius, lattice)
    start = time.perf_counter()
    HeatBath(action, 1, 0, 15).step(state, seen.random)[0].links.sum().item()
    each = (time.perf_counter() - start) / 16 * math.prod(lattice) / volume(state.links)
    return sweeps[0] * each, sweeps[1] * each * recipe.rounds


def _of_rare_measurements(recipe: Recipe, trial: Trial) -> float:
    seen, seconds = trial.simulation, 0.0
    seen.recipe.measure, seen.recipe.fermions = recipe.measure, recipe.fermions
    for every, measure in Measurer(seen.parts).costly:
        if repeats := max(recipe.steps - 1, 0) // every * (every > 1):
            start = time.perf_counter()
            measure(seen.states[0].links)
            seconds += (time.perf_counter() - start) * repeats
    return seconds


def _doubts(recipe: Recipe, tried: list[int], is_split: bool) -> list[str]:
    is_scaled, sizes = tried != recipe.lattice, "x".join(map(str, tried))
    doubts = {
        "the build may converge before build.budget, all of which is counted": recipe.builds_bias,
        f"times are scaled up from {sizes}, whose fields fit the caches better": is_scaled,
        "on a larger lattice solves take more iterations": is_scaled and recipe.fermions.mass,
        "hmc.target_acceptance adds trials, and may change the steps": recipe.hmc.target_acceptance,
        "local updates vary in length, and take longer in a charged sector": uses_local_update(
            recipe
        ),
        "the time of bubbles is from a model, good to a factor of 2 or 3": uses_bubbles(recipe),
        "ranks share a ladder, and a whole one was timed": (
            recipe.algorithm == "ptbc" and recipe.ranks > recipe.replicas
        ),
        "one slab was timed, without the exchange of its halo": is_split,
        "ranks wait for each other; one was tried, on its share of the cores": recipe.ranks > 1,
        "how many steps the charge needs: that depends on the rate of tunnelling": True,
    }
    return [doubt for doubt, applies in doubts.items() if applies]


@cache
def _seconds_to_load() -> float:
    """From the start of the process to the first estimate, so that a scan's trials are left out."""
    return time.time() - psutil.Process().create_time()
