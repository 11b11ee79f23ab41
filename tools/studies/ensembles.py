"""The table of plaquettes in docs/concepts.md: python tools/studies/ensembles.py WORK_DIRECTORY"""

import sys
from pathlib import Path

from _common import plaquette_beside, write_table

KNOWN = [("wilson", 6.0, 16, 400, 0.593678, 24e-6), ("dbw2", 0.95, 8, 2500, 0.70218, 3e-5)]

rows = [["Action", "β", "Lattice", "Updates", "Plaquette", "Known", "Difference in errors"]]
for action, beta, size, steps, known, error in KNOWN:
    keys = {"action": action, "beta": beta, "lattice": [size] * 4, "steps": steps}
    values = plaquette_beside(known, error, Path(sys.argv[1], action), **keys)
    rows.append([action, beta, f"{size}⁴", steps, *values])
write_table("concepts.md", "plaquettes", rows)
