"""One self-contained HTML page for one run or several."""

import base64
import io
import re
from collections.abc import Callable, Iterator, Sequence
from html import escape
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from torchlat.bias._detrend import detrend
from torchlat.bias._grid import GridBias
from torchlat.bias._grid_nd import GridBiasND
from torchlat.bias._local import LocalBias
from torchlat.bias._stored import StoredBias
from torchlat.recipe._columns import flow_times, intervals_of
from torchlat.recipe._reading import to_yaml
from torchlat.recipe._schema import is_reweighted
from torchlat.report import _boundary_figures, _figures
from torchlat.report._continuum import Limit, limit_rows
from torchlat.report._display import footnotes, headline, result_rows, sample_cost, with_error
from torchlat.report._falloff import Falloff
from torchlat.report._results import Run
from torchlat.report._scan import scan_figures

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 52rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem 1rem .2rem 0; text-align: left; border-bottom: 1px solid #ddd }
img { width: 100% } pre { overflow-x: auto }
.warning { background: #fff3cd; border-left: 4px solid #c90; padding: .4rem .8rem }
"""


def page(
    runs: list[Run],
    last_field: Callable[[Run], Tensor | None],
    keep: Callable[[str, "Figure"], None],
    limits: Sequence[Limit],
    falloff: Falloff | None,
) -> str:
    """`keep` is given each figure, with a name for a file."""

    def shown(figures: Iterator[tuple[str, "Figure"]], prefix: str) -> Iterator[str]:
        for title, figure in figures:
            keep(re.sub(r"[^\w=.]+", "_", prefix + title.lower()), figure)
            yield html_figure(title, figure)

    parts = [f"<h1>Continuum limits</h1>{html_table(limit_rows(limits))}"] * bool(limits)
    parts += shown(((f"{each.name} in the continuum", each.figure()) for each in limits), "")
    if falloff:
        parts += [f"<h1>The power of the temperature</h1><p>{escape(falloff.sentence)}</p>"]
        parts += shown(iter([("Susceptibility against temperature", falloff.figure())]), "")
    parts += [*_comparison(runs), *shown(scan_figures(runs), "")]
    for number, run in enumerate(runs, 1):
        prefix = f"{number} {run.path.resolve().name} " * (len(runs) > 1)
        parts += [*_section(run), *shown(_run_figures(run, last_field(run)), prefix)]
        text = escape(to_yaml(run.recipe))
        parts.append(f"<details><summary>Recipe</summary><pre>{text}</pre></details>")
    return html_page(", ".join(run.path.resolve().name for run in runs), parts)


def html_figure(title: str, figure: "Figure") -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130)
    data = base64.b64encode(image.getvalue()).decode()
    return f'<h2>{title}</h2><img alt="{title}" src="data:image/png;base64,{data}">'


def html_page(title: str, parts: list[str]) -> str:
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    head += f"<title>{escape(title)}</title>"
    return f'<!doctype html><html lang="en">{head}<style>{_STYLE}</style>\n' + "\n".join(parts)


def samples_per_hour(run: Run, with_preparation: bool = False) -> float | None:
    """Independent samples of Q^2 in an hour on the clock, or None if that is not well known.

    Swaps alone make Q^2 look fast, so a tempered run takes the larger of tau_int(Q^2) and
    tau_int(Q1^2 + Q2^2). A reweighted run counts the samples that would give the same error.
    """
    summary = run.summary
    entries = [entry for name, entry in summary["observables"].items() if name in ("q2", "q2_sum")]
    if not entries or not all(entry["reliable"] for entry in entries):
        return None
    samples = summary["steps"] * summary["replicas"] / (2 * max(e["tau_int"] for e in entries))
    if is_reweighted(run.recipe):
        logs = run.series("log_weight")
        variance = np.average(
            (run.series("q2") - entries[0]["mean"]) ** 2, weights=np.exp(logs - logs.max())
        )
        samples = variance / entries[0]["error"] ** 2
    seconds = summary["seconds"]
    spent = sum(seconds.values()) if with_preparation else seconds["measure"]
    return float(3600 * samples / spent) if spent else None


def _comparison(runs: list[Run]) -> Iterator[str]:
    if len(runs) < 2:
        return
    header = ["run", "algorithm", "core-seconds a sample", "lasting changes", "<Q²>"]
    rows = [[*header, "samples per hour", "with preparation"]]
    for run in runs:
        q2 = run.summary["observables"].get("q2_integer", {})
        rates = [samples_per_hour(run, counted) for counted in (False, True)]
        cells = [str(run.path), run.recipe.algorithm, sample_cost(run.summary)]
        cells.append(str(run.summary["lasting_changes"]))
        cells.append(with_error(q2.get("mean"), q2.get("error")) + " ?" * (not q2.get("reliable")))
        rows.append(
            cells + [f"{rate:.3g}" if rate else q2.get("problem") or "too short" for rate in rates]
        )
    yield f"<h1>Independent samples of Q²</h1>{html_table(rows)}"


def _section(run: Run) -> Iterator[str]:
    recipe, summary = run.recipe, run.summary
    theory = f"{recipe.theory.name}, {'x'.join(map(str, recipe.lattice))}"
    state = (
        ""
        if summary["complete"]
        else f" Not finished: in the phase {summary.get('phase', 'thermalise')}."
    )
    yield f"<h1>{escape(run.path.resolve().name)}</h1><p>{escape(recipe.description)}</p>"
    theory += f", {recipe.action}, beta {recipe.beta}" * (recipe.algorithm != "files")
    achieved, course = headline(summary).split("\n")
    yield f"<p><strong>{escape(achieved)}</strong></p>"
    yield f"<p>{escape(f'{theory}, {recipe.algorithm}: {course}.{state}')}</p>"
    yield from (f'<p class="warning">{escape(warning)}</p>' for warning in summary["warnings"])
    if summary["observables"]:
        yield html_table(result_rows(summary))
        yield f"<p>{escape(' '.join(footnotes(recipe, summary)))}</p>"


def _run_figures(run: Run, field: Tensor | None) -> Iterator[tuple[str, "Figure"]]:
    columns = run.measurements
    drawn = [columns[name] for name in ("q", "cv", "cv_biased", "log_weight") if name in columns]
    if run.summary["steps"] >= 2 and np.isfinite(drawn).all():
        yield "Topological charge of the first replica", _figures.history_figure(columns)
        if "cv" in columns:
            yield "CV against Q", _figures.cv_figure(columns)
        yield "Histograms", _figures.histogram_figure(columns)
        yield "Autocorrelation functions", _figures.autocorrelation_figure(columns)
        yield from _boundary_figures.figures(run)
        yield from _observable_figures(run)
        if field is not None:
            yield "Charge density of the last field", _figures.density_figure(run.recipe, field)
    if errors := run.summary.get("build_errors"):
        yield "The build of the bias", _figures.build_figure(errors, run.recipe.build.tolerance)
    if isinstance(run.bias, GridBiasND):
        yield "Bias", _figures.surface_figure(run.bias)
    elif run.bias is not None:
        curves: dict[str, StoredBias] = {"in use": run.bias}
        if run.built_bias is not None:
            local = isinstance(run.bias, LocalBias)
            curves["ln n" if local else "as built, before detrending"] = run.built_bias
        elif isinstance(run.bias, GridBias) and run.bias.bins > 8:
            curves["less its fitted parabola"] = detrend(run.bias)
        cvs = columns.get("cv_biased", columns.get("cv", np.zeros(0)))
        visited = cvs[np.isfinite(cvs)]
        yield "Bias", _figures.bias_figure(curves, visited if visited.size else None)


def _observable_figures(run: Run) -> Iterator[tuple[str, "Figure"]]:
    recipe, columns, entries = run.recipe, run.measurements, run.summary["observables"]
    ours, own = intervals_of(recipe), recipe.measure.custom
    if built_in := {name: every for name, every in ours.items() if name not in own}:
        yield "Histories of the observables", _figures.series_figure(built_in, columns)
    if own:
        yield "Your measurements", _figures.series_figure({n: ours[n] for n in own}, columns)
    if any("[" in name for name in entries):
        yield "Observables with several components", _figures.components_figure(entries)
    if flow_times(recipe.measure.gradient_flow):
        yield "The gradient flow", _figures.flow_figure(recipe, columns, run.summary["slices"])


def html_table(rows: list[list[str]]) -> str:
    lines = (
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(["th"] + ["td"] * len(rows), rows, strict=False)
    )
    return f"<table>{''.join(lines)}</table>"
