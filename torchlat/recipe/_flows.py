"""The flow that a recipe asks for: a new one, a stored one or the user's own."""

from typing import TYPE_CHECKING, Any, cast

import torch

from torchlat import flows
from torchlat._errors import InputError, about
from torchlat.flows._proposal import Density, Proposal, check_scores, checked_sample
from torchlat.flows._stored import StoredFlow
from torchlat.lattice._random import seeded
from torchlat.lattice._starts import field_shape
from torchlat.recipe._imports import OwnCode, blaming
from torchlat.recipe._schema import Recipe

if TYPE_CHECKING:
    from torchlat.flows._trainable import TrainableFlow


def new_flow(recipe: Recipe, target: Density | None) -> "TrainableFlow":
    names = ("layers", "batch", "learning_rate", *recipe.theory.flow_keys)
    options = {name: getattr(recipe.flow, name) for name in names}
    with about("flow"), seeded(recipe.seed, torch.device("cpu")):
        kind = getattr(flows, recipe.theory.flow)
        return cast("TrainableFlow", kind(recipe.lattice, target, seed=recipe.seed, **options))


def proposal(
    recipe: Recipe, stored: StoredFlow | None, own: OwnCode, device: torch.device
) -> Proposal | None:
    """What the sampler `flow` draws from. With none `stored`, torchlat's own flow is untrained."""
    if not recipe.uses_flow:
        return None
    if recipe.flow.custom:
        return _own(recipe, own, device)
    with about("flow.file" if recipe.flow.file else "flow"):
        flow = stored.restored(recipe.lattice) if stored else new_flow(recipe, None)
    return flow.to(device, torch.float32 if recipe.precision == "single" else torch.float64)


@torch.no_grad()
def _own(recipe: Recipe, own: OwnCode, device: torch.device) -> Proposal:
    spec = recipe.flow.custom
    assert spec is not None
    model = own.make(spec, "flow.custom", recipe.seed, device)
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
