"""U(1) in two dimensions."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
from torch import Tensor

from torchlat._files import atomic_write
from torchlat._theories._theory import Theory
from torchlat.analysis import exact_u1
from torchlat.bias._term import BiasAction
from torchlat.gauge._action import GaugeAction, couplings, standard_part
from torchlat.gauge._derivative import Functional
from torchlat.gauge._loops import plaquette_field
from torchlat.gauge._topology import geometric_charge, plaquette_charge
from torchlat.samplers._metropolis import Metropolis

_COSTLIEST_SECTOR = 40.0
_ENDLESS = 10**4
_FINEST_EXACT = 2000.0  # the quadrature takes minutes at a much larger beta


class U1(Theory):
    colours, dimensions, least_extent = 1, 2, 2
    has_rectangles = has_gpu_kernels = has_instantons = False
    link_update, biased_update, tunnelling_recipe = "metropolis", "metropolis", "u1_ptmetad"
    cv_keys, flow, flow_keys = (), "U1Flow", ("hidden", "knots")
    build_defaults = MappingProxyType(
        {"method": "walkers", "walkers": 16, "round": 400, "budget": 20000, "tolerance": 0.15}
    )

    def cv(self, **keys: Any) -> Functional:
        return plaquette_charge

    def is_charge(self, cv: Functional) -> bool:
        return cv is plaquette_charge

    def cv_range(self, method: str, action: GaugeAction, lattice: Sequence[int]) -> float:
        """One barrier for windows. For walkers three, unless those sectors have no weight."""
        if method == "umbrella":
            return 1.15
        classical = 2 * math.pi**2 * max(couplings(action)[0], 1e-9) / math.prod(lattice)  # S / Q^2
        reachable = 0.1 * math.prod(lattice)  # |Q_meta| is at most V / 2 pi
        return min(max(math.sqrt(_COSTLIEST_SECTOR / classical), 1.3), 3.4, reachable)

    def thermaliser(self, action: GaugeAction, width: float | None = None) -> Metropolis:
        return Metropolis(standard_part(action), None, width or _width(action), sweeps=10)

    def biased_sampler(self, action: GaugeAction, bias: BiasAction) -> Metropolis:
        return Metropolis(action, bias, _width(action), sweeps=10)

    def densities(self, links: Tensor) -> tuple[Tensor, Tensor]:
        plaquettes = plaquette_field(links, 0, 1)[..., 0, 0]
        return plaquettes.imag / (2 * math.pi), 1 - plaquettes.real

    def sector(self, links: Tensor) -> Tensor:
        return geometric_charge(links)

    def save(self, stem: Path, links: Tensor, format: str, beta: float, sequence: int) -> None:
        """U(1) has no standard format."""
        with atomic_write(stem.with_suffix(".npy")) as file:
            np.save(file, links[0].cpu().numpy())

    def exact(self, name: str, lattice: Sequence[int], beta: float, is_open: bool) -> float | None:
        if beta > _FINEST_EXACT:
            return None
        if is_open:  # the plaquettes are then independent, as on an endless lattice
            volume, endless = math.prod(lattice), [_ENDLESS, _ENDLESS]
            sizes = {"q2": volume - lattice[1], "q2_integer": volume}
            found = self.exact("susceptibility" if name in sizes else name, endless, beta, False)
            return found and found * sizes.get(name, 1)
        if name == "log_z":
            return exact_u1.log_partition(lattice, beta)
        if name in ("q2", "q2_integer", "susceptibility"):
            volume = math.prod(lattice) if name == "susceptibility" else 1
            return exact_u1.charge_squared(lattice, beta) / volume
        if name in ("q", "b2"):
            return exact_u1.b2(lattice, beta) if name == "b2" else 0.0
        sides = re.fullmatch(r"wilson_(\d+)x(\d+)", "wilson_1x1" if name == "plaquette" else name)
        if sides is None or max(map(int, sides.groups())) > min(lattice):
            return None
        return exact_u1.wilson_loop(lattice, beta, int(sides[1]) * int(sides[2]))


def _width(action: GaugeAction) -> float:
    """About half of these turns are accepted."""
    return min(2.1 / math.sqrt(max(couplings(action)[0], 1e-9)), math.pi)
