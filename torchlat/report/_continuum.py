"""The continuum limits of a scan: its dimensionless results, fitted against a^2 / t0."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from torchlat._errors import InputError, suggestion, warn
from torchlat.analysis._scale import ContinuumFit, fit_continuum
from torchlat.report._display import with_error
from torchlat.report._results import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_USUAL = {
    "t0sq_chi_t0": r"$t_0^2 \chi$, from the clover charge at $t_0$",
    "t0sq_chi": r"$t_0^2 \chi$, from the integer charge",
    "w0sq_over_t0": "$w_0^2 / t_0$",
    "b2": "$b_2$",
}
_LEAST_RANGE = 1.15  # of t0 / a^2, for runs to count as being at different spacings
_WORST_CHI2 = 4  # for each degree of freedom
_VOLUME_SPREAD = 1.3  # between the shortest sides in physical units


@dataclass(frozen=True)
class Limit:
    name: str
    t0: list[float]
    points: list[dict[str, Any]]
    """The entries of the runs' summaries."""
    fit: ContinuumFit
    problem: str | None

    def as_data(self) -> dict[str, Any]:
        verdict = {"reliable": self.problem is None, "problem": self.problem}
        means = {key: [point[key] for point in self.points] for key in ("mean", "error")}
        return asdict(self.fit) | verdict | {"points": {"t0": self.t0} | means}

    def figure(self) -> "Figure":
        """One column wide. What is not reliable is hollow."""
        from matplotlib.figure import Figure  # slow to import

        figure, fit = Figure((4.8, 3.6), layout="constrained"), self.fit
        axes: Any = figure.subplots()
        x = np.linspace(0, 1.08 / min(self.t0), 50)
        line = fit.value + fit.slope * x
        band = np.sqrt(fit.error**2 + 2 * x * fit.covariance + (x * fit.slope_error) ** 2)
        axes.plot(x, line, color="C0", linewidth=1)
        axes.fill_between(x, line - band, line + band, color="C0", alpha=0.2, linewidth=0)
        for t0, point in zip(self.t0, self.points, strict=True):
            style = {"color": "black", "mfc": None if point["reliable"] else "white", "capsize": 2}
            axes.errorbar(1 / t0, point["mean"], point["error"], fmt="o", **style)
        label = f"continuum: {with_error(fit.value, fit.error)}" + " ?" * bool(self.problem)
        axes.plot([], [], " ", label=label)  # a marker in the legend would pass for a result
        style = {"color": "C3", "mfc": "white" if self.problem else None, "capsize": 2}
        axes.errorbar(0, fit.value, fit.error, fmt="s", **style)
        axes.set(xlabel="$a^2 / t_0$", ylabel=_USUAL.get(self.name, self.name))
        axes.ticklabel_format(axis="y", scilimits=(-2, 3), useMathText=True)
        axes.tick_params(direction="in", top=True, right=True)
        axes.legend(frameon=False, labelcolor="C3", handlelength=0)
        return figure


def continuum_limits(runs: Sequence[Run], names: Sequence[str] = ()) -> list[Limit]:
    """Of the usual results where the runs allow it, and of all `names`, or else an error."""
    entries = [run.summary["observables"] for run in runs]
    theories = {
        (recipe.colours, recipe.c1, repr(recipe.terms), len(recipe.fermions.mass))
        for recipe in (run.recipe for run in runs)
    }
    scales = [each.get("t0", {}).get("mean") or math.nan for each in entries]
    has_scales = bool(np.max(scales) > _LEAST_RANGE * np.min(scales))
    if not (has_scales and len(theories) == 1):
        if names:
            raise InputError(
                "a continuum limit needs runs of one action and group at several spacings, with t0"
            )
        return []

    def lacking(name: str) -> list[str]:
        errors = [each.get(name, {}).get("error") or 0 for each in entries]
        return [run.path.name for run, error in zip(runs, errors, strict=True) if not error > 0]

    for name in filter(lacking, names):
        raise InputError(f"some runs have no {name!r} with an error{suggestion(name, entries[0])}")
    for name in filter(lacking, _USUAL):
        if any(name in each for each in entries):
            warn(f"{name} has no continuum limit, since it has no error in {lacking(name)[0]}")
    chosen = dict.fromkeys([*names, *(name for name in _USUAL if not lacking(name))])
    return [_limit(name, runs) for name in chosen]


def limit_rows(limits: Sequence[Limit]) -> list[list[str]]:
    rows = [["result", "at a = 0", "slope in a²/t0", "χ² a degree of freedom", "note"]]
    for each in limits:
        fit, chi2 = each.fit, each.fit.chi2_per_dof
        cells = [
            each.name,
            with_error(fit.value, fit.error),
            with_error(fit.slope, fit.slope_error),
        ]
        rows.append([*cells, f"{chi2:.2g}" if math.isfinite(chi2) else "-", each.problem or ""])
    return rows


def _limit(name: str, runs: Sequence[Run]) -> Limit:
    entries = [run.summary["observables"] for run in runs]
    t0, points = [each["t0"]["mean"] for each in entries], [each[name] for each in entries]
    fit = fit_continuum(t0, *([point[key] for point in points] for key in ("mean", "error")))
    sides = [
        min(run.recipe.lattice) / math.sqrt(scale) for run, scale in zip(runs, t0, strict=True)
    ]
    problems = {
        "some points are not reliable": not all(
            e[n]["reliable"] for e in entries for n in (name, "t0")
        ),
        "two points cannot test a straight line": len(runs) < 3,
        "the points do not lie on a straight line": fit.chi2_per_dof > _WORST_CHI2,
        "the physical volumes differ": max(sides) > _VOLUME_SPREAD * min(sides),
    }
    return Limit(name, t0, points, fit, next((p for p, holds in problems.items() if holds), None))
