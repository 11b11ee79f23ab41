"""Fields to start from. Two extents mean U(1), and four mean SU(3)."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.lattice._geometry import COLOURS_BY_DIMENSION, check_links, entry_numbers
from torchlat.lattice._groups import reunitarize
from torchlat.lattice._random import RandomStream, complex_normal
from torchlat.lattice._split import active_split, refuse_split


def field_shape(lattice: Sequence[int]) -> tuple[int, ...]:
    if len(lattice) not in COLOURS_BY_DIMENSION or min(lattice) < 1:
        raise InputError(
            f"lattice must be 4 positive extents for SU(3) or 2 for U(1), got {list(lattice)}"
        )
    colours = COLOURS_BY_DIMENSION[len(lattice)]
    if split := active_split():
        if tuple(lattice) != split.lattice:
            raise InputError(f"the split is of {list(split.lattice)}, not of {list(lattice)}")
        lattice = split.slab
    return (len(lattice), *lattice, colours, colours)


@typed
def cold_start(
    lattice: Sequence[int],
    replicas: int = 1,
    *,
    dtype: torch.dtype = torch.complex128,
    device: torch.device | str = "cpu",
) -> Tensor:
    """Unit links."""
    shape = field_shape(lattice)
    if replicas < 1:
        raise InputError(f"replicas must be at least 1, got {replicas}")
    return torch.eye(shape[-1], dtype=dtype, device=device).expand(replicas, *shape).clone()


@typed
def hot_start(
    lattice: Sequence[int], random: RandomStream, *, dtype: torch.dtype = torch.complex128
) -> Tensor:
    """Haar-distributed links, one field for each replica of `random` and on its device."""
    shape, device = field_shape(lattice), random.replicas.device
    entries = entry_numbers(shape[0], shape[1:-2], shape[-1] ** 2, device).view(shape)
    return reunitarize(complex_normal(random._draw().words(entries))).to(dtype)


@typed
def instanton(
    lattice: Sequence[int],
    charges: int | Sequence[int],
    *,
    dtype: torch.dtype = torch.complex128,
    device: torch.device | str = "cpu",
) -> Tensor:
    """One field of constant field strength for each topological charge (section V C).

    For SU(3) the flux through the planes 01 and 23 is diagonal, with integer entries a and b, and
    the charge is a . b. That reaches odd charges too.
    """
    field_shape(lattice)
    refuse_split("instanton")
    if not isinstance(charges, int) and len(charges) == 0:
        raise InputError("charges must not be empty")
    fields = []
    for charge in [charges] if isinstance(charges, int) else charges:
        if charge != round(charge):
            raise InputError(f"a topological charge must be an integer, got {charge}")
        if abs(charge) > highest_charge(lattice):
            raise InputError(f"a lattice of {list(lattice)} cannot hold a charge of {charge}")
        if len(lattice) == 2:
            angles = charge * _unit_flux(*lattice)[..., None]
        else:
            a, b = torch.tensor(_lightest_fluxes(round(charge)))
            electric = _unit_flux(*lattice[:2])[:, :, :, None, None, None] * a
            magnetic = _unit_flux(*lattice[2:])[:, None, None, :, :, None] * b
            angles = torch.cat(torch.broadcast_tensors(electric, magnetic))
        fields.append(torch.diag_embed(torch.exp(1j * angles)))
    return torch.stack(fields).to(device, dtype)


def highest_charge(lattice: Sequence[int]) -> int:
    """Of a constant flux that stays below pi in each plaquette."""
    first, second = ((math.prod(plane) - 1) // 2 for plane in (lattice[:2], lattice[-2:]))
    return first if len(lattice) == 2 else min(first, second) ** 2


@typed
def from_angles(angles: Tensor) -> Tensor:
    """U(1) links from angles (B, 2, T, X) on any branch."""
    if angles.ndim != 4 or angles.shape[1] != 2 or not angles.is_floating_point():
        raise InputError(
            f"expected real angles (B, 2, T, X), got {angles.dtype} {tuple(angles.shape)}"
        )
    return torch.complex(angles.cos(), angles.sin())[..., None, None]


def to_angles(links: Tensor) -> Tensor:
    """The angles (B, 2, T, X) of U(1) links, between -pi and pi."""
    check_links(links, 2)
    return links[..., 0, 0].angle()


def _unit_flux(first: int, second: int) -> Tensor:
    """Angles (2, first, second) whose plaquettes all equal 2 pi / area, modulo 2 pi."""
    angles = torch.zeros(2, first, second, dtype=torch.float64)
    angles[0] = -torch.arange(second, dtype=torch.float64) / (first * second)
    angles[1, :, -1] = torch.arange(first, dtype=torch.float64) / first
    return 2 * math.pi * angles


def _lightest_fluxes(charge: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    reach = math.isqrt(abs(charge)) + 2
    steps = range(-reach, reach + 1)
    fluxes = [(i, j, -i - j) for i, j in itertools.product(steps, steps)]
    pairs = (
        (a, b)
        for a, b in itertools.product(fluxes, fluxes)
        if sum(x * y for x, y in zip(a, b, strict=True)) == charge
    )
    return min(
        pairs,
        key=lambda pair: sum(n * n for n in pair[0] + pair[1]),
        default=((charge, -charge, 0), (1, 0, -1)),
    )


def spread_charges(count: int, highest: int) -> list[int]:
    """0, 1, -1, 2, -2, ... up to `highest`, and round again."""
    cycle = (n % (2 * highest + 1) for n in range(count))
    return [(n + 1) // 2 if n % 2 else -n // 2 for n in cycle]
