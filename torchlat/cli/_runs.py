"""torchlat run, resume, analyze, estimate, recipes and report."""

import gzip
import json
import os
import re
import shlex
import sys
from collections.abc import Callable
from typing import Any

from torchlat._errors import InputError, suggestion
from torchlat._files import atomic_write
from torchlat._shipped import SHIPPED, shipped_recipes
from torchlat.cli._options import option
from torchlat.recipe._reading import load_recipe, load_scan
from torchlat.report._display import duration, footnotes, headline, print_table, result_rows
from torchlat.report._results import import_pyerrors
from torchlat.report._table import footnote
from torchlat.run import Run, Table, _analysis, _estimate, _session, write_report
from torchlat.run._loop import Interrupted


def run(recipe: str, overrides: list[str]) -> None:
    _with_results(lambda: _session.run_scan(recipe, overrides))


def resume(directory: str, overrides: list[str]) -> None:
    _with_results(lambda: _session.resume_scan(directory, overrides))


def analyze(words: list[str], out: str, pyerrors: bool) -> None:
    keys = [word for word in words if re.match(r"[\w.]+=", word) and not os.path.exists(word)]
    library = import_pyerrors() if pyerrors else None
    try:
        found = _analysis.analyze([word for word in words if word not in keys], out, keys)
    except Interrupted as stop:
        _print_results(stop.run)
        raise
    if isinstance(found, Table):
        print_table(result_rows(found.summary))
        print(
            footnote(found.summary), f"Results are in {out}, with figures in report.html", sep="\n"
        )
    else:
        _print_results(found)
    if library and found:
        _export(found, library)


def _export(found: Run | Table, pyerrors: Any) -> None:
    """Each series is tagged with its name."""
    names = list(found.summary["observables"])
    if isinstance(found, Run):
        names = [*found.measurements, "q2", "q2_integer"] if found.measurements else []
    try:
        series = [found.to_pyerrors(name) for name in names]
    except ValueError as error:
        raise InputError(f"pyerrors refuses the series: {error}") from None
    for name, each in zip(names, series, strict=True):
        each.tag = name
    text = pyerrors.input.json.create_json_string(series, "Series measured by torchlat", 0)
    with atomic_write(found.path / "series.json.gz") as file:
        file.write(gzip.compress(text.encode()))


def estimate(recipe: str, overrides: list[str], as_json: bool) -> None:
    print("torchlat: taking trial steps", file=sys.stderr, flush=True)
    points = [_estimate.estimate(point) for point in load_scan(recipe, overrides).values()]
    phases = dict.fromkeys(phase for point in points for phase in point["phases"])
    found: dict[str, Any] = {
        "seconds": sum(point["seconds"] for point in points),
        "bytes": max(point["bytes"] for point in points),
        "phases": {name: sum(p["phases"].get(name, 0) for p in points) for name in phases},
        "unknown": list(dict.fromkeys(doubt for point in points for doubt in point["unknown"])),
    }
    if as_json:
        print(json.dumps(found, indent=2))
        return
    times = {**found["phases"], "in all": found["seconds"]}
    print_table([["phase", "time"], *([n, duration(s)] for n, s in times.items())])
    print(f"Memory: {found['bytes'] / 1e9:.2f} GB for each rank. Not known beforehand:")
    print(*(f"- {doubt}" for doubt in found["unknown"]), sep="\n")


def recipes(name: str | None) -> None:
    names = shipped_recipes()
    if name is None:
        print("\n".join(f"{each:20}{load_recipe(each).description}" for each in names))
    elif name in names:
        print((SHIPPED / f"{name}.yaml").read_text(), end="")
    else:
        raise InputError(f"no shipped recipe {name!r}{suggestion(name, names)}")


def report(directories: list[str], out: str | None, figures: str | None, continuum: str) -> None:
    names = option("continuum", continuum.lower(), list[str])
    print(write_report(directories, out, figures=figures, continuum=names))


def _with_results(start: Callable[[], list[Run]]) -> None:
    try:
        runs = start()
    except Interrupted as stop:
        _print_results(stop.run)
        raise
    for finished in runs:
        _print_results(finished)
    if len(runs) > 1:
        folder = shlex.quote(os.path.commonpath([finished.path.resolve() for finished in runs]))
        verb = "report" if runs[-1].summary["complete"] else "resume"
        print(f"For the whole scan: torchlat {verb} {folder}")


def _print_results(finished: Run | None) -> None:
    if finished is None:
        return
    summary = finished.summary
    if summary["observables"]:
        print_table(result_rows(summary))
        print(headline(summary), *footnotes(finished.recipe, summary), sep="\n")
    for warning in summary["warnings"]:
        print(f"torchlat: warning: {warning}", file=sys.stderr)
    path = shlex.quote(str(finished.path))
    if summary["complete"] and finished.recipe.algorithm == "files":
        print(f"Results are in {path}, with figures in report.html")
    elif summary["complete"]:
        print(f"Results are in {path}. For figures: torchlat report {path}")
    else:
        print(f"Stopped with a checkpoint. To go on: torchlat resume {path}")
