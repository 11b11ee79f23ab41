"""A stochastic normalising flow: layers between the sweeps of a path, trained step by step."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.flows._defect_layers import DefectLayers
from torchlat.flows._stored import FORMAT
from torchlat.flows._trainable import falling_adam
from torchlat.gauge._action import GaugeAction, couplings
from torchlat.gauge._defect import check_defect
from torchlat.lattice._random import RandomStream
from torchlat.lattice._starts import cold_start, field_shape
from torchlat.samplers._ladder_spacing import usual_couplings, usual_sweeps
from torchlat.samplers._paths import PathLayers, check_layers
from torchlat.samplers._window import Window, check_sweeps, sweep_near

_FIRST_UPDATES, _UPDATES_BETWEEN_PATHS = 40, 4  # of the fields from which the paths start
_LARGEST_REACH = 8


@typed
class StochasticFlow(LightningModule):
    """Layers for a `DefectPath` whose defect has this `size`. `trainer.fit(flow)` trains them.

    They are stout steps on the links within `reach` of the defect, unless you give your own module
    as `layers` (see `PathLayers`). They are local, so they serve any lattice, and those of torchlat
    also serve a path of any length.

    Training follows paths of `steps` steps, for a `batch` of fields on `lattice`, which can be
    small. Each step of the trainer takes one step of the path, and lowers the variance of that
    step's work. So memory does not grow with the path.
    """

    def __init__(
        self,
        action: GaugeAction,
        lattice: Sequence[int],
        size: int,
        *,
        reach: float = 0.0,
        knots: int = 6,
        layers: PathLayers | None = None,
        steps: int = 24,
        batch: int = 4,
        learning_rate: float = 0.03,
        seed: int = 0,
    ) -> None:
        super().__init__()
        field_shape(lattice)
        check_defect(size, lattice)
        self._sweeps = usual_sweeps(action, len(lattice))
        check_sweeps(self._sweeps, [reach], "flows")
        sound = min(knots, batch) >= 2 and steps >= 1 and 0 < learning_rate < math.inf
        if not sound or reach > _LARGEST_REACH:
            raise InputError(
                f"a flow needs a reach of at most {_LARGEST_REACH}, two knots, a step, a batch of "
                f"2 and a positive rate, got {reach}, {knots}, {steps}, {batch} and {learning_rate}"
            )
        self.layers: Any = layers or DefectLayers(len(lattice), size, reach, knots)
        check_layers(self.layers, size)
        self.lattice, self.defect_size, self.reach = tuple(lattice), size, self.layers.reach
        self.steps, self.batch, self.learning_rate, self.seed = steps, batch, learning_rate, seed
        self._whole = Window(action, size, max(lattice), self.lattice)
        self._fields: dict[str, Tensor] = {}
        self._position = 0
        self._arguments: dict[str, Any] | None = None
        if layers is None:
            self._arguments = {"lattice": list(lattice), "size": size, "reach": reach}
            self._arguments |= {"knots": knots, "steps": steps, "batch": batch, "seed": seed}
            self._arguments |= {"learning_rate": learning_rate}

    def forward(self, links: Tensor, before: float, after: float) -> tuple[Tensor, Tensor]:
        """The links for the coupling `after`, and ln |det| of the Jacobian."""
        found: tuple[Tensor, Tensor] = self.layers(links, before, after)
        return found

    def inverse(self, links: Tensor, before: float, after: float) -> tuple[Tensor, Tensor]:
        if not hasattr(self.layers, "inverse"):
            raise InputError("opening a defect needs layers that have an `inverse`")
        found: tuple[Tensor, Tensor] = self.layers.inverse(links, before, after)
        return found

    def train_dataloader(self) -> Iterable[int]:
        return itertools.count()

    def training_step(self, _: int) -> Tensor:
        step, first = self.global_step % self.steps, self.global_rank * self.batch
        numbers = range(first, first + self.batch)
        random = RandomStream(self.seed, numbers, device=self.device, label="training")
        random.position = self._position
        if step == 0 or not self._fields:
            self._start_path(random)
        before, after = usual_couplings(self.steps, len(self.lattice))[step : step + 2].tolist()
        links = self._fields["path"].to(self.device)
        with torch.no_grad():
            old = self._whole.at(before)(links)
            plain = self._whole.at(after)(links) - old
        moved, log_det = self(links, before, after)
        variance = (self._whole.at(after)(moved) - old - log_det).var()
        self._fields["path"] = self._swept(moved.detach(), after, random)
        self._position = random.position
        # Times the square of the steps, so that it does not depend on their number.
        metrics = {
            "loss": variance * self.steps**2,
            "loss_without_layers": plain.var() * self.steps**2,
        }
        self.log_dict(metrics, prog_bar=True, batch_size=self.batch)
        return metrics["loss"]

    def configure_optimizers(self) -> Any:
        """Adam, with a rate that falls along a cosine if the trainer has `max_steps`."""
        return falling_adam(self, self.learning_rate)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchlat"] = {"format": FORMAT, "flow": "StochasticFlow"} | {
            "action": list(couplings(self._whole.action)),
            "arguments": self._arguments,
            "fields": {name: links.cpu() for name, links in self._fields.items()},
            "position": self._position,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        ours = checkpoint["torchlat"]
        self._fields, self._position = dict(ours["fields"]), ours["position"]

    def _start_path(self, random: RandomStream) -> None:
        cold = cold_start(self.lattice, self.batch, dtype=torch.complex64)
        links = self._fields.get("prior", cold).to(self.device)
        for _ in range(_UPDATES_BETWEEN_PATHS if self._fields else _FIRST_UPDATES):
            links = self._swept(links, 0.0, random)
        self._fields = {"prior": links, "path": links}

    @torch.no_grad()
    def _swept(self, links: Tensor, coupling: float, random: RandomStream) -> Tensor:
        sampler = replace(self._sweeps, action=self._whole.at(coupling))
        return sweep_near(links.clone(), sampler, self.defect_size, None, random, False)
