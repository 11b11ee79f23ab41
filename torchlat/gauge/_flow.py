"""The Wilson gradient flow."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError, warn
from torchlat.gauge._derivative import Functional
from torchlat.gauge._smearing import stages
from torchlat.gauge._topology import (
    bulk_charge_squared,
    charge_slices,
    clover_charge,
    energy_density,
    energy_slices,
)
from torchlat.lattice._boundary import is_open
from torchlat.lattice._geometry import check_links

LONGEST_STEP = 0.15


@typed
def wilson_flow(links: Tensor, time: float, step: float = 0.025) -> Tensor:
    """The links at flow time `time`, by Lüscher's third-order scheme (arXiv:1006.4518).

    The steps are equal and at most `step` long, so the last one lands on `time`.
    """
    check_links(links, 4)
    if not (0 <= time < math.inf and step > 0):
        raise InputError(f"the flow needs time >= 0 and step > 0, got {time} and {step}")
    if min(step, time) > LONGEST_STEP:
        warn(f"flow steps of {step} are unstable; take at most {LONGEST_STEP}")
    count = math.ceil(time / step * (1 - 1e-12))
    size = time / max(count, 1)
    # The exponents are Z0 / 4, then 8/9 Z1 - 17/36 Z0, then 3/4 Z2 - 8/9 Z1 + 17/36 Z0.
    rhos, keeps = [size / 4, size * 8 / 9, size * 3 / 4], [0.0, -17 / 9, -1.0]
    return stages(links, rhos * count, keeps * count)


@typed
def flow_measurements(
    links: Tensor,
    times: Sequence[float],
    step: float = 0.025,
    margin: int | None = None,
    slices: bool = False,
) -> dict[str, Tensor]:
    """`energy`, `energy_plaquette` and `q` at each of the increasing flow `times`. (B, times)

    With `slices`, there are also `q_slices` and `energy_slices`, as (B, times, T).
    With open boundaries the energies are those of the bulk, as in `energy_density`. The entry
    `q2_bulk` then has the mean that Q^2 would have on a periodic lattice.
    """
    if len(times) == 0 or list(times) != sorted(times):
        raise InputError(f"flow times must be given in increasing order, got {list(times)}")
    rows = []
    functions: dict[str, Functional] = {
        "energy": partial(energy_density, margin=margin),
        "energy_plaquette": partial(energy_density, kind="plaquette", margin=margin),
        "q": clover_charge,
    }
    if is_open(links):
        functions["q2_bulk"] = partial(bulk_charge_squared, margin=margin)
    if slices:
        functions |= {"q_slices": charge_slices, "energy_slices": energy_slices}
    for before, time in zip([0.0, *times], times, strict=False):
        links = wilson_flow(links, time - before, step)
        rows.append({name: function(links) for name, function in functions.items()})
    return {name: torch.stack([row[name] for row in rows], 1) for name in functions}
