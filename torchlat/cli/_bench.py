"""torchlat bench: the operations of the paper's run, on a field thermalised at DBW2, beta 1.25.

For another N than 3, each beta grows so that the lattice is about as fine.
"""

import json
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch

import torchlat as tl
from torchlat.cli._help import BENCHMARKS
from torchlat.cli._options import option
from torchlat.gauge._action import coupling_ratio
from torchlat.gauge._derivative import Functional
from torchlat.kernels._backend import fused
from torchlat.kernels._build import processor
from torchlat.recipe._parts import Parts
from torchlat.recipe._reading import load_recipe
from torchlat.recipe._validate import validate
from torchlat.report._display import print_table
from torchlat.run._machine import check_machine
from torchlat.run._measuring import Measurer
from torchlat.run._trial import peak_bytes

Work = Callable[[], object]
_SECONDS_EACH, _MOST_REPEATS = 2.0, 20


def bench(
    lattice: str,
    replicas: str,
    threads: str | None,
    device: str,
    only: str,
    as_json: bool,
    colours: str,
) -> None:
    names = option("only", only, list[str], choices=tuple(BENCHMARKS)) or list(BENCHMARKS)
    n = option("colours", colours, int, least=2, most=8) or 3
    recipe = load_recipe(
        "su3_ptmetad", {"lattice": lattice, "replicas": replicas, "device": device}
    )
    recipe.colours, recipe.beta = n, recipe.beta * coupling_ratio(n)
    if len(recipe.lattice) != 4:
        raise tl.InputError("--lattice: needs 4 extents")
    validate(recipe)
    check_machine(recipe)
    torch.set_num_threads(
        option("threads", threads, int, least=1, most=4096) or torch.get_num_threads()
    )
    parts = Parts(recipe, {}, torch.device(device))
    seconds, start_bytes = {}, peak_bytes(parts.device)
    for name, work in operations(parts):
        if name in names:
            print(f"timing {name}", file=sys.stderr)
            seconds[name] = best_time(work, parts.device)
    uses_kernels = fused(tl.cold_start([4] * 4, device=device, colours=n))
    result: dict[str, Any] = {
        "lattice": recipe.lattice,
        "colours": n,
        "replicas": recipe.replicas,
        "device": processor().get("model name")
        if device == "cpu"
        else torch.cuda.get_device_name(device),
        "threads": torch.get_num_threads(),
        "backend": "native" if uses_kernels else "torch",
        "start_bytes": start_bytes,
        "peak_bytes": peak_bytes(parts.device),
    }
    if as_json:
        print(json.dumps(result | {"seconds": seconds}, indent=2))
        return
    print(", ".join(f"{name} {value}" for name, value in result.items()))
    print_table(
        [["name", "seconds", ""], *([n, f"{s:.4g}", BENCHMARKS[n]] for n, s in seconds.items())]
    )


def operations(parts: Parts) -> Iterator[tuple[str, Work]]:
    recipe, action, device = parts.recipe, parts.action, parts.device
    random = tl.RandomStream(0, recipe.replicas, device=device)
    state = tl.State(parts.start(None, random))
    state = tl.HeatBath(action, 4, 4).step(state, random)[0]
    grid = tl.GridBias(interpolation="cubic").to(device)
    settings = parts.first_settings()
    settings.bias = grid = grid.with_values(-8 * torch.sin(math.pi * grid.grid / 0.84) ** 2)
    bias = tl.BiasAction(parts.cv, grid)
    terms: list[Functional] = [action, bias]

    yield "stout", lambda: tl.stout(state.links)
    yield "bias_force", lambda: tl.link_derivative(bias, state.links)
    yield "gauge_force", lambda: tl.link_derivative(action, state.links)
    yield "sweep_dbw2", lambda: tl.HeatBath(action, 1, 4).step(state, random)
    wilson = tl.GaugeAction(6.0 * coupling_ratio(recipe.theory.colours))
    yield "sweep_wilson", lambda: tl.HeatBath(wilson, 1, 4).step(state, random)
    yield "paper_trajectory", lambda: tl.HMC(terms, "omf4", 5).step(state, random)
    levels = [tl.Level([bias], "leapfrog", 5), tl.Level([action], "omf4", 1)]
    nested = tl.HMC(levels, force_dtype=torch.complex64)
    yield "default_trajectory", lambda: nested.step(state, random)
    yield (
        "ptmetad_step",
        lambda: Measurer(parts).row(*parts.tempering(settings).step([state] * 2, random), 0, grid),
    )

    count = 8 * torch.get_num_threads()
    u1 = tl.Metropolis(tl.GaugeAction(12.8), tl.BiasAction(tl.plaquette_charge, grid), 0.6, 1000)
    cold = tl.State(tl.cold_start([32, 32], count, device=device))
    yield "u1_sweeps", lambda: u1.step(cold, tl.RandomStream(0, count, device=device))


def best_time(work: Work, device: torch.device) -> float:
    """The best of at least two calls, since the first has to get its memory."""
    times: list[float] = []
    while len(times) < 2 or (sum(times) < _SECONDS_EACH and len(times) < _MOST_REPEATS):
        start = time.perf_counter()
        work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - start)
    return min(times)
