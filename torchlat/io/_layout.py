"""What the gauge formats share. Their errors name the cause, and `load` adds the file."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchlat._errors import InputError, warn
from torchlat.gauge._loops import plaquette
from torchlat.io._slabs import own_numbers
from torchlat.lattice._geometry import group_name, site_sum, volume, whole_extents
from torchlat.lattice._groups import completed, trace
from torchlat.lattice._split import active_split

Lattice = tuple[int, ...]
Numbers = NDArray[Any]


class Label(NamedTuple):
    """What a file may say of its field, beside the links."""

    name: str
    beta: float | None
    sequence: int


def lattice_from_xyzt(extents: Sequence[Any]) -> Lattice:
    try:
        x, y, z, t = (int(extent) for extent in extents)
    except (TypeError, ValueError):
        raise InputError(f"cannot read four extents from {list(extents)!r:.80}") from None
    if min(x, y, z, t) < 1:
        raise InputError(f"the extents {x}, {y}, {z}, {t} are not all positive")
    return t, x, y, z


def xyzt(links: Tensor) -> Lattice:
    t, x, y, z = whole_extents(links)
    return x, y, z, t


def require_lattice(lattice: Lattice | None, sites: float) -> Lattice:
    if lattice is None:
        side = round(sites**0.25)
        example = ",".join([str(side)] * 4) if side**4 == sites else "T,X,Y,Z"
        raise InputError(
            f"the file does not state its extents; give them, as in lattice=[{example}]"
        )
    return lattice


def colours_by_size(numbers: float, lattice: Lattice) -> int | None:
    """The N of links with N or N - 1 rows. A file that was merely cut short would hardly match."""
    reals = numbers / (4 * math.prod(lattice))
    return next((n for n in range(1, 65) if reals in (2 * n * n, 2 * n * (n - 1) or None)), None)


def refuse_other_groups(numbers: float, lattice: Lattice, colours: int = 3) -> None:
    if (found := colours_by_size(numbers, lattice)) not in (None, colours):
        raise InputError(
            f"has {numbers / (4 * math.prod(lattice)):g} numbers for each link, so it holds "
            f"{group_name(found)}, not SU({colours})"
        )


def known_colours(colours: int) -> int:
    if not 2 <= colours <= 8:
        raise InputError(f"holds {group_name(colours)}, and torchlat has SU(2) to SU(8)")
    return colours


def payload(
    data: memoryview, dtype: str, lattice: Lattice, rows: int = 3, colours: int = 3
) -> Numbers:
    """All of `data` as numbers, if that is what the lattice needs. A slab gets only its own."""
    needed = 4 * math.prod(lattice) * 2 * rows * colours * np.dtype(dtype).itemsize
    if len(data) != needed:
        refuse_other_groups(len(data) / np.dtype(dtype).itemsize, lattice, colours)
        cause = "truncated" if len(data) < needed else "too long"
        raise InputError(
            f"{cause}: a lattice of {list(lattice)} needs {needed} bytes, found {len(data)}"
        )
    return own_numbers(np.frombuffer(data, dtype), lattice)


def as_complex(numbers: Numbers) -> Tensor:
    with np.errstate(invalid="ignore"):  # damaged data is reported later, by name
        return torch.from_numpy(numbers.astype(np.float64).view(np.complex128))


def from_standard_order(numbers: Numbers, lattice: Lattice, colours: int = 3) -> Tensor:
    """Links from reals ordered t, z, y, x, mu (x, y, z, t), row, column, with N or N - 1 rows."""
    t, x, y, z = split._sides if (split := active_split()) else lattice
    rows = as_complex(numbers).view(t, z, y, x, 4, -1, colours)
    rows = completed(rows) if rows.shape[-2] < colours else rows
    links = rows.permute(4, 0, 3, 2, 1, 5, 6).roll(1, 0)[None]
    return split._padded(links) if split else links.contiguous()


def to_standard_order(links: Tensor) -> Numbers:
    """The big-endian doubles of one field, with a row for each site."""
    links = split._own(links, 2) if (split := active_split()) else links
    ordered = links[0].roll(-1, 0).permute(1, 4, 3, 2, 0, 5, 6).contiguous()
    return torch.view_as_real(ordered).numpy().astype(">f8").reshape(-1, 8 * links.shape[-1] ** 2)


def rotated_sums(words: Numbers, places: Numbers | None = None) -> tuple[int, int]:
    """The XOR of word k rotated left by k mod 29, and by k mod 31. `places` are those k."""

    def total(period: int) -> int:
        result, turns = 0, None if places is None else places % period
        for turn in range(period):
            chosen = words[turn::period] if turns is None else words[turns == turn]
            word = int(np.bitwise_xor.reduce(chosen))
            result ^= (word << turn | word >> 32 - turn) & 0xFFFFFFFF
        return result

    return total(29), total(31)


def hexadecimal(text: str | None, name: str) -> int:
    try:
        return int(text or "", 16)
    except ValueError:
        raise InputError(f"{name} is not a hexadecimal number: {text!r:.40}") from None


def check_sums(stated: Sequence[int], found: Sequence[int]) -> bool:
    """Whether they vouch for the data. Some codes, such as Chroma, write zeros in their place."""
    if any(found) and not any(stated):
        warn("the file's checksums are zero, so damage to its numbers may go unnoticed")
        return False
    if tuple(stated) != tuple(found):
        first, second = (" ".join(f"{n:08x}" for n in sums) for sums in (stated, found))
        raise InputError(f"damaged: the checksum is {second}, but the file states {first}")
    return True


def check_stated(name: str, text: str, found: float, stale_within: float = 0.0) -> None:
    """Compare with a number in a header, as far as its digits and single precision go.

    Where a checksum vouches for the data, one that is off by `stale_within` is only warned of.
    """
    try:
        stated = float(text)
    except ValueError:
        raise InputError(f"the stated {name} is not a number: {text!r:.40}") from None
    decimals = len(text.strip().partition(".")[2])
    if abs(stated - found) <= max(2e-6, 10.0 ** -max(decimals, 4)):
        return
    difference = f"the {name} is {found:.10f}, but the file states {text.strip()}"
    if not abs(stated - found) < stale_within:
        raise InputError(f"damaged: {difference}")
    warn(f"{difference}; its checksum holds, so that header is stale, or its extents are wrong")


def mean_plaquette(links: Tensor) -> float:
    return float(plaquette(links))


def link_trace(links: Tensor) -> float:
    return float(site_sum(trace(links).real)) / (4 * links.shape[-1] * volume(links))
