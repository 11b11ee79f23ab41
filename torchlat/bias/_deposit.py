"""Growing a bias out of Gaussians."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.bias._grid import GridBias
from torchlat.bias._grid_nd import GridBiasND

_WIDEST = 1e8


@typed
@dataclass(frozen=True)
class Metadynamics:
    """Adds height * exp(-(s - CV)^2 / 2 width^2) to a bias for each CV visited.

    `width` is one bin unless given. With `symmetric`, -CV gets a Gaussian too. With `well_tempered`
    set to dT, heights shrink by exp(-V(CV) / dT), and V tends to dT / (1 + dT) of ln p.
    """

    height: float = 0.05
    width: float | None = None
    well_tempered: float | None = None
    symmetric: bool = True

    def __post_init__(self) -> None:
        for name in ("height", "width", "well_tempered"):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"{name} must be positive and finite, got {value}")

    @typed
    @torch.no_grad()
    def deposit(self, bias: GridBias | GridBiasND, cvs: Tensor) -> None:
        """Deposit in place at all of `cvs` at once: the walkers, or the points of a trajectory."""
        if isinstance(bias, GridBiasND):
            return self._deposit_nd(bias, cvs)
        centres = cvs.to(bias.values).flatten().nan_to_num(math.inf)
        if self.symmetric:
            centres = torch.cat([centres, -centres])
        # A walker that leans on a wall deposits nothing. The Gaussians of the others are reflected
        # there, or the edges would fill more slowly than the middle and become traps.
        inside = (centres >= bias.cv_min) & (centres <= bias.cv_max)
        centres = centres.clamp(bias.cv_min, bias.cv_max)
        heights = self.height * inside.double()
        if self.well_tempered is not None:
            heights = heights * torch.exp(-bias(centres) / self.well_tempered)
        bias.values += gaussians(bias, centres, heights, self.width or bias.spacing)

    def log_weight(self, bias: GridBias | GridBiasND, cv: Tensor) -> Tensor:
        """V(CV) - c(t), the log of the weight of a field sampled while the bias grows.

        c(t) is the offset of Tiwary and Parrinello (J. Phys. Chem. B 119, 736), which makes weights
        from different times comparable. It takes the bias as it stands to be near its limit.
        """
        values = bias.values.flatten()
        tempered = values / (self.well_tempered or math.inf)
        return bias(cv) - (values + tempered).logsumexp(0) + tempered.logsumexp(0)

    def _deposit_nd(self, bias: GridBiasND, cvs: Tensor) -> None:
        """A Gaussian is the product of one for each axis, reflected at its ends."""
        centres = cvs.to(bias.values).flatten(0, -2)
        centres = (torch.cat([centres, -centres]) if self.symmetric else centres).nan_to_num(1e100)
        shapes = self.height * torch.exp(-bias(centres) / (self.well_tempered or math.inf))[:, None]
        factors = []
        for centre, grid in zip(centres.unbind(1), bias.grids, strict=True):
            images = torch.stack([centre, 2 * grid[0] - centre, 2 * grid[-1] - centre])[..., None]
            bells = torch.exp(-0.5 * ((grid - images) / (self.width or grid[1] - grid[0])) ** 2)
            factors.append(bells.sum(0) * ((grid[0] <= centre) & (centre <= grid[-1]))[:, None])
        for factor in factors[:-1]:
            shapes = (shapes[:, :, None] * factor[:, None]).flatten(1)
        bias.values += (shapes.T @ factors[-1]).view_as(bias.values)


def gaussians(bias: GridBias, centres: Tensor, heights: Tensor, width: float) -> Tensor:
    """The sum of Gaussians on the grid, reflected at its ends. Each is cut off at 9 widths."""
    if width > _WIDEST * bias.spacing:
        raise InputError(f"width must be at most {_WIDEST:g} bins of the bias, got {width}")
    reach = math.ceil(9 * width / bias.spacing)
    position = (centres[:, None] - bias.cv_min) / bias.spacing
    points = position.round() + torch.arange(-reach, reach + 1, device=centres.device)
    shapes = heights[:, None] * torch.exp(
        -0.5 * ((points - position) * (bias.spacing / width)) ** 2
    )
    circle = bias.values.new_zeros(2 * bias.bins)
    circle.index_put_((points.long().flatten() % len(circle),), shapes.flatten(), accumulate=True)
    return (circle + circle.flip(0).roll(1))[: bias.bins + 1]
