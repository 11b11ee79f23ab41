"""Counting true changes of the topological sector."""

import numpy as np

from torchlat.analysis._gamma import Series, as_replicas

_SETTLED = 0.3


def sector_changes(charges: Series, fields: Series | None = None) -> int:
    """How often a field is found in another sector than the one it was last found in.

    A charge counts only when it is within 0.3 of an integer. `fields` labels the field that each
    charge belongs to, so that swapping two frozen fields changes nothing.
    """
    values = as_replicas(charges)
    labels = np.zeros_like(values) if fields is None else as_replicas(fields)
    settled = np.abs(values - values.round()) < _SETTLED
    return sum(
        int(np.count_nonzero(np.diff(row[keep & (names == name)].round())))
        for row, keep, names in zip(values, settled, labels, strict=True)
        for name in np.unique(names)
    )
