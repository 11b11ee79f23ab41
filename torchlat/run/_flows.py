"""The flow that a recipe asks for: a new one, a stored one or the user's own."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from torchlat import flows
from torchlat._errors import InputError, about
from torchlat._files import atomic_write
from torchlat.flows._proposal import Density, Proposal, check_scores, checked_sample
from torchlat.io._tensors import check_sums, load_tensors
from torchlat.lattice._random import seeded
from torchlat.lattice._starts import field_shape
from torchlat.run._directory import RunDirectory
from torchlat.run._imports import blaming, instantiate_seeded
from torchlat.run._schema import Recipe

if TYPE_CHECKING:
    from torchlat.flows._trainable import TrainableFlow

_CPU = torch.device("cpu")


def new_flow(recipe: Recipe, target: Density | None) -> "TrainableFlow":
    keys = recipe.flow
    options: dict[str, Any] = {"layers": keys.layers, "batch": keys.batch, "seed": recipe.seed}
    options["learning_rate"] = keys.learning_rate
    with about("flow"), seeded(recipe.seed, _CPU):
        if recipe.is_u1:
            return flows.U1Flow(
                recipe.lattice, target, hidden=keys.hidden, knots=keys.knots, **options
            )
        return flows.SU3Flow(recipe.lattice, target, **options)


def training_record(directory: RunDirectory) -> tuple[int, float]:
    """The steps and seconds of training that the directory's flow has had."""
    if not directory.flow.exists():
        return 0, 0.0
    check_sums(directory.flow)
    checkpoint = load_tensors(directory.flow)
    return checkpoint["global_step"], checkpoint.get("training_seconds", 0.0)


def needs_training(recipe: Recipe, directory: RunDirectory) -> bool:
    return recipe.trains_flow and training_record(directory)[0] < recipe.flow.steps


def given_file(recipe: Recipe) -> Path | None:
    if not recipe.flow.file:
        return None
    path = Path(recipe.flow.file)
    return RunDirectory(path).flow if path.is_dir() else path


def copy_input(recipe: Recipe, directory: RunDirectory) -> None:
    if source := given_file(recipe):
        directory.inputs.mkdir(exist_ok=True)
        with atomic_write(directory.inputs / directory.flow.name) as file:
            file.write(source.read_bytes())


def stored_file(recipe: Recipe, directory: RunDirectory) -> Path:
    return directory.inputs / directory.flow.name if recipe.flow.file else directory.flow


def proposal(recipe: Recipe, file: Path | None, device: torch.device) -> Proposal | None:
    """What the sampler `flow` draws from. With no `file`, torchlat's own flow is untrained."""
    if not recipe.uses_flow:
        return None
    if recipe.flow.custom:
        return _own(recipe, device)
    with about("flow.file" if recipe.flow.file else "flow"):
        flow = flows.load_flow(file, recipe.lattice) if file else new_flow(recipe, None)
    return flow.to(device, torch.float32 if recipe.precision == "single" else torch.float64)


@torch.no_grad()
def _own(recipe: Recipe, device: torch.device) -> Proposal:
    spec = recipe.flow.custom
    assert spec is not None
    model = instantiate_seeded(spec, "flow.custom", recipe.seed, device)
    with blaming(spec, "flow.custom"), seeded(0, device):
        made: Proposal = model
        if not _draws_links(model):
            made = flows.AngleProposal(model, recipe.lattice, recipe.flow.branch)
        links, log_q = checked_sample(made, 2)
        if links.shape[1:] != field_shape(recipe.lattice):
            raise InputError(f"it draws {tuple(links.shape[1:])}, not fields of {recipe.lattice}")
        check_scores(made, links, log_q)
    return made


def _draws_links(model: Any) -> bool:
    if isinstance(model, torch.distributions.Distribution) or not hasattr(model, "sample"):
        return False
    return bool(model.sample(2)[0].is_complex())
