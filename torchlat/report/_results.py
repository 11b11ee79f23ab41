"""What a run has stored."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchlat._arguments import typed
from torchlat._errors import InputError, suggestion
from torchlat.analysis._reweighting import normalised_weights
from torchlat.analysis._sectors import integer_charges
from torchlat.analysis._series import Array
from torchlat.bias._stored import StoredBias
from torchlat.recipe._columns import components_of, intervals_of
from torchlat.recipe._schema import Recipe, is_reweighted
from torchlat.report._sampling import Sampling, topological_series
from torchlat.report._summary import core_seconds, summarise


@dataclass(frozen=True)
class Run:
    """What a run has stored. Each of `measurements` is (replicas, steps).

    `bias` is the one in use. `built_bias` is the estimate of ln p(CV) that it was made from.
    """

    path: Path
    recipe: Recipe
    measurements: dict[str, Array]
    bias: StoredBias | None
    built_bias: StoredBias | None
    summary: dict[str, Any]

    def series(self, name: str) -> Array:
        """A measured column, `q2`, `q2_sum`, `q_integer` or `q2_integer`.

        A measurement with n components gives (replicas, steps, n).
        """
        if name == "q2_integer" and self.recipe.boundary == "open" and self.measurements:
            return Sampling(self.recipe, self.measurements).squares
        if name in ("q_integer", "q2_integer"):
            power = 2 if name == "q2_integer" else 1
            return integer_charges(self.series("q"), self.recipe.measure.charge_factor) ** power
        if name not in self.measurements and (parts := components_of(name, self.measurements)):
            return np.stack([self.measurements[part] for part in parts], -1)
        known = self.measurements and self.measurements | topological_series(self.measurements)
        if name not in known:
            raise InputError(f"{self.path} has no measurement {name!r}{suggestion(name, known)}")
        return known[name]

    @typed
    def part(
        self, first: int = 0, last: int | None = None, replicas: Sequence[int] | None = None
    ) -> "Run":
        """The steps `first:last` of these replicas, with a summary of their own.

        `first` moves on to the next step at which everything with an interval is measured.
        """
        recipe, steps, keys = self.recipe, self.summary["steps"], self.recipe.measure
        rows = list(range(recipe.replicas) if replicas is None else replicas)
        if not rows or len(set(rows) & set(range(recipe.replicas))) < len(rows):
            raise InputError(f"replicas must be different numbers below {recipe.replicas}: {rows}")
        intervals = [keys.gradient_flow.every, *(each.every for each in keys.custom.values())]
        interval = math.lcm(recipe.fermions.measure_every, *intervals)
        start, end, _ = slice(first, last).indices(steps)
        if (start := -(-start // interval) * interval) >= end:
            raise InputError(f"{first}:{last} holds none of the {steps} steps of {self.path}")
        columns = {name: values[rows, start:end] for name, values in self.measurements.items()}
        share = columns["q"].size / self.measurements["q"].size
        status = {
            "phase": self.summary.get("phase"),
            "seconds": {"measure": share * self.summary.get("seconds", {}).get("measure", 0)},
            "core_seconds": {"measure": share * core_seconds(recipe, self.summary)},
        }
        recipe = replace(recipe, replicas=len(rows), steps=end - start)
        summary = summarise(recipe, columns, status, self.bias)
        return replace(self, recipe=recipe, measurements=columns, summary=summary)

    def to_pyerrors(self, name: str) -> Any:
        """A `pyerrors.Obs` of the physical distribution, with the replicas kept apart."""
        pyerrors, flowed = import_pyerrors(), re.search(r"_flow\d", name)
        every = self.recipe.measure.gradient_flow.every if flowed else 1
        every = intervals_of(self.recipe).get(name.partition("[")[0], every)

        def observable(values: Array) -> Any:
            ensemble = self.path.resolve().name.replace("|", "_")
            return pyerrors.Obs(
                list(np.array(values[:, ::every])),
                [f"{ensemble}|r{n:04d}" for n in range(len(values))],
                idl=[range(1, values.shape[1] + 1, every)] * len(values),
            )

        if not is_reweighted(self.recipe):
            return observable(self.series(name))
        weights = normalised_weights(self.series("log_weight"))
        return observable(weights * self.series(name)) / observable(weights)


def import_pyerrors() -> Any:
    try:
        import pyerrors
    except ImportError as error:
        raise InputError("this needs the package pyerrors; install it") from error
    return pyerrors
