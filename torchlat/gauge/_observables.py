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
    charge_slices,
    clover_charge,
    energy_density,
    energy_slices,
    geometric_charge,
    improved_charge,
    plaquette_charge,
)
from torchlat.lattice._boundary import bulk, is_open
from torchlat.lattice._geometry import check_links

_COMMON: dict[str, Functional] = {
    "plaquette": plaquette,
    "polyakov_re": lambda links: polyakov_loop(links).real,
    "polyakov_im": lambda links: polyakov_loop(links).imag,
    "polyakov_abs": lambda links: polyakov_loop(links).abs(),
    "q_plaquette": plaquette_charge,
    "q_slices": charge_slices,
    "energy_slices": energy_slices,
}
_BY_DIMENSION: dict[int, dict[str, Functional]] = {
    2: {**_COMMON, "q": geometric_charge},
    4: {
        **_COMMON,
        "q": clover_charge,
        "q_traceless": partial(clover_charge, traceless=True),
        "q_improved": improved_charge,
        "energy": energy_density,
        "energy_plaquette": partial(energy_density, kind="plaquette"),
    },
}


def observable(
    name: str, dimensions: int, in_bulk: bool = False, margin: int | None = None
) -> Functional:
    """`in_bulk` and `margin` are for open boundaries."""
    known = _BY_DIMENSION[dimensions]
    if sides := re.fullmatch(r"wilson_([1-9]\d{0,2})x([1-9]\d{0,2})", name):
        n, m = map(int, sides.groups())
        return lambda links: wilson_loop(bulk(links, margin) if in_bulk else links, n, m)
    if name not in known:
        raise InputError(f"unknown observable {name!r}{suggestion(name, [*known, 'wilson_2x2'])}")
    options = {"margin": margin} if name in ("energy", "energy_plaquette") else {}
    return partial(known[name], **options)


def level_name(name: str, level: int) -> str:
    return f"{name}_stout{level}" if level else name


@typed
def measure(
    links: Tensor,
    observables: Iterable[str],
    smearing: Iterable[int] = (0,),
    rho: float = 0.12,
    margin: int | None = None,
) -> dict[str, Tensor]:
    """Each observable after each number of stout steps, as `NAME` or `NAME_stoutN`. (B,)

    The names are `plaquette`, `wilson_NxM`, `polyakov_re`, `polyakov_im`, `polyakov_abs`, `q`,
    `q_plaquette`, and by time slice, as (B, T), `q_slices` and `energy_slices`. SU(N) also has
    `q_traceless`, `q_improved`, `energy` and `energy_plaquette`. With open boundaries, Wilson loops
    and energies leave out `margin` time slices at each end, by default a quarter of them.
    """
    check_links(links)
    where = is_open(links), margin
    functions = {name: observable(name, links.shape[1], *where) for name in observables}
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
