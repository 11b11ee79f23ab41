"""Open a run directory, finished or not."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from torch import Tensor

from torchlat._arguments import typed
from torchlat._errors import InputError, about, warn
from torchlat._files import PathLike, atomic_write, check_ending, write_text
from torchlat.io._bias import load_bias
from torchlat.io._checkpoint import measured_fields
from torchlat.recipe._reading import from_tree
from torchlat.report._continuum import continuum_limits
from torchlat.report._falloff import fitted_falloff
from torchlat.report._page import page
from torchlat.report._results import Run
from torchlat.report._summary import summarise
from torchlat.run._directory import FORMAT, RunDirectory, read_json, runs_in, write_json
from torchlat.run._measurements import first_damaged_step, read_columns
from torchlat.run._scan_plan import plans_in

_FIGURE_FORMATS = ("svg", "pdf", "png")
_REPORT_ENDINGS = (".html", ".htm", "_figures", "_continuum.json", "_temperature.json")


@typed
def load_run(path: PathLike) -> Run:
    """The recipe, measurements, bias and results of a run, as far as it has got."""
    directory = RunDirectory(path)
    recipe, columns = from_tree(directory.read_recipe()), read_columns(directory.measurements)
    bias, built = (
        load_bias(p) if p.exists() else None for p in (directory.bias, directory.estimate)
    )
    status = read_json(directory.status) if directory.status.exists() else {}
    steps = next((column.shape[1] for column in columns.values()), 0)
    if step := first_damaged_step(directory.measurements, steps):
        damage = (
            f"{directory.measurements} is damaged at step {step}, so only the first {step - 1} of "
            f"its {steps} steps are used"
        )
        warn(damage)
        columns = {name: column[:, : step - 1] for name, column in columns.items() if step > 1}
        status["warnings"] = [*status.get("warnings", []), damage]
    summary = summarise(recipe, columns, status, bias)
    return Run(directory.path, recipe, columns, bias, built, summary)


def write_report(
    runs: PathLike | Sequence[PathLike],
    out: PathLike | None = None,
    *,
    figures: str | None = None,
    continuum: Sequence[str] = (),
) -> Path:
    """Write one HTML page on runs or a scan, by default report.html in the first. Returns its path.

    With `figures` set to "svg", "pdf" or "png", each figure also goes to a folder beside the page.
    Runs at several lattice spacings that have t0 get their continuum limits, which also go to a
    JSON file beside the page. `continuum` names further dimensionless results to be fitted.
    Runs at several temperatures get the power with which the susceptibility falls, in the same way.
    """
    if figures not in (None, *_FIGURE_FORMATS):
        raise InputError(f"figures must be one of {', '.join(_FIGURE_FORMATS)}, not {figures!r}")
    given = [runs] if isinstance(runs, str | os.PathLike) else runs
    # A pattern such as scan/* also finds what an earlier report has left there.
    given = [path for path in given if not _is_of_report(Path(path))] or given
    for scan in filter(plans_in, given):
        warn(f"{scan} lacks points, since its set-up was cut short; `torchlat resume` adds them")
    loaded = [load_run(path) for each in given for path in runs_in(each)]
    target = Path(out or RunDirectory(given[0]).path / "report.html")

    with about(target):
        check_ending(target, (".html", ".htm"), "a web page (--figures gives PDFs)")

    def keep(name: str, figure: Any) -> None:
        if figures:
            (folder := target.with_name(f"{target.stem}_figures")).mkdir(exist_ok=True)
            with atomic_write(folder / f"{name}.{figures}") as file:
                figure.savefig(file, format=figures, dpi=200)

    limits = continuum_limits(loaded, [continuum] if isinstance(continuum, str) else continuum)
    falloff = fitted_falloff(loaded)
    write_text(target, page(loaded, _last_field, keep, limits, falloff))
    if falloff:
        fit = {"format": FORMAT} | falloff.as_data()
        write_json(target.with_name(f"{target.stem}_temperature.json"), fit)
    if limits:
        fits = {"format": FORMAT} | {each.name: each.as_data() for each in limits}
        write_json(target.with_name(f"{target.stem}_continuum.json"), fits)
    return target


def _is_of_report(path: Path) -> bool:
    is_run = RunDirectory(path).recipe.exists()
    return not is_run and path.name.endswith(_REPORT_ENDINGS)


def _last_field(run: Run) -> Tensor | None:
    with suppress(InputError, OSError):  # a run in progress may remove its checkpoint
        return measured_fields(run.path)[0]
    return None
