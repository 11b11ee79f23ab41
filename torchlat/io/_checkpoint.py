"""Checkpoints: one folder each, with a file of fields from every rank and then `state.pt`.

`state.pt` is written last, so a folder that has it is whole.
"""

from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

from torch import Tensor

from torchlat._errors import InputError, about
from torchlat._files import check_format
from torchlat.io._tensors import check_sums, load_tensors

FORMAT = 1


def newest_first(folder: Path) -> list[Path]:
    whole = (path.parent for path in folder.glob("*/state.pt") if path.parent.name.isdecimal())
    return sorted(whole, key=lambda path: -int(path.name))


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


def shard_name(rank: int) -> str:
    return f"fields{rank}.pt"


def _shards(checkpoint: Path, state: dict[str, Any]) -> Iterator[Path]:
    return (checkpoint / shard_name(rank) for rank in range(state["ranks"]))


def measured_fields(run: Path) -> list[Tensor]:
    """The measured stream's links in the newest checkpoint, for each replica."""
    for checkpoint in newest_first(run / "checkpoints"):
        state = read_state(checkpoint)
        read = field_reader(checkpoint, state)
        return [read(f"stream0/{n}")[None] for n in range(state["recipe"]["replicas"])]
    raise InputError(f"{run} is not a run with a checkpoint to take a field from")
