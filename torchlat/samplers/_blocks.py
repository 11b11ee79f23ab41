"""Cutting a lattice into blocks that are updated as one batch, and putting them back."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchlat.kernels._memory import empty_field
from torchlat.lattice._geometry import extents
from torchlat.lattice._random import Draw

# A block draws as the replica whose number has the block's in its top 8 bits, of 32.
_MOST_BLOCKS, _REPLICA_BITS = 256, 24


class Blocks:
    """As many boxes with these `sides` as fit, once the lattice is moved by `shift`."""

    def __init__(self, lattice: Sequence[int], sides: Sequence[int], shift: Sequence[int]) -> None:
        self.sides, self.shift = tuple(sides), shift
        spans = [
            [slice(start, start + side) for start in range(0, extent - side + 1, side)]
            for extent, side in zip(lattice, sides, strict=True)
        ]
        self.boxes = list(itertools.islice(itertools.product(*spans), _MOST_BLOCKS))

    def cut(self, links: Tensor) -> Tensor:
        """The blocks of the first replica, then those of the next, and so on."""
        moved = rolled(links, self.shift)
        if self.sides == extents(links):
            return moved
        shape = (len(links) * len(self.boxes), links.shape[1], *self.sides, *links.shape[-2:])
        blocks = empty_field(links, shape)
        for number, box in enumerate(self.boxes):
            blocks[number :: len(self.boxes)] = moved[:, :, *box]
        return blocks

    def pasted(self, blocks: Tensor, links: Tensor) -> Tensor:
        """The links, with the blocks back where they were cut."""
        moved = blocks
        if self.sides != extents(links):
            moved = rolled(links, self.shift)
            for number, box in enumerate(self.boxes):
                moved[:, :, *box] = blocks[number :: len(self.boxes)]
        return rolled(moved, [-steps for steps in self.shift])

    def draw(self, draw: Draw) -> Draw:
        """With other random numbers for each block."""
        numbers = torch.arange(len(self.boxes), device=draw.replicas.device)
        replicas = draw.replicas[:, None] + (numbers << _REPLICA_BITS)
        return Draw(draw.key, draw.number, replicas.flatten())


def rolled(links: Tensor, shift: Sequence[int]) -> Tensor:
    """`torch.roll` over the lattice in one pass, where that takes one for each direction."""
    moved, pieces = empty_field(links), []
    for extent, steps in zip(extents(links), shift, strict=True):
        cut = -steps % extent
        rest = extent - cut
        pieces.append([(slice(cut, None), slice(rest)), (slice(cut), slice(rest, None))])
    for corner in itertools.product(*pieces):
        sources, targets = zip(*corner, strict=True)
        moved[:, :, *targets] = links[:, :, *sources]
    return moved
