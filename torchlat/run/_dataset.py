"""Stored fields, for training."""

import re
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat._files import PathLike
from torchlat.analysis._reweighting import normalised_weights
from torchlat.io._folders import in_natural_order
from torchlat.io._gauge import load
from torchlat.recipe._schema import is_reweighted
from torchlat.run._directory import RunDirectory
from torchlat.run._results import load_run


@typed
class FieldDataset(Dataset[tuple[Tensor, Tensor]]):
    """Pairs (links, weight) of a run's saved fields or a folder's gauge files, read when asked for.

    The weights have mean 1 and give the physical distribution. They differ where the run is
    reweighted, and for the `biased` stream's fields, which a run keeps with `save.biased`. `paths`
    and `weights` are in the order of the items: by replica and then by step, or for a folder in the
    natural order of the names. `lattice` is for files that do not state theirs.
    """

    def __init__(
        self, run: PathLike, *, biased: bool = False, lattice: Sequence[int] | None = None
    ) -> None:
        directory, self._lattice = RunDirectory(run), lattice
        if not directory.recipe.exists() and not biased:
            self.paths = in_natural_order([run])
            self.weights = torch.ones(len(self.paths), dtype=torch.float64)
            return
        loaded, folder = load_run(run), directory.biased_fields if biased else directory.fields
        first, files = loaded.recipe.save.first, sorted(folder.glob("r*_s*"))
        names = ((path, re.fullmatch(r"r(\d+)_s(\d+)\.\w+", path.name)) for path in files)
        # A killed or running run can have saved fields whose measurements are not yet stored.
        found = {
            path: (int(name[1]), int(name[2]) - first - 1)
            for path, name in names
            if name and 0 < int(name[2]) - first <= loaded.summary["steps"]
        }
        if not found:
            keys = "save.every and save.biased" if biased else "save.every"
            raise InputError(f"{loaded.path} has no saved fields; set {keys}")
        self.paths, self.weights = list(found), torch.ones(len(found), dtype=torch.float64)
        if biased or is_reweighted(loaded.recipe):
            logs = np.array([loaded.measurements["log_weight"][place] for place in found.values()])
            self.weights = torch.from_numpy(normalised_weights(logs)[0])

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        path = self.paths[index]
        links = load(path, self._lattice)[0]
        if path.suffix == ".npy":  # these keep the precision in which they were saved
            stored = np.load(path, mmap_mode="r").dtype
            links = links.to(torch.complex64) if stored == np.complex64 else links
        return links, self.weights[index]
