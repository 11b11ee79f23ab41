"""What a run takes from outside. All is checked before it starts, and kept in its directory."""

import glob
import math
import os
import sys
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

import torch
from torch import Tensor

from torchlat._errors import InputError, about
from torchlat._files import atomic_write, check_format
from torchlat.bias._grid import GridBias
from torchlat.bias._grid_nd import GridBiasND
from torchlat.building._global import SEVERAL_COMPONENTS
from torchlat.flows._stored import FILE, StoredFlow
from torchlat.gauge._coupling import effective_beta
from torchlat.gauge._derivative import components, evaluate
from torchlat.io._checkpoint import measured_fields
from torchlat.io._gauge import lattice_of, load
from torchlat.io._tensors import check_sums, load_tensors, save_tensors
from torchlat.lattice._boundary import is_open
from torchlat.lattice._geometry import group_name, whole_extents
from torchlat.lattice._random import RandomStream, seeded
from torchlat.lattice._split import active_split
from torchlat.lattice._starts import hot_start
from torchlat.recipe import _imports
from torchlat.recipe._biases import Biases
from torchlat.recipe._parts import DTYPES, Parts
from torchlat.recipe._reading import STARTS
from torchlat.recipe._schema import Recipe, is_reweighted, uses_local_update
from torchlat.recipe._splitting import slabs
from torchlat.recipe._validate import doubts
from torchlat.run._directory import FORMAT, RunDirectory
from torchlat.run._machine import own_device

_CLEARLY = 5  # errors
_OWN_CODE = "own_code.pt"


@dataclass
class Inputs:
    recipe: Recipe
    biases: Biases
    flow: StoredFlow | None
    own: _imports.OwnCode
    probes: dict[str, Tensor] = field(default_factory=dict)
    """What the user's functions give on one fixed field, which shows if they change."""
    doubts: list[str] = field(default_factory=list)

    @classmethod
    def gather(cls, recipe: Recipe) -> "Inputs":
        with about("flow.file"):
            flow = StoredFlow(recipe.flow.file) if recipe.flow.file else None
        inputs = cls(recipe, Biases.from_recipe(recipe), flow, _imports.OwnCode())
        misfits = check_start(recipe)
        inputs.probes, inputs.doubts = inputs._probe(), [*doubts(recipe), *misfits]
        for spec in recipe.callbacks:
            _imports.resolve(spec, "callbacks")
        return inputs

    @classmethod
    def stored(cls, recipe: Recipe, directory: RunDirectory) -> "Inputs":
        biases, own = Biases.from_copies(recipe, directory.inputs), _imports.OwnCode()
        inputs = cls(recipe, biases, stored_flow(recipe, directory), own)
        if (file := directory.inputs / _OWN_CODE).exists():
            check_sums(file)
            kept = load_tensors(file)
            with about(file):
                check_format(kept.get("format"), FORMAT)
            _imports.pickles |= {n: data.numpy().tobytes() for n, data in kept["pickles"].items()}
            own.weights, inputs.probes = kept["weights"], kept["probes"]
            own.copies = {n: data.numpy().tobytes() for n, data in kept.get("copies", {}).items()}
        return inputs

    @property
    def warnings(self) -> list[str]:
        return [*self.biases.warnings, *self.doubts]

    @property
    def needs_training(self) -> bool:
        steps = self.flow.steps if self.flow else 0
        return self.recipe.trains_flow and steps < self.recipe.flow.steps

    def parts(self, device: torch.device) -> Parts:
        return Parts(self.recipe, self.biases.grids, device, self.own, self.flow)

    def store(self, directory: RunDirectory) -> None:
        self.biases.copy_to(directory.inputs)
        if self.flow and self.recipe.flow.file and self.flow.file.parent != directory.inputs:
            directory.inputs.mkdir(exist_ok=True)
            with atomic_write(directory.inputs / FILE) as file:
                file.write(self.flow.file.read_bytes())
        text = repr(asdict(self.recipe))
        pickles = {name: _tensor(data) for name, data in _imports.pickles.items() if name in text}
        if pickles or self.own.weights or self.own.copies or self.probes:
            directory.inputs.mkdir(exist_ok=True)
            kept = {"pickles": pickles, "weights": self.own.weights, "probes": self.probes}
            kept["copies"] = {name: _tensor(data) for name, data in self.own.copies.items()}
            save_tensors({"format": FORMAT, **kept}, directory.inputs / _OWN_CODE)

    def compare_probes(self) -> bool:
        """Inside a split, where all ranks must probe. Whether these are the first, to be stored."""
        found, are_first = self._probe(), not self.probes
        self.probes = self.probes or found
        self._compare(found)
        return are_first and bool(found)

    def check_unchanged(self) -> None:
        self._compare(self._probe() if self.probes else {})

    def _compare(self, probes: dict[str, Tensor]) -> None:
        for name, now in probes.items():
            before = self.probes[name]
            if (
                now.shape == before.shape
                and (now.isclose(before, 1e-3, 1e-5) | ~before.isfinite()).all()
            ):
                continue
            problem = f"{name}: gives other values than when the run began"
            if now.shape != before.shape or not name.startswith("measure."):
                raise InputError(f"{problem}; restore it, or start a new run")
            print(f"torchlat: warning: {problem}", file=sys.stderr)

    @torch.no_grad()
    def _probe(self) -> dict[str, Tensor]:
        """On the run's device, since a function may hold tensors that are there."""
        device = own_device(self.recipe.device)
        recipe, parts, found = self.recipe, self.parts(device), dict[str, Tensor]()
        own = {f"terms[{k}]": term for k, term in enumerate(parts.terms)}
        own |= {f"measure.custom.{name}": f for name, f in parts.measurements.items()}
        own |= {"cv.custom": parts.cv} if recipe.cv.custom else {}
        term = parts.term(bias := parts.first_settings().bias)
        if _awaits_split(recipe) or not (own or recipe.bias.custom or isinstance(bias, GridBiasND)):
            return {}
        links = hot_start(recipe.lattice, RandomStream(0), colours=recipe.colours)
        links = links.to(device, DTYPES[recipe.precision])
        for name, function in own.items():
            with about(name), seeded(0, device):
                if not callable(function):
                    raise InputError(f"{function!r:.60} is not a function of the links")
                found[name] = (evaluate if name.startswith("terms") else components)(
                    function, links
                )
        several = "cv.custom" in found and found["cv.custom"].ndim > 1
        if (
            several
            and not recipe.cv.local_steps
            and (recipe.builds_bias or isinstance(bias, GridBias))
        ):
            raise InputError(f"cv.custom: {SEVERAL_COMPONENTS}: set bias.grow and bias.axes")
        if recipe.bias.custom and not callable(bias):
            raise InputError(f"bias.custom: {bias!r:.60} is not a function of the CV")
        local = uses_local_update(recipe)
        if local and recipe.bias.custom and not (term and term.is_local):
            raise InputError("bias.custom: the sampler `local` needs a LocalBias")
        if term and (recipe.bias.custom or isinstance(bias, GridBiasND)):
            with about("bias.custom" if recipe.bias.custom else "bias"), seeded(0, device):
                value = evaluate(term, links)
            found |= {"bias.custom": value} if recipe.bias.custom else {}
        return {name: value.detach().double().cpu() for name, value in found.items()}


def _awaits_split(recipe: Recipe) -> bool:
    """Whether fields must wait until the ranks have met."""
    return slabs(recipe) > 1 and not active_split()


def _tensor(data: bytes) -> Tensor:
    return torch.frombuffer(bytearray(data), dtype=torch.uint8)


def stored_flow(recipe: Recipe, directory: RunDirectory) -> StoredFlow | None:
    if recipe.flow.file:
        return StoredFlow(directory.inputs / FILE)
    return StoredFlow(directory.flow) if directory.flow.exists() else None


def check_start(recipe: Recipe) -> list[str]:
    """Returns a warning if a field is not of this coupling."""
    if _awaits_split(recipe):
        with about("start"):
            for path in _start_paths(recipe):
                if (stated := list(lattice_of(path, True) or recipe.lattice)) != recipe.lattice:
                    raise InputError(f"{path} has a lattice of {stated}, not {recipe.lattice}")
        return []
    misfits = []
    for links in start_fields(recipe, range(recipe.replicas)):
        if is_open(links) and recipe.boundary != "open":
            raise InputError("start: the field has open boundaries, so set boundary=open")
        if recipe.is_pure_gauge and not is_reweighted(recipe) and not is_open(links):
            found, error = effective_beta(links, recipe.c1)
            if math.isinf(found) or abs(found - recipe.beta) > _CLEARLY * error:
                fitting = f"beta = {found:.4g}" if found < 100 * recipe.beta else "no coupling"
                misfits.append(
                    f"start: the field fits {fitting} of this action, and not {recipe.beta:g}, "
                    "so it must thermalise first"
                )
    return misfits[:1]


def start_fields(recipe: Recipe, replicas: Sequence[int]) -> Iterator[Tensor]:
    """The fields that `start` names: none, one for all these replicas, or one for each."""
    with about("start"):
        paths = _start_paths(recipe)
        if isinstance(recipe.start, str) and paths and os.path.isdir(recipe.start):
            fields = measured_fields(Path(recipe.start))
            if (found := list(whole_extents(fields[0]))) != recipe.lattice:
                raise InputError(f"{recipe.start} has a lattice of {found}, not {recipe.lattice}")
            yield from (_of_group(recipe, fields[n % len(fields)], recipe.start) for n in replicas)
            return
        for path in paths if len(paths) <= 1 else (paths[n] for n in replicas):
            yield _of_group(recipe, load(path, recipe.lattice), path)


def _of_group(recipe: Recipe, links: Tensor, path: str) -> Tensor:
    if (found := links.shape[-1]) != recipe.colours:
        raise InputError(
            f"{path} holds {group_name(found)}, not {recipe.theory.name}; set colours={found}"
        )
    return links


def _start_paths(recipe: Recipe) -> list[str]:
    if (start := recipe.start) in STARTS:
        return []
    paths = start if isinstance(start, list) else [start]
    if isinstance(start, str) and not os.path.exists(start):
        paths = sorted(glob.glob(start))
    if not paths:
        raise InputError(f"must be {', '.join(STARTS)}, a run or files, and there is no {start}")
    if len(paths) not in (1, recipe.replicas):
        raise InputError(f"names {len(paths)} files for {recipe.replicas} replicas")
    return paths
