"""Checkpoints: one folder each, with a file of fields from every rank and then `state.pt`.

`state.pt` is written last, so a folder that has it is whole. Format 2 is that of a split lattice,
where a rank stores its part of the field NAME as `NAME@T,X,Y,Z`, after the site at which it begins.
"""

from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

from torch import Tensor

from torchlat._errors import InputError, about
from torchlat._files import check_format
from torchlat.io._tensors import check_sums, load_tensors
from torchlat.lattice._split import active_split

FORMAT, UNSPLIT_FORMAT = 2, 1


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

    def read(name: str) -> Tensor:
        pieces = (
            (key.partition("@")[2], field)
            for shard in _shards(checkpoint, state)
            for key, field in load(shard).items()
            if key.partition("@")[0] == name
        )
        if name.startswith("stream") and (active_split() or state["format"] != UNSPLIT_FORMAT):
            return _assembled(list(pieces), state["recipe"]["lattice"])
        field: Tensor = next(pieces)[1]
        return field

    return read


def stored_part(name: str, field: Tensor) -> tuple[str, Tensor]:
    """What this rank stores of a field, and under which name."""
    if (split := active_split()) is None or not name.startswith("stream"):
        return name, field
    return f"{name}@{','.join(map(str, split._origin))}", split._own(field, 1)


def _assembled(pieces: list[tuple[str, Tensor]], lattice: list[int]) -> Tensor:
    """This rank's slab, or the whole field, from the parts of any split."""
    split, like = active_split(), pieces[0][1]
    origin, sides = (split._origin, split._sides) if split else ((0, 0, 0, 0), lattice)
    own = like.new_empty(len(like), *sides, *like.shape[-2:])
    for corner, piece in pieces:
        target = own
        for mu, start in enumerate(map(int, (corner or "0,0,0,0").split(","))):
            first = max(start, origin[mu])
            length = max(min(start + piece.shape[1 + mu], origin[mu] + sides[mu]) - first, 0)
            piece = piece.narrow(1 + mu, (first - start) * (length > 0), length)
            target = target.narrow(1 + mu, (first - origin[mu]) * (length > 0), length)
        target.copy_(piece)
    return split._padded(own[None])[0] if split else own


def shard_name(rank: int) -> str:
    return f"fields{rank}.pt"


def _shards(checkpoint: Path, state: dict[str, Any]) -> Iterator[Path]:
    return (checkpoint / shard_name(rank) for rank in range(state["ranks"]))


def measured_fields(run: Path) -> list[Tensor]:
    """The measured stream's links in the newest checkpoint, for each replica."""
    state = read_state(checkpoint := _newest(run))
    lattice = list(state["recipe"]["lattice"])
    if (split := active_split()) and lattice != list(split.lattice):
        raise InputError(f"{run} has a lattice of {lattice}, not {list(split.lattice)}")
    read = field_reader(checkpoint, state)
    return [read(f"stream0/{n}")[None] for n in range(state["recipe"]["replicas"])]


def stored_lattice(run: Path) -> tuple[int, ...]:
    return tuple(read_state(_newest(run))["recipe"]["lattice"])


def _newest(run: Path) -> Path:
    for checkpoint in newest_first(run / "checkpoints"):
        return checkpoint
    raise InputError(f"{run} is not a run with a checkpoint to take a field from")
