"""Open a run directory, finished or not."""

import os
from collections.abc import Sequence
from pathlib import Path

from torchlat._files import PathLike, write_text
from torchlat.io._bias import load_bias
from torchlat.recipe._reading import from_tree
from torchlat.report._page import page
from torchlat.report._results import Run
from torchlat.report._summary import summarise
from torchlat.run._directory import RunDirectory, read_json, without_nan
from torchlat.run._measurements import read_columns


def load_run(path: PathLike) -> Run:
    """The recipe, measurements, bias and results of a run, as far as it has got."""
    directory = RunDirectory(path)
    recipe, columns = from_tree(directory.read_recipe()), read_columns(directory.measurements)
    bias, built = (
        load_bias(p) if p.exists() else None for p in (directory.bias, directory.estimate)
    )
    status = read_json(directory.status) if directory.status.exists() else {}
    summary = without_nan(summarise(recipe, columns, status, bias))
    return Run(directory.path, recipe, columns, bias, built, summary)


def write_report(runs: PathLike | Sequence[PathLike], out: PathLike | None = None) -> Path:
    """Write one HTML page on these runs, by default report.html in the first. Returns its path."""
    loaded = [load_run(path) for path in ([runs] if isinstance(runs, str | os.PathLike) else runs)]
    target = Path(out or loaded[0].path / "report.html")
    write_text(target, page(loaded))
    return target
