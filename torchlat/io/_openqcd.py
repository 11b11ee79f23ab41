"""openQCD's exported configurations: at each odd site, the eight links that touch it."""

import struct
from typing import BinaryIO

import numpy as np
import torch
from torch import Tensor

from torchlat._errors import InputError
from torchlat.io import _layout
from torchlat.io._layout import Label, Lattice
from torchlat.lattice._boundary import is_open
from torchlat.lattice._geometry import extents

_HEADER = struct.Struct("<4id")


def recognise(data: memoryview) -> bool:
    """There is no magic number, but few other files start with four small even integers."""
    if len(data) < _HEADER.size:
        return False
    *lattice, plaquette = _HEADER.unpack_from(data)
    return all(0 < n < 1 << 14 and n % 2 == 0 for n in lattice) and abs(plaquette) < 3.001


def read(data: memoryview, lattice: Lattice | None) -> Tensor:
    header = _HEADER.unpack_from(data)
    lattice, stated = header[:4], header[4] / 3
    stored = _layout.as_complex(_layout.payload(data[_HEADER.size :], "<f8", lattice))
    links, odd = stored.new_empty(1, 4, *lattice, 3, 3), _odd_sites(lattice)
    for mu, pairs in enumerate(stored.view(-1, 4, 2, 3, 3).unbind(1)):
        arriving = torch.zeros_like(links[0, mu])
        arriving[odd] = pairs[:, 1]
        links[0, mu] = arriving.roll(-1, mu)
        links[0, mu][odd] = pairs[:, 0]
    found = _stated_plaquette(links)
    if not abs(found - stated) < 1e-12:
        raise InputError(
            f"the plaquette is {found:.13f}, but the file states {stated:.13f}: "
            "it is damaged, or is a DDalphaAMG file, which has the same header"
        )
    return links


def write(file: BinaryIO, links: Tensor, label: Label) -> None:
    lattice = extents(links)
    odd = _odd_sites(lattice)
    touching = [u[odd] for mu, link in enumerate(links[0]) for u in (link, link.roll(1, mu))]
    file.write(_HEADER.pack(*lattice, 3 * _stated_plaquette(links)))
    file.write(torch.stack(touching, 1).numpy().astype("<c16").tobytes())


def _stated_plaquette(links: Tensor) -> float:
    """Those that an open boundary lacks count as zero."""
    return _layout.mean_plaquette(links) * (1 - is_open(links) / (2 * extents(links)[0]))


def _odd_sites(lattice: Lattice) -> Tensor:
    return torch.from_numpy(np.indices(lattice).sum(0) % 2 == 1)
