"""Geometry, the groups U(1) and SU(N), starting fields and random streams."""

from torchlat.lattice._boundary import open_boundary
from torchlat.lattice._exponential import exp_algebra
from torchlat.lattice._geometry import shift, site_sum
from torchlat.lattice._groups import dagger, project_algebra, reunitarize
from torchlat.lattice._instanton import instanton, small_instanton
from torchlat.lattice._random import RandomStream
from torchlat.lattice._split import Split
from torchlat.lattice._starts import cold_start, from_angles, hot_start, to_angles

__all__ = [
    "RandomStream",
    "Split",
    "cold_start",
    "dagger",
    "exp_algebra",
    "from_angles",
    "hot_start",
    "instanton",
    "open_boundary",
    "project_algebra",
    "reunitarize",
    "shift",
    "site_sum",
    "small_instanton",
    "to_angles",
]
