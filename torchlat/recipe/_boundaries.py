"""The checks of a recipe that has open boundaries or a defect."""

import re
from collections.abc import Iterator

from torchlat._errors import InputError, about, require
from torchlat.gauge._defect import check_defect
from torchlat.lattice._boundary import bulk_slices
from torchlat.recipe._schema import DefectKeys, PathKeys, Recipe
from torchlat.samplers._ladder import check_couplings

_PLAIN_SAMPLERS = ("heatbath", "metropolis", "hmc")


def check_boundaries(recipe: Recipe) -> None:
    if recipe.boundary == "open":
        _check_open(recipe)
    if recipe.algorithm in ("ptbc", "paths"):
        _check_defect(recipe)


def unused_keys(recipe: Recipe) -> Iterator[str]:
    if recipe.boundary != "open" and recipe.measure.margin:
        yield "measure.margin: has no effect without boundary=open"
    if recipe.algorithm not in ("ptbc", "paths") and recipe.defect != DefectKeys():
        yield f"defect: has no effect with algorithm={recipe.algorithm}"
    if recipe.algorithm != "paths" and recipe.path != PathKeys():
        yield f"path: has no effect with algorithm={recipe.algorithm}"
    if recipe.algorithm == "paths" and (recipe.defect.couplings or recipe.defect.reaches):
        yield "defect.couplings, defect.reaches: have no effect on paths; see path.reaches"


def _check_open(recipe: Recipe) -> None:
    unfit = [f"algorithm={recipe.algorithm}"] * (recipe.algorithm != "plain")
    unfit += [f"the sampler {name}" for name in recipe.update if name not in _PLAIN_SAMPLERS]
    unfit += ["fermions"] * bool(recipe.fermions.mass)
    unfit += [name for name in recipe.measure.observables if name.startswith("polyakov")]
    if unfit:
        raise InputError(f"boundary: {unfit[0]} cannot take open boundaries")
    require(recipe.lattice[0] >= 4, "lattice", "open boundaries need at least 4 time slices")
    with about("measure.margin"):
        inside = bulk_slices(recipe.lattice[0], recipe.measure.margin)
    for name in recipe.measure.observables:
        longest, slices = (
            max(map(int, re.findall(r"\d+", name)), default=0),
            inside.stop - inside.start,
        )
        require(
            longest < slices, "measure.observables", f"{name} exceeds a bulk of {slices} slices"
        )


def _check_defect(recipe: Recipe) -> None:
    keys, name = recipe.defect, f"algorithm={recipe.algorithm}"
    with about("defect.size"):
        check_defect(keys.size, recipe.lattice)
    for sampler in recipe.update:
        require(sampler in _PLAIN_SAMPLERS, "update", f"{sampler} cannot feel the defect of {name}")
    require(not recipe.parity_flip, "parity_flip", f"is not for {name}")
    if recipe.algorithm == "paths":
        require(
            recipe.is_pure_gauge, "algorithm", "the sweeps of paths feel no fermions or `terms`"
        )
        require(recipe.path.reaches, "path.reaches", "needs at least one")
        return
    if keys.couplings:
        with about("defect.couplings"):
            check_couplings(keys.couplings)
    by_sweeps = recipe.update == [recipe.theory.link_update] and recipe.is_pure_gauge
    require(
        by_sweeps or not keys.reaches,
        "defect.reaches",
        f"sweeps round the defect need pure gauge theory and update={recipe.theory.link_update}; "
        "set defect.reaches=[]",
    )
    repeats = recipe.heatbath.repeat if keys.reaches and "heatbath" in recipe.update else 1
    require(repeats == 1, "heatbath.repeat", "excludes defect.reaches; raise `rounds` instead")
