"""Checkpoints: one folder each, with a file of fields from every rank and then `state.pt`.

`state.pt` is written last, so a folder that has it is whole. The two newest are kept.
"""

import io
import shutil
import zipfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchlat._errors import InputError, about
from torchlat._files import atomic_write, check_format
from torchlat.run._ranks import Ranks

FORMAT = 1
_KEPT = 2


class DamagedCheckpoint(InputError):
    """An older checkpoint may still serve."""


def newest_first(folder: Path) -> list[Path]:
    whole = (path.parent for path in folder.glob("*/state.pt") if path.parent.name.isdecimal())
    return sorted(whole, key=lambda path: -int(path.name))


def write_checkpoint(
    folder: Path, number: int, state: dict[str, Any], fields: dict[str, Tensor], ranks: Ranks
) -> None:
    target, failure = folder / f"{number:06d}", None
    try:
        target.mkdir(parents=True, exist_ok=True)
        _save(
            {name: field.cpu().clone() for name, field in fields.items()},
            target / _shard(ranks.rank),
        )
    except OSError as error:
        failure = error
    if ranks.any([failure is not None])[0]:
        if ranks.rank == 0:
            shutil.rmtree(target, ignore_errors=True)
        raise failure or OSError(f"another rank could not write to {target}")
    if ranks.rank == 0:
        _save({"format": FORMAT, "ranks": ranks.size, **state}, target / "state.pt")
        kept = newest_first(folder)[:_KEPT]
        for stale in (
            path for path in folder.iterdir() if path.name.isdecimal() and path not in kept
        ):
            if int(stale.name) < number:
                discard(stale)


def discard(checkpoint: Path) -> None:
    (checkpoint / "state.pt").unlink(missing_ok=True)
    shutil.rmtree(checkpoint, ignore_errors=True)


def verify(checkpoint: Path) -> dict[str, Any]:
    """The state of a checkpoint whose files all match their checksums."""
    _check_sums(checkpoint / "state.pt")
    state = read_state(checkpoint)
    for shard in _shards(checkpoint, state):
        _check_sums(shard)
    return state


def read_state(checkpoint: Path) -> dict[str, Any]:
    state = _load(checkpoint / "state.pt")
    with about(checkpoint):
        check_format(state.get("format"), FORMAT)
    return state


def field_reader(checkpoint: Path, state: dict[str, Any]) -> Callable[[str], Tensor]:
    """Finds a field by name. The files are mapped, so a rank reads only the fields it takes."""
    load = cache(lambda shard: _load(shard, mmap=True))
    return lambda name: next(load(s)[name] for s in _shards(checkpoint, state) if name in load(s))


def _shard(rank: int) -> str:
    return f"fields{rank}.pt"


def _shards(checkpoint: Path, state: dict[str, Any]) -> Iterator[Path]:
    return (checkpoint / _shard(rank) for rank in range(state["ranks"]))


def _save(content: dict[str, Any], path: Path) -> None:
    # Through memory, because torch.save turns a full disk into an error that does not say so.
    buffer = io.BytesIO()
    torch.save(content, buffer)
    with atomic_write(path) as file:
        file.write(buffer.getbuffer())


def _load(path: Path, mmap: bool = False) -> dict[str, Any]:
    try:
        return dict(torch.load(path, map_location="cpu", weights_only=True, mmap=mmap))
    except Exception as error:
        raise DamagedCheckpoint(f"{path} is damaged: it cannot be loaded") from error


def _check_sums(path: Path) -> None:
    try:
        with zipfile.ZipFile(path) as archive:  # torch.load does not look at the archive's CRCs
            whole = archive.testzip() is None
    except Exception:
        whole = False
    if not whole:
        raise DamagedCheckpoint(f"{path} is {'damaged' if path.exists() else 'missing'}")
