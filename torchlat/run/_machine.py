"""Whether this machine can take a run, and what of it a rank gets."""

import math
import os
import re
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import torch

from torchlat._errors import InputError
from torchlat.kernels._backend import backend, chosen_backend, in_use
from torchlat.kernels._gpu import start_gpu
from torchlat.recipe._schema import Recipe
from torchlat.recipe._splitting import held_lattice, slabs
from torchlat.run._launchers import launch

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def rank_counts(recipe: Recipe) -> tuple[int, int]:
    """In all and on this node. A launcher's numbers go before the recipe's."""
    found, own = launch(), recipe.ranks if recipe.ranks > 1 else slabs(recipe)
    return (found.size, found.local_size) if found else (own, own)


def check_machine(recipe: Recipe) -> None:
    ranks, local_ranks = rank_counts(recipe)
    if ranks % slabs(recipe):
        raise InputError(
            f"split: {slabs(recipe)} parts need a multiple of as many ranks, not {ranks}"
        )
    ranks, builds = ranks // slabs(recipe), recipe.builds_bias and slabs(recipe) == 1
    walkers = recipe.build.walkers if builds else ranks
    rungs = len(recipe.defect.couplings) if recipe.algorithm == "ptbc" else 1
    fields = recipe.replicas * (
        rungs or max(ranks, 2)
    )  # a ladder that spaces itself is checked then
    label = "replicas times rungs" if recipe.algorithm == "ptbc" else "replicas"
    for name, count in ((label, fields), ("build.walkers", walkers)):
        if count < ranks:
            sharers = "ranks" if slabs(recipe) == 1 else f"groups of {slabs(recipe)} ranks"
            raise InputError(f"{name}: must be at least the {ranks} {sharers}")
    device = own_device(recipe.device, local_ranks)
    if device.type == "cpu":
        available, source = min(_memory_limits(local_ranks))
    else:
        available, source = torch.cuda.get_device_properties(device).total_memory, "on the GPU"
    needed = bytes_per_site(recipe, _has_kernels(recipe, device))
    needed *= math.prod(held_lattice(recipe)) * math.ceil(recipe.replicas / ranks)
    if recipe.algorithm == "ptbc":  # the ladder is held before and after a step
        needed = max(needed, 2 * bytes_of_field(recipe) * (fields // ranks))
    held = f"{recipe.replicas} replicas"
    if builds:  # each walker is held, and copied for a checkpoint
        of_walkers = 2 * bytes_of_field(recipe) * walker_sites(recipe, ranks)
        needed = max(needed, of_walkers // math.prod(recipe.lattice))
        held += f" and build.walkers={recipe.build.walkers}"
    if needed > available:
        raise InputError(
            f"lattice: {recipe.lattice} with {held} needs at least "
            f"{needed / 1e9:.3g} GB a rank, and there are {max(available, 0) / 1e9:.3g} GB {source}"
        )


def own_device(device: str, local_ranks: int = 1) -> torch.device:
    """That of this process. A launcher's count of the ranks on a node goes before `local_ranks`."""
    found = launch()
    return device_of_rank(
        device, *((found.local_rank, found.local_size) if found else (0, local_ranks))
    )


def device_of_rank(device: str, local_rank: int = 0, local_ranks: int = 1) -> torch.device:
    """Ranks take the visible GPUs in turn, or with cuda:N one each from that one on."""
    known = re.fullmatch(r"cpu|cuda(?::(\d+))?", device)
    if not known:
        raise InputError(f"device: must be cpu, cuda or cuda:N, not {device!r}")
    if device == "cpu":
        return torch.device(device)
    count, first = torch.cuda.device_count(), int(known[1] or 0)
    if first + (local_ranks if known[1] else 1) > count:
        asked = device + f" for the first of {local_ranks} ranks" * (local_ranks > 1)
        raise InputError(f"device: {asked} was asked for, but torch finds {count} GPUs")
    start_gpu(found := torch.device("cuda", (first + local_rank) % count))
    return found


def cores_for_each(processes: int) -> int:
    """More threads than cores can slow a step down a thousandfold."""
    affinity, env, found = hasattr(os, "sched_getaffinity"), os.environ, launch()
    cores = len(os.sched_getaffinity(0)) if affinity else os.cpu_count() or 1
    of_task = int(env.get("SLURM_CPUS_PER_TASK", 0))
    if found and found.by_slurm:  # each rank is a task, which may be bound to its cores or not
        fair = min(cores, of_task or int(env.get("SLURM_CPUS_ON_NODE", cores)) // processes)
    elif found and found.by_mpi:  # likewise
        fair = min(cores, int(env.get("SLURM_CPUS_ON_NODE", os.cpu_count() or 1)) // processes)
    else:
        fair = min(cores, of_task or cores) // processes
    return min(torch.get_num_threads(), max(fair, 1))


@contextmanager
def resources(recipe: Recipe, processes: int) -> Iterator[None]:
    """The recipe's threads and back end, for one of this many processes on the machine."""
    threads = torch.get_num_threads()
    torch.set_num_threads(recipe.threads or cores_for_each(processes))
    try:
        with backend(recipe.backend or chosen_backend()):
            yield
    finally:
        torch.set_num_threads(threads)


def bytes_of_field(recipe: Recipe) -> int:
    each = recipe.theory.bytes_per_site // (2 if recipe.precision == "single" else 1)
    return each * math.prod(recipe.lattice)


def walker_sites(recipe: Recipe, ranks: int) -> int:
    """Of all the walkers that one rank has while a bias is built."""
    build, is_plain = recipe.build, recipe.is_pure_gauge and not (recipe.cv.custom or recipe.is_u1)
    is_cut = build.method == "umbrella" and build.detrend != "none" and not recipe.cv.local_steps
    side = build.extent if is_plain and is_cut and build.extent else max(recipe.lattice)
    return math.ceil(build.walkers / ranks) * math.prod(min(n, side) for n in recipe.lattice)


def bytes_per_site(recipe: Recipe, kernels: bool = True) -> int:
    """A lower bound on the peak for one replica, from the fields that are held at once."""
    forces = "hmc" in recipe.samplers.get("biased_update", [])
    fields = 12 + recipe.cv.steps if forces else 5
    if not kernels and not recipe.theory.has_instantons:
        fields = 12
    elif not kernels and forces:  # autograd keeps every product of every stout step
        rounded = recipe.precision == "double" and recipe.hmc.force_precision == "single"
        fields = 2 + (20 + 19 * recipe.cv.steps) // (1 + rounded)
    return fields * recipe.theory.bytes_per_site // (2 if recipe.precision == "single" else 1)


def _has_kernels(recipe: Recipe, device: torch.device) -> bool:
    if device.type == "cuda" and not recipe.theory.has_gpu_kernels:
        return False
    with backend(recipe.backend or chosen_backend()):
        return in_use(device, None, 3 if recipe.is_u1 else recipe.theory.colours)


def _memory_limits(local_ranks: int) -> Iterator[tuple[float, str]]:
    """What each limit leaves to one rank, beside its interpreter."""
    used = psutil.Process().memory_info()
    yield psutil.virtual_memory().total / local_ranks - used.rss, "on this machine"
    for limit in _cgroup_limits():
        yield limit / local_ranks - used.rss, "under the job's cgroup (SLURM's --mem)"
    held = {resource.RLIMIT_AS: used.vms, resource.RLIMIT_DATA: getattr(used, "data", used.rss)}
    for kind, taken in held.items():
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - taken, "under ulimit"


def _cgroup_limits() -> Iterator[int]:
    """Of version 1 or 2. The limits of all enclosing groups hold too."""
    lines = _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else []
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers == "" or "memory" in controllers.split(","):
            group = Path(path.lstrip("/"))
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError):  # not mounted, or "max"
                    yield int((_CGROUPS / controllers / folder / name).read_text())
