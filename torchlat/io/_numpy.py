"""One field as a NumPy array in torchlat's layout, which is how U(1) fields are saved."""

import io

import numpy as np
import torch
from torch import Tensor

from torchlat._errors import InputError
from torchlat.lattice._geometry import check_links


def recognise(data: memoryview) -> bool:
    return data[:6] == b"\x93NUMPY"


def read(data: memoryview, lattice: tuple[int, ...] | None) -> Tensor:
    try:
        array = np.load(io.BytesIO(data))
    except Exception as error:
        raise InputError(f"damaged: {error!s:.100}") from None
    if array.dtype.kind != "c" or array.size == 0:
        raise InputError(f"holds {array.dtype.name} {array.shape}, not complex links")
    links = torch.from_numpy(array.astype(np.complex128))
    links = links[None] if links.ndim % 2 else links
    check_links(links)
    if len(links) != 1:
        raise InputError(f"holds {len(links)} fields, not one")
    return links
