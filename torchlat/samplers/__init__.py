"""Markov chain updates. A sampler maps a state to a new state and a record, and does no I/O."""

from torchlat.samplers._bubble_tuning import tune_bubbles
from torchlat.samplers._bubbles import BubbleUpdates
from torchlat.samplers._dynamics import draw_momenta, kinetic_energy
from torchlat.samplers._heatbath import HeatBath
from torchlat.samplers._hmc import HMC
from torchlat.samplers._integrators import Level
from torchlat.samplers._ladder import DefectTempering, Ladder
from torchlat.samplers._ladder_spacing import space_ladder
from torchlat.samplers._local import LocalUpdates
from torchlat.samplers._metropolis import Metropolis
from torchlat.samplers._parity import ParityFlip, reflect
from torchlat.samplers._paths import DefectPath, PathLayers, PathUpdates
from torchlat.samplers._state import Chain, Info, Sampler, State
from torchlat.samplers._tempering import ParallelTempering, Stream, TemperingInfo

__all__ = [
    "HMC",
    "BubbleUpdates",
    "Chain",
    "DefectPath",
    "DefectTempering",
    "HeatBath",
    "Info",
    "Ladder",
    "Level",
    "LocalUpdates",
    "Metropolis",
    "ParallelTempering",
    "ParityFlip",
    "PathLayers",
    "PathUpdates",
    "Sampler",
    "State",
    "Stream",
    "TemperingInfo",
    "draw_momenta",
    "kinetic_energy",
    "reflect",
    "space_ladder",
    "tune_bubbles",
]
