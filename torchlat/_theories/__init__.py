"""What depends on the theory, above the level of single operations. Each has one module."""

from collections.abc import Sequence

from torchlat._errors import InputError
from torchlat._theories._sun import SUN
from torchlat._theories._theory import Theory
from torchlat._theories._u1 import U1
from torchlat.lattice._geometry import colours_in


def theory_of(lattice: Sequence[int], colours: int | None = None) -> Theory:
    if len(lattice) not in (2, 4):
        raise InputError(
            f"lattice: needs 4 extents for SU(3) or 2 extents for U(1), not {list(lattice)}"
        )
    colours = colours_in(len(lattice), colours)
    return U1() if colours == 1 else SUN(colours)
