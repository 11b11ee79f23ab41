"""A collective variable that is learned from a run's saved fields."""

from collections.abc import Sequence
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from torchlat._errors import InputError
from torchlat._theories import theory_of
from torchlat.gauge._smearing import stout
from torchlat.lattice._geometry import check_links, extents, site_sum


class LearnedCharge(LightningModule):
    """A CV that sums the charge density at several depths of smearing, each with a learned weight.

    A small network sets the weights of a site from the action densities there, after each number
    of stout `steps`. So the CV is gauge invariant, odd under parity, and fits any lattice of either
    group. It starts as the mean of those charges. `trainer.fit(cv, loader)` takes a loader of a
    `FieldDataset`, and minimises the mean square distance from the integer charge.
    """

    def __init__(
        self,
        steps: Sequence[int] = (0, 1),
        rho: float = 0.12,
        hidden: int = 8,
        learning_rate: float = 0.01,
    ) -> None:
        super().__init__()
        self.steps, self.rho, self.learning_rate = list(steps), rho, learning_rate
        if not self.steps or self.steps != sorted(set(steps)) or self.steps[0] < 0 or hidden < 1:
            raise InputError(
                f"needs increasing steps from 0 and hidden >= 1, not {steps}, {hidden}"
            )
        self.save_hyperparameters()
        if hidden >= 10**9:
            raise InputError(f"hidden must be below 1e+09, not {hidden}")
        last = nn.Linear(hidden, len(self.steps))
        nn.init.zeros_(last.weight)
        nn.init.constant_(last.bias, 1 / len(self.steps))
        self.weights = nn.Sequential(nn.Linear(len(self.steps), hidden), nn.Tanh(), last)

    def forward(self, links: Tensor) -> Tensor:
        check_links(links)
        theory, densities = theory_of(extents(links)), []
        for before, after in zip([0, *self.steps], self.steps, strict=False):
            links = stout(links, self.rho, after - before)
            densities.append(theory.densities(links))
        charges, actions = (torch.stack(parts, -1) for parts in zip(*densities, strict=True))
        return site_sum(charges * self.weights(actions.to(next(self.parameters()).dtype)))

    def training_step(self, batch: tuple[Tensor, Tensor], *_: Any) -> Tensor:
        links, weights = batch
        loss = (weights * (self(links) - theory_of(extents(links)).sector(links)) ** 2).mean()
        self.log("loss", loss, prog_bar=True, batch_size=len(links))
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.learning_rate)
