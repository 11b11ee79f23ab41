"""The figures of a run. They never touch pyplot, so they work without a display."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchlat.analysis._gamma import autocorrelation, mean_of
from torchlat.analysis._reweighting import normalised_weights
from torchlat.analysis._scale import flow_level
from torchlat.analysis._series import Array
from torchlat.bias._grid import GridBias
from torchlat.bias._grid_nd import GridBiasND
from torchlat.bias._local import LocalBias
from torchlat.bias._stored import StoredBias
from torchlat.gauge._smearing import stout
from torchlat.recipe._columns import components_of, flow_name, flow_times
from torchlat.recipe._schema import Recipe
from torchlat.report._sampling import Columns, topological_series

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
    """A local bias has one for each scale, over p, cut where it is of no account.

    A grid of several dimensions has one for each axis, with the others summed out of exp(V).
    """
    if isinstance(bias, GridBiasND):
        for axis, points in enumerate(bias.grids):
            summed = bias.values.movedim(axis, 0).flatten(1).logsumexp(1)
            yield f"{label}, component {axis}", points.cpu().numpy(), summed.cpu().numpy()
        return
    if isinstance(bias, GridBias):
        yield label, bias.grid.cpu().numpy(), bias.values.cpu().numpy()
        return
    for steps, grid in bias.potentials.items():
        assert isinstance(grid, GridBias)
        cv, values = grid.grid.cpu().numpy(), grid.values.cpu().numpy()
        shown = (values < _HIGHEST_SHOWN) & (cv > math.log(0.02))
        yield f"{label}, {steps} stout steps", np.exp(cv[shown]), values[shown]


def bias_figure(biases: Mapping[str, StoredBias], visited: Array | None = None) -> "Figure":
    """A `GridBias` is cut to the `visited` CVs and a margin."""
    figure, (axes,) = new_figure()
    for name, bias in biases.items():
        for label, cv, values in bias_curves(name, bias):
            if visited is not None and isinstance(bias, GridBias):
                margin = max(0.1 * np.ptp(visited), 0.5)
                shown = (visited.min() - margin <= cv) & (cv <= visited.max() + margin)
                cv, values = cv[shown], values[shown]
            axes.plot(cv, values, label=label.replace("$", r"\$"))
        if isinstance(bias, LocalBias):
            axes.set(xlabel="$p$, the plaquette density at a site", ylabel="$v$", xscale="log")
        else:
            axes.set(xlabel="CV", ylabel="V")
    if len(axes.lines) > 1:
        axes.legend()
    return figure


def surface_figure(bias: GridBiasND) -> "Figure":
    """Each pair of axes, with any third summed out of exp(V)."""
    pairs = list(itertools.combinations(range(len(bias.axes)), 2))
    figure, panels = new_figure(1, len(pairs), height=4 if len(pairs) == 1 else 2.6)
    for axes, (a, b) in zip(panels, pairs, strict=True):
        values = bias.values[..., None].movedim((b, a), (0, 1)).flatten(2).logsumexp(2).cpu()
        arrays = (part.cpu().numpy() for part in (bias.grids[a], bias.grids[b], values))
        image = axes.pcolormesh(*arrays, rasterized=True)
        axes.set(xlabel=f"CV[{a}]", ylabel=f"CV[{b}]")
        figure.colorbar(image, label="V")
    return figure


def density_figure(recipe: Recipe, links: Tensor) -> "Figure":
    """The plane of t and x through the largest charge density."""
    steps = recipe.measure.charge_smearing if recipe.theory.has_instantons else 0
    density = recipe.theory.densities(stout(links, recipe.measure.rho, steps))[0][0].numpy()
    peak = np.unravel_index(np.abs(density).argmax(), density.shape)
    figure, (axes,) = new_figure(height=4)
    limit = abs(density[peak]) or 1
    image = axes.imshow(density[:, :, *peak[2:]], "RdBu_r", vmin=-limit, vmax=limit, origin="lower")
    axes.set(xlabel="$x / a$", ylabel="$t / a$")
    figure.colorbar(image, label=f"charge a site, after {steps} stout steps")
    return figure


def series_figure(intervals: Mapping[str, int], columns: Columns) -> "Figure":
    """The first replica's series. For several components, it is that of the first."""
    figure, panels = new_figure(len(intervals), height=0.6 + 1.5 * len(intervals), sharex=True)
    for axes, (name, every) in zip(panels, intervals.items(), strict=True):
        series = columns[label := components_of(name, columns)[0]][0]
        steps = np.arange(0, len(series), every * -(-len(series) // (every * _MOST_POINTS)))
        axes.plot(steps + 1, series[steps], linewidth=0.7)
        axes.set(ylabel=label.replace("$", r"\$"))
    panels[-1].set(xlabel="step")
    return figure


def components_figure(entries: Mapping[str, Any]) -> "Figure":
    """The means of the summary's entries that have several components."""
    names = list(dict.fromkeys(name.partition("[")[0] for name in entries if "[" in name))
    figure, panels = new_figure(len(names), height=0.6 + 1.9 * len(names))
    for axes, name in zip(panels, names, strict=True):
        parts = components_of(name, entries)
        means, errors = (np.array([entries[p][k] for p in parts], float) for k in ("mean", "error"))
        axes.errorbar([int(part[len(name) + 1 : -1]) for part in parts], means, errors, fmt="o-")
        spans_decades = means.min() > 0 and means.max() > 100 * means.min()
        axes.set(xlabel="component", ylabel=name, yscale="log" if spans_decades else "linear")
    return figure


def flow_figure(recipe: Recipe, columns: Columns, slices: Mapping[str, Any] | None) -> "Figure":
    """t^2 E along the flow, with the height that defines t0, and the correlator of time slices."""
    keys, (figure, panels) = recipe.measure.gradient_flow, new_figure(1, 1 + bool(slices))
    times = np.array(flow_times(keys))
    energies = [columns[flow_name("energy", time)][:, :: keys.every].mean() for time in times]
    panels[0].plot(times, times**2 * energies, ".-")
    panels[0].axhline(flow_level(recipe.theory.colours), color="grey", linewidth=0.5)
    panels[0].set(xlabel="flow time $t / a^2$", ylabel=r"$t^2 \langle E \rangle$")
    for time, curves in list((slices or {}).items())[: 0 : -max(len(times) // 4, 1)]:
        means, errors = (np.array(curves["q_correlator"][k], float) for k in ("mean", "error"))
        panels[1].errorbar(range(len(means)), means, errors, fmt=".-", label=f"$t / a^2$ = {time}")
        panels[1].set(xlabel="distance of two time slices", ylabel="correlator of their charges")
        panels[1].legend()
    return figure


def build_figure(errors: list[list[float]], tolerance: float) -> "Figure":
    figure, (axes,) = new_figure()
    axes.plot(*zip(*errors, strict=True), "o-")
    axes.axhline(tolerance, color="grey", linewidth=0.5)
    axes.set(xlabel="step of the build", ylabel="error of the bias, and its tolerance")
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
    windows = {name: mean_of(values).window for name, values in series.items()}
    longest = 3 * max(windows.values()) + 10
    for name, values in series.items():
        gamma = autocorrelation(values)[:longest]
        if gamma[0] > 0:
            rho, lags = gamma / gamma[0], np.arange(len(gamma))
            error = _autocorrelation_error(rho, windows[name], values.size)
            (line,) = axes.plot(rho, label=_LABELS[name])
            axes.fill_between(lags, rho - error, rho + error, color=line.get_color(), alpha=0.2)
    axes.axhline(0, color="grey", linewidth=0.5, label="_zero")
    axes.set(xlabel="steps", ylabel="autocorrelation")
    if len(axes.lines) > 1:
        axes.legend()
    return figure


def _autocorrelation_error(rho: Array, window: int, samples: int) -> Array:
    """Bartlett's formula, for a function that vanishes beyond the window."""
    from scipy import signal  # slow to import

    both = np.concatenate([rho[min(window, len(rho) - 1) : 0 : -1], rho[: window + 1]])
    sums = np.zeros(2 * len(rho) + len(both))  # of rho(k) rho(k + t) over k
    sums[: len(both)] = signal.correlate(both, both)[len(both) - 1 :]
    lags = np.arange(len(rho))
    variance = sums[0] * (1 + 2 * rho**2) + sums[2 * lags] - 4 * rho * sums[lags]
    return np.asarray(np.sqrt(variance.clip(0) / samples))


def _running_mean(values: Array) -> Array:
    window = min(max(len(values) // 10, 1), 2000)
    ends, sums = np.arange(1, len(values) + 1), np.concatenate([[0], np.cumsum(values)])
    starts = np.maximum(ends - window, 0)
    return np.asarray((sums[ends] - sums[starts]) / (ends - starts))
