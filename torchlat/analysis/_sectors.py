"""Counting true changes of the topological sector."""

import numpy as np

from torchlat._errors import InputError
from torchlat.analysis._gamma import Array, Series, as_replicas, replicas_of

_SETTLED = 0.3


def sector_changes(charges: Series, fields: Series | None = None) -> int:
    """How often a field is found in another sector than the one it was last found in.

    A charge counts only when it is within 0.3 of an integer. `fields` labels the field that each
    charge belongs to, so that swapping two frozen fields changes nothing.
    """
    values, changes = replicas_of(charges), 0
    labels = [0 * row for row in values] if fields is None else replicas_of(fields)
    if [len(row) for row in values] != [len(row) for row in labels]:
        raise InputError("the charges and the fields do not match in shape")
    for row, names in zip(values, labels, strict=True):
        settled = np.abs(row - row.round()) < _SETTLED
        for name in np.unique(names):
            changes += int(np.count_nonzero(np.diff(row[settled & (names == name)].round())))
    return changes


class SectorTally:
    """`sector_changes` of a series that arrives in pieces."""

    def __init__(self, replicas: int, fields: int) -> None:
        self.changes, self.last = 0, np.full((replicas, fields), np.nan)

    def add(self, charges: Array, fields: Array | None) -> None:
        names = np.indices(self.last.shape)[1]
        values = np.concatenate([self.last, charges], 1)
        labels = np.concatenate([names, np.zeros_like(charges) if fields is None else fields], 1)
        settled = np.abs(values - values.round()) < _SETTLED
        # 0.5 is in no sector, like the NaN that it stands for.
        self.changes += sector_changes(np.where(settled, values, 0.5), labels)
        for name in names[0]:
            seen = settled & (labels == name)
            latest = values[np.arange(len(values)), -1 - seen[:, ::-1].argmax(1)]
            self.last[:, name] = np.where(seen.any(1), latest, np.nan)


def integer_charges(charges: Series) -> Array:
    """The sector of each smoothed charge. (replicas, n)

    Lattice artefacts leave a clover charge short of its integer. So the charges are first scaled,
    by the factor from 1 to 1.3 that brings them nearest to integers, and then rounded.
    """
    values, factors = as_replicas(charges), np.linspace(1, 1.3, 31)
    if np.array_equal(values, values.round()):
        return values
    misses = [np.mean((values - (f * values).round() / f) ** 2) for f in factors]
    return np.asarray((factors[np.argmin(misses)] * values).round())
