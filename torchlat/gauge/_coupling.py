"""The coupling with which a field is in equilibrium."""

import math

from torch import Tensor

from torchlat.gauge._action import GaugeAction
from torchlat.gauge._derivative import link_derivative
from torchlat.gauge._loops import plaquette, wilson_loop
from torchlat.lattice._geometry import site_sum, volume
from torchlat.lattice._groups import group_of, inner

_SPREAD = 2.0  # enough for the scatter of single fields, from strong to weak coupling


def effective_beta(links: Tensor, c1: float) -> tuple[float, float]:
    """Of one periodic field, with its error.

    Integrating by parts over the group shows that, for an action beta s, the mean Laplacian of s is
    beta times the mean square of its gradient.
    """
    group, dimensions = group_of(links), links.shape[1]
    gradient = link_derivative(GaugeAction(1.0, c1), links)
    square = 2 * float(site_sum(inner(gradient, gradient)))
    loops = 4 * (1 - 8 * c1) * plaquette(links) + (12 * c1 * wilson_loop(links, 2, 1) if c1 else 0)
    casimir = group.dimension / (2 * group.colours)
    laplacian = casimir * math.comb(dimensions, 2) * volume(links) * float(loops)
    beta = laplacian / square if square else math.inf
    freedoms = (dimensions - 1) * volume(links) * group.dimension
    return beta, _SPREAD * (abs(beta) + group.colours) / math.sqrt(freedoms)
