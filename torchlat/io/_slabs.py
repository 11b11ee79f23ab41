"""Files that the ranks of a split lattice read and write together, each its own sites."""

import mmap
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from torchlat._errors import InputError
from torchlat._files import PathLike, atomic_write
from torchlat.lattice._split import Split, active_split

_STANDARD_ORDER = (0, 3, 2, 1)  # t, z, y, x


def mapped(path: PathLike) -> memoryview:
    """Only the pages that are looked at are read."""
    try:
        with open(path, "rb") as file:
            is_empty = os.fstat(file.fileno()).st_size == 0
            return memoryview(b"" if is_empty else mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ))
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from error


def own_numbers(numbers: NDArray[Any], lattice: tuple[int, ...]) -> NDArray[Any]:
    """This rank's part of a whole lattice in standard order."""
    if (split := active_split()) is None:
        return numbers
    if lattice != split.lattice:
        raise InputError(f"holds a lattice of {list(lattice)}, not {list(split.lattice)}")
    return numbers.reshape(*(lattice[mu] for mu in _STANDARD_ORDER), -1)[_box(split)].flatten()


def site_places(count: int) -> NDArray[np.int64]:
    """In a file in standard order, of the `count` sites that this rank has."""
    if (split := active_split()) is None:
        return np.arange(count)
    shape = [split.lattice[mu] for mu in _STANDARD_ORDER]
    return np.asarray(np.ravel_multi_index(tuple(np.ogrid[_box(split)]), shape)).ravel()


def of_all_ranks(own: Any) -> list[Any]:
    return split._gather(own) if (split := active_split()) else [own]


def write_sites(file: BinaryIO, numbers: NDArray[Any]) -> None:
    """Put each row of `numbers` at the place of its site, and go on after the last of all."""
    start, size, places = file.tell(), numbers[0].nbytes, site_places(len(numbers))
    breaks = np.flatnonzero(np.diff(places) != 1) + 1
    for place, run in zip(places[np.append(0, breaks)], np.split(numbers, breaks), strict=True):
        file.seek(start + int(place) * size)
        file.write(run.view(np.uint8).data)
    file.seek(start + numbers.nbytes * (split.size if (split := active_split()) else 1))


def write_together(path: PathLike, write: Callable[[BinaryIO], None]) -> None:
    """The file appears only once every rank's part is on the disk. All write the same header."""
    if (split := active_split()) is None:
        with atomic_write(path) as file:
            write(file)
        return
    with ExitStack() as stack:
        name = None
        with _all_or_none(split):
            name = None if split._number else stack.enter_context(atomic_write(path)).name
        name = split._gather(name)[0]
        with _all_or_none(split):
            file = stack.enter_context(open(name, "r+b"))
        with _all_or_none(split), file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
    split._gather(None)  # so that no rank looks for the file too early


@contextmanager
def _all_or_none(split: Split) -> Iterator[None]:
    failure = None
    try:
        yield
    except ConnectionError:
        raise
    except OSError as error:
        failure = error
    for found in filter(None, split._gather(failure)):
        raise found


def _box(split: Split) -> tuple[slice, ...]:
    starts, sides = split._origin, split._sides
    return tuple(slice(starts[mu], starts[mu] + sides[mu]) for mu in _STANDARD_ORDER)
