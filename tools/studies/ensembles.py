"""The table of plaquettes in docs/concepts.md: python tools/studies/ensembles.py WORK_DIRECTORY"""

import math
import sys
from pathlib import Path

from _common import finished_run, write_table

from torchlat.report import with_error

KNOWN = [("wilson", 6.0, 16, 400, 0.593678, 24e-6), ("dbw2", 0.95, 8, 2500, 0.70218, 3e-5)]

rows = [["Action", "β", "Lattice", "Updates", "Plaquette", "Known", "Difference in errors"]]
for action, beta, size, steps, known, error in KNOWN:
    keys = {"action": action, "beta": beta, "lattice": [size] * 4, "steps": steps}
    keys |= {"measure": {"observables": ["plaquette"], "smearing": [0], "charge_smearing": 0}}
    found = finished_run(Path(sys.argv[1], action), "su3_heatbath", **keys).summary["observables"][
        "plaquette"
    ]
    pull = (found["mean"] - known) / math.hypot(found["error"], error)
    values = [with_error(found["mean"], found["error"]), with_error(known, error), f"{pull:+.1f}"]
    rows.append([action, beta, f"{size}⁴", steps, *values])
write_table("concepts.md", "plaquettes", rows)
