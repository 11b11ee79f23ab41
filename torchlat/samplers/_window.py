"""The box round a defect, cut out of the lattice so that sweeping it costs the same on any."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchlat._errors import InputError
from torchlat.gauge._action import GaugeAction, couplings, is_standard
from torchlat.gauge._defect import corner, defect_depths, within
from torchlat.gauge._weights import Turns, WeightedAction, weighted
from torchlat.kernels._fields import site_numbers
from torchlat.kernels._sites import chosen_turns
from torchlat.lattice._geometry import extents, is_u1, site_sum
from torchlat.lattice._groups import dagger
from torchlat.lattice._random import RandomStream
from torchlat.samplers._heatbath import HeatBath
from torchlat.samplers._metropolis import Metropolis, Order
from torchlat.samplers._sweeps import action_of_links, all_turns, sweep_part

Sweeps = HeatBath | Metropolis


def check_sweeps(sampler: object, reaches: Sequence[float], name: str) -> None:
    plain = type(sampler) is HeatBath or (type(sampler) is Metropolis and sampler.bias is None)
    if not (plain and isinstance(sampler, Sweeps) and is_standard(sampler.action)):
        raise InputError(
            f"{name} need a HeatBath, or a Metropolis with no bias, of a plain GaugeAction"
        )
    if not all(0 <= reach < math.inf for reach in reaches):
        raise InputError(f"a reach must be finite and not negative, got {list(reaches)}")


def with_defect(
    action: GaugeAction, lattice: tuple[int, ...], size: int, coupling: Tensor | float
) -> WeightedAction:
    """With one coupling for all replicas, or one for each."""
    drops = 1 - torch.as_tensor(coupling, dtype=torch.float64).reshape(-1)
    return weighted(action, defect_depths(lattice, size), drops)


def window_sides(action: GaugeAction, size: int, reach: float, lattice: Sequence[int]) -> list[int]:
    """Enough for the links within reach, and for all loops through them."""
    length = 2 if couplings(action)[1] else 1
    across = size + 2 * (math.floor(reach + 0.5) + length)
    wanted = [2 * (math.floor(reach) + 1 + length), *[across] * (len(lattice) - 1)]
    return [min(pair) for pair in zip(wanted, lattice, strict=True)]


class Window:
    """A small lattice with the defect in its middle. No swept link feels how its walls join."""

    def __init__(
        self, action: GaugeAction, size: int, reach: float, lattice: tuple[int, ...]
    ) -> None:
        self.action, self.size, self.lattice = action, size, lattice
        self.sides = tuple(window_sides(action, size, reach, lattice))
        self.origin = corner(lattice, size) - corner(self.sides, size)
        self.rectangles = couplings(action)[1] != 0

    def cut(self, links: Tensor, rows: NDArray[np.int64], offsets: NDArray[np.int64]) -> Tensor:
        """Of each of these fields, with the defect moved by its offset (rows, dimensions)."""
        matrices = links.view(-1, *links.shape[-2:])
        taken = matrices.index_select(0, self._numbers(rows, offsets).to(links.device))
        return taken.view(len(rows), len(self.sides), *self.sides, *links.shape[-2:])

    def paste(
        self, boxes: Tensor, links: Tensor, rows: NDArray[np.int64], offsets: NDArray[np.int64]
    ) -> None:
        numbers = self._numbers(rows, offsets).to(links.device)
        links.view(-1, *links.shape[-2:]).index_copy_(0, numbers, boxes.flatten(0, -3))

    def at(self, coupling: Tensor | float) -> WeightedAction:
        return with_defect(self.action, self.sides, self.size, coupling)

    def sweep(
        self,
        boxes: Tensor,
        sampler: Sweeps,
        coupling: Tensor | float,
        reach: float,
        random: RandomStream,
        backwards: bool = False,
        heat: Tensor | None = None,
    ) -> Tensor:
        """`sweep_near`, on the links within `reach`."""
        near = _near(self.sides, self.size, reach, self.rectangles, self.lattice, boxes.device)
        return sweep_near(
            boxes,
            replace(sampler, action=self.at(coupling)),
            self.size,
            near,
            random,
            backwards,
            heat,
        )

    def slopes(self, boxes: Tensor) -> Tensor:
        """(B, 2): with a coupling c, the action is a constant and c times one and c^2 the other."""
        if is_u1(boxes):
            time, first = corner(self.sides, self.size)
            up, low, high = (
                boxes[:, 0, time],
                boxes[:, 1, time],
                boxes[:, 1, (time + 1) % self.sides[0]],
            )
            loops = (up * high * dagger(low * up.roll(-1, 1))).real.flatten(1).double()
            own = torch.zeros(self.sides[1], device=boxes.device)
            own[first : first + self.size] = 1
            sums = [site_sum(loops * (own + own.roll(-1) == count)) for count in (1, 2)]
            return -couplings(self.action)[0] * torch.stack(sums, 1)
        turns = _near(self.sides, self.size, 0.0, self.rectangles, self.lattice, boxes.device)
        # A loop with two links of the defect is met twice.
        plus, minus = (action_of_links(boxes, self.at(c), turns) for c in (1.0, -1.0))
        return torch.stack([(plus - minus) / 2, (plus + minus) / 4], 1)

    def _numbers(self, rows: NDArray[np.int64], offsets: NDArray[np.int64]) -> Tensor:
        numbers = rows[:, None] * len(self.sides) + np.arange(len(self.sides))
        for mu, (side, extent) in enumerate(zip(self.sides, self.lattice, strict=True)):
            x = (self.origin[mu] + offsets[:, mu, None] + np.arange(side)) % extent
            numbers = numbers[..., None] * extent + x.reshape(len(rows), *[1] * (mu + 1), side)
        return torch.from_numpy(numbers.ravel())


def sweep_near(
    links: Tensor,
    sampler: Sweeps,
    size: int,
    turns: Turns | None,
    random: RandomStream,
    backwards: bool,
    heat: Tensor | None = None,
) -> Tensor:
    """The links after the sweeps of a sampler with a defect, over these turns or all.

    The links given may be changed too. `backwards` is the exact reverse. What the sweeps add to the
    action is added to `heat`, which is from `no_heat`.
    """
    if isinstance(sampler, HeatBath):
        kinds = sampler._kinds[:: -1 if backwards else 1]
        turns, draw = turns or all_turns(links, sampler.action), random._draw(links, len(kinds))
        sweep_part(links, sampler.action, kinds, turns, backwards, draw, None, heat)
        return links
    # An open defect's links are free to take any angle, which small turns would be slow to find.
    lattice, wide = extents(links), replace(sampler, width=math.pi, sweeps=1)
    own = _near(lattice, size, 0.0, False, lattice, links.device)
    turns = turns or _near(lattice, size, math.inf, False, lattice, links.device)
    for each, chosen in [(sampler, turns), (wide, own)][:: -1 if backwards else 1]:
        links, added = each._sweep_part(links, random, _order(tuple(chosen), lattice, backwards))
        if heat is not None:
            heat.flatten(1)[:, 0] += added
    return links


def no_heat(links: Tensor) -> Tensor:
    """Zeros (B, *lattice). Their `site_sum` will be the heat."""
    return site_numbers(links).zero_()


@lru_cache(maxsize=64)
def _near(
    sides: tuple[int, ...],
    size: int,
    reach: float,
    rectangles: bool,
    lattice: tuple[int, ...],
    device: torch.device,
) -> Turns:
    wraps = any(side == extent for side, extent in zip(sides, lattice, strict=True))
    return chosen_turns(within(sides, size, reach), rectangles, device, wraps)


@lru_cache(maxsize=64)
def _order(turns: Turns, lattice: tuple[int, ...], backwards: bool) -> Order:
    listed = [(mu, sites.coordinates) for mu, sites in turns]
    return Order.of(listed[::-1] if backwards else listed, lattice)
