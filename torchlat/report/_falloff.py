"""The power of the temperature with which the susceptibility of a scan falls above T_c."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from torchlat.analysis._scale import PowerLaw, fit_power_law
from torchlat.report._display import with_error
from torchlat.report._results import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_RANGE = 1.05  # for runs to count as being at different temperatures
_WORST_CHI2 = 4  # for each degree of freedom


@dataclass(frozen=True)
class Falloff:
    temperatures: list[float]
    points: list[dict[str, Any]]
    """The runs' entries `chi_over_tc4`."""
    fit: PowerLaw
    problem: str | None

    @property
    def sentence(self) -> str:
        power = with_error(self.fit.z, self.fit.z_error)
        doubt = f" That is not reliable: {self.problem}." if self.problem else ""
        return f"The susceptibility goes as the temperature to the power {power}.{doubt}"

    def as_data(self) -> dict[str, Any]:
        means = {key: [point[key] for point in self.points] for key in ("mean", "error")}
        fit = {"power": self.fit.z, "error": self.fit.z_error, "at_tc": self.fit.c}
        verdict = {"reliable": self.problem is None, "problem": self.problem}
        return fit | verdict | {"points": {"t_over_tc": self.temperatures} | means}

    def figure(self) -> "Figure":
        """One column wide. What is not reliable is hollow."""
        from matplotlib.figure import Figure  # slow to import

        figure = Figure((4.8, 3.6), layout="constrained")
        axes: Any = figure.subplots()
        x = np.linspace(0.95 * min(self.temperatures), 1.05 * max(self.temperatures), 50)
        label = f"$T^{{{with_error(self.fit.z, self.fit.z_error)}}}$" + " ?" * bool(self.problem)
        axes.plot(x, self.fit.c * x**self.fit.z, linewidth=1, label=label)
        for ratio, point in zip(self.temperatures, self.points, strict=True):
            style = {"color": "black", "mfc": None if point["reliable"] else "white", "capsize": 2}
            axes.errorbar(ratio, point["mean"], point["error"], fmt="o", **style)
        axes.set(xlabel="$T / T_c$", ylabel=r"$\chi / T_c^4$", yscale="log")
        axes.tick_params(direction="in", top=True, right=True, which="both")
        axes.legend(frameon=False)
        return figure


def fitted_falloff(runs: Sequence[Run]) -> Falloff | None:
    """Of those runs that are above T_c and have seen a charge, if they span some temperatures."""
    above = [run for run in runs if (run.summary.get("t_over_tc") or 0) > 1]
    seen = [run for run in above if run.summary["observables"].get("chi_over_tc4", {}).get("error")]
    ratios = [run.summary["t_over_tc"] for run in seen]
    if not ratios or max(ratios) < _LEAST_RANGE * min(ratios):
        return None
    points = [run.summary["observables"]["chi_over_tc4"] for run in seen]
    fit = fit_power_law(ratios, *([point[key] for point in points] for key in ("mean", "error")))
    problems = {
        "some points are not reliable": not all(point["reliable"] for point in points),
        "some runs saw no charge, and are left out": len(seen) < len(above),
        "two points cannot test a power": len(seen) < 3,
        "the points do not follow a power": fit.chi2_per_dof > _WORST_CHI2,
        "the runs differ in their action or in their time extent": (
            len({(run.recipe.c1, run.recipe.lattice[0]) for run in seen}) > 1
        ),
    }
    return Falloff(ratios, points, fit, next((p for p, holds in problems.items() if holds), None))
