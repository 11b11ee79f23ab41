"""Collective variables, potentials on them, and the ways to grow and detrend those."""

from torchlat.bias._deposit import Metadynamics
from torchlat.bias._detrend import detrend, repeat_barriers
from torchlat.bias._grid import GridBias
from torchlat.bias._grid_nd import GridBiasND
from torchlat.bias._local import LocalBias
from torchlat.bias._parametric import ParametricBias
from torchlat.bias._term import BiasAction, SmearedCharge

__all__ = [
    "BiasAction",
    "GridBias",
    "GridBiasND",
    "LocalBias",
    "Metadynamics",
    "ParametricBias",
    "SmearedCharge",
    "detrend",
    "repeat_barriers",
]
