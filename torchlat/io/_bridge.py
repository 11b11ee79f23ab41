"""Bridge++ text: decimal numbers in standard order, and nothing else."""

import math
import re

import numpy as np
from torch import Tensor

from torchlat._errors import InputError
from torchlat._files import decode
from torchlat.io import _layout
from torchlat.io._layout import Lattice


def recognise(data: memoryview) -> bool:
    try:
        return re.fullmatch(r"\s*[-+.\d][-+.\deE\s]*", decode(bytes(data[:128]))) is not None
    except InputError:
        return False


def read(data: memoryview, lattice: Lattice | None) -> Tensor:
    try:
        numbers = np.array(decode(bytes(data)).split(), np.float64)
    except ValueError as error:
        raise InputError(f"damaged Bridge++ text: {error!s:.80}") from None
    lattice = _layout.require_lattice(lattice, len(numbers) / 72)
    needed = 72 * math.prod(lattice)
    if len(numbers) != needed:
        _layout.refuse_other_groups(len(numbers), lattice)
        raise InputError(
            f"a lattice of {list(lattice)} needs {needed} numbers, found {len(numbers)}"
        )
    return _layout.from_standard_order(numbers, lattice)
