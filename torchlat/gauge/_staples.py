"""An action as a sweep sees it: the staples of the links that are updated together."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchlat._errors import InputError
from torchlat.gauge._action import GaugeAction, couplings
from torchlat.gauge._bubble import Bubble
from torchlat.gauge._derivative import evaluate, gradient
from torchlat.gauge._weights import has_staples, weights_of
from torchlat.lattice._colouring import site_index
from torchlat.lattice._geometry import extents, per_replica, site_sum
from torchlat.lattice._groups import dagger, inner, product

_ROUNDING = 1e-9  # of an action, in double precision


class Staples(NamedTuple):
    """As a function of one link U, the action is a constant less weight * Re tr(paths^dagger U)."""

    paths: Tensor
    weight: float
    slopes: Tensor | None = None
    """The derivative of the paths by the share of a bubble that is partly open."""


def staples_at(
    action: GaugeAction, links: Tensor, mu: int, sites: Tensor, bubble: Bubble | None = None
) -> Staples:
    """Of the links along `mu` from `sites` (dimensions, n). The paths are (B, n, N, N).

    An action that a subclass defines gives them by autograd, and needs `check_linear`. It
    takes no bubble.
    """
    lattice = extents(links)
    if has_staples(action):
        (beta, c1), own = couplings(action), None
        if weights := weights_of(action):
            values = weights.of(links)[..., None, None]
            links, here = values * links, site_index(sites, lattice, {})
            own = values[:, mu].flatten(1, -3).index_select(1, here)
        paths = _paths(links.flatten(2, -3), lattice, mu, sites, c1, bubble)
        if bubble is not None and bubble.shares is not None:
            closed = _paths(links.flatten(2, -3), lattice, mu, sites, c1, None)
            shares, slopes = per_replica(bubble.shares.nan_to_num(), paths), paths - closed
            return Staples(closed + shares * slopes, beta / links.shape[-1], slopes)
        paths = paths if own is None else own * paths
        return Staples(paths, beta / links.shape[-1])
    by_links = gradient(action, links)[:, mu].flatten(1, -3)
    return Staples(-by_links.index_select(1, site_index(sites, lattice, {})), 1.0)


def check_linear(
    action: GaugeAction, before: Tensor, after: Tensor, staples: Staples, change: Tensor
) -> None:
    """Refuse an action that has not followed its staples, whose links moved by `change`."""
    old, new = evaluate(action, before), evaluate(action, after)
    expected = -staples.weight * site_sum(inner(staples.paths, change))
    if not ((new - old - expected).abs() <= _ROUNDING * (before[0].numel() + old.abs())).all():
        raise InputError(
            f"{type(action).__name__} is not linear in the links that a sweep updates together, so "
            "sweeps cannot sample it; use HMC, or a plain GaugeAction to thermalise"
        )


def _paths(
    flat: Tensor, lattice: tuple[int, ...], mu: int, sites: Tensor, c1: float, bubble: Bubble | None
) -> Tensor:
    """The paths from x to x + mu that close a loop of the action, weighted by c0 and c1."""

    def walk(*path: tuple[int, int]) -> Tensor:
        factors, offset = [], dict.fromkeys(range(len(lattice)), 0)
        corners = [[*offset.values()]]
        for direction, sign in path:
            offset[direction] += min(sign, 0)
            link = flat.select(1, direction).index_select(1, site_index(sites, lattice, offset))
            factors.append(link if sign > 0 else dagger(link))
            offset[direction] += max(sign, 0)
            corners.append([*offset.values()])
        if bubble is None:
            return product(*factors)
        middles = [x.double() + mean for x, mean in zip(sites, np.mean(corners, 0), strict=True)]
        drop = bubble.plaquette_drop if len(path) == 3 else bubble.rectangle_drop
        return (1 - drop * bubble.depth(middles, lattice))[:, None, None] * product(*factors)

    terms = []
    ahead, back = (mu, 1), (mu, -1)
    for nu in range(len(lattice)):
        for out, home in [] if nu == mu else [((nu, 1), (nu, -1)), ((nu, -1), (nu, 1))]:
            terms.append((1 - 8 * c1) * walk(out, ahead, home))
            if c1 != 0:
                terms.append(c1 * walk(out, out, ahead, home, home))
                terms.append(c1 * walk(out, ahead, ahead, home, back))
                terms.append(c1 * walk(back, out, ahead, ahead, home))
    return sum(terms[1:], terms[0])
