"""Smooth fields with a charge: constant ones, and the lump that a field holds on a barrier."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.lattice._split import refuse_split
from torchlat.lattice._starts import cold_start, field_shape

_PAULI = [[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]


@typed
def instanton(
    lattice: Sequence[int],
    charges: int | Sequence[int],
    *,
    dtype: torch.dtype = torch.complex128,
    device: torch.device | str = "cpu",
    colours: int | None = None,
) -> Tensor:
    """One field of constant field strength for each topological charge (section V C).

    For SU(N) the flux through the planes 01 and 23 is diagonal, with integer entries a and b, and
    the charge is a . b. In SU(2) that is even, so an odd charge gets one `small_instanton` too.
    """
    colours = field_shape(lattice, colours)[-1]
    refuse_split("instanton")
    if not isinstance(charges, int) and len(charges) == 0:
        raise InputError("charges must not be empty")
    fields = []
    for charge in [charges] if isinstance(charges, int) else charges:
        if charge != round(charge):
            raise InputError(f"a topological charge must be an integer, got {charge}")
        if abs(charge) > highest_charge(lattice):
            raise InputError(f"a lattice of {list(lattice)} cannot hold a charge of {charge}")
        odd = int(math.fmod(charge, 2)) if colours == 2 else 0
        if len(lattice) == 2:
            angles = charge * _unit_flux(*lattice)[..., None]
        else:
            a, b = torch.tensor(_lightest_fluxes(round(charge) - odd, colours))
            electric = _unit_flux(*lattice[:2])[:, :, :, None, None, None] * a
            magnetic = _unit_flux(*lattice[2:])[:, None, None, :, :, None] * b
            angles = torch.cat(torch.broadcast_tensors(electric, magnetic))
        field = torch.diag_embed(torch.exp(1j * angles))
        fields.append(field @ _lump(lattice, min(lattice) / 4, 2, odd)[0] if odd else field)
    return torch.stack(fields).to(device, dtype)


def highest_charge(lattice: Sequence[int]) -> int:
    """Of a constant flux that stays below pi in each plaquette."""
    first, second = ((math.prod(plane) - 1) // 2 for plane in (lattice[:2], lattice[-2:]))
    return first if len(lattice) == 2 else min(first, second) ** 2


@typed
def small_instanton(lattice: Sequence[int], radius: float, *, colours: int = 3) -> Tensor:
    """The BPST field of charge +1 in singular gauge, integrated along each link. (1, 4, ...)

    It lies in an SU(2) block, centred in a hypercube. `radius` is in lattice units and must be well
    below the extents, since the field is cut off at the boundary.
    """
    refuse_split("small_instanton")
    if len(lattice) != 4 or not 0 < radius < min(lattice) / 2:
        raise InputError(
            f"needs 4 extents and a radius within half of each, not {lattice}, {radius}"
        )
    return _lump(lattice, radius, colours, 1)


def _lump(lattice: Sequence[int], radius: float, colours: int, sign: int) -> Tensor:
    axes = [torch.arange(n, dtype=torch.float64) - n // 2 + 0.5 for n in lattice]
    x = torch.stack(torch.meshgrid(axes, indexing="ij"))
    pauli = torch.tensor(_PAULI, dtype=torch.complex128)
    units = torch.cat([torch.eye(2)[None], sign * 1j * pauli])
    links = cold_start(lattice, colours=colours)
    for mu in range(4):
        across = x.clone()
        across[mu] = 0
        near = across.norm(dim=0)
        far = (near**2 + radius**2).sqrt()
        direction = torch.einsum("n...,nij->...ij", across / near + 0j, units @ units[mu].mH)
        start, end = ((y / near).atan() - near / far * (y / far).atan() for y in (x[mu], x[mu] + 1))
        angle = (end - start)[..., None, None]
        links[0, mu, ..., :2, :2] = angle.cos() * units[0] + angle.sin() * direction
    return links


def _unit_flux(first: int, second: int) -> Tensor:
    """Angles (2, first, second) whose plaquettes all equal 2 pi / area, modulo 2 pi."""
    angles = torch.zeros(2, first, second, dtype=torch.float64)
    angles[0] = -torch.arange(second, dtype=torch.float64) / (first * second)
    angles[1, :, -1] = torch.arange(first, dtype=torch.float64) / first
    return 2 * math.pi * angles


def _lightest_fluxes(charge: int, colours: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """They lie in the first three colours."""
    reach = math.isqrt(abs(charge)) + 2
    steps, rest = range(-reach, reach + 1), (0,) * (colours - 3)
    fluxes = [(i, j, -i - j, *rest) for i, j in itertools.product(steps, steps)]
    anyhow = (charge, -charge, 0, *rest), (1, 0, -1, *rest)
    if colours == 2:
        fluxes, anyhow = [(i, -i) for i in steps], ((charge // 2, -charge // 2), (1, -1))
    pairs = (
        (a, b)
        for a, b in itertools.product(fluxes, fluxes)
        if sum(x * y for x, y in zip(a, b, strict=True)) == charge
    )
    return min(
        pairs,
        key=lambda pair: sum(n * n for n in pair[0] + pair[1]),
        default=anyhow,
    )


def spread_charges(count: int, highest: int) -> list[int]:
    """0, 1, -1, 2, -2, ... up to `highest`, and round again."""
    cycle = (n % (2 * highest + 1) for n in range(count))
    return [(n + 1) // 2 if n % 2 else -n // 2 for n in cycle]
