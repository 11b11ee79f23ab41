"""The checks of a recipe that involve more than one key."""

import math
import re
from collections.abc import Iterator
from dataclasses import asdict

from torchlat._errors import InputError, about, require, suggestion
from torchlat.fermions._action import FermionAction
from torchlat.fermions._rational import LIGHTEST
from torchlat.gauge._action import C1, GaugeAction
from torchlat.gauge._loops import wrapping_loop
from torchlat.gauge._observables import observable
from torchlat.gauge._smearing import unstable_smearing
from torchlat.io._table import number
from torchlat.lattice._geometry import refuse_other_colours
from torchlat.recipe._boundaries import check_boundaries, unused_keys
from torchlat.recipe._columns import is_reserved
from torchlat.recipe._schema import FermionKeys, Recipe, has_bias, uses_bubbles, uses_local_update
from torchlat.recipe._splitting import check_split, held_lattice
from torchlat.samplers._bubbles import SMALLEST_RADIUS, check_fit, room

_MOST_FLOW_TIMES = 400


def validate(recipe: Recipe) -> None:
    _check_theory(recipe)
    _check_fermions(recipe)
    check_boundaries(recipe)
    check_split(recipe)
    _check_samplers(recipe)
    _check_levels(recipe)
    _check_bias(recipe)
    _check_local_bias(recipe)
    _check_bubbles(recipe)
    _check_output(recipe)


def doubts(recipe: Recipe) -> Iterator[str]:
    """Values that can be run, but hardly mean what was wanted."""
    keys, dimensions = recipe.measure, len(recipe.lattice)
    for name in keys.observables:
        sides = [int(side) for side in re.findall(r"\d+", name)]
        if sides and max(sides) > min(recipe.lattice):
            yield f"measure.observables: {wrapping_loop(sides[0], sides[1], recipe.lattice)}"
    yield from unused_keys(recipe)
    if not recipe.fermions.mass and recipe.fermions != FermionKeys():
        yield "fermions: has no effect without fermions.mass, so this run is pure gauge theory"
    if (
        recipe.device != "cpu"
        and not recipe.theory.has_gpu_kernels
        and not (recipe.uses_flow or recipe.fermions.mass)
    ):
        yield (
            f"device: a sweep of {recipe.theory.name} takes an estimated 5 ms or more on a GPU, in "
            "which a CPU core updates a million links: take device=cpu for fewer links"
        )
    for name, rho in (
        ("measure.rho", keys.rho),
        ("cv.rho", recipe.cv.rho),
        ("fermions.rho", recipe.fermions.rho),
    ):
        if doubt := unstable_smearing(rho, dimensions):
            yield f"{name}: {doubt}"


def _check_theory(recipe: Recipe) -> None:
    lattice, theory = recipe.lattice, recipe.theory
    least = theory.least_extent
    require(min(lattice) >= least, "lattice", f"extents must be at least {least}, not {lattice}")
    require(
        math.prod(lattice) < 2**27, "lattice", f"{lattice} is beyond the memory: 2^27 sites at most"
    )
    named = recipe.action in C1 or number(recipe.action) is not None
    require(
        named,
        "action",
        f"{recipe.action!r} is neither c1 nor a name{suggestion(recipe.action, C1)}",
    )
    if recipe.action not in C1:
        recipe.action = repr(number(recipe.action))
    with about("action"):
        GaugeAction(recipe.beta, recipe.c1)
    possible = theory.has_rectangles or recipe.c1 == 0
    require(possible, "action", f"{theory.name} runs use the Wilson action")


def _check_fermions(recipe: Recipe) -> None:
    keys = recipe.fermions
    if not keys.mass:
        return
    with about("fermions"):
        refuse_other_colours(recipe.theory.colours, "staggered quarks")
    even = not any(extent % 2 for extent in recipe.lattice)
    require(even, "lattice", f"staggered fermions need even extents, not {recipe.lattice}")
    counts = f"needs one number for each of the masses {keys.mass}, not {keys.flavours}"
    require(len(keys.flavours) == len(keys.mass), "fermions.flavours", counts)
    for mass, flavours in zip(keys.mass, keys.flavours, strict=True):
        is_rooted = flavours % 2 ** (len(recipe.lattice) // 2)
        too_light = f"must be at least {LIGHTEST:g} for RHMC, not {mass}"
        require(mass >= LIGHTEST or not is_rooted, "fermions.mass", too_light)
    with about("fermions.hasenbusch"):
        FermionAction(keys.mass, [1] * len(keys.mass), hasenbusch=keys.hasenbusch)
    with about("fermions.flavours"):
        FermionAction(keys.mass, keys.flavours, hasenbusch=keys.hasenbusch)
    for name, samplers in recipe.samplers.items():
        for wrong in (sampler for sampler in samplers if sampler != "hmc"):
            raise InputError(f"{name}: {wrong} cannot feel fermions; use hmc")


def _check_samplers(recipe: Recipe) -> None:
    flow = recipe.flow
    require(not (flow.file and flow.custom), "flow.custom", "excludes flow.file")
    if recipe.uses_flow and not flow.custom:
        with about("path.layers" if recipe.algorithm == "paths" else "flow"):
            refuse_other_colours(recipe.theory.colours, "torchlat's flows")
    require(
        recipe.uses_flow or not (flow.file or flow.custom),
        "flow",
        "is unused: "
        + ("set path.layers=true" if recipe.algorithm == "paths" else "add flow to `update`"),
    )
    for name, samplers in recipe.samplers.items():
        for wrong in {"heatbath", "metropolis"} & set(samplers) - {recipe.theory.link_update}:
            group = recipe.theory.name
            raise InputError(f"{name}: {wrong} is not for {group}, which the lattice selects")
        local = {"heatbath", "metropolis", "local", "bubbles"} & set(samplers)
        require(not (local and recipe.terms), name, "sweeps cannot feel `terms`; use hmc or flow")
        require(name == "update" or "heatbath" not in samplers, name, "heatbath cannot feel a bias")
        ergodic = samplers != ["heatbath"] or recipe.heatbath.sweeps > 0
        require(ergodic, "heatbath.sweeps", "overrelaxation alone never changes the action")


def _check_levels(recipe: Recipe) -> None:
    levels = recipe.hmc.levels
    if not levels:
        return
    forces = [force for level in levels for force in level.forces]
    needed = {"gauge", "bias"} if has_bias(recipe) else {"gauge"}
    complete = needed <= set(forces) and len(set(forces)) == len(forces)
    require(complete, "hmc.levels", f"must list each of {sorted(needed)} once, not {forces}")
    splits = recipe.fermions.hasenbusch or "heavy_fermions" not in forces
    require(splits, "hmc.levels", "heavy_fermions needs fermions.hasenbusch")
    require(all(level.forces for level in levels), "hmc.levels", "each level needs forces")
    sized = [n for n, level in enumerate(levels) if level.step_size and (n or level.steps != 1)]
    require(not sized, "hmc.levels", "step_size is for the first level, in place of its steps")
    total = math.prod(level.steps_over(recipe.hmc.length) for level in levels)
    require(total <= 10**4, "hmc.levels", "over 10000 steps")
    unset = (recipe.hmc.integrator, recipe.hmc.steps) == ("omf4", 5)
    require(
        unset, "hmc.steps, hmc.integrator", "have no effect beside hmc.levels; set hmc.levels=[]"
    )


def _check_bias(recipe: Recipe) -> None:
    bias = recipe.bias
    if not has_bias(recipe) and (bias.file or bias.custom or bias.grow):
        raise InputError(f"bias: algorithm={recipe.algorithm} has no bias")
    require(not (bias.custom and (bias.file or bias.grow)), "bias.custom", "excludes file and grow")
    from_zero = bias.grow and not bias.file
    require(from_zero or not bias.axes, "bias.axes", "is for a bias that grows from zero")
    require(
        not bias.ladder or recipe.algorithm == "ptmetad", "bias.ladder", "needs algorithm=ptmetad"
    )
    require(
        not (recipe.builds_bias and recipe.cv.custom)
        or recipe.build.cv_max
        or recipe.cv.local_steps,
        "build.cv_max",
        "is needed to build a bias on a custom CV; or set bias.grow=true",
    )
    if recipe.builds_bias and recipe.build.method == "umbrella" and not recipe.cv.local_steps:
        require(recipe.build.walkers >= 3, "build.walkers", "umbrella windows need at least 3")


def _check_local_bias(recipe: Recipe) -> None:
    steps, name = recipe.cv.local_steps, "cv.local_steps"
    require("local" not in recipe.samplers.get("update", []), "update", "local needs a bias")
    if uses_local_update(recipe):
        require(steps, "biased_update", f"local needs a local bias: set {name}=[3,8]")
    if not (steps and has_bias(recipe)):
        return
    require(recipe.theory.has_instantons, name, "a local bias is for SU(N)")
    require(steps == sorted(set(steps)), name, f"must increase, not {steps}")
    require(recipe.cv.rho > 0, "cv.rho", "must be above 0 for a local bias")
    require(not recipe.bias.grow, "bias.grow", f"excludes {name}: a local bias is built first")
    require(not recipe.bias.ladder, "bias.ladder", f"excludes {name}")


def _check_bubbles(recipe: Recipe) -> None:
    radius, biased = recipe.bubbles.radius, recipe.samplers.get("biased_update", [])
    require("bubbles" not in biased, "biased_update", "bubbles cannot feel a bias")
    keys = recipe.bubbles
    named = [name for name in asdict(keys) if name not in keys.missing]
    if not uses_bubbles(recipe):
        if named:
            raise InputError(f"bubbles.{named[0]}: is unused: add bubbles to `update`")
        return
    if keys.missing and named not in ([], ["radius"]):
        raise InputError(
            f"bubbles lacks {', '.join(keys.missing)}: give the whole entry `bubbles` of a run's "
            "summary, or at most bubbles.radius to let this run tune the rest"
        )
    require(len(keys.free_energy) != 1, "bubbles.free_energy", "needs two or more numbers")
    require(recipe.theory.has_instantons, "update", "bubbles are for SU(N)")
    with about("lattice" if radius is None else "bubbles.radius"):
        check_fit(radius or SMALLEST_RADIUS, room(held_lattice(recipe), recipe.split))


def _check_output(recipe: Recipe) -> None:
    with about("measure.observables"):
        for name in recipe.measure.observables:
            observable(name, len(recipe.lattice))
    for name in recipe.measure.custom:
        key, plain = f"measure.custom.{name}", re.fullmatch(r"[a-z]\w*", name, re.ASCII)
        require(plain, key, "a name has letters, digits and underscores, and starts with a letter")
        require(not is_reserved(recipe, name), key, "torchlat uses that name; choose another")
    flow = recipe.measure.gradient_flow
    require(recipe.theory.has_instantons or not flow.time, "measure.gradient_flow", "is for SU(N)")
    few = flow.time / flow.interval <= _MOST_FLOW_TIMES
    require(few, "measure.gradient_flow.interval", f"gives more than {_MOST_FLOW_TIMES} times")
    has_stream = recipe.algorithm == "ptmetad" or not recipe.save.biased
    require(has_stream, "save.biased", "needs algorithm=ptmetad, which has a second stream")
    with about("save.format"):
        is_open = recipe.boundary == "open" and recipe.save.every > 0
        recipe.theory.check_format(recipe.lattice, recipe.save.format, is_open)
