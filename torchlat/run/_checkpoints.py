"""Writing checkpoints, of which the two newest are kept. `io/_checkpoint.py` reads them."""

import shutil
from pathlib import Path
from typing import Any

from torch import Tensor

from torchlat.io._checkpoint import FORMAT, UNSPLIT_FORMAT, newest_first, shard_name, stored_part
from torchlat.io._tensors import save_tensors
from torchlat.kernels._memory import release_memory
from torchlat.run._ranks import Ranks

_KEPT = 2


def write_checkpoint(
    folder: Path, number: int, state: dict[str, Any], fields: dict[str, Tensor], ranks: Ranks
) -> None:
    target, failure = folder / f"{number:06d}", None
    release_memory()  # to make room for the copies, which would otherwise set the run's peak
    try:
        target.mkdir(parents=True, exist_ok=True)
        parts = (stored_part(*pair) for pair in fields.items())
        save_tensors(
            {name: field.cpu().clone() for name, field in parts},
            target / shard_name(ranks.rank),
        )
    except OSError as error:
        failure = error
    if ranks.any([failure is not None])[0]:
        if ranks.rank == 0:
            shutil.rmtree(target, ignore_errors=True)
        raise failure or OSError(f"another rank could not write to {target}")
    if ranks.rank == 0:
        format = FORMAT if ranks.slabs > 1 else UNSPLIT_FORMAT
        save_tensors({"format": format, "ranks": ranks.size, **state}, target / "state.pt")
        kept = newest_first(folder)[:_KEPT]
        for stale in (
            path for path in folder.iterdir() if path.name.isdecimal() and path not in kept
        ):
            if int(stale.name) < number:
                discard(stale)


def discard(checkpoint: Path) -> None:
    (checkpoint / "state.pt").unlink(missing_ok=True)
    shutil.rmtree(checkpoint, ignore_errors=True)
