"""The user's own objects, named in a recipe by import path."""

import inspect
import os
import pkgutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

from torchlat._errors import InputError
from torchlat.lattice._random import seeded
from torchlat.recipe._schema import Import


def resolve(spec: Import, name: str) -> Any:
    """What `module:object` names. The working directory is searched too."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    with blaming(spec, name):
        return pkgutil.resolve_name(spec.target)


def instantiate(spec: Import, name: str) -> Any:
    """A class, or a function given `args`, is called. Anything else is used as it is."""
    found = resolve(spec, name)
    with blaming(spec, name):
        return found(**spec.args) if inspect.isclass(found) or spec.args else found


def instantiate_seeded(spec: Import, name: str, seed: int, device: torch.device) -> Any:
    """A module with random weights is then the same on every rank and after a resume."""
    with seeded(seed, device):
        made = instantiate(spec, name)
    return made.to(device).eval() if isinstance(made, nn.Module) else made


@contextmanager
def blaming(spec: Import, name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        raise InputError(f"{name}: cannot make {spec.target!r}: {cause}") from error
