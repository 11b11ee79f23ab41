"""What the scripts that write the tables and figures of docs/ share."""

import math
import re
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

import torchlat as tl
from torchlat.report import with_error
from torchlat.run import Run

DOCS = Path(__file__).parents[2] / "docs"


def finished_run(out: Path, recipe: str, **keys: Any) -> Run:
    """Start a run, or take up the one that is there, so that a script can be stopped and rerun."""
    if not (out / "recipe.yaml").exists():
        run = tl.run_recipe(recipe, {**keys, "out": out})
    else:
        run = tl.load_run(out)
        if not run.summary["complete"] or run.summary["steps"] < keys.get("steps", 0):
            run = tl.resume(out, {key: keys[key] for key in ("steps",) if key in keys})
    if run is None or not run.summary["complete"]:
        raise SystemExit("stopped; run the script again to go on")
    return run


def plaquette_beside(known: float, error: float, out: Path, **keys: Any) -> list[str]:
    """The plaquette of a run of 1HB+4OR, the known one, and their difference in errors."""
    measure = {"observables": ["plaquette"], "smearing": [0], "charge_smearing": 0}
    run = finished_run(out, "su3_heatbath", measure=measure, **keys)
    found = run.summary["observables"]["plaquette"]
    pull = (found["mean"] - known) / math.hypot(found["error"], error)
    return [with_error(found["mean"], found["error"]), with_error(known, error), f"{pull:+.1f}"]


def tau(entry: dict[str, Any]) -> str:
    if entry["problem"] == "frozen":
        return f"> {entry['tau_int']:.0f}"
    return with_error(entry["tau_int"], entry["tau_int_error"]) + (
        "" if entry["reliable"] else " ?"
    )


def write_table(page: str, name: str, rows: list[list[Any]]) -> None:
    """Replace the table between `<!-- name -->` and `<!-- end -->` in a page."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    table = "\n".join([lines[0], "|" + "---|" * len(rows[0]), *lines[1:]])
    print(table, end="\n\n")
    path, start = DOCS / page, f"<!-- {name} -->"
    # Never past another marker, or a lost end would take the text up to the next table's.
    block = re.compile(f"{start}(?:(?!<!--).)*<!-- end -->", re.DOTALL)
    text, places = block.subn(lambda _: f"{start}\n{table}\n<!-- end -->", path.read_text())
    if not places:
        raise ValueError(f"{page} has no place for the table: add {start} and <!-- end -->.")
    path.write_text(text)


def best_time(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=1, repeat=5))


def new_figure(rows: int = 1, columns: int = 1, height: float = 3.2, **options: Any) -> Any:
    figure = Figure((8, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


def nested_hmc(action: tl.GaugeAction, bias: tl.BiasAction, length: float, steps: int) -> tl.HMC:
    levels = [tl.Level([bias], "leapfrog", steps), tl.Level([action], "omf4", 1)]
    return tl.HMC(levels, length=length, force_dtype=torch.complex64)


def save_figure(figure: Any, name: str) -> None:
    (DOCS / "figures").mkdir(exist_ok=True)
    figure.savefig(DOCS / "figures" / f"{name}.png", dpi=110)
