"""The figures of runs with open boundaries or a defect."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from torchlat.analysis._gamma import mean_of
from torchlat.report._figures import new_figure
from torchlat.report._results import Run
from torchlat.report._sampling import Sampling

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_DISTANCES = 24


def figures(run: Run) -> Iterator[tuple[str, "Figure"]]:
    if run.recipe.boundary == "open":
        yield "Where the effect of the boundary ends", _profiles(run)
    if run.recipe.algorithm == "ptbc":
        yield "The ladder", _ladder(run)
    if run.recipe.algorithm == "paths" and np.isfinite(work := run.series("work")).all():
        figure, (axes,) = new_figure()
        axes.hist(work.ravel(), 60, density=True, histtype="step")
        axes.set(xlabel="work", ylabel="density")
        yield "The work of the paths", figure


def _profiles(run: Run) -> "Figure":
    """The bulk is shaded, and so are the distances over which the summary sums."""
    sampling, times = Sampling(run.recipe, run.measurements), run.recipe.lattice[0]
    inside, (figure, panels) = sampling.bulk, new_figure(1, 3)
    present = times - run.recipe.is_u1  # its last slice of plaquettes is missing
    curves = {"smoothed energy": sampling.profile("energy_profile")}
    curves["squared charge of a slice"] = sampling.profile("q_profile") ** 2
    for axes, (label, values) in zip(panels, curves.items(), strict=False):
        found = [mean_of(values[..., t]) for t in range(present)]
        axes.errorbar(range(present), [e.mean for e in found], [e.error for e in found], fmt=".")
        axes.axvspan(inside.start - 0.5, inside.stop - 0.5, color="tab:green", alpha=0.15)
        axes.set(xlabel="$t / a$", ylabel=label)
    length = inside.stop - inside.start
    distances = range(0, length, -(-length // _MOST_DISTANCES))
    sums = [mean_of(sampling.squares_up_to(distance)) for distance in distances]
    panels[2].errorbar(distances, [e.mean for e in sums], [e.error for e in sums], fmt=".")
    panels[2].axvspan(-0.5, length // 2 + 0.5, color="tab:green", alpha=0.15)
    panels[2].set(xlabel="largest distance of two slices", ylabel=r"$\chi V$")
    return figure


def _ladder(run: Run) -> "Figure":
    figure, (rates, trips) = new_figure(1, 2)
    found = run.summary["swap_rates"]
    rates.plot(np.arange(len(found)) + 0.5, found, "o-")
    rates.set(xlabel="rung, with 0 the periodic one", ylabel="swap rate", ylim=(0, 1))
    total = run.series("round_trips").sum(0).cumsum()
    trips.plot(np.arange(len(total)) + 1, total)
    trips.set(xlabel="step", ylabel="round trips so far")
    return figure
