"""What the two flows share: sampling, and training with Lightning."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from torchlat._errors import InputError
from torchlat.flows._importance import expected_acceptance
from torchlat.flows._proposal import Density, StreamProposal, global_stream
from torchlat.flows._stored import FORMAT
from torchlat.lattice._geometry import check_links, extents, refuse_other_colours
from torchlat.lattice._random import RandomStream
from torchlat.lattice._split import refuse_split
from torchlat.lattice._starts import hot_start


class TrainableFlow(LightningModule, StreamProposal):
    """A Haar prior followed by invertible layers. It is a `Proposal`.

    `trainer.fit(flow)` minimises KL(q | p) on the flow's own draws. With a loader of pairs
    (links, weight) it maximises their likelihood instead. Weights are float32 until `.double()`.
    """

    _dimensions: int
    _extent_multiple: int

    def __init__(
        self,
        lattice: Sequence[int],
        target: Density | None,
        shape: dict[str, int],
        *,
        batch: int = 64,
        learning_rate: float = 0.003,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self._check_lattice(lattice)
        if min(shape.values()) < 1 or batch < 2 or not 0 < learning_rate < math.inf:
            given = shape | {"batch": batch, "learning_rate": learning_rate}
            raise InputError(f"a flow needs positive sizes and rate and a batch of 2, got {given}")
        self.lattice, self.target, self.layers = tuple(lattice), target, nn.ModuleList()
        self.batch, self.learning_rate, self.seed = batch, learning_rate, seed
        training = {"batch": batch, "learning_rate": learning_rate, "seed": seed}
        self._arguments = {"lattice": list(lattice), **shape, **training}

    @classmethod
    def _check_lattice(cls, lattice: Sequence[int]) -> None:
        if len(lattice) != cls._dimensions or any(
            n < 1 or n % cls._extent_multiple for n in lattice
        ):
            wanted = f"{cls._dimensions} extents that are multiples of {cls._extent_multiple}"
            raise InputError(f"{cls.__name__} needs {wanted}, not {list(lattice)}")

    def forward(self, links: Tensor) -> tuple[Tensor, Tensor]:
        """From the prior towards the target, with ln |det| of the Jacobian."""
        return self._transform(self._checked(links), False)

    def inverse(self, links: Tensor) -> tuple[Tensor, Tensor]:
        return self._transform(self._checked(links), True)

    def sample(self, count: int) -> tuple[Tensor, Tensor]:
        return self._draw(global_stream(count, self.device))

    def log_prob(self, links: Tensor) -> Tensor:
        return self.inverse(links)[1]

    def train_dataloader(self) -> Iterable[int]:
        return itertools.count()

    def training_step(self, batch: int | Sequence[Tensor]) -> Tensor:
        if not isinstance(batch, int):
            links, weights = batch
            loss = -(weights * self.log_prob(links)).mean()
            self.log("loss", loss, prog_bar=True)
            return loss
        if self.target is None:
            raise InputError("the flow needs a target, or a loader of fields, to train on")
        first = self.global_rank * self.batch
        numbers = range(first, first + self.batch)
        random = RandomStream(self.seed, numbers, device=self.device, label="training")
        random.position = self.global_step
        links, log_q = self._draw(random)
        logs = self.target.log_prob(links) - log_q
        loss, logs = -logs.mean(), logs.detach()
        ess = 1 / (self.batch * logs.softmax(0).square().sum())
        metrics = {"loss": loss, "ess": ess, "acceptance": expected_acceptance(logs)}
        self.log_dict(metrics, prog_bar=True, batch_size=self.batch)
        return loss

    def configure_optimizers(self) -> Any:
        """Adam, with a rate that falls along a cosine if the trainer has `max_steps`."""
        return falling_adam(self, self.learning_rate)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        kind = "U1Flow" if self._dimensions == 2 else "SU3Flow"
        checkpoint["torchlat"] = {"format": FORMAT, "flow": kind, "arguments": self._arguments}

    @abstractmethod
    def _transform(self, links: Tensor, inverse: bool) -> tuple[Tensor, Tensor]: ...

    def _through_layers(self, field: Tensor, inverse: bool) -> tuple[Tensor, Tensor]:
        refuse_split("a flow")
        total = field.new_zeros(len(field), dtype=torch.float64)
        for layer in list(self.layers)[:: -1 if inverse else 1]:
            field, log_det = layer(field, inverse)
            total = total + log_det
        return field, total

    def _draw(self, random: RandomStream) -> tuple[Tensor, Tensor]:
        links, log_det = self(hot_start(self.lattice, random))
        return links, -log_det

    def _checked(self, links: Tensor) -> Tensor:
        check_links(links, self._dimensions)
        refuse_other_colours(links.shape[-1], "torchlat's flows")
        if extents(links) != self.lattice:
            raise InputError(f"the flow is for {list(self.lattice)}, not {list(extents(links))}")
        return links.to(next(self.parameters()).dtype.to_complex())


def falling_adam(module: LightningModule, learning_rate: float) -> Any:
    optimizer = torch.optim.Adam(module.parameters(), learning_rate, fused=True)
    steps = module.trainer.max_steps if module.trainer.max_steps > 0 else math.inf
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: (1 + math.cos(math.pi * step / steps)) / 2
    )
    return [optimizer], [{"scheduler": schedule, "interval": "step"}]
