"""The parametric bias of section V B."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import optimize
from torch import Tensor, nn

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.bias._grid import GridBias


@typed
class ParametricBias(nn.Module):
    """A parabola with periodic barriers on it: V(Q) = a Q^2 + sum_i b_i sin^2(pi f_i Q)."""

    def __init__(self, a: float, b: Sequence[float], f: Sequence[float]) -> None:
        super().__init__()
        if len(b) != len(f):
            raise InputError(f"b and f must be equally long, got {len(b)} and {len(f)}")
        if not all(map(math.isfinite, (a, *b, *f))):
            raise InputError(f"a, b and f must be finite, got {a}, {list(b)} and {list(f)}")
        self.a = nn.Parameter(torch.tensor(a, dtype=torch.float64))
        self.b = nn.Parameter(torch.tensor(list(b), dtype=torch.float64))
        self.f = nn.Parameter(torch.tensor(list(f), dtype=torch.float64))

    def forward(self, cv: Tensor) -> Tensor:
        waves = torch.sin(math.pi * self.f * cv[..., None]) ** 2
        return self.a * cv**2 + (self.b * waves).sum(-1)

    def extra_repr(self) -> str:
        b, f = ([round(x, 5) for x in values.tolist()] for values in (self.b, self.f))
        return f"a={self.a.item():.5g}, b={b}, f={f}"

    @classmethod
    def fit(cls, bias: GridBias, terms: int = 3) -> "ParametricBias":
        """The least-squares fit to a grid, up to a constant.

        The f_i are the multiples of one frequency, since the barriers repeat with the sectors. It
        is sought between 0.8 and 2.5, that is for sectors 0.4 to 1.25 apart in the CV.
        """
        cv, values = bias.grid.cpu().numpy(), bias.values.cpu().numpy()
        if not 1 <= terms <= len(cv) - 3:
            raise InputError(f"cannot fit {terms} terms to a bias of {len(cv)} points")

        def solve(frequency: float, count: int) -> tuple[NDArray[np.float64], float]:
            waves = np.sin(np.pi * frequency * np.arange(1, count + 1) * cv[:, None]) ** 2
            design = np.column_stack([np.ones_like(cv), cv**2, waves])
            coefficients = np.linalg.lstsq(design, values, rcond=None)[0]
            return coefficients, float(np.sum((design @ coefficients - values) ** 2))

        # One term finds the fundamental, where several could settle on a fraction of it.
        step = 0.05 / max(np.abs(cv).max(), 1)
        rough = min(np.arange(0.8, 2.5, step), key=lambda f: solve(float(f), 1)[1])
        bounds = (float(rough) - 2 * step, float(rough) + 2 * step)
        best = optimize.minimize_scalar(
            lambda f: solve(f, terms)[1], bounds=bounds, method="bounded", options={"xatol": 1e-9}
        ).x
        coefficients = solve(float(best), terms)[0].tolist()
        return cls(coefficients[1], coefficients[2:], [best * (i + 1) for i in range(terms)])
