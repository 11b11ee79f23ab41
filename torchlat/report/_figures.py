"""The figures of a run. They never touch pyplot, so they work without a display."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from torchlat.analysis._gamma import Array, autocorrelation, gamma_method
from torchlat.analysis._reweighting import normalised_weights
from torchlat.bias._grid import GridBias
from torchlat.bias._local import LocalBias, StoredBias
from torchlat.report._health import Columns
from torchlat.report._summary import topological_series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 4000
_HIGHEST_SHOWN = 10
_LABELS = {"q": "$Q$", "q2": "$Q^2$", "q2_sum": "$Q_1^2 + Q_2^2$", "plaquette": "plaquette"}


def new_figure(
    rows: int = 1, columns: int = 1, height: float = 3.2, **options: Any
) -> tuple["Figure", Any]:
    from matplotlib.figure import Figure  # slow to import

    figure = Figure((8, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


def bias_curves(label: str, bias: StoredBias) -> Iterator[tuple[str, Array, Array]]:
    """A local bias has one for each scale, over p, cut where it is of no account."""
    if isinstance(bias, GridBias):
        yield label, bias.grid.cpu().numpy(), bias.values.cpu().numpy()
        return
    for steps, grid in bias.potentials.items():
        assert isinstance(grid, GridBias)
        cv, values = grid.grid.cpu().numpy(), grid.values.cpu().numpy()
        shown = (values < _HIGHEST_SHOWN) & (cv > math.log(0.02))
        yield f"{label}, {steps} stout steps", np.exp(cv[shown]), values[shown]


def bias_figure(biases: Mapping[str, StoredBias]) -> "Figure":
    figure, (axes,) = new_figure()
    for name, bias in biases.items():
        for label, cv, values in bias_curves(name, bias):
            axes.plot(cv, values, label=label.replace("$", r"\$"))
        if isinstance(bias, LocalBias):
            axes.set(xlabel="$p$, the plaquette density at a site", ylabel="$v$", xscale="log")
        else:
            axes.set(xlabel="CV", ylabel="V")
    if len(axes.lines) > 1:
        axes.legend()
    return figure


def history_figure(columns: Columns) -> "Figure":
    """The first replica's charges, as in the paper's figure of the PT-MetaD time series."""
    panels = {"$Q$, measured": columns["q"][0]}
    if "q_biased" in columns:
        panels["$Q$, biased"] = columns["q_biased"][0]
        panels["their sum"] = columns["q"][0] + columns["q_biased"][0]
        panels["swap rate"] = _running_mean(columns["swapped"].mean(0))
    if "largest_lump" in columns:
        panels["largest $p$"] = columns["largest_lump"][0]
    figure, axes = new_figure(len(panels), height=1 + 1.4 * len(panels), sharex=True)
    for panel, (label, values) in zip(axes, panels.items(), strict=True):
        steps = np.arange(0, len(values), -(-len(values) // _MOST_POINTS))
        panel.plot(steps + 1, values[steps], linewidth=0.7)
        panel.set(ylabel=label)
    axes[-1].set(xlabel="step")
    return figure


def cv_figure(columns: Columns) -> "Figure":
    suffix = "_biased" if "cv_biased" in columns else ""
    cv, q = columns[f"cv{suffix}"].ravel(), columns[f"q{suffix}"].ravel()
    stride = -(-len(cv) // _MOST_POINTS)
    figure, (axes,) = new_figure()
    axes.plot(cv[::stride], q[::stride], ".", markersize=3, alpha=0.5)
    axes.set(xlabel="CV of the biased stream", ylabel="$Q$")
    return figure


def histogram_figure(columns: Columns) -> "Figure":
    names = [name for name in ("q", "cv") if name in columns]
    figure, axes = new_figure(1, len(names))
    for panel, name in zip(axes, names, strict=True):
        curves: dict[str, tuple[Array, Array | None]] = {"measured": (columns[name], None)}
        if f"{name}_biased" in columns:
            curves["biased"] = columns[f"{name}_biased"], None
        elif "log_weight" in columns:
            weights = normalised_weights(columns["log_weight"]).ravel()
            curves = {"reweighted": (columns[name], weights), "biased": (columns[name], None)}
        edges = np.histogram_bin_edges([values for values, _ in curves.values()], 101)
        for label, (values, w) in curves.items():
            panel.hist(values.ravel(), edges, weights=w, density=True, histtype="step", label=label)
        panel.set(xlabel=_LABELS.get(name, "CV"), ylabel="density")
        panel.legend()
    return figure


def autocorrelation_figure(columns: Columns) -> "Figure":
    figure, (axes,) = new_figure()
    series = topological_series(columns) | {k: v for k, v in columns.items() if k == "plaquette"}
    longest = 3 * max(gamma_method(values).window for values in series.values()) + 10
    for name, values in series.items():
        gamma = autocorrelation(values)[:longest]
        if gamma[0] > 0:
            axes.plot(gamma / gamma[0], label=_LABELS[name])
    axes.axhline(0, color="grey", linewidth=0.5, label="_zero")
    axes.set(xlabel="steps", ylabel="autocorrelation")
    if len(axes.lines) > 1:
        axes.legend()
    return figure


def _running_mean(values: Array) -> Array:
    window = min(max(len(values) // 10, 1), 2000)
    ends, sums = np.arange(1, len(values) + 1), np.concatenate([[0], np.cumsum(values)])
    starts = np.maximum(ends - window, 0)
    return np.asarray((sums[ends] - sums[starts]) / (ends - starts))
