"""Normalising flows and other proposals, and exact sampling with them.

Densities are relative to the Haar measure of total weight 1.
"""

import importlib
from typing import TYPE_CHECKING, Any

from torchlat.flows._angles import AngleProposal
from torchlat.flows._importance import ImportanceSample, importance_sample
from torchlat.flows._independence import IndependenceMetropolis
from torchlat.flows._proposal import HaarPrior, Proposal, Target
from torchlat.flows._stored import load_flow

if TYPE_CHECKING:
    from torchlat.flows._stochastic import StochasticFlow
    from torchlat.flows._su3 import SU3Flow
    from torchlat.flows._u1 import U1Flow

# These need Lightning, which is slow to import.
_LAZY = {"SU3Flow": "_su3", "StochasticFlow": "_stochastic", "U1Flow": "_u1"}

__all__ = [
    "AngleProposal",
    "HaarPrior",
    "ImportanceSample",
    "IndependenceMetropolis",
    "Proposal",
    "SU3Flow",
    "StochasticFlow",
    "Target",
    "U1Flow",
    "importance_sample",
    "load_flow",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)
