"""The results of series that were measured elsewhere, and come as tables."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from torchlat._errors import InputError, suggestion
from torchlat.analysis._estimate import Estimate, derived_from, doubted
from torchlat.analysis._gamma import autocorrelation, mean_of
from torchlat.analysis._sectors import integer_charges, lasting_changes, sector_changes
from torchlat.analysis._series import Array
from torchlat.io._series_table import SeriesTable
from torchlat.report._display import changes_of_sector, result_rows
from torchlat.report._figures import new_figure
from torchlat.report._page import html_figure, html_page, html_table
from torchlat.report._results import import_pyerrors
from torchlat.report._sampling import doubted_if_few_changes
from torchlat.report._summary import ENTRY_KEYS, without_nan

_CHARGE = r"q(_?(top|topo|clover|l))?|(top(o|ological)?_?)?charge|topo?|top_?q"
_MOST_FIGURES = 40


@dataclass(frozen=True)
class Table:
    """Series that `analyze` has read from tables, of which each is a replica.

    `summary` has their means under `observables`, as that of a run has. A column that is named like
    a topological charge also gives `q2` and `q2_integer`, and its doubts pass on to all means.
    """

    path: Path
    _tables: Sequence[SeriesTable]

    def series(self, name: str) -> list[Array]:
        """One array for each replica, with NaN where a value is missing."""
        if name not in self._all:
            raise InputError(f"the table has no column {name!r}{suggestion(name, self._all)}")
        return self._all[name]

    @cached_property
    def summary(self) -> dict[str, Any]:
        # The charge is the slowest of all, and the others may feel it weakly.
        window = mean_of(_present(self.series(self._charge))).window if self._charge else 0
        found = {n: mean_of(_present(each), slow_window=window) for n, each in self._all.items()}
        changes = lasting = None
        if self._charge:
            charges = _present(self._integers)
            changes, lasting = sector_changes(charges), lasting_changes(charges)
            q2 = derived_from(found["q2_integer"], found[self._charge])
            rows = sum(map(len, charges)) / len(charges)
            found = _given_sectors(found, doubted_if_few_changes(q2, lasting, changes, rows))
        entries = {name: {key: getattr(e, key) for key in ENTRY_KEYS} for name, e in found.items()}
        first = self._tables[0]
        summary = {"format": 1, "steps": [len(table.numbers) for table in self._tables]}
        summary |= {"counter": first.counter, "interval": float(np.median(np.diff(first.numbers)))}
        summary |= {"charge": self._charge, "sector_changes": changes, "lasting_changes": lasting}
        return dict(without_nan(summary | {"observables": entries}))

    def to_pyerrors(self, name: str) -> Any:
        """A `pyerrors.Obs`, with the replicas kept apart and the fields under their own numbers."""
        ensemble, series, numbers = (
            self.path.resolve().name.replace("|", "_"),
            self.series(name),
            [],
        )
        for table, values in zip(self._tables, series, strict=True):
            whole = np.array_equal(table.numbers, table.numbers.round())
            own = table.numbers.astype(int) if whole else np.arange(1, len(values) + 1)
            numbers.append(own[~np.isnan(values)].tolist())
        names = [f"{ensemble}|r{n:04d}" for n in range(len(series))]
        return import_pyerrors().Obs(_present(series), names, idl=numbers)

    def _page(self) -> str:
        title = self.path.resolve().name
        parts = [f"<h1>{escape(title)}</h1><p>{escape(footnote(self.summary))}</p>"]
        parts.append(html_table(result_rows(self.summary)))
        for name, series in list(self._all.items())[:_MOST_FIGURES]:
            figure, (history, decay) = new_figure(1, 2, height=2.4, width_ratios=[2, 1])
            for table, values in zip(self._tables, series, strict=True):
                history.plot(table.numbers, values, linewidth=0.7)
            gamma = autocorrelation(rows := _present(series))[: 3 * mean_of(rows).window + 10]
            decay.plot(gamma / (gamma[0] or 1))
            history.set(xlabel=(self.summary["counter"] or "row").replace("$", r"\$"))
            decay.set(xlabel="rows", ylabel="autocorrelation")
            parts.append(html_figure(escape(name), figure))
        return html_page(title, parts)

    @cached_property
    def _charge(self) -> str | None:
        return next((name for name in self._tables[0].series if re.fullmatch(_CHARGE, name)), None)

    @cached_property
    def _integers(self) -> list[Array]:
        charges = [table.series[self._charge or ""] for table in self._tables]
        joined = np.concatenate(charges)
        joined[~np.isnan(joined)] = integer_charges(joined[~np.isnan(joined)])[0]
        return np.split(joined, np.cumsum([len(each) for each in charges])[:-1])

    @cached_property
    def _all(self) -> dict[str, list[Array]]:
        found = {n: [table.series[n] for table in self._tables] for n in self._tables[0].series}
        if self._charge:
            found.setdefault("q2", [charges**2 for charges in found[self._charge]])
            found.setdefault("q2_integer", [charges**2 for charges in self._integers])
        return found


def footnote(summary: dict[str, Any]) -> str:
    text = f"{sum(summary['steps'])} rows in {len(summary['steps'])} replicas. tau_int is in rows"
    if summary["counter"]:
        text += f", which are {summary['interval']:g} apart in {summary['counter']}"
    if summary["charge"]:
        changes = changes_of_sector(summary["lasting_changes"], summary["sector_changes"])
        text += f". The charge {summary['charge']} makes {changes}"
    return f"{text}."


def _present(series: list[Array]) -> list[Array]:
    return [values[~np.isnan(values)] for values in series]


def _given_sectors(found: dict[str, Estimate], q2: Estimate) -> dict[str, Estimate]:
    problem = None if q2.reliable else "sectors not sampled"
    others = {name: doubted(each, problem, q2.more_steps) for name, each in found.items()}
    return others | {"q2": derived_from(found["q2"], q2), "q2_integer": q2}
