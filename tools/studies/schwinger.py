"""The Schwinger model in docs/fermions.md: python tools/studies/schwinger.py WORK_DIRECTORY"""

import sys
from pathlib import Path

from _common import finished_run, tau, write_table

from torchlat.report import with_error

RUNS = {"PT-MetaD": {}, "HMC": {"algorithm": "plain", "steps": 600}}

if __name__ == "__main__":
    rows = [["Run", "Changes", "Swap rate", "⟨Q²⟩", "τ(Q²)", "Plaquette", "Condensate"]]
    for name, keys in RUNS.items():
        summary = finished_run(Path(sys.argv[1], name), "u1_schwinger", **keys).summary
        found, swaps = summary["observables"], summary["swap_rate"]
        q2, *others = (
            with_error(found[key]["mean"], found[key]["error"]) if found[key]["error"] else "frozen"
            for key in ("q2", "plaquette", "condensate")
        )
        rates = summary["sector_changes"], f"{swaps:.0%}" if swaps else ""
        rows.append([name, *rates, q2, tau(found["q2"]), *others])
    write_table("fermions.md", "schwinger", rows)
