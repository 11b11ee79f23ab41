"""Stout steps round a defect, whose rates follow its coupling (arXiv:2510.25704)."""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchlat._errors import InputError
from torchlat.gauge._defect import check_defect, link_offsets, within
from torchlat.gauge._masked_stout import largest_rate, link_tables, most_iterations, plain_step
from torchlat.gauge._weights import Turns
from torchlat.kernels import _gauge
from torchlat.kernels._backend import Kernel, fused
from torchlat.kernels._operators import tracked
from torchlat.kernels._sites import chosen_turns
from torchlat.lattice._colouring import site_index
from torchlat.lattice._geometry import check_links, extents, refuse_other_colours, site_sum
from torchlat.lattice._split import refuse_split
from torchlat.samplers._ladder_spacing import usual_share
from torchlat.samplers._paths import LayerStep
from torchlat.samplers._window import no_heat

_OWN_DETAIL, _OTHER_DETAIL = 0.5, 0.125


class DefectLayers(nn.Module):
    """Each link within `reach` of the defect takes a stout step, with a rate for each staple.

    Staples that a symmetry of the defect maps onto each other share their rate. That is the change
    of the coupling times a broken line through `knots` points, so it serves a path of any length.
    """

    basis: Tensor

    def __init__(self, dimensions: int, size: int, reach: float, knots: int) -> None:
        super().__init__()
        self.dimensions, self.defect_size, self.reach = dimensions, size, reach
        names = np.array(list(_kinds(dimensions, size, reach)))
        own = (names[:, 0] == 0) & (names[:, 2::2] < size / 2).all(1)
        # The defect's own links need large rates, which are much alike, and the others small ones.
        basis = np.vstack([own, np.diag(np.where(own, _OWN_DETAIL, _OTHER_DETAIL))])
        self.register_buffer("basis", torch.tensor(basis, dtype=torch.float32), persistent=False)
        self.slopes = nn.Parameter(torch.zeros(knots, len(basis)))

    def forward(self, links: Tensor, before: float, after: float) -> tuple[Tensor, Tensor]:
        return self._alone(links, before, after, False)

    def inverse(self, links: Tensor, before: float, after: float) -> tuple[Tensor, Tensor]:
        return self._alone(links, before, after, True)

    def _alone(
        self, links: Tensor, before: float, after: float, inverse: bool
    ) -> tuple[Tensor, Tensor]:
        check_links(links, self.dimensions)
        refuse_split("a flow")
        tally = no_heat(links)
        links = self._along(links, [before, after], inverse, tally)(links.contiguous(), 0)
        return links, site_sum(tally)

    def _along(
        self, like: Tensor, couplings: Sequence[float], inverse: bool, tally: Tensor
    ) -> LayerStep:
        """Set up all steps of a path at once. Each adds its ln det to `tally`."""
        refuse_other_colours(like.shape[-1], "torchlat's flows")
        tables = _tables(extents(like), self.defect_size, self.reach, like.device)
        rates, way = self._rates(couplings), -1 if inverse else 1
        turns, plain = tables.turns[::way], tables.plain[::way]

        def by_kernel(links: Tensor, step: int) -> Tensor:
            _gauge.masked_stout(links, turns, tables.kinds, rates[step], undo, tally)
            return links

        def by_twin(links: Tensor, step: int) -> Tensor:
            flat, own = links.flatten(1, -3), rates[step].to(links.dtype.to_real())
            for active, staples, kinds in plain:
                above, below = own[kinds].unbind(1)
                flat, log_det = plain_step(flat, active, staples, above, below, inverse)
                tally.flatten(1)[:, 0] += log_det
            return flat.view(links.shape)

        undo = inverse * most_iterations(like.dtype)
        has_kernel = fused(like, rates, kernel=Kernel.MASKED_STOUT) and not tracked(like, rates)
        return by_kernel if has_kernel else by_twin

    def _rates(self, couplings: Sequence[float]) -> Tensor:
        """(steps, kinds of staple)"""
        shares = np.array([usual_share(coupling, self.dimensions) for coupling in couplings])
        knots = np.arange(len(self.slopes))
        nearness = 1 - np.abs((shares[1:] + shares[:-1])[:, None] / 2 * knots[-1] - knots)
        mixes = torch.tensor(np.diff(shares)[:, None] * nearness.clip(0), device=self.slopes.device)
        # A sum and no matrix product, whose rounding would depend on the number of threads.
        slopes = (self.slopes[..., None].double() * self.basis).sum(1)
        bound = largest_rate(self.dimensions)
        return bound * ((mixes[..., None] * slopes).sum(1) / bound).tanh()


class _Tables(NamedTuple):
    turns: Turns
    kinds: Tensor
    """(mu, nu, above or below, *sides): which rate each staple has."""
    plain: list[tuple[Tensor, Tensor, Tensor]]
    """For each turn, its `link_tables` and the kinds (other directions, 2, n)."""


@lru_cache(maxsize=8)
def _tables(sides: tuple[int, ...], size: int, reach: float, device: torch.device) -> _Tables:
    check_defect(size, sides)
    if min(sides) < 2:
        raise InputError(f"layers need extents of at least 2, not {list(sides)}")
    known, dimensions = _kinds(len(sides), size, reach), len(sides)
    kinds = np.zeros((dimensions, dimensions, 2, *sides), np.int32)
    for place, name in _staples(sides, size, reach):
        kinds[place] = known[name]
    moved = within(sides, size, reach)
    wraps = any(np.ptp(x) == side - 1 for x, side in zip(moved.nonzero()[1:], sides, strict=True))
    with torch.inference_mode(False):  # the cache outlives the caller's mode
        turns, table = chosen_turns(moved, False, device, wraps), torch.tensor(kinds, device=device)
        numbers = [site_index(sites.coordinates, sides, {}) for _, sites in turns]
        plain = [
            (
                *link_tables(mu, sites.coordinates, sides),
                torch.cat([table[mu, :mu], table[mu, mu + 1 :]]).flatten(2)[..., here].long(),
            )
            for (mu, sites), here in zip(turns, numbers, strict=True)
        ]
    return _Tables(turns, table, plain)


@lru_cache(maxsize=8)
def _kinds(dimensions: int, size: int, reach: float) -> dict[tuple[float, ...], int]:
    room = (size + 2 * math.ceil(reach) + 4,) * dimensions
    names = sorted({name for _, name in _staples(room, size, reach)})
    return {name: number for number, name in enumerate(names)}


def _staples(
    sides: tuple[int, ...], size: int, reach: float
) -> list[tuple[tuple[int, ...], tuple[float, ...]]]:
    """The place (mu, nu, side, *site) of each, and a name that the defect's symmetries keep."""
    offsets, found = np.moveaxis(link_offsets(sides, size), 0, -1), []
    for mu, *site in np.argwhere(within(sides, size, reach)).tolist():
        link = offsets[mu][tuple(site)].tolist()
        for nu, side in itertools.product(range(len(sides)), (0, 1)):
            if nu != mu:
                # How far the link and its plaquette lie from the defect's middle, along each axis.
                time, *space = (
                    (abs(x), abs(x + (0.5 - side) * (axis == nu))) for axis, x in enumerate(link)
                )
                found.append(((mu, nu, side, *site), (*time, *itertools.chain(*sorted(space)))))
    return found
