"""Choosing the couplings of a ladder, so that all neighbours swap equally often."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import integrate, special
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.gauge._action import GaugeAction, couplings
from torchlat.gauge._defect import check_defect
from torchlat.lattice._boundary import refuse_open
from torchlat.lattice._geometry import check_links, extents, is_u1
from torchlat.lattice._random import RandomStream
from torchlat.lattice._split import refuse_split
from torchlat.samplers._heatbath import HeatBath
from torchlat.samplers._ladder import MOST_RUNGS
from torchlat.samplers._metropolis import Metropolis
from torchlat.samplers._window import Sweeps, Window, check_sweeps

_TRIAL_COUPLINGS, _PLACES, _SETTLING, _SAMPLES = 12, 12, 6, 20
_REACH = 1.5
_DISORDERED = 0.15  # below about this coupling the links of a U(1) defect are nearly random


def usual_couplings(steps: int, dimensions: int) -> NDArray[np.float64]:
    """From 0 to 1, in steps that are about equally hard. In SU(3) those are of equal size."""
    shares = np.linspace(0, 1, steps + 1)
    if dimensions == 4:
        return shares
    return np.append(_DISORDERED * ((1 + 1 / _DISORDERED) ** shares[:-1] - 1), 1.0)


def usual_share(coupling: float, dimensions: int) -> float:
    """How far along the `usual_couplings` this one lies."""
    if dimensions == 4:
        return coupling
    return math.log1p(coupling / _DISORDERED) / math.log1p(1 / _DISORDERED)


def usual_sweeps(action: GaugeAction, dimensions: int) -> Sweeps:
    if dimensions == 4:
        return HeatBath(action, 1, 0, 1)
    return Metropolis(action, None, min(3 / math.sqrt(couplings(action)[0] + 1e-9), math.pi), 4)


@typed
@torch.no_grad()
def space_ladder(
    action: GaugeAction, links: Tensor, size: int, swap_rate: float = 0.3, *, seed: int = 0
) -> list[float]:
    """The fewest couplings for `DefectTempering` with which neighbours swap at least so often.

    `links` are thermalised periodic fields, of which the first is used. Defects are tried at random
    places in it, to find the spread s of dS/dc at each coupling c. Neighbours swap equally often if
    the integral of s dc between them is the same.
    """
    check_links(links)
    lattice, sweeps = extents(links), usual_sweeps(action, links.shape[1])
    check_defect(size, lattice)
    check_sweeps(sweeps, (), "ladders")
    refuse_open(links, "tempering on a defect")
    refuse_split("tempering on a defect")
    if not 0 < swap_rate < 1:
        raise InputError(f"the swap rate must lie between 0 and 1, not {swap_rate}")
    tried = usual_couplings(_TRIAL_COUPLINGS - 1, len(lattice))
    places = _PLACES * (8 if is_u1(links) else 1)  # those are cheap, and far from Gaussian
    each = torch.tensor(tried, device=links.device).repeat_interleave(places)
    random = RandomStream(seed, len(each), device=links.device, label="ladder")
    offsets = (random.uniform(len(lattice)).cpu().numpy() * lattice).astype(np.int64)
    window, found = Window(action, size, _REACH, lattice), []
    boxes = window.cut(links.contiguous(), np.zeros(len(each), np.int64), offsets)
    for _ in range(_SETTLING + _SAMPLES):
        boxes = window.sweep(boxes, sweeps, each, _REACH, random)
        linear, square = window.slopes(boxes).unbind(1)
        found.append((linear + 2 * each * square).cpu().numpy().reshape(len(tried), -1))
    spreads = np.concatenate(found[_SETTLING:], 1).std(1) + 1e-9
    fine = usual_couplings(1000, len(lattice))
    spreads = np.exp(np.interp(fine, tried, np.log(spreads)))
    lengths = integrate.cumulative_trapezoid(spreads, fine, initial=0)
    # Gaussian costs are accepted with the chance erfc(distance / 2).
    gaps = math.ceil(lengths[-1] / (2 * special.erfcinv(swap_rate)))
    if gaps >= MOST_RUNGS:
        raise InputError(f"a swap rate of {swap_rate} needs {gaps + 1} rungs, over {MOST_RUNGS}")
    rungs = np.interp(np.linspace(lengths[-1], 0, gaps + 1), lengths, fine)
    return [round(float(coupling), 5) for coupling in rungs]
