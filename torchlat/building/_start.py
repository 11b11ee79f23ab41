"""The call that builds a bias, for notebooks and recipes alike."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch

from torchlat._arguments import typed
from torchlat._errors import InputError, suggestion, warn
from torchlat._theories import theory_of
from torchlat.bias._groups import stated_colours
from torchlat.building._build import METHODS, Alone, Build, Plan, Team
from torchlat.building._global import GlobalBuild
from torchlat.building._local import DEFAULTS, LocalBuild
from torchlat.gauge._action import GaugeAction
from torchlat.gauge._derivative import Functional
from torchlat.lattice._split import refuse_split

FEWEST_SETTLING_STEPS = 16


@typed
def build_bias(
    action: GaugeAction, lattice: Sequence[int], cv: Functional | None = None, **options: Any
) -> Any:
    """Learn a bias that lets fields of this action and lattice change sector.

    Args:
        action: The gauge action.
        lattice: [T, X, Y, Z] for SU(N), or [T, X] for U(1).
        cv: A differentiable function `links -> (B,)`, by default the paper's. Any other than a
            `SmearedCharge` or `plaquette_charge` must be symmetric about 0, and needs `cv_max`.

    Other Args:
        colours (int): The N of SU(N), by default 3.
        local_steps (Sequence[int]): The stout steps of a `LocalBias`, to build in place of one on
            `cv`. It also takes `rho` and `blocks`.
        sampler (Callable): Makes the walkers' sampler from their bias. By default that is
            HMC for SU(N), Metropolis for U(1), and `LocalUpdates` for a local bias. Fermions and
            other terms go into this sampler, with `extent=None` for a bias on `cv`.
        settling (int): Steps with no bias, before the learning begins.
        method (str): This, `walkers`, `cv_max`, `extent`, `length`, `bottleneck_share`, `height`,
            `barrier`, `rate`, `round`, `budget`, `tolerance` and `detrend` are the `build` keys of
            a recipe, with the defaults of `su3_ptmetad`, `su3_topology` or `u1_ptmetad`.
        seed (int): This, `dtype` and `device` are those of the walkers.

    Returns:
        (GridBias | LocalBias): A potential for `BiasAction(cv, ...)`, or the local bias. If it has
            not converged within `budget` steps, a `TorchlatWarning` says so.
    """
    build = start_build(action, lattice, cv, Alone(), **options)
    with torch.no_grad():
        for steps_left in range(build.plan.settling, 0, -1):
            build.settle(steps_left)
        for _ in range(build.plan.budget):
            if not build.converged:
                build.step()
    if not build.converged:
        warn(build.shortfall())
    return build.result()[0]


def start_build(
    action: GaugeAction, lattice: Sequence[int], cv: Functional | None, team: Team, **options: Any
) -> Build:
    """`build_bias`, for a caller that takes the steps itself and may share the walkers out."""
    options = {k: v.tolist() if hasattr(v, "tolist") else v for k, v in options.items()}
    if not isinstance(colours := options.pop("colours", None), int | None):
        raise InputError(f"colours must be a whole number, not {colours!r}")
    theory, local = theory_of(lattice, colours), bool(options.get("local_steps"))
    if not isinstance(action, GaugeAction):
        raise InputError("a bias is built for a GaugeAction; give other terms to its `sampler`")
    known = [field.name for field in dataclasses.fields(Plan)]
    for name in sorted(options.keys() - known):
        raise InputError(f"unknown option {name!r}{suggestion(name, [*known, 'colours'])}")
    cv, sampler = cv or theory.cv(), partial(theory.biased_sampler, action)
    defaults = {**theory.build_defaults, **(DEFAULTS if local else {})}
    defaults |= {"sampler": sampler, "heating": sampler, "thermaliser": theory.thermaliser(action)}
    if local and "sampler" in options:
        if "blocks" in options:
            raise InputError("blocks are those of local updates, so they cannot go with a sampler")
        options |= {"blocks": 1, "by_sweeps": False}
    defaults |= {"is_charge": theory.is_charge(cv), "built_for": stated_colours(theory.colours)}
    plan = Plan(theory, action, list(lattice), cv, **defaults | options)
    _check(plan)
    return LocalBuild(plan, team) if local else GlobalBuild(plan, team)


def _check(plan: Plan) -> None:
    refuse_split("the building of a bias")
    windows, steps = plan.method == "umbrella" and not plan.local_steps, list(plan.local_steps)
    least = {"walkers": 3 if windows else 1, "round": 1, "budget": 1, "blocks": 1}
    for name, limit in (least | {"settling": FEWEST_SETTLING_STEPS}).items():
        if not isinstance(value := getattr(plan, name), int) or value < limit:
            raise InputError(f"{name} must be a whole number from {limit}, not {value!r}")
    for name in ("tolerance", "height", "barrier", "rate"):
        if not (
            isinstance(getattr(plan, name), int | float) and 0 < getattr(plan, name) < math.inf
        ):
            raise InputError(f"{name} must be positive, not {getattr(plan, name)}")
    if plan.method not in METHODS:
        raise InputError(f"unknown method {plan.method!r}{suggestion(str(plan.method), METHODS)}")
    if steps and not (plan.theory.has_instantons and steps == sorted(set(steps))):
        raise InputError(f"local_steps are for SU(N), and must increase, not {steps}")
    if not (steps or plan.is_charge or plan.cv_max):
        raise InputError("cv_max is needed to build a bias on your own CV")
