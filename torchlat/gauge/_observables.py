"""Observables by name, at any smearing levels."""

import re
from collections.abc import Iterable, Mapping
from functools import partial

from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError, suggestion, warn
from torchlat.gauge._derivative import Functional
from torchlat.gauge._loops import plaquette, polyakov_loop, wilson_loop
from torchlat.gauge._smearing import stout, unstable_smearing
from torchlat.gauge._topology import (
    charge_density,
    clover_charge,
    clover_energy_density,
    energy_density,
    geometric_charge,
    improved_charge,
    plaquette_charge,
)
from torchlat.lattice._geometry import check_links

_COMMON: dict[str, Functional] = {
    "plaquette": plaquette,
    "polyakov_re": lambda links: polyakov_loop(links).real,
    "polyakov_im": lambda links: polyakov_loop(links).imag,
    "polyakov_abs": lambda links: polyakov_loop(links).abs(),
    "q_plaquette": plaquette_charge,
}
_BY_DIMENSION: dict[int, dict[str, Functional]] = {
    2: {**_COMMON, "q": geometric_charge},
    4: {
        **_COMMON,
        "q": clover_charge,
        "q_traceless": partial(clover_charge, traceless=True),
        "q_improved": improved_charge,
        "q_slices": lambda links: charge_density(links).sum(4).sum(3).sum(2),
        "energy_slices": lambda links: clover_energy_density(links).mean(4).mean(3).mean(2),
        "energy": energy_density,
        "energy_plaquette": partial(energy_density, kind="plaquette"),
    },
}


def observable(name: str, dimensions: int) -> Functional:
    known = _BY_DIMENSION[dimensions]
    if sides := re.fullmatch(r"wilson_([1-9]\d{0,2})x([1-9]\d{0,2})", name):
        return partial(wilson_loop, n=int(sides[1]), m=int(sides[2]))
    if name not in known:
        raise InputError(f"unknown observable {name!r}{suggestion(name, [*known, 'wilson_2x2'])}")
    return known[name]


def level_name(name: str, level: int) -> str:
    return f"{name}_stout{level}" if level else name


@typed
def measure(
    links: Tensor, observables: Iterable[str], smearing: Iterable[int] = (0,), rho: float = 0.12
) -> dict[str, Tensor]:
    """Each observable after each number of stout steps, as `NAME` or `NAME_stoutN`. (B,)

    The names are `plaquette`, `wilson_NxM`, `polyakov_re`, `polyakov_im`, `polyakov_abs`, `q` and
    `q_plaquette`. SU(3) also has `q_traceless`, `q_improved`, `energy`, `energy_plaquette`, and by
    time slice, as (B, T), `q_slices` and `energy_slices`.
    """
    check_links(links)
    functions = {name: observable(name, links.shape[1]) for name in observables}
    if any(smearing := list(smearing)) and (doubt := unstable_smearing(rho, links.shape[1])):
        warn(doubt)
    values, done = dict[str, Tensor](), 0
    for level in sorted(set(smearing)):
        links, done = stout(links, rho, level - done), level
        values |= {level_name(name, level): f(links) for name, f in functions.items()}
    return values


def by_component(values: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Columns (B,), with those of an entry (B, n) named `NAME[0]`, `NAME[1]` and so on."""
    return {
        name if value.ndim == 1 else f"{name}[{k}]": column
        for name, value in values.items()
        for k, column in enumerate([value] if value.ndim == 1 else value.unbind(1))
    }
