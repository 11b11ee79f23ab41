"""A bias on a CV of two or three components."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, cast

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchlat._arguments import typed
from torchlat._errors import InputError, about
from torchlat.bias._grid import GridBias

_MOST_VALUES = 1 << 24


@typed
class GridBiasND(nn.Module):
    """A potential on a CV (B, n) of two or three components, interpolated from a grid.

    Each of `axes` is (cv_min, cv_max, bins), and `values` has bins + 1 entries along it. Along each
    axis, the interpolation and the walls are those of `GridBias`.
    """

    values: Tensor

    def __init__(
        self,
        axes: Sequence[Sequence[float]],
        *,
        wall: float = 1000.0,
        interpolation: str = "cubic",
        values: Tensor | ArrayLike | None = None,
        built_for: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        if len(axes) not in (2, 3) or any(len(axis) != 3 for axis in axes):
            raise InputError(f"axes must be two or three of (cv_min, cv_max, bins), not {axes}")
        with about("axes"):
            options: dict[str, Any] = {"wall": wall, "interpolation": interpolation}
            curves = [GridBias(*axis, **options) for axis in cast(Any, axes)]  # for their checks
        self.axes = [(curve.cv_min, curve.cv_max, curve.bins) for curve in curves]
        shape = tuple(curve.bins + 1 for curve in curves)
        if math.prod(shape) > _MOST_VALUES:
            raise InputError(f"a grid of {shape} has more than {_MOST_VALUES} values")
        self.wall, self.interpolation = float(wall), interpolation
        self.built_for = dict(built_for or {})
        given = torch.zeros(shape) if values is None else values
        table = torch.as_tensor(given, dtype=torch.float64).detach().clone()
        if table.shape != shape or not table.isfinite().all():
            raise InputError(f"this bias needs finite values of shape {shape}")
        self.register_buffer("values", table)

    @property
    def grids(self) -> list[Tensor]:
        """The CV at the points of each axis."""
        return [GridBias(*axis).grid.to(self.values.device) for axis in self.axes]

    def with_values(self, values: Tensor | ArrayLike) -> "GridBiasND":
        """A bias like this one with other values."""
        arguments: dict[str, Any] = self._arguments() | {"values": values}
        return GridBiasND(**arguments).to(self.values.device)

    def forward(self, cv: Tensor) -> Tensor:
        if cv.ndim < 2 or cv.shape[-1] != len(self.axes):
            wanted = f"(B, {len(self.axes)})"
            raise InputError(f"this bias needs a CV of shape {wanted}, not {tuple(cv.shape)}")
        rows = cv.double().flatten(0, -2)
        places, weights = rows.new_zeros(len(rows), 1).long(), rows.new_ones(len(rows), 1)
        walls = rows.new_zeros(len(rows))
        for part, (low, high, bins) in zip(rows.unbind(1), self.axes, strict=True):
            inside = part.clamp(low, high)
            points, shares = self._stencil((inside - low) * (bins / (high - low)), bins)
            places = (places[:, :, None] * (bins + 1) + points[:, None]).flatten(1)
            weights = (weights[:, :, None] * shares[:, None]).flatten(1)
            walls = walls + self.wall * (part - inside) ** 2
        return ((self.values.flatten()[places] * weights).sum(1) + walls).view(cv.shape[:-1])

    def extra_repr(self) -> str:
        return f"{self.axes}, interpolation={self.interpolation!r}"

    def _arguments(self) -> dict[str, Any]:
        names = ("axes", "wall", "interpolation", "built_for", "values")
        return {name: getattr(self, name) for name in names}

    def _stencil(self, position: Tensor, bins: int) -> tuple[Tensor, Tensor]:
        """The points around each position, and their weights. Mirrored ends make the slope 0."""
        index = position.detach().nan_to_num().long().clamp(max=bins - 1)
        t, s = position - index, 1 - position + index
        if self.interpolation == "linear":
            return torch.stack([index, index + 1], 1), torch.stack([s, t], 1)
        points = torch.stack(
            [(index - 1).abs(), index, index + 1, bins - (bins - index - 2).abs()], 1
        )
        shares = [-t * s * s, 2 - t * t * (5 - 3 * t), 2 - s * s * (5 - 3 * s), -s * t * t]
        return points, torch.stack(shares, 1) / 2
