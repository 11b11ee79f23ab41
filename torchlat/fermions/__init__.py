"""Staggered quarks: the operator, its solvers, the term of the action, and observables."""

from torchlat.fermions._action import FermionAction, Pseudofermions
from torchlat.fermions._observables import condensate, pion_correlator
from torchlat.fermions._staggered import Staggered

__all__ = ["FermionAction", "Pseudofermions", "Staggered", "condensate", "pion_correlator"]
