"""Parallel Tempered Metadynamics for lattice gauge theory, as a differentiable PyTorch library."""

import importlib
from importlib import metadata
from typing import TYPE_CHECKING, Any

from torchlat import _hooks
from torchlat._errors import InputError, TorchlatWarning

if TYPE_CHECKING:
    from torchlat import (
        analysis,
        bias,
        building,
        fermions,
        flows,
        gauge,
        io,
        kernels,
        lattice,
        report,
        run,
        samplers,
    )
    from torchlat.analysis import Estimate, effective_sample_size, gamma_method, reweighted_mean
    from torchlat.bias import (
        BiasAction,
        GridBias,
        GridBiasND,
        LocalBias,
        Metadynamics,
        ParametricBias,
        SmearedCharge,
        detrend,
    )
    from torchlat.building import build_bias
    from torchlat.fermions import FermionAction, Staggered
    from torchlat.gauge import (
        GaugeAction,
        WeightedAction,
        charge_density,
        clover_charge,
        clover_energy_density,
        defect_weights,
        energy_density,
        geometric_charge,
        improved_charge,
        link_derivative,
        measure,
        plaquette,
        plaquette_charge,
        plaquette_density,
        polyakov_loop,
        stout,
        wilson_flow,
        wilson_loop,
    )
    from torchlat.io import load, load_bias, save, save_bias
    from torchlat.kernels import backend
    from torchlat.lattice import (
        RandomStream,
        Split,
        cold_start,
        from_angles,
        hot_start,
        instanton,
        open_boundary,
        to_angles,
    )
    from torchlat.run import analyze, load_run, resume, run_recipe, run_scan
    from torchlat.samplers import (
        HMC,
        BubbleUpdates,
        Chain,
        DefectPath,
        DefectTempering,
        HeatBath,
        Level,
        LocalUpdates,
        Metropolis,
        ParallelTempering,
        ParityFlip,
        PathUpdates,
        State,
        Stream,
        space_ladder,
        tune_bubbles,
    )

__version__ = metadata.version("torchlat")

__all__ = [
    "HMC",
    "BiasAction",
    "BubbleUpdates",
    "Chain",
    "DefectPath",
    "DefectTempering",
    "Estimate",
    "FermionAction",
    "GaugeAction",
    "GridBias",
    "GridBiasND",
    "HeatBath",
    "InputError",
    "Level",
    "LocalBias",
    "LocalUpdates",
    "Metadynamics",
    "Metropolis",
    "ParallelTempering",
    "ParametricBias",
    "ParityFlip",
    "PathUpdates",
    "RandomStream",
    "SmearedCharge",
    "Split",
    "Staggered",
    "State",
    "Stream",
    "TorchlatWarning",
    "WeightedAction",
    "analysis",
    "analyze",
    "backend",
    "bias",
    "build_bias",
    "building",
    "charge_density",
    "clover_charge",
    "clover_energy_density",
    "cold_start",
    "defect_weights",
    "detrend",
    "effective_sample_size",
    "energy_density",
    "fermions",
    "flows",
    "from_angles",
    "gamma_method",
    "gauge",
    "geometric_charge",
    "hot_start",
    "improved_charge",
    "instanton",
    "io",
    "kernels",
    "lattice",
    "link_derivative",
    "load",
    "load_bias",
    "load_run",
    "measure",
    "open_boundary",
    "plaquette",
    "plaquette_charge",
    "plaquette_density",
    "polyakov_loop",
    "report",
    "resume",
    "reweighted_mean",
    "run",
    "run_recipe",
    "run_scan",
    "samplers",
    "save",
    "save_bias",
    "space_ladder",
    "stout",
    "to_angles",
    "tune_bubbles",
    "wilson_flow",
    "wilson_loop",
]

_LAYERS: tuple[str, ...] = (
    "lattice",
    "kernels",
    "gauge",
    "fermions",
    "bias",
    "samplers",
    "analysis",
    "io",
    "flows",
)
_LAYERS += ("building", "report", "run")


def _load_kernel_checks() -> None:
    """The checks use the layers above the kernels, so the kernels cannot import them."""
    from torchlat import _checks  # noqa: F401


_hooks.load_kernel_checks = _load_kernel_checks


def __getattr__(name: str) -> Any:
    """Names are imported when they are first used, so that `torchlat --help` needs no torch."""
    if name in _LAYERS:
        return importlib.import_module(f"{__name__}.{name}")
    for layer in map(__getattr__, _LAYERS if name in __all__ else ()):
        if name in layer.__all__:
            return globals().setdefault(name, getattr(layer, name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *globals()})
