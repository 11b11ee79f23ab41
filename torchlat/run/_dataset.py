"""A run's saved fields, for training."""

import re

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchlat._arguments import typed
from torchlat._errors import InputError, about
from torchlat._files import PathLike
from torchlat.analysis._reweighting import normalised_weights
from torchlat.io._gauge import load
from torchlat.recipe._schema import is_reweighted
from torchlat.run._directory import RunDirectory
from torchlat.run._results import load_run


@typed
class FieldDataset(Dataset[tuple[Tensor, Tensor]]):
    """Pairs (links, weight) of the fields that a run saved with `save.every`, read when asked for.

    The weights have mean 1 and give the physical distribution. They differ only where the run
    is reweighted.
    `paths` and `weights` are in the order of the items: by replica, then by step.
    """

    def __init__(self, run: PathLike) -> None:
        loaded = load_run(run)
        files = sorted(RunDirectory(run).fields.glob("r*_s*"))
        names = ((path, re.fullmatch(r"r(\d+)_s(\d+)\.\w+", path.name)) for path in files)
        # A killed or running run can have saved fields whose measurements are not yet stored.
        found = {
            path: (int(name[1]), int(name[2]) - 1)
            for path, name in names
            if name and int(name[2]) <= loaded.summary["steps"]
        }
        if not found:
            raise InputError(f"{loaded.path} has no saved fields; set save.every")
        self.paths, self.weights = list(found), torch.ones(len(found), dtype=torch.float64)
        if is_reweighted(loaded.recipe):
            logs = np.array([loaded.measurements["log_weight"][place] for place in found.values()])
            self.weights = torch.from_numpy(normalised_weights(logs)[0])

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        path = self.paths[index]
        if path.suffix != ".npy":
            return load(path)[0], self.weights[index]
        with about(path):
            try:
                return torch.from_numpy(np.load(path)), self.weights[index]
            except (ValueError, EOFError) as error:
                raise InputError(f"damaged: {error}") from None
