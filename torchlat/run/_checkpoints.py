"""Checkpoints: one folder each, with a file of fields from every rank and then `state.pt`.

`state.pt` is written last, so a folder that has it is whole. The two newest are kept.
"""

import shutil
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

from torch import Tensor

from torchlat._errors import InputError, about
from torchlat._files import check_format
from torchlat.io._tensors import check_sums, load_tensors, save_tensors
from torchlat.run._ranks import Ranks

FORMAT = 1
_KEPT = 2


def newest_first(folder: Path) -> list[Path]:
    whole = (path.parent for path in folder.glob("*/state.pt") if path.parent.name.isdecimal())
    return sorted(whole, key=lambda path: -int(path.name))


def write_checkpoint(
    folder: Path, number: int, state: dict[str, Any], fields: dict[str, Tensor], ranks: Ranks
) -> None:
    target, failure = folder / f"{number:06d}", None
    try:
        target.mkdir(parents=True, exist_ok=True)
        save_tensors(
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
        save_tensors({"format": FORMAT, "ranks": ranks.size, **state}, target / "state.pt")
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
    check_sums(checkpoint / "state.pt")
    state = read_state(checkpoint)
    for shard in _shards(checkpoint, state):
        check_sums(shard)
    return state


def read_state(checkpoint: Path) -> dict[str, Any]:
    state = load_tensors(checkpoint / "state.pt")
    with about(checkpoint):
        check_format(state.get("format"), FORMAT)
    return state


def field_reader(checkpoint: Path, state: dict[str, Any]) -> Callable[[str], Tensor]:
    """Finds a field by name. The files are mapped, so a rank reads only the fields it takes."""
    load = cache(lambda shard: load_tensors(shard, mmap=True))
    return lambda name: next(load(s)[name] for s in _shards(checkpoint, state) if name in load(s))


def _shard(rank: int) -> str:
    return f"fields{rank}.pt"


def _shards(checkpoint: Path, state: dict[str, Any]) -> Iterator[Path]:
    return (checkpoint / _shard(rank) for rank in range(state["ranks"]))


def measured_fields(folder: Path) -> list[Tensor]:
    """The measured stream's links in the newest checkpoint, for each replica."""
    for checkpoint in newest_first(folder):
        state = read_state(checkpoint)
        read = field_reader(checkpoint, state)
        return [read(f"stream0/{n}")[None] for n in range(state["recipe"]["replicas"])]
    raise InputError(f"{folder.parent} has no checkpoint to take a field from")
