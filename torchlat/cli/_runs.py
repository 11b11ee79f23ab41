"""torchlat run, resume, recipes and report."""

import json
import os
import shlex
import sys
from collections.abc import Callable
from typing import Any

from torchlat._errors import InputError, suggestion
from torchlat._shipped import SHIPPED, shipped_recipes
from torchlat.recipe._reading import load_recipe, load_scan
from torchlat.report._display import duration, footnotes, headline, print_table, result_rows
from torchlat.run import Run, _estimate, _session, write_report


def run(recipe: str, overrides: list[str]) -> None:
    _with_results(lambda: _session.run_scan(recipe, overrides))


def resume(directory: str, overrides: list[str]) -> None:
    _with_results(lambda: _session.resume_scan(directory, overrides))


def estimate(recipe: str, overrides: list[str], as_json: bool) -> None:
    print("torchlat: taking trial steps", file=sys.stderr)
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


def report(directories: list[str], out: str | None, figures: str | None) -> None:
    print(write_report(directories, out, figures=figures))


def _with_results(start: Callable[[], list[Run]]) -> None:
    try:
        runs = start()
    except _session.Interrupted as stop:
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
    if summary["complete"]:
        print(f"Results are in {path}. For figures: torchlat report {path}")
    else:
        print(f"Stopped with a checkpoint. To go on: torchlat resume {path}")
