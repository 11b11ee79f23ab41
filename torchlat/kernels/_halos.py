"""The halos of the fields that kernels write, on a split lattice.

A kernel takes a slab for a periodic lattice, so what it writes in the halo is wrong. Whatever the
next kernel will read there must be refreshed first. On a whole lattice nothing here has any effect.
"""

import torch
from torch import Tensor

from torchlat.kernels._launch import Packed, unwrap
from torchlat.kernels._sites import Sites
from torchlat.lattice._split import HALO, Layers, Split, active_split


def refresh(field: Tensor | Packed | None, sites: Sites, depth: int = HALO) -> None:
    """Of a field (B, components, *slab, ...), which may be packed."""
    if field is not None and (split := active_split()):
        tensor = unwrap(field)
        if isinstance(field, Packed) and sites.folded:
            split._exchange(_layers(split, tensor, sites, False), depth)
        else:
            split._exchange(lambda mu, a, b: tensor.narrow(2 + mu, a, b - a), depth)


def refresh_half(half: Tensor, sites: Sites) -> None:
    """Of the sites of one parity."""
    if split := active_split():
        split._exchange(_layers(split, half, sites, True), HALO)


def clear_halo(numbers: Tensor, sites: Sites | None) -> None:
    """Of the sites of one parity, or with None of a field (B, *slab, ...) in torch's layout."""
    if split := active_split():
        for mu in split._axes:
            for start in (0, split.slab[mu] - HALO):
                if sites is None:
                    numbers.view(len(numbers), *split.slab, -1).narrow(1 + mu, start, HALO).zero_()
                else:
                    _layers(split, numbers, sites, True)(mu, start, start + HALO).zero_()


def _layers(split: Split, field: Tensor, sites: Sites, half: bool) -> Layers:
    """csrc/field.h has the layout. A slab is so thick that no layers straddle a fold."""
    spans = [n // 2 if fold else n for n, fold in zip(split.slab, sites.folds, strict=True)]
    steps, lanes = (1, 1, 1, 1 + half), [2 for fold in sites.folds if fold]
    reals = torch.view_as_real(field) if field.is_complex() else field
    vectors = reals.view(len(field), *spans[:3], spans[3] // steps[3], -1, *lanes)

    def layers(mu: int, start: int, stop: int) -> Tensor:
        lane, first = divmod(start, spans[mu])
        found = vectors.narrow(1 + mu, first // steps[mu], (stop - start) // steps[mu])
        return found.select(-sites.folds[mu].bit_length(), lane) if sites.folds[mu] else found

    return layers
