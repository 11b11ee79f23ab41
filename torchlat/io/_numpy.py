"""One field as a NumPy array of links or of U(1) angles. A U(1) run saves its fields so."""

import io
import math
from typing import BinaryIO

import numpy as np
import torch
from torch import Tensor

from torchlat._errors import InputError, warn
from torchlat.gauge._loops import plaquette
from torchlat.io._layout import Label
from torchlat.lattice._geometry import check_links

_CLEARLY = 3


def recognise(data: memoryview) -> bool:
    return data[:6] == b"\x93NUMPY"


def read(data: memoryview, lattice: tuple[int, ...] | None) -> Tensor:
    try:
        array = np.load(io.BytesIO(data))
    except Exception as error:
        raise InputError(f"damaged: {error!s:.100}") from None
    if array.dtype.kind not in "cf" or array.size == 0:
        raise InputError(f"holds {array.dtype.name} {array.shape}, not links or U(1) angles")
    with np.errstate(invalid="ignore"):  # damaged data is reported later, by name
        matrices = np.exp(1j * array) if array.dtype.kind == "f" else array
    links = torch.from_numpy(matrices.astype(np.complex128))
    if links.ndim < 5:  # U(1), with no axes for its 1 x 1 matrices
        links = links[..., None, None]
    if array.dtype.kind == "f" and links.shape[-1] != 1:
        raise InputError(f"holds {array.dtype.name} {array.shape}, not complex links")
    links = links[None] if links.ndim % 2 else links
    links = _with_directions_first(links, array.shape)
    if len(links) != 1:
        raise InputError(f"holds {len(links)} fields, not one")
    return links


def write(file: BinaryIO, links: Tensor, label: Label) -> None:
    np.save(file, links[0].numpy())


def _with_directions_first(links: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Other codes put them after the sites. Where the shape fits both, the plaquette tells."""
    dimensions = links.ndim - 4
    other = links.movedim(-3, 1).contiguous() if dimensions > 0 else links
    if dimensions not in (2, 4) or other.shape[1] != dimensions:
        check_links(links)
        return links
    check_links(other)
    if links.shape[1] == dimensions:
        # With its links in the wrong places a field looks random, which is a plaquette near 0.
        noise = 1 / math.sqrt(links[0].numel())
        ours, theirs = (abs(float(plaquette(field[:1]))) for field in (links, other))
        if not theirs > max(2 * ours, _CLEARLY * noise):
            if not (ours > max(2 * theirs, _CLEARLY * noise) or links.equal(other)):
                warn(
                    f"the shape {shape} fits the directions before the sites, and after them. It "
                    "is read as the first; if that is wrong, move that axis to the front"
                )
            return links
    warn(f"the shape {shape} is read as the sites, time first, and then the directions, time first")
    return other
