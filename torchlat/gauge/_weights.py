"""An action in which each link has a weight, and each loop the product of its links' weights."""

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, TypeGuard, TypeVar, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat._subclasses import inherits
from torchlat.gauge._action import GaugeAction, is_standard
from torchlat.kernels._memory import copy_field
from torchlat.kernels._operators import tracked
from torchlat.kernels._sites import Sites, split_by_mask
from torchlat.lattice._geometry import check_links, extents, site_sum
from torchlat.lattice._split import refuse_split

T = TypeVar("T")
Turns = Sequence[tuple[int, Sites]]


class Depths:
    """By how much each link (direction, *lattice) falls short of the weight 1.

    It keeps the tables that kernels need, since most loops feel no weight and are left alone.
    """

    def __init__(self, values: NDArray[np.float64]) -> None:
        self.values, self.lattice = values, values.shape[1:]
        self.directions = sum(1 << mu for mu, each in enumerate(values) if each.any())
        self._kept: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Depths, (self.values,)

    def on(self, device: torch.device, dtype: torch.dtype = torch.float64) -> Tensor:
        make = partial(torch.tensor, self.values, dtype=dtype, device=device)
        return self._once((device, dtype), make)

    def deep_links(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The numbers of the links that have a depth, and those depths."""

        def make() -> tuple[Tensor, Tensor]:
            numbers = torch.tensor(np.flatnonzero(self.values), device=device)
            return numbers, self.on(device).flatten()[numbers]

        return self._once(device, make)

    def marked(self, turns: Turns, rectangles: bool) -> Turns:
        """The same turns, split where that spares many links a look at the weights."""

        def make() -> Turns:
            marked = []
            for mu, sites in turns:
                far, near = split_by_mask(sites, self._felt(rectangles)[1][mu], mu)
                if not sites.folded and near.count > far.count:  # lanes would be left empty
                    far, near = replace(sites, count=0), sites
                parts = far, replace(near, directions=self.directions)
                marked += [(mu, part) for part in parts if part.count]
            return marked

        return self._once((*turns, rectangles), make)

    def corners(self, sites: Sites, rectangles: bool) -> Sites:
        """Those of the sites at which a loop with a weight begins."""

        def make() -> Sites:
            near = split_by_mask(sites, self._felt(rectangles)[0])[1]
            return replace(near, directions=self.directions)

        return self._once((sites, rectangles), make)

    def _felt(self, rectangles: bool) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """The lowest corners of the loops that have a weight, and their links."""

        def make() -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
            deep, axes = self.values != 0, tuple(range(len(self.lattice)))
            corners, links = np.zeros_like(deep[0]), np.zeros_like(deep)
            for loop in itertools.chain(*_loops(len(axes))[: 1 + rectangles]):
                begins = np.any([np.roll(deep[mu], -offset, axes) for mu, offset in loop], 0)
                corners |= begins
                for mu, offset in loop:
                    links[mu] |= np.roll(begins, offset, axes)
            return corners, links

        return self._once(rectangles, make)

    def _once(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._kept:
            with torch.inference_mode(False):  # it outlives the caller's mode
                self._kept[key] = make()
        return cast(T, self._kept[key])

    @cached_property
    def lost_loops(self) -> Tensor:
        """(2, 7): the sums of 1 - weight over plaquettes and rectangles, by powers of the drop."""
        corners, sums = np.nonzero(self._felt(True)[0]), np.zeros((2, 7))
        for total, loops in zip(sums, _loops(len(self.lattice)), strict=True):
            for loop in loops:
                powers = np.eye(7)[0][:, None].repeat(len(corners[0]), 1)
                for mu, offset in loop:
                    at = (np.stack(corners, 1) + offset) % self.lattice
                    powers[1:] -= self.values[mu, *at.T] * powers[:-1]
                total[1:] -= powers[1:].sum(1)
        with torch.inference_mode(False):
            return torch.tensor(sums)


class LinkWeights(NamedTuple):
    """The weights are 1 - drop * depth, with one drop for all replicas or one for each."""

    depths: Depths
    drops: Tensor

    def of(self, links: Tensor) -> Tensor:
        """(1 or B, direction, *lattice)"""
        depths = self._checked(links).on(links.device)
        return 1 - self.drops.to(links.device).view(-1, *[1] * depths.ndim) * depths

    def times(self, links: Tensor) -> Tensor:
        """The links, each multiplied by its weight."""
        numbers, depths = self._checked(links).deep_links(links.device)
        weights = 1 - self.drops.to(links.device)[:, None] * depths
        scaled = (links.clone() if tracked(links) else copy_field(links)).flatten(1, -3)
        factors = weights.to(links.dtype.to_real())[..., None, None]
        own = factors * links.flatten(1, -3).index_select(1, numbers)
        return scaled.index_copy_(1, numbers, own).view(links.shape)

    def arguments(self, links: Tensor, dtype: torch.dtype | None = None) -> dict[str, Tensor]:
        """For a kernel, which takes depths of `dtype` or else of the links' precision."""
        depths = self._checked(links).on(links.device, dtype or links.dtype.to_real())
        drops = self.drops.to(links.device).expand(len(links)).contiguous()
        return {"depths": depths, "drops": drops}

    def _checked(self, links: Tensor) -> Depths:
        if extents(links) != self.depths.lattice:
            given = list(self.depths.lattice)
            raise InputError(f"the weights are for {given}, not {list(extents(links))}")
        return self.depths


class WeightedAction(GaugeAction):
    """A gauge action in which each loop counts by the product of the `weights` of its links.

    `weights` is real, and has the shape (direction, *lattice). The action keeps a copy of it.
    `HMC`, `HeatBath` and `Metropolis` take this action at nearly their usual speed, as long as most
    weights are 1. `defect_weights` gives those of a defect.
    """

    _weights: LinkWeights
    __eq__, __hash__ = object.__eq__, object.__hash__

    @typed
    def __init__(self, action: GaugeAction, weights: Tensor) -> None:
        dimensions = weights.ndim - 1
        fits = dimensions in (2, 4) and len(weights) == dimensions
        if not fits or weights.is_complex() or not weights.isfinite().all():
            raise InputError(
                "weights must be finite real numbers of the shape (direction, *lattice), "
                f"got {weights.dtype} {tuple(weights.shape)}"
            )
        depths = Depths(1 - weights.detach().double().cpu().numpy())
        self._set(action, LinkWeights(depths, torch.ones(1, dtype=torch.float64)))

    def __call__(self, links: Tensor) -> Tensor:
        check_links(links)
        refuse_split("WeightedAction")
        powers = self._weights.drops[:, None] ** torch.arange(7, device=self._weights.drops.device)
        lost = self._weights.depths.lost_loops.to(powers.device)
        plaquettes, rectangles = (site_sum(powers * each).to(links.device) for each in lost)
        # A loop of links that are scaled by their weights lacks only its share of the constant.
        scaled = super().__call__(self._weights.times(links))
        return scaled - self.beta * (self.c0 * plaquettes + self.c1 * rectangles)

    def _set(self, action: GaugeAction, weights: LinkWeights) -> None:
        if not is_standard(action):
            raise InputError("weights need a GaugeAction with no `__call__` of a subclass")
        super().__init__(action.beta, action.c1)
        object.__setattr__(self, "_weights", weights)


def weighted(action: GaugeAction, depths: Depths, drops: Tensor) -> WeightedAction:
    made = WeightedAction.__new__(WeightedAction)
    made._set(action, LinkWeights(depths, drops))
    return made


def weights_of(action: object) -> LinkWeights | None:
    """If these, with beta and c1, say all about the action."""
    is_plain = inherits(action, WeightedAction, "__call__", "c0")
    return action._weights if is_plain and isinstance(action, WeightedAction) else None


def has_staples(action: object) -> TypeGuard[GaugeAction]:
    """Whether sweeps know its staples without autograd."""
    return is_standard(action) or weights_of(action) is not None


_Loop = list[tuple[int, NDArray[np.int64]]]
"""The direction of each link, and its start from the lowest corner."""


@cache
def _loops(dimensions: int) -> tuple[list[_Loop], list[_Loop]]:
    """The plaquettes and the rectangles at a site."""
    unit = np.eye(dimensions, dtype=np.int64)

    def sides(a: int, n: int, b: int, m: int) -> Iterator[tuple[int, NDArray[np.int64]]]:
        return ((a, k * unit[a] + far * unit[b]) for k in range(n) for far in (0, m))

    axes = range(dimensions)
    return (
        [[*sides(a, 1, b, 1), *sides(b, 1, a, 1)] for a, b in itertools.combinations(axes, 2)],
        [[*sides(a, 2, b, 1), *sides(b, 1, a, 2)] for a, b in itertools.permutations(axes, 2)],
    )
