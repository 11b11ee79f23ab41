"""Errors that respect autocorrelation, reweighting, exact U(1) results and scale setting."""

from torchlat.analysis import exact_u1
from torchlat.analysis._estimate import Estimate
from torchlat.analysis._gamma import autocorrelation, gamma_method
from torchlat.analysis._reweighting import effective_sample_size, reweighted_mean
from torchlat.analysis._scale import (
    ContinuumFit,
    PowerLaw,
    ScaleFit,
    fit_continuum,
    fit_power_law,
    fit_scale,
    flow_scale,
    lattice_spacing,
)
from torchlat.analysis._sectors import integer_charges, lasting_changes, sector_changes

__all__ = [
    "ContinuumFit",
    "Estimate",
    "PowerLaw",
    "ScaleFit",
    "autocorrelation",
    "effective_sample_size",
    "exact_u1",
    "fit_continuum",
    "fit_power_law",
    "fit_scale",
    "flow_scale",
    "gamma_method",
    "integer_charges",
    "lasting_changes",
    "lattice_spacing",
    "reweighted_mean",
    "sector_changes",
]
