"""One lattice on several ranks. docs/split.md explains the halo."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, distributed

from torchlat._arguments import typed
from torchlat._errors import InputError, in_contact

HALO = 2  # the reach of a rectangle. An even depth also keeps the parity of the sites.
_THINNEST = 2 * HALO
_MOST_PIECES = 8  # of a message that is sent from where it lies

Layers = Callable[[int, int, int], Tensor]
"""A view of a field's sites along an axis, from one coordinate of the slab to before another."""

# Not a ContextVar, which the threads of a GPU's backward pass would not see.
_entered: list["Split | None"] = [None]


def active_split() -> "Split | None":
    return _entered[-1]


def cut_axes() -> tuple[int, ...]:
    return tuple(split._axes) if (split := active_split()) else ()


@contextmanager
def unsplit() -> Iterator[None]:
    """Inside the block each rank works alone, and takes a slab for a periodic lattice."""
    _entered.append(None)
    try:
        yield
    finally:
        _entered.pop()


def refuse_split(name: str) -> None:
    if active_split():
        raise InputError(f"{name} cannot take a split lattice")


def slab_extents(lattice: Sequence[int], parts: Sequence[int]) -> list[int]:
    """Of what one rank holds, with its halo."""
    if len(lattice) != 4:
        raise InputError("only the four dimensions of SU(3) can be split")
    if len(parts) != 4 or min(parts) < 1:
        raise InputError(f"a split has the parts of each axis, as in 2x1x1x1, not {list(parts)}")
    for extent, count in zip(lattice, parts, strict=True):
        if count > 1 and (extent % (2 * count) or extent < _THINNEST * count):
            raise InputError(
                f"an extent of {extent} has no {count} equal parts that are even and at least "
                f"{_THINNEST}"
            )
    return [n // count + 2 * HALO * (count > 1) for n, count in zip(lattice, parts, strict=True)]


def _pieces(view: Tensor) -> list[Tensor]:
    """The bytes of a view in a few dense pieces, or none if it is scattered more than that."""
    if view.is_conj() or view.is_neg():
        return []
    if view.is_contiguous():
        return [view.detach().view(-1).view(torch.uint8)]
    if len(view) * view.shape[1] > _MOST_PIECES or not view[0, 0].is_contiguous():
        return []
    return [piece for row in view for entry in row for piece in _pieces(entry)]


@typed
class Split:
    """A lattice that is cut into so many `parts` along each axis, with one part for each rank.

    All ranks of torch.distributed make it together. If there are more ranks than parts, each run of
    consecutive ranks has a lattice of its own. Inside `with split:` every field is a slab: this
    rank's part, with a halo of copies of its neighbours' sites. The functions of torchlat take and
    give slabs, and their sums are over the whole lattice. All ranks must call the same ones.

    A rank that gives no answer within `timeout` seconds makes the others raise ConnectionError.
    """

    def __init__(
        self, lattice: Sequence[int], parts: Sequence[int], *, timeout: float = 1800.0
    ) -> None:
        slab_extents(lattice, parts)
        self.parts, self.size = tuple(parts), math.prod(parts)
        ranks = distributed.get_world_size() if distributed.is_initialized() else 0
        if ranks % self.size or not ranks:
            raise InputError(
                f"{self.size} parts need a multiple of as many ranks, and torch.distributed has "
                f"{ranks or 'none'}"
            )
        self._number = distributed.get_rank() % self.size
        self._first, self._timeout = distributed.get_rank() - self._number, timeout
        self._place = [int(x) for x in np.unravel_index(self._number, self.parts)]
        self._axes = [mu for mu in range(4) if parts[mu] > 1]
        self._groups: dict[str, Any] = {}
        self._buffers: dict[torch.device, Tensor] = {}
        self._group(torch.device("cpu"))
        self._lay_out(lattice)

    def __enter__(self) -> Self:
        _entered.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        _entered.pop()

    def cut(self, links: Tensor) -> Tensor:
        """This rank's slab of fields that it holds whole."""
        if tuple(links.shape[2:6]) != self.lattice:
            raise InputError(f"expected links of {list(self.lattice)}, not {tuple(links.shape)}")
        for mu in self._axes:
            links = links.index_select(2 + mu, self._coordinates(mu, links.device))
        return links

    def whole(self, links: Tensor) -> Tensor:
        """The whole fields on every rank, from their slabs. It is for lattices that are small."""
        whole = links.new_empty(*links.shape[:2], *self.lattice, *links.shape[6:])
        for origin, part in self._gather(
            (self._origin, self._own(links.detach(), 2).cpu().clone())
        ):
            box = [slice(x, x + n) for x, n in zip(origin, self._sides, strict=True)]
            whole[:, :, *box] = part
        return whole

    def _lay_out(self, lattice: Sequence[int]) -> None:
        self.lattice, self.slab = tuple(lattice), tuple(slab_extents(lattice, self.parts))
        self._sides = tuple(n // count for n, count in zip(lattice, self.parts, strict=True))
        self._origin = tuple(n * x for n, x in zip(self._sides, self._place, strict=True))

    def _of(self, lattice: Sequence[int]) -> "Split":
        """Another lattice on the same ranks."""
        other = copy.copy(self)
        other._lay_out(lattice)
        return other

    def _coordinates(self, mu: int, device: torch.device) -> Tensor:
        """In the whole lattice, of the slab's sites along an axis."""
        first = self._origin[mu] - HALO * (mu in self._axes)
        return torch.arange(first, first + self.slab[mu], device=device) % self.lattice[mu]

    def _site_numbers(self, device: torch.device) -> Tensor:
        """Of the slab's sites in the whole lattice. (*slab,)"""
        numbers = self._coordinates(0, device)
        for mu in (1, 2, 3):
            numbers = numbers[..., None] * self.lattice[mu] + self._coordinates(mu, device)
        return numbers

    def _own(self, field: Tensor, time_axis: int) -> Tensor:
        """A view without the halo."""
        for mu in self._axes:
            field = field.narrow(time_axis + mu, HALO, self._sides[mu])
        return field

    def _padded(self, own: Tensor) -> Tensor:
        """The slab of links, from this rank's part of them."""
        links = own.new_empty(*own.shape[:2], *self.slab, *own.shape[6:])
        self._own(links, 2).copy_(own)
        return self._refresh(links, 2)

    def _refresh(self, field: Tensor, time_axis: int, axes: Sequence[int] = range(4)) -> Tensor:
        """Fill the halo in place."""
        self._exchange(lambda mu, a, b: field.narrow(time_axis + mu, a, b - a), HALO, axes)
        return field

    def _exchange(self, layers: Layers, depth: int, axes: Sequence[int] = range(4)) -> None:
        """One axis after another, so that the corners arrive by way of the edges."""
        for mu in (mu for mu in self._axes if mu in axes):
            end, peers = HALO + self._sides[mu], [self._neighbour(mu, 1), self._neighbour(mu, -1)]
            sources = layers(mu, end - depth, end), layers(mu, HALO, HALO + depth)
            targets = layers(mu, HALO - depth, HALO), layers(mu, end, end + depth)
            if all(pieces := [_pieces(view) for view in (*sources, *targets)]):
                self._trade(pieces, peers)
                continue
            copies = self._room(sources[0])
            for copied, source in zip(copies, sources, strict=False):
                copied.copy_(source)
            self._trade([_pieces(copied) for copied in copies], peers)
            for target, copied in zip(targets, copies[2:], strict=True):
                target.copy_(copied)

    def _trade(self, messages: list[list[Tensor]], peers: list[int]) -> None:
        """Send the first two to the two peers, and receive the others from the opposite sides."""
        group, calls = self._group(messages[0][0].device), list[Any]()
        for side in (0, 1):
            for sent, got in zip(messages[side], messages[2 + side], strict=True):
                tag = len(calls)
                calls.append(distributed.P2POp(distributed.isend, sent, peers[side], group, tag))
                calls.append(distributed.P2POp(distributed.irecv, got, peers[1 - side], group, tag))
        with in_contact():
            for request in distributed.batch_isend_irecv(calls):
                request.wait()

    def _total(self, values: Tensor) -> Tensor:
        """Over the ranks, which all get the same bits."""
        total = values.clone(memory_format=torch.contiguous_format)
        with in_contact():
            distributed.all_reduce(total, group=self._group(total.device))
        return total

    def _gather(self, own: Any) -> list[Any]:
        found = [own] * self.size
        with in_contact():
            distributed.all_gather_object(found, own, self._groups["cpu"])
        return found

    def _neighbour(self, mu: int, step: int) -> int:
        place = [x + step * (nu == mu) for nu, x in enumerate(self._place)]
        return self._first + int(np.ravel_multi_index(place, self.parts, mode="wrap"))

    def _room(self, like: Tensor) -> Tensor:
        """For four messages. It is kept, since fresh pages cost more than a copy."""
        size = 4 * like.numel() * like.element_size()
        if len(self._buffers.get(like.device, ())) < size:
            with torch.inference_mode(False):
                self._buffers[like.device] = like.new_empty(size, dtype=torch.uint8)
        return self._buffers[like.device][:size].view(like.dtype).view(4, *like.shape)

    def _group(self, device: torch.device) -> Any:
        if device.type not in self._groups:
            with in_contact():
                self._groups[device.type] = distributed.new_group(
                    list(range(self._first, self._first + self.size)),
                    timedelta(seconds=self._timeout),
                    "nccl" if device.type == "cuda" else "gloo",
                    use_local_synchronization=True,
                )
        return self._groups[device.type]
