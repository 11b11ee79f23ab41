"""Actions, loops, charges, smearing and the gradient flow."""

from torchlat.gauge import stout_recursion
from torchlat.gauge._action import C1, GaugeAction
from torchlat.gauge._defect import defect_weights
from torchlat.gauge._derivative import link_derivative
from torchlat.gauge._flow import flow_measurements, wilson_flow
from torchlat.gauge._loops import plaquette, polyakov_loop, wilson_loop
from torchlat.gauge._observables import measure
from torchlat.gauge._plaquettes import plaquette_density
from torchlat.gauge._smearing import stout
from torchlat.gauge._topology import (
    charge_density,
    clover_charge,
    clover_energy_density,
    energy_density,
    geometric_charge,
    improved_charge,
    plaquette_charge,
)
from torchlat.gauge._weights import WeightedAction

__all__ = [
    "C1",
    "GaugeAction",
    "WeightedAction",
    "charge_density",
    "clover_charge",
    "clover_energy_density",
    "defect_weights",
    "energy_density",
    "flow_measurements",
    "geometric_charge",
    "improved_charge",
    "link_derivative",
    "measure",
    "plaquette",
    "plaquette_charge",
    "plaquette_density",
    "polyakov_loop",
    "stout",
    "stout_recursion",
    "wilson_flow",
    "wilson_loop",
]
