"""Parallel Tempered Metadynamics for lattice gauge theory, as a differentiable PyTorch library."""

from importlib import metadata

from torchlat import analysis, bias, flows, gauge, io, kernels, lattice, run, samplers
from torchlat._errors import InputError, TorchlatWarning
from torchlat.analysis import Estimate, effective_sample_size, gamma_method, reweighted_mean
from torchlat.bias import BiasAction, GridBias, Metadynamics, ParametricBias, SmearedCharge, detrend
from torchlat.gauge import (
    GaugeAction,
    clover_charge,
    energy_density,
    geometric_charge,
    link_derivative,
    measure,
    plaquette,
    plaquette_charge,
    polyakov_loop,
    stout,
    wilson_flow,
    wilson_loop,
)
from torchlat.io import load, load_bias, save, save_bias
from torchlat.kernels import backend
from torchlat.lattice import RandomStream, cold_start, from_angles, hot_start, instanton, to_angles
from torchlat.run import load_run, resume, run_recipe
from torchlat.samplers import (
    HMC,
    Chain,
    HeatBath,
    Level,
    Metropolis,
    ParallelTempering,
    ParityFlip,
    State,
    Stream,
)

__version__ = metadata.version("torchlat")

__all__ = [
    "HMC",
    "BiasAction",
    "Chain",
    "Estimate",
    "GaugeAction",
    "GridBias",
    "HeatBath",
    "InputError",
    "Level",
    "Metadynamics",
    "Metropolis",
    "ParallelTempering",
    "ParametricBias",
    "ParityFlip",
    "RandomStream",
    "SmearedCharge",
    "State",
    "Stream",
    "TorchlatWarning",
    "analysis",
    "backend",
    "bias",
    "clover_charge",
    "cold_start",
    "detrend",
    "effective_sample_size",
    "energy_density",
    "flows",
    "from_angles",
    "gamma_method",
    "gauge",
    "geometric_charge",
    "hot_start",
    "instanton",
    "io",
    "kernels",
    "lattice",
    "link_derivative",
    "load",
    "load_bias",
    "load_run",
    "measure",
    "plaquette",
    "plaquette_charge",
    "polyakov_loop",
    "resume",
    "reweighted_mean",
    "run",
    "run_recipe",
    "samplers",
    "save",
    "save_bias",
    "stout",
    "to_angles",
    "wilson_flow",
    "wilson_loop",
]
