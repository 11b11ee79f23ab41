"""The files that a recipe names. They are read and checked before a run directory is made."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from torchlat._errors import InputError, about
from torchlat._shipped import shipped_bias
from torchlat.bias._groups import other_group, stated_colours
from torchlat.bias._local import LocalBias
from torchlat.bias._stored import StoredBias
from torchlat.io._bias import load_bias, save_bias
from torchlat.recipe._schema import Recipe

UNFINISHED = {"build": "unfinished"}


def built_for(recipe: Recipe) -> dict[str, Any]:
    """The keys that a bias belongs to. A local one serves every lattice."""
    names = [*recipe.theory.cv_keys, "custom"]
    theory: dict[str, Any] = {"lattice": recipe.lattice, "beta": recipe.beta, "c1": recipe.c1}
    theory |= stated_colours(recipe.theory.colours)
    if recipe.cv.local_steps:
        names = ["rho", "local_steps"]
        del theory["lattice"]
    cv = {name: asdict(recipe.cv)[name] for name in names}
    terms = [asdict(term) for term in recipe.terms]
    if recipe.fermions.mass:
        names = ["mass", "flavours", "stout_steps", "rho"]
        theory["fermions"] = {name: getattr(recipe.fermions, name) for name in names}
    return theory | {f"cv.{name}": value for name, value in cv.items()} | {"terms": terms}


@dataclass
class Biases:
    """The biases given as files, by the name of their copy in the run directory."""

    grids: dict[str, StoredBias] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def from_recipe(cls, recipe: Recipe) -> "Biases":
        """A shipped bias that no longer matches is dropped from the recipe, and one is built."""
        found, wanted = cls(), {"fermions": None} | built_for(recipe)
        for name, source in _sources(recipe).items():
            with about("bias.file" if name == "bias" else "bias.ladder"):
                bias = load_bias(shipped_bias(source) or source)
            if _is_unfinished(bias, Path(source)):
                found.warnings.append(
                    f"the bias {source} is from a build that was stopped, so it is rough and keeps "
                    "any trend: the run is still exact, but may not tunnel or swap. To finish it, "
                    "resume that run, with build.finish=true if need be"
                )
            changed = [
                f"{key}={value}, not {wanted[key]}"
                for key, value in (
                    bias.built_for and {"cv.improved": False, "fermions": None} | bias.built_for
                ).items()
                if wanted.get(key, value) != value
            ]
            if (other := other_group(bias, recipe.theory.colours)) is not None:
                changed = [f"{other}, not {recipe.theory.name}"]
                if name != "bias" or not shipped_bias(source):
                    raise InputError(f"bias.file: {source} is a bias for {changed[0]}")
            elif isinstance(bias, LocalBias) != bool(recipe.cv.local_steps):
                steps = list(bias.potentials) if isinstance(bias, LocalBias) else []
                changed = [f"cv.local_steps={steps}, not {recipe.cv.local_steps}"]
                if name != "bias" or not shipped_bias(source):
                    raise InputError(f"bias.file: {source} is a bias for {changed[0]}")
            outcome = "the run is still exact, but may not tunnel"
            if changed and name == "bias" and shipped_bias(source):
                recipe.bias.file, outcome = None, "a new one will be built"
            else:
                found.grids[name] = bias
            if changed:
                differences = "; ".join(changed)
                found.warnings.append(
                    f"the bias {source} no longer matches (built for {differences}): {outcome}"
                )
        return found

    @classmethod
    def from_copies(cls, recipe: Recipe, folder: Path) -> "Biases":
        return cls({name: load_bias(folder / f"{name}.json") for name in _sources(recipe)})

    def copy_to(self, folder: Path) -> None:
        for name, bias in self.grids.items():
            folder.mkdir(exist_ok=True)
            save_bias(folder / f"{name}.json", bias)


def _is_unfinished(bias: StoredBias, source: Path) -> bool:
    """Not every release says so in the file, so the status of its run is looked at too."""
    status = (source if source.is_dir() else source.parent) / "status.json"
    phase = None
    with suppress(OSError, ValueError, AttributeError):
        if source.is_dir() or source.name == "bias.json":
            phase = json.loads(status.read_text()).get("phase")
    says_so = UNFINISHED.items() <= bias.built_for.items()
    return says_so or phase in ("settle", "pretune", "build", "retune")


def _sources(recipe: Recipe) -> dict[str, str]:
    rungs = {f"ladder{k}": rung.file for k, rung in enumerate(recipe.bias.ladder, 1)}
    return {name: file for name, file in {"bias": recipe.bias.file, **rungs}.items() if file}
