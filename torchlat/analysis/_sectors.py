"""The integer charge, and the changes of the topological sector."""

import math
from collections.abc import Iterator

import numpy as np

from torchlat._arguments import typed
from torchlat._errors import InputError
from torchlat.analysis._series import Array, Series, as_replicas, matched

_SETTLED = 0.3
FACTORS = np.linspace(1, 1.3, 31)
"""Those among which `integer_charges` chooses."""


@typed
def integer_charges(charges: Series, factor: float | None = None) -> Array:
    """The sector of each smoothed charge: that times `factor`, rounded. (replicas, n)

    Lattice artefacts leave a clover charge short of its integer. By default the factor is the one
    from 1 to 1.3 that brings the charges nearest to integers.
    """
    if factor is not None and not 0 < factor < math.inf:
        raise InputError(f"the factor of the charge must be positive, not {factor}")
    values = as_replicas(charges)
    return np.asarray(((factor or fitted_factor(values)) * values).round())


def fitted_factor(charges: Array) -> float:
    is_integer = np.array_equal(charges, charges.round())
    return 1.0 if is_integer else float(FACTORS[misfits(charges).argmin()])


def misfits(charges: Array) -> Array:
    """How badly each of `FACTORS` fits. Only clear charges tell, or noise would be scaled up."""
    clear = charges[np.abs(charges) > 1 - _SETTLED]
    return np.array([np.sum((clear - (f * clear).round() / f) ** 2) for f in FACTORS])


def sector_changes(charges: Series, fields: Series | None = None) -> int:
    """How often a field is found in another sector than the one it was last found in.

    A charge counts only when it is within 0.3 of an integer, as all `integer_charges` are. `fields`
    labels the field that each charge belongs to, so that swapping frozen fields changes nothing.
    """
    return sum(len(jumps) for _, jumps, _ in _changes(charges, fields))


def lasting_changes(charges: Series, fields: Series | None = None) -> int:
    """How far the `sector_changes` move Q for good, as a count of steps by one unit.

    A random walk of n steps spreads with a mean square of n. So this is the mean square by which a
    field's Q moves in the mean wait between two of its changes, times the number of such waits.
    A change that is soon undone counts as nothing, and a lasting jump by two units as four.
    """
    found = list(_changes(charges, fields))
    count = sum(len(jumps) for _, jumps, _ in found)
    wait, spread = math.ceil(sum(length for *_, length in found) / max(count, 1)), 0.0
    for steps, jumps, length in found:
        # Q is held at its first and last values beyond the run, so each lone change counts as 1.
        moved = np.bincount(steps + wait, jumps, length + 2 * wait).cumsum()
        spread += np.sum((moved[wait:] - moved[:-wait]) ** 2) / wait
    return round(min(spread, sum(np.sum(jumps**2) for _, jumps, _ in found)))


def _changes(charges: Series, fields: Series | None) -> Iterator[tuple[np.ndarray, Array, int]]:
    """For each field, the steps and the sizes of its changes, and the length of its replica."""
    labelled = (charges,) if fields is None else (charges, fields)
    values, *labels = matched(*labelled, what="the charges and the fields")
    for row, names in zip(values, labels[0] if labels else map(np.zeros_like, values), strict=True):
        settled = np.abs(row - row.round()) < _SETTLED
        for name in np.unique(names):
            steps = np.flatnonzero(settled & (names == name))
            jumps = np.diff(row[steps].round())
            yield steps[1:][jumps != 0], jumps[jumps != 0], len(row)


def last_seen(charges: Array, fields: Array) -> Array:
    """(fields, replicas, steps): the charge that each field had when it was last measured."""
    steps, held = np.arange(charges.shape[1]), []
    for name in np.unique(fields):
        seen = fields == name
        latest = np.maximum.accumulate(np.where(seen, steps, seen.argmax(1)[:, None]), 1)
        held.append(np.take_along_axis(charges * seen, latest, 1))
    return np.array(held)


class SectorTally:
    """`sector_changes` of a series that arrives in pieces."""

    def __init__(self, replicas: int) -> None:
        self.changes, self.last = 0, np.full((replicas, 1), np.nan)

    def add(self, charges: Array, fields: Array | None) -> None:
        settled = np.abs(charges - charges.round()) < _SETTLED
        labels = np.zeros_like(charges) if fields is None else fields
        unseen = max(int(labels.max()) + 1 - self.last.shape[1], 0)
        self.last = np.pad(self.last, ((0, 0), (0, unseen)), constant_values=np.nan)
        for name, last in enumerate(self.last.T):
            seen = settled & (labels == name)
            values = np.column_stack([last, np.where(seen, charges.round(), np.nan)])
            latest = np.maximum.accumulate(~np.isnan(values) * np.arange(values.shape[1]), 1)
            held = np.take_along_axis(values, latest, 1)
            self.changes += int(np.count_nonzero(np.abs(np.diff(held)) > 0))
            last[:] = held[:, -1]
