"""One self-contained HTML page for one run or several."""

import base64
import io
from collections.abc import Iterator
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from torchlat.bias._detrend import detrend
from torchlat.bias._grid import GridBias
from torchlat.bias._local import LocalBias
from torchlat.recipe._reading import to_yaml
from torchlat.report import _figures
from torchlat.report._display import headline, result_rows, with_error
from torchlat.report._results import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 52rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem 1rem .2rem 0; text-align: left; border-bottom: 1px solid #ddd }
img { width: 100% } pre { overflow-x: auto }
.warning { background: #fff3cd; border-left: 4px solid #c90; padding: .4rem .8rem }
"""


def page(runs: list[Run]) -> str:
    parts = [*_comparison(runs), *(part for run in runs for part in _section(run))]
    title = escape(", ".join(run.path.resolve().name for run in runs))
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    head += f"<title>{title}</title>"
    return f'<!doctype html><html lang="en">{head}<style>{_STYLE}</style>\n' + "\n".join(parts)


def samples_per_hour(run: Run, with_preparation: bool = False) -> float | None:
    """Independent samples of Q^2, or None if tau_int is not reliable.

    Swaps alone make Q^2 look fast, so a tempered run takes the larger of tau_int(Q^2) and
    tau_int(Q1^2 + Q2^2). A reweighted run counts the samples that would give the same error.
    """
    summary = run.summary
    entries = [entry for name, entry in summary["observables"].items() if name in ("q2", "q2_sum")]
    if not entries or not all(entry["reliable"] for entry in entries):
        return None
    samples = summary["steps"] * summary["replicas"] / (2 * max(e["tau_int"] for e in entries))
    if run.recipe.algorithm == "metad":
        logs = run.series("log_weight")
        variance = np.average(
            (run.series("q2") - entries[0]["mean"]) ** 2, weights=np.exp(logs - logs.max())
        )
        samples = variance / entries[0]["error"] ** 2
    seconds = summary["seconds"]
    return float(
        3600 * samples / (sum(seconds.values()) if with_preparation else seconds["measure"])
    )


def _comparison(runs: list[Run]) -> Iterator[str]:
    if len(runs) < 2:
        return
    rows = [
        ["run", "algorithm", "<Q²>", "changes of sector", "samples per hour", "with preparation"]
    ]
    for run in runs:
        q2 = run.summary["observables"].get("q2", {})
        rates = [samples_per_hour(run, counted) for counted in (False, True)]
        cells = [str(run.path), run.recipe.algorithm, with_error(q2.get("mean"), q2.get("error"))]
        cells.append(str(run.summary["sector_changes"]))
        rows.append(
            cells + [f"{rate:.3g}" if rate else q2.get("problem") or "too short" for rate in rates]
        )
    yield f"<h1>Independent samples of Q²</h1>{_table(rows)}"


def _section(run: Run) -> Iterator[str]:
    recipe, summary = run.recipe, run.summary
    theory = f"{recipe.theory.name}, {'x'.join(map(str, recipe.lattice))}"
    state = (
        ""
        if summary["complete"]
        else f" Not finished: in the phase {summary.get('phase', 'thermalise')}."
    )
    yield f"<h1>{escape(run.path.resolve().name)}</h1><p>{escape(recipe.description)}</p>"
    theory += f", {recipe.action}, beta {recipe.beta}"
    facts = f"{theory}, {recipe.algorithm}: {headline(summary)}.{state}"
    yield f"<p>{escape(facts)}</p>"
    yield from (f'<p class="warning">{escape(warning)}</p>' for warning in summary["warnings"])
    if summary["observables"]:
        yield _table(result_rows(summary))
    for title, figure in _run_figures(run):
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=130)
        data = base64.b64encode(image.getvalue()).decode()
        yield f'<h2>{title}</h2><img alt="{title}" src="data:image/png;base64,{data}">'
    yield f"<details><summary>Recipe</summary><pre>{escape(to_yaml(recipe))}</pre></details>"


def _run_figures(run: Run) -> Iterator[tuple[str, "Figure"]]:
    columns = run.measurements
    if run.summary["steps"] >= 2 and np.isfinite(columns["q"]).all():
        yield "Topological charge of the first replica", _figures.history_figure(columns)
        if "cv" in columns:
            yield "CV against Q", _figures.cv_figure(columns)
        yield "Histograms", _figures.histogram_figure(columns)
        yield "Autocorrelation functions", _figures.autocorrelation_figure(columns)
    if run.bias is not None:
        curves = {"in use": run.bias}
        if run.built_bias is not None:
            local = isinstance(run.bias, LocalBias)
            curves["ln n" if local else "as built, before detrending"] = run.built_bias
        elif isinstance(run.bias, GridBias) and run.bias.bins > 8:
            curves["less its fitted parabola"] = detrend(run.bias)
        yield "Bias", _figures.bias_figure(curves)


def _table(rows: list[list[str]]) -> str:
    lines = (
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(["th"] + ["td"] * len(rows), rows, strict=False)
    )
    return f"<table>{''.join(lines)}</table>"
