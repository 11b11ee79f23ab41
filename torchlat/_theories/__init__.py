"""What depends on the theory, above the level of single operations. Each has one module."""

from collections.abc import Sequence

from torchlat._errors import InputError
from torchlat._theories._su3 import SU3
from torchlat._theories._theory import Theory
from torchlat._theories._u1 import U1

THEORIES = (SU3(), U1())


def theory_of(lattice: Sequence[int]) -> Theory:
    for theory in THEORIES:
        if theory.dimensions == len(lattice):
            return theory
    known = " or ".join(f"{theory.dimensions} extents for {theory.name}" for theory in THEORIES)
    raise InputError(f"lattice: needs {known}, not {list(lattice)}")
