"""The names of what a recipe measures."""

import math

from torchlat.gauge._observables import level_name
from torchlat.recipe._schema import GradientFlowKeys, Recipe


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
    return columns | {"q": ("q", keys.charge_smearing if recipe.theory.has_instantons else 0)}
