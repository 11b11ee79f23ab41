"""Several runs, plotted against the key in which they differ."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from torchlat.recipe._schema import OPERATIONAL
from torchlat.report._figures import new_figure
from torchlat.report._results import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LAST_RESORTS = ("seed", "replicas", "thermalisation", "equilibration", "start", "bias.file")


def scan_figures(runs: list[Run]) -> Iterator[tuple[str, "Figure"]]:
    """One for each observable that the runs share. Other keys that differ make separate curves."""
    recipes = [dict(_flattened(asdict(run.recipe))) for run in runs]
    counts = {key: len({str(recipe.get(key)) for recipe in recipes}) for key in recipes[0]}
    differing = sorted((key for key in counts if counts[key] > 1), key=lambda key: -counts[key])
    keys = [key for key in differing if key not in _LAST_RESORTS] or differing[:1]
    keys.sort(key=lambda key: (-counts[key], key != "beta", not _is_numeric(key, recipes)))
    # A key that is paired with the first makes no curves of its own.
    keys[1:] = [
        key
        for key in keys[1:]
        if len({(str(r.get(keys[0])), str(r.get(key))) for r in recipes}) > counts[keys[0]]
    ]
    shared = [run.summary["observables"] for run in runs]
    for name in shared[0] if keys else ():
        if "[" in name or not all(name in entries for entries in shared):
            continue
        numeric = _is_numeric(keys[0], recipes)
        curves = defaultdict(list)
        for recipe, entries in sorted(
            zip(recipes, shared, strict=True), key=lambda pair: _order(pair[0].get(keys[0]))
        ):
            place = recipe[keys[0]] if numeric else _text(recipe.get(keys[0]))
            label = ", ".join(f"{key}={_text(recipe.get(key))}" for key in keys[1:3])
            curves[label].append((place, entries[name]))
        yield f"{name} against {keys[0]}", _figure(name, keys[0], curves)


def _is_numeric(key: str, recipes: list[dict[str, Any]]) -> bool:
    return all(isinstance(recipe.get(key), int | float) for recipe in recipes)


def _figure(name: str, key: str, curves: dict[str, list[tuple[Any, Any]]]) -> "Figure":
    """Estimates that are not reliable are hollow."""
    figure, panels = new_figure(1, 2)
    for axes, (value, error) in zip(
        panels, [("mean", "error"), ("tau_int", "tau_int_error")], strict=True
    ):
        for number, (label, points) in enumerate(curves.items()):
            for place, entry in points:
                if entry[value] is not None:
                    style = {"color": f"C{number}", "mfc": None if entry["reliable"] else "none"}
                    axes.errorbar(
                        [place], [entry[value]], entry[error], fmt="o", label=label, **style
                    )
                    label = ""
        axes.set(xlabel=key, ylabel=name if value == "mean" else r"$\tau_\mathrm{int}$ in steps")
    if len(curves) > 1 and panels[0].containers:
        panels[0].legend(fontsize="small")
    return figure


def _flattened(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in tree.items():
        if prefix + name not in OPERATIONAL:
            nested = isinstance(value, dict)
            yield from _flattened(value, f"{prefix}{name}.") if nested else [(prefix + name, value)]


def _order(value: Any) -> tuple[list[float], str]:
    entries = value if isinstance(value, list) else [value]
    return [entry for entry in entries if isinstance(entry, int | float)], str(value)


def _text(value: Any) -> str:
    text = "x".join(map(str, value)) if isinstance(value, list) else str(value)
    return text[-30:].replace("$", r"\$")
