"""Results as rows of text, for the terminal and for reports."""

import math
from datetime import timedelta
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from torchlat.recipe._schema import Recipe, is_reweighted

_YEAR = 365.25 * 86400


def with_error(value: float | None, error: float | None) -> str:
    """0.59368(2), with two digits of the error."""
    if value is None:
        return "-"
    if error is None or not 0 < error < math.inf:
        return f"{value:.6g}"
    decimals = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:.{decimals}f}({error * 10**decimals:.0f})" if decimals < 13 else f"{value:.6g}"


def result_rows(summary: dict[str, Any]) -> list[list[str]]:
    """The table of results, with its header first."""
    entries = summary["observables"]
    has_exact = any("exact" in entry for entry in entries.values())
    rows = [["observable", "mean", *(["exact"] * has_exact), "tau_int", "note"]]
    for name, entry in entries.items():
        frozen = entry["problem"] == "frozen"
        tau = (
            f"> {entry['tau_int']:.0f}"
            if frozen
            else with_error(entry["tau_int"], entry["tau_int_error"])
        )
        exact = [f"{entry['exact']:.7g}" if "exact" in entry else ""] * has_exact
        rows.append([name, with_error(entry["mean"], entry["error"]), *exact, tau, note(entry)])
    return rows


def note(entry: dict[str, Any]) -> str:
    """Why an estimate is not reliable, and what it needs."""
    more, least = entry["more_steps"], "at least" if entry["problem"] == "frozen" else "about"
    return (entry["problem"] or "") + (f" (needs {least} {more} more steps)" if more else "")


def sample_cost(summary: dict[str, Any]) -> str:
    """The core-seconds for an independent Q^2, with a question mark if they are not reliable."""
    cost = summary["sample_cost"]
    if not cost or cost["mean"] is None:
        return "unknown"
    return with_error(cost["mean"], cost["error"]) + " ?" * (not cost["reliable"])


def duration(seconds: float) -> str:
    if seconds > _YEAR:
        return f"{seconds / _YEAR:.2g} years"
    return str(timedelta(seconds=round(seconds)))


def changes_of_sector(lasting: int, changes: int) -> str:
    if lasting > changes:  # Q has jumped by several units at a time.
        return f"{changes} changes of sector, worth {lasting} lasting ones"
    return f"{lasting} lasting of {changes} changes of sector"


def headline(summary: dict[str, Any]) -> str:
    """Two lines: what the run achieved, and then how it went."""
    changes = changes_of_sector(summary["lasting_changes"], summary["sector_changes"])
    achieved = f"{changes}; core-seconds for an independent Q^2: {sample_cost(summary)}"
    if "files" in summary:  # an ensemble that was made elsewhere
        skipped = f", and {len(summary['skipped'])} files skipped" * bool(summary["skipped"])
        return f"{changes}\n{summary['steps']} fields measured{skipped}"
    parts = [f"{summary['steps']} steps of {summary['replicas']} replicas"]
    if summary["seconds_per_step"]:
        parts.append(f"{summary['seconds_per_step']:.3g} s a step")
    ess = f"{summary['ess_of']}'s ESS"
    rates = {"swap_rate": "swap rate", "ess": ess, "acceptance": "acceptance"}
    parts += [
        f"{label} {summary[key]:.1%}" for key, label in rates.items() if summary[key] is not None
    ]
    if summary["flow_ess"] not in (None, summary["ess"]):
        parts.append(f"flow's ESS {summary['flow_ess']:.1%}")
    if summary["round_trips"] is not None:
        parts.append(
            f"{len(summary['swap_rates']) + 1} rungs, {summary['round_trips']} round trips"
        )
    if summary["waste"] is not None:
        parts.append(f"a path wastes {summary['waste']:.2g}")
    if summary["barrier_visits"] is not None:
        parts.append(f"{summary['barrier_visits']} visits to the barrier")
    return f"{achieved}\n{', '.join(parts)}"


def footnotes(recipe: Recipe, summary: dict[str, Any]) -> list[str]:
    """What the names in the table of results do not say."""
    smeared = f"q is the clover charge after {recipe.measure.charge_smearing} stout steps"
    rounded = f"q2_integer and the changes of sector round {summary['charge_factor']:.3g} q"
    is_open = recipe.boundary == "open"
    notes = {
        f"{smeared}. q2 is not rounded, while {rounded}.": recipe.theory.has_instantons
        and not is_open,
        "With open boundaries Q is no integer. The susceptibility is from the correlator of time "
        "slices in the bulk, with no rounding, and q2_integer is that times the volume.": is_open,
        "Means are weighted by exp(-work).": recipe.algorithm == "paths" and is_reweighted(recipe),
        "q2_t0 is that of the clover charge at flow time t0.": "q2_t0" in summary["observables"],
        f"The temperature is {summary.get('t_over_tc') or 0:.3g} T_c.": summary.get("t_over_tc"),
        "Means are weighted to undo the bias.": recipe.algorithm == "metad",
        "tau_int counts fields.": recipe.algorithm == "files",
        f"MeV are from {summary['scale']}.": summary["scale"],
        "The measured stream needs no reweighting.": recipe.algorithm in ("ptmetad", "ptbc"),
    }
    return [note for note, applies in notes.items() if applies]


def print_table(rows: list[list[str]]) -> None:
    table = Table(*rows[0], box=box.SIMPLE_HEAD)
    for row in rows[1:]:
        table.add_row(*map(Text, row))
    # Never narrower than the table, or digits would be cut off.
    width = sum(max(map(len, column)) + 3 for column in zip(*rows, strict=True)) + 2
    Console(width=width).print(table)
