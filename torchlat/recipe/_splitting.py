"""The checks of a recipe whose lattice is split, and what one rank of it holds."""

import math

from torchlat._errors import InputError, about
from torchlat.io._gauge import SPLIT_FORMATS
from torchlat.lattice._split import slab_extents
from torchlat.recipe._schema import Recipe, has_bias

_SAMPLERS = ("heatbath", "hmc", "bubbles")


def slabs(recipe: Recipe) -> int:
    """The ranks that share one lattice."""
    return math.prod(recipe.split)


def held_lattice(recipe: Recipe) -> list[int]:
    return slab_extents(recipe.lattice, recipe.split) if slabs(recipe) > 1 else recipe.lattice


def check_split(recipe: Recipe) -> None:
    if not recipe.split:
        return
    with about("split"):
        slab_extents(recipe.lattice, recipe.split)
    names = [name for names in recipe.samplers.values() for name in names if name not in _SAMPLERS]
    unfit = {f"the sampler {name}": True for name in names} | {
        f"algorithm={recipe.algorithm}": recipe.algorithm != "plain" and not has_bias(recipe),
        "a local bias": has_bias(recipe) and recipe.cv.local_steps,
        "boundary=open": recipe.boundary == "open",
        "parity_flip": recipe.parity_flip,
        "start=sectors": recipe.start == "sectors",
        f"save.format={recipe.save.format}": (
            recipe.save.every and recipe.save.format not in SPLIT_FORMATS
        ),
    }
    for name in (name for name, is_used in unfit.items() if is_used and slabs(recipe) > 1):
        raise InputError(f"split: {name} cannot take a split lattice")


def refuse_building(recipe: Recipe) -> None:
    if recipe.builds_bias and slabs(recipe) > 1:
        raise InputError(
            "split: a bias cannot be built on a split lattice; build it on a smaller one and give "
            "it as bias.file, or set bias.grow=true"
        )
