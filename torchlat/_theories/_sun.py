"""SU(N) in four dimensions."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor

from torchlat._errors import InputError
from torchlat._theories._theory import Theory
from torchlat.analysis._scale import SCALES, lattice_spacing
from torchlat.bias._term import BiasAction, SmearedCharge
from torchlat.gauge._action import C1, GaugeAction, standard_part
from torchlat.gauge._derivative import Functional
from torchlat.gauge._topology import charge_density, clover_energy_density
from torchlat.io._gauge import check_writable, save
from torchlat.samplers._heatbath import HeatBath
from torchlat.samplers._hmc import HMC
from torchlat.samplers._integrators import Level


class SUN(Theory):
    dimensions, least_extent = 4, 3
    has_rectangles = has_gpu_kernels = has_instantons = True
    link_update, biased_update, tunnelling_recipe = "heatbath", "hmc", "su3_topology"
    cv_keys, flow, flow_keys = ("rho", "steps", "traceless", "improved"), "SU3Flow", ()
    build_defaults = MappingProxyType(
        {"method": "umbrella", "walkers": 12, "extent": 8, "round": 2}
        | {"budget": 100, "tolerance": 0.5}
    )

    def __init__(self, colours: int) -> None:
        self.colours = colours

    def cv(self, **keys: Any) -> Functional:
        return SmearedCharge(**keys)

    def is_charge(self, cv: Functional) -> bool:
        return isinstance(cv, SmearedCharge)

    def cv_range(self, method: str, action: GaugeAction, lattice: Sequence[int]) -> float:
        return 1.0 if method == "umbrella" else 1.1

    def thermaliser(self, action: GaugeAction, width: float | None = None) -> HeatBath:
        return HeatBath(standard_part(action), 1, 4)

    def biased_sampler(self, action: GaugeAction, bias: BiasAction) -> HMC:
        levels = [Level([bias], "leapfrog", 20), Level([action], "omf4", 1)]
        return HMC(levels, length=4.0, force_dtype=torch.complex64)

    def densities(self, links: Tensor) -> tuple[Tensor, Tensor]:
        return charge_density(links), clover_energy_density(links)

    def sector(self, links: Tensor) -> Tensor:
        return SmearedCharge(steps=30, improved=True)(links).round()

    def save(self, stem: Path, links: Tensor, format: str, beta: float, sequence: int) -> None:
        save(stem.with_suffix(f".{format}"), links, format, beta=beta, sequence=sequence)

    def check_format(self, lattice: Sequence[int], format: str, is_open: bool) -> None:
        check_writable(format, lattice, self.colours, is_open)

    def spacing(self, beta: float, c1: float) -> tuple[float, str] | None:
        for name, scale in SCALES.items():
            if c1 == C1[name] and self.colours == 3:
                with suppress(InputError):  # beta is outside the range of the fit
                    return lattice_spacing(beta, name), scale
        return None
