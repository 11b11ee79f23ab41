"""The paper's bias: values on a grid, with quadratic walls (section III C)."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchlat._arguments import typed
from torchlat._errors import InputError

Potential = Callable[[Tensor], Tensor]
"""V as a differentiable function of the CV, (B,) -> (B,). Any torch module can be one."""

INTERPOLATIONS = ("linear", "cubic")


@typed
class GridBias(nn.Module):
    """A potential on a CV, interpolated from `bins + 1` values between `cv_min` and `cv_max`.

    Outside, V is the outermost value plus `wall` times the squared distance. `interpolation` is the
    paper's "linear", or "cubic", whose force is continuous everywhere. `built_for` records the
    recipe keys that the values belong to.
    """

    values: Tensor

    def __init__(
        self,
        cv_min: float = -8.0,
        cv_max: float = 8.0,
        bins: int = 800,
        *,
        wall: float = 1000.0,
        interpolation: str = "linear",
        values: Tensor | ArrayLike | None = None,
        built_for: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        if not -math.inf < cv_min < cv_max < math.inf or bins < 1:
            raise InputError(
                f"a bias needs cv_min < cv_max and bins >= 1, got {cv_min}, {cv_max}, {bins}"
            )
        if not 0 <= wall < math.inf:
            raise InputError(f"wall must be finite and not negative, got {wall}")
        if interpolation not in INTERPOLATIONS:
            raise InputError(f"interpolation must be linear or cubic, not {interpolation!r}")
        self.cv_min, self.cv_max, self.bins = float(cv_min), float(cv_max), bins
        self.wall, self.interpolation = float(wall), interpolation
        self.built_for = dict(built_for or {})
        given = torch.zeros(bins + 1) if values is None else values
        table = torch.as_tensor(given, dtype=torch.float64).detach().clone()
        if table.shape != (bins + 1,) or not table.isfinite().all():
            raise InputError(f"a bias with {bins} bins needs {bins + 1} finite values")
        self.register_buffer("values", table)

    @property
    def spacing(self) -> float:
        return (self.cv_max - self.cv_min) / self.bins

    @property
    def grid(self) -> Tensor:
        """The CV at each of `values`."""
        steps = torch.arange(self.bins + 1, dtype=torch.float64, device=self.values.device)
        return self.cv_min + steps * self.spacing

    def with_values(self, values: Tensor | ArrayLike) -> "GridBias":
        """A bias like this one with other values."""
        arguments: dict[str, Any] = self._arguments() | {"values": values}
        return GridBias(**arguments).to(self.values.device)

    def forward(self, cv: Tensor) -> Tensor:
        cv = cv.double()
        inside = cv.clamp(self.cv_min, self.cv_max)
        position = (inside - self.cv_min) / self.spacing
        index = position.detach().nan_to_num().long()
        rows = self._coefficients().index_select(0, index.flatten()).view(*index.shape, 4)
        t, (a, b, c, d) = position - index, rows.unbind(-1)
        return a + t * (b + t * (c + t * d)) + self.wall * (cv - inside) ** 2

    def extra_repr(self) -> str:
        return f"{self.cv_min}, {self.cv_max}, {self.bins}, interpolation={self.interpolation!r}"

    def _arguments(self) -> dict[str, Any]:
        names = ("cv_min", "cv_max", "bins", "wall", "interpolation", "built_for", "values")
        return {name: getattr(self, name) for name in names}

    def _coefficients(self) -> Tensor:
        """The cubic that starts at each grid point, in the fraction of a bin. (bins + 1, 4)"""
        zero = self.values.new_zeros(1)
        rise = torch.cat([self.values.diff(), zero])
        if self.interpolation == "linear":
            return torch.stack([self.values, rise, 0 * rise, 0 * rise], 1)
        # Hermite, with central slopes, and flat at both ends to meet the walls.
        slopes = torch.cat([zero, (rise[:-2] + rise[1:-1]) / 2, zero, zero])
        start, end = slopes[:-1], slopes[1:]
        return torch.stack(
            [self.values, start, 3 * rise - 2 * start - end, start + end - 2 * rise], 1
        )
