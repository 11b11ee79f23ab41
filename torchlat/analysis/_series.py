"""Series as users give them, turned into rows of float64."""

import warnings
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from torchlat._errors import InputError, TorchlatWarning

Array = NDArray[np.float64]
Series = ArrayLike | torch.Tensor | Sequence[ArrayLike | torch.Tensor]

_MANY_REPLICAS = 32


def as_replicas(series: Series) -> Array:
    """A series (n,) or (replicas, n) with no gaps, as float64 (replicas, n)."""
    values = _with_gaps(series)
    if np.isnan(values).any():
        raise InputError("this needs a value at every step, but some are masked")
    return values


def unmasked(values: ArrayLike) -> Array:
    """Any array as float64. NumPy would silently use what lies under a mask."""
    found = np.ma.asarray(values, np.float64)
    if np.ma.is_masked(found):
        raise InputError("this needs every value, but some are masked")
    return np.asarray(found)


def replicas_of(series: Series) -> list[Array]:
    """The replicas of a series, which may differ in length. Masked entries are left out."""
    return matched(series)[0]


def matched(*series: Series, what: str = "the series") -> list[list[Array]]:
    """The replicas of each series, without the steps at which any of them is masked."""
    tables = [_rows(each) for each in series]
    if len({tuple(map(len, rows)) for rows in tables}) > 1:
        raise InputError(f"{what} do not match in shape")
    kept = [~np.isnan(rows).any(0) for rows in zip(*tables, strict=True)]
    if not any(steps.any() for steps in kept):
        raise InputError("every step of the series is masked")
    return [
        [row[steps] for row, steps in zip(rows, kept, strict=True) if steps.any()]
        for rows in tables
    ]


def check_orientation(series: Series) -> None:
    replicas = _rows(series)
    if len(replicas) > max(_MANY_REPLICAS, *map(len, replicas)):
        warnings.warn(
            f"taking this as {len(replicas)} replicas of {len(replicas[0])} steps. If it is "
            "(steps, replicas), as in measurements.npy, transpose it, or the error is too small",
            TorchlatWarning,
            stacklevel=4,
        )


def _rows(series: Series) -> list[Array]:
    rows = series if isinstance(series, list | tuple) else ()
    if rows and all(np.ndim(row) == 1 for row in rows):
        return [_with_gaps(row)[0] for row in rows]
    return list(_with_gaps(series))


def _with_gaps(series: Series) -> Array:
    """Masked entries become NaN, which is refused anywhere else."""
    given = series.detach().cpu().numpy() if isinstance(series, torch.Tensor) else series
    try:
        parts = given if isinstance(given, list | tuple) else [given]
        masked = any(isinstance(part, np.ma.MaskedArray) for part in parts)
        values = np.ma.asarray(given) if masked else np.asarray(given)
    except ValueError:
        raise InputError("expected real numbers (n,) or (replicas, n), with rows alike") from None
    if values.ndim not in (1, 2) or values.size == 0 or values.dtype.kind not in "biuf":
        raise InputError(
            f"expected real numbers (n,) or (replicas, n), got {values.dtype} {values.shape}"
        )
    if not np.isfinite(np.ma.filled(values, 0)).all():
        raise InputError("the series holds NaN or infinite values")
    filled = np.ma.filled(values.astype(np.float64, copy=False), np.nan)
    return np.ascontiguousarray(np.atleast_2d(filled))
