"""Entering a run's split, and making sure that all its parts can take one."""

import warnings
from contextlib import ExitStack

import torch
from torch import Tensor

from torchlat._errors import InputError, about
from torchlat.gauge._derivative import Functional, components, link_derivative
from torchlat.kernels._backend import in_use, library
from torchlat.lattice._random import RandomStream, seeded
from torchlat.lattice._split import Split, unsplit
from torchlat.lattice._starts import hot_start
from torchlat.recipe._parts import Parts
from torchlat.run._directory import RunDirectory
from torchlat.run._inputs import Inputs, check_start
from torchlat.run._ranks import Ranks

_SIDE = 6  # with 4, each of two slabs would be the whole lattice
_AGREEMENT = 1e-4  # which leaves room for a network in single precision


def enter_split(
    inputs: Inputs, ranks: Ranks, directory: RunDirectory, is_new: bool, stack: ExitStack
) -> None:
    """The checks that need fields come only now, since no rank may hold a whole one."""
    recipe = inputs.recipe
    _check_same_kernels(ranks, recipe.theory.colours)
    split = stack.enter_context(Split(recipe.lattice, recipe.split, timeout=recipe.rank_timeout))
    _check_own_functions(inputs.parts(ranks.device), split)
    inputs.doubts += check_start(recipe) if is_new else []
    if inputs.compare_probes() and ranks.rank == 0:
        inputs.store(directory)


def _check_same_kernels(ranks: Ranks, colours: int) -> None:
    """Halos are sent as the kernels have packed them."""
    own = None
    if in_use(ranks.device, "any", colours):
        kernels = library(ranks.device, colours)
        own = kernels.lanes(torch.complex64), sorted(kernels.faults)
    if any(other != own for other in ranks.gather_objects(own)):
        raise InputError(
            "split: the ranks have different kernels; take nodes of one kind, and try "
            "`torchlat doctor` on each"
        )


def _check_own_functions(parts: Parts, split: Split) -> None:
    """Each must give on a small split lattice what it gives on the same lattice as a whole."""
    in_forces = {f"terms[{k}]": term for k, term in enumerate(parts.terms)}
    in_forces |= {"cv.custom": parts.cv} if parts.recipe.cv.custom else {}
    measured = {f"measure.custom.{name}": each for name, each in parts.measurements.items()}
    small = split._of([_SIDE * count if count > 1 else 4 for count in split.parts])
    for name, function in (in_forces | measured).items():
        with about(name), warnings.catch_warnings(action="ignore"):
            with unsplit():
                random = RandomStream(0, device=parts.device)
                links = hot_start(small.lattice, random, colours=parts.recipe.colours)
                expected = _results(function, links, name in in_forces)
            with small:
                value, *forces = _results(function, small.cut(links), name in in_forces)
                found = [value, *map(small.whole, forces)]
            if any(small._gather(any(map(_differ, found, expected)))):
                raise InputError(
                    "gives other results on a split lattice; write it with shift and site_sum of "
                    "torchlat.lattice"
                )


def _results(function: Functional, links: Tensor, with_force: bool) -> list[Tensor]:
    def total(links: Tensor) -> Tensor:
        return components(function, links).reshape(len(links), -1).sum(1)

    with seeded(0, links.device):
        try:
            with torch.no_grad():
                value = components(function, links)
            return [value, *([link_derivative(total, links)] if with_force else [])]
        except RuntimeError as error:
            cause = str(error).splitlines()[0]
            raise InputError(f"must take any lattice if that is to be split: {cause}") from error


def _differ(found: Tensor, expected: Tensor) -> bool:
    if found.shape != expected.shape:
        return True
    return bool((found - expected).abs().max() > _AGREEMENT * expected.abs().max())
