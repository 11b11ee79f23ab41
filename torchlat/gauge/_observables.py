"""Observables by name, at any smearing levels."""

import re
from collections.abc import Iterable
from functools import partial

from torch import Tensor

from torchlat._errors import InputError, suggestion
from torchlat.gauge._derivative import Functional
from torchlat.gauge._loops import plaquette, polyakov_loop, wilson_loop
from torchlat.gauge._smearing import stout
from torchlat.gauge._topology import (
    clover_charge,
    energy_density,
    geometric_charge,
    plaquette_charge,
)
from torchlat.lattice._geometry import check_links

_COMMON: dict[str, Functional] = {
    "plaquette": plaquette,
    "polyakov_re": lambda links: polyakov_loop(links).real,
    "polyakov_im": lambda links: polyakov_loop(links).imag,
    "q_plaquette": plaquette_charge,
}
_BY_DIMENSION: dict[int, dict[str, Functional]] = {
    2: {**_COMMON, "q": geometric_charge},
    4: {
        **_COMMON,
        "q": clover_charge,
        "q_traceless": partial(clover_charge, traceless=True),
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


def measure(
    links: Tensor, observables: Iterable[str], smearing: Iterable[int] = (0,), rho: float = 0.12
) -> dict[str, Tensor]:
    """Each observable after each number of stout steps, as `NAME` or `NAME_stoutN`. (B,)

    The names are `plaquette`, `wilson_NxM`, `polyakov_re`, `polyakov_im`, `q`, `q_plaquette`, and
    for SU(3) `q_traceless`, `energy` and `energy_plaquette`.
    """
    check_links(links)
    functions = {name: observable(name, links.shape[1]) for name in observables}
    values, done = dict[str, Tensor](), 0
    for level in sorted(set(smearing)):
        links, done = stout(links, rho, level - done), level
        values |= {level_name(name, level): f(links) for name, f in functions.items()}
    return values
