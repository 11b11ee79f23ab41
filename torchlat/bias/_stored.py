"""The kinds of bias that have a file format."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchlat.bias._grid import GridBias
from torchlat.bias._grid_nd import GridBiasND
from torchlat.bias._local import LocalBias

Grid = GridBias | GridBiasND
StoredBias = Grid | LocalBias
_SECTIONS: dict[str, Any] = {"grids": GridBias, "nd_grids": GridBiasND, "local_biases": LocalBias}


def stored_values(bias: object) -> Tensor | None:
    """The numbers that a file of this bias would hold, or None if it has no file format."""
    if isinstance(bias, Grid):
        return bias.values
    if not isinstance(bias, LocalBias):
        return None
    grids = [v.values for v in bias.potentials.values() if isinstance(v, GridBias)]
    return torch.cat(grids) if len(grids) == len(bias.potentials) else None


def to_plain_data(biases: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """For a checkpoint. Others, and subclasses, are the user's to make again."""
    kept = {name: bias for name, bias in biases.items() if stored_values(bias) is not None}
    return {
        section: {name: kind._arguments(bias) for name, bias in kept.items() if type(bias) is kind}
        for section, kind in _SECTIONS.items()
    }


def from_plain_data(state: Mapping[str, Any], device: torch.device) -> dict[str, StoredBias]:
    found: dict[str, StoredBias] = {}
    for section, kind in _SECTIONS.items():
        for name, arguments in state.get(section, {}).items():
            local = kind is LocalBias
            found[name] = (LocalBias._from_arguments(arguments) if local else kind(**arguments)).to(
                device
            )
    return found
