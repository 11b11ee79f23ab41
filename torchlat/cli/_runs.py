"""torchlat run, resume, recipes and report."""

import shlex
import sys
from collections.abc import Callable

from torchlat._errors import InputError, suggestion
from torchlat._shipped import SHIPPED, shipped_recipes
from torchlat.recipe._reading import load_recipe
from torchlat.report._display import headline, print_table, result_rows
from torchlat.run import Run, _session, write_report


def run(recipe: str, overrides: list[str]) -> None:
    _with_results(lambda: _session.run_recipe(recipe, overrides))


def resume(directory: str, overrides: list[str]) -> None:
    _with_results(lambda: _session.resume(directory, overrides))


def recipes(name: str | None) -> None:
    names = shipped_recipes()
    if name is None:
        print("\n".join(f"{each:20}{load_recipe(each).description}" for each in names))
    elif name in names:
        print((SHIPPED / f"{name}.yaml").read_text(), end="")
    else:
        raise InputError(f"no shipped recipe {name!r}{suggestion(name, names)}")


def report(directories: list[str], out: str | None) -> None:
    print(write_report(directories, out))


def _with_results(start: Callable[[], Run | None]) -> None:
    try:
        _print_results(start())
    except _session.Interrupted as stop:
        _print_results(stop.run)
        raise


def _print_results(finished: Run | None) -> None:
    if finished is None:
        return
    summary = finished.summary
    if summary["observables"]:
        print_table(result_rows(summary))
        print(headline(summary))
    for warning in summary["warnings"]:
        print(f"torchlat: warning: {warning}", file=sys.stderr)
    path = shlex.quote(str(finished.path))
    if summary["complete"]:
        print(f"Results are in {path}. For figures: torchlat report {path}")
    else:
        print(f"Stopped with a checkpoint. To go on: torchlat resume {path}")
