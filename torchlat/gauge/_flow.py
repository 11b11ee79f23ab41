"""The Wilson gradient flow."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchlat._errors import InputError
from torchlat.gauge._smearing import stage
from torchlat.gauge._topology import clover_charge, energy_density
from torchlat.lattice._geometry import check_links


def wilson_flow(links: Tensor, time: float, step: float = 0.025) -> Tensor:
    """The links at flow time `time`, by Lüscher's third-order scheme (arXiv:1006.4518).

    The steps are equal and at most `step` long, so the last one lands on `time`.
    """
    check_links(links, 4)
    if not (0 <= time < math.inf and step > 0):
        raise InputError(f"the flow needs time >= 0 and step > 0, got {time} and {step}")
    count = math.ceil(time / step * (1 - 1e-12))
    for _ in range(count):
        size = time / count
        # Exponents Z0 / 4, then 8/9 Z1 - 17/36 Z0, then 3/4 Z2 - 8/9 Z1 + 17/36 Z0.
        links, exponent = stage(links, size / 4, carry=True)
        links, exponent = stage(links, size * 8 / 9, exponent, -17 / 9, carry=True)
        links, _ = stage(links, size * 3 / 4, exponent, -1.0)
    return links


def flow_measurements(
    links: Tensor, times: Sequence[float], step: float = 0.025
) -> dict[str, Tensor]:
    """`energy`, `energy_plaquette` and `q` at each of the increasing flow `times`. (B, times)"""
    if len(times) == 0 or list(times) != sorted(times):
        raise InputError(f"flow times must be given in increasing order, got {list(times)}")
    rows = []
    for before, time in zip([0.0, *times], times, strict=False):
        links = wilson_flow(links, time - before, step)
        values = energy_density(links), energy_density(links, "plaquette"), clover_charge(links)
        rows.append(torch.stack(values))
    return dict(zip(("energy", "energy_plaquette", "q"), torch.stack(rows, -1), strict=True))
