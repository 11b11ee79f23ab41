"""The user's own objects: named by import path or given as values, and kept with their run."""

import hashlib
import inspect
import os
import pickle
import pkgutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import cloudpickle
import torch
from torch import Tensor, nn

from torchlat._errors import InputError
from torchlat.lattice._random import seeded
from torchlat.recipe._schema import Import

_STORED = "stored:"
_DUCK_METHODS = ("log_prob", "on_run_start", "on_step_end", "on_checkpoint", "on_run_end")
# By a digest of their content, so that recipes stay plain data and runs cannot collide.
pickles: dict[str, bytes] = {}


def is_own_object(value: object) -> bool:
    return callable(value) or any(hasattr(value, name) for name in _DUCK_METHODS)


def stored_name(value: object) -> str:
    """A name by which `resolve` gives a copy of the object as it is now."""
    try:
        data = cloudpickle.dumps(value)
    except Exception as error:
        raise InputError(f"{value!r:.60} cannot be stored with the run: {error}") from error
    name = _STORED + hashlib.sha256(data).hexdigest()[:16]
    pickles[name] = data
    return name


def resolve(spec: Import, name: str) -> Any:
    """What `module:object` names. The working directory is searched too."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    with blaming(spec, name):
        if spec.target in pickles:
            return pickle.loads(pickles[spec.target])
        return pkgutil.resolve_name(spec.target)


def instantiate(spec: Import, name: str) -> Any:
    """A class, or a function given `args`, is called. Anything else is used as it is."""
    found = resolve(spec, name)
    with blaming(spec, name):
        return found(**spec.args) if inspect.isclass(found) or spec.args else found


class OwnCode:
    """Makes the objects of one run. A module keeps the weights that it had when first made.

    Making an object may read files, which can be gone by the time that the run is resumed. So
    `copies` has a pickle of each that was made by a call, to fall back on.
    """

    def __init__(self) -> None:
        self.weights: dict[str, dict[str, Tensor]] = {}
        self.copies: dict[str, bytes] = {}

    def make(self, spec: Import, name: str, seed: int, device: torch.device) -> Any:
        with seeded(seed, device):
            made = self._made_or_copied(spec, name)
        if not isinstance(made, nn.Module):
            return made
        now = {key: value for key, value in made.state_dict().items() if torch.is_tensor(value)}
        kept = self.weights.setdefault(name, {key: now[key].cpu().clone() for key in now})
        if {key: now[key].shape for key in now} != {key: kept[key].shape for key in kept}:
            raise InputError(
                f"{name}: its weights no longer have the shapes that the run began with"
            )
        made.load_state_dict(kept, strict=False)
        return made.to(device).eval()

    def _made_or_copied(self, spec: Import, name: str) -> Any:
        try:
            made = instantiate(spec, name)
        except InputError:
            with suppress(Exception):  # if there is no copy, or its code is gone too
                return pickle.loads(self.copies[name])
            raise
        if name not in self.copies and spec.target not in pickles:
            with suppress(Exception):  # not everything can be pickled
                self.copies[name] = cloudpickle.dumps(made)
        return made


@contextmanager
def blaming(spec: Import, name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        raise InputError(f"{name}: cannot make {spec.target!r}: {cause}") from error
