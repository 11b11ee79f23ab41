"""The flow that a recipe asks for: a new one, a stored one or the user's own."""

from typing import TYPE_CHECKING, Any, cast

import torch

from torchlat import flows
from torchlat._errors import InputError, about
from torchlat.flows._proposal import Density, Proposal, check_scores, checked_sample
from torchlat.flows._stored import StoredFlow
from torchlat.gauge._action import GaugeAction
from torchlat.lattice._random import seeded
from torchlat.lattice._starts import field_shape
from torchlat.recipe._imports import OwnCode, blaming
from torchlat.recipe._schema import Recipe, uses_layers
from torchlat.samplers._paths import check_layers
from torchlat.samplers._window import window_sides

if TYPE_CHECKING:
    from lightning import LightningModule

_TRAINING_ROOM = 1.5  # beyond the layers' reach, on the small lattice on which they are trained


def new_flow(recipe: Recipe, target: Density | None) -> "LightningModule":
    keys = recipe.flow
    with about("flow"), seeded(recipe.seed, torch.device("cpu")):
        if uses_layers(recipe):
            action, size = GaugeAction(recipe.beta, recipe.c1), recipe.defect.size
            lattice = window_sides(action, size, keys.reach + _TRAINING_ROOM, recipe.lattice)
            options = {n: getattr(keys, n) for n in ("reach", "knots", "batch", "learning_rate")}
            return flows.StochasticFlow(action, lattice, size, seed=recipe.seed, **options)
        names = ("layers", "batch", "learning_rate", *recipe.theory.flow_keys)
        options = {name: getattr(keys, name) for name in names}
        kind = getattr(flows, recipe.theory.flow)
        return cast("LightningModule", kind(recipe.lattice, target, seed=recipe.seed, **options))


def flow_of(recipe: Recipe, stored: StoredFlow | None, own: OwnCode, device: torch.device) -> Any:
    """What the sampler `flow` draws from, or the layers of a path, or None.

    With none `stored`, torchlat's own flow is untrained.
    """
    if not recipe.uses_flow:
        return None
    if spec := recipe.flow.custom:
        if not uses_layers(recipe):
            return _own(recipe, own, device)
        layers = own.make(spec, "flow.custom", recipe.seed, device)
        with about("flow.custom"):
            check_layers(layers, recipe.defect.size)
        return layers
    with about("flow.file" if recipe.flow.file else "flow"):
        if stored and stored.is_for_paths != uses_layers(recipe):
            wanted = "the layers of a path" if uses_layers(recipe) else "a flow that draws fields"
            raise InputError(f"{stored.file} does not hold {wanted}")
        flow: Any = stored.restored(recipe.lattice) if stored else new_flow(recipe, None)
        if uses_layers(recipe):
            check_layers(flow, recipe.defect.size)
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
        if links.shape[1:] != field_shape(recipe.lattice, recipe.colours):
            wanted = f"fields of {recipe.lattice} in {recipe.theory.name}"
            raise InputError(f"it draws {tuple(links.shape[1:])}, not {wanted}")
        check_scores(made, links, log_q)
    return made


def _draws_links(model: Any) -> bool:
    if isinstance(model, torch.distributions.Distribution) or not hasattr(model, "sample"):
        return False
    return bool(model.sample(2)[0].is_complex())
