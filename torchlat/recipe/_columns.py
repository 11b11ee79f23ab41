"""The names of what a recipe measures."""

import math
import re
from collections.abc import Iterable

from torchlat.gauge._observables import level_name
from torchlat.recipe._schema import GradientFlowKeys, Recipe, uses_bubbles

_STREAM_RECORDS = "q|cv|accepted|delta_h|invalid|marked|swapped|flow_accepted|flow_log_weight"
_RESERVED = (
    rf"({_STREAM_RECORDS})(_biased|_ladder\d+)?|\w+_flow\d\w*|log_weight|largest_lump|field"
    r"|q2|q2_sum|q2_integer|q_integer|susceptibility|b2|t0|w0|t0sq_chi|chi_quarter_mev|log_z"
)
PROFILES = {"q_profile": "q_slices", "energy_profile": "energy_slices"}
"""What open boundaries add, by time slice."""
_OF_ALGORITHMS = {"ptbc": ("swap_rates", "round_trips"), "paths": ("work",)}


def flow_times(keys: GradientFlowKeys) -> list[float]:
    count = math.ceil(keys.time / keys.interval * (1 - 1e-12))
    return [round(min(n * keys.interval, keys.time), 9) for n in range(count + 1)] if count else []


def flow_name(name: str, time: float) -> str:
    return f"{name}_flow{time:.9g}"


def observable_columns(recipe: Recipe) -> dict[str, tuple[str, int]]:
    """Each column's observable and smearing level. `q` alone is the charge at `charge_smearing`."""
    keys = recipe.measure
    columns = {
        f"q_stout{level}" if name == "q" else level_name(name, level): (name, level)
        for level in sorted(keys.smearing)
        for name in keys.observables
    }
    level = keys.charge_smearing if recipe.theory.has_instantons else 0
    if recipe.boundary == "open":
        columns |= {profile: (name, level) for profile, name in PROFILES.items()}
    return columns | {"q": ("q", level)}


def quark_columns(recipe: Recipe) -> dict[str, tuple[str, float]]:
    """Each column's observable and mass. The masses after the first are numbered from 2."""
    keys = recipe.fermions
    return {
        name + str(number) * (number > 1): (name, mass)
        for name in ["condensate"] * (keys.noise_vectors > 0) + ["pion"] * keys.pion
        for number, mass in enumerate(keys.mass, 1)
    }


def is_reserved(recipe: Recipe, name: str) -> bool:
    of_solver = recipe.fermions.mass and name.startswith(("solver_iterations", "unsolved"))
    taken = observable_columns(recipe) | quark_columns(recipe)
    of_bubbles = uses_bubbles(recipe) and name in ("opened", "holds", "moves")
    if name in _OF_ALGORITHMS.get(recipe.algorithm, ()):
        return True
    return bool(of_solver or of_bubbles or re.fullmatch(_RESERVED, name)) or name in taken


def intervals_of(recipe: Recipe) -> dict[str, int]:
    """The observables of the summary, and the steps between their measurements."""
    found = {name: 1 for name in observable_columns(recipe) if name not in ("q", *PROFILES)}
    found |= {name: keys.every for name, keys in recipe.measure.custom.items()}
    return found | dict.fromkeys(quark_columns(recipe), recipe.fermions.measure_every)


def components_of(name: str, columns: Iterable[str]) -> list[str]:
    """The column of this name, or those of its components."""
    return [column for column in columns if column.partition("[")[0] == name]
