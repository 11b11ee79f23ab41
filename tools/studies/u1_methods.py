"""Builders and a learned CV: python tools/studies/u1_methods.py WORK [PART ...]

The parts are builders and learned. Both use L = 32 at beta 12.8, and one thread.
"""

import sys
import time
import warnings
from pathlib import Path

import lightning
import numpy as np
import torch
from _common import finished_run, tau, write_table

import torchlat as tl
from torchlat.analysis import exact_u1

LATTICE, BETA, SEEDS, STEPS = [32, 32], 12.8, 3, 2400
NAMES = {"walkers": "Metadynamics", "opes": "OPES", "ves": "Variational"}


def builders(work: Path) -> None:
    cv = np.linspace(-3, 3, 301)
    exact, rows = exact_u1.cv_log_density(LATTICE, BETA, cv), [["Method", "rms error", "Seconds"]]
    warnings.simplefilter("ignore", tl.TorchlatWarning)  # each takes its whole budget
    for method, name in NAMES.items():
        options = {"method": method, "budget": STEPS, "tolerance": 1e-9, "detrend": "none"}
        start = time.process_time()
        built = [
            tl.build_bias(tl.GaugeAction(BETA), LATTICE, seed=n, **options) for n in range(SEEDS)
        ]
        errors = (f"{np.std(bias(torch.tensor(cv)).numpy() - exact):.2f}" for bias in built)
        rows.append([name, ", ".join(errors), f"{(time.process_time() - start) / SEEDS:.0f}"])
    write_table("u1.md", "builders", rows)


def learned(work: Path) -> None:
    """Both CVs get a bias that grows for the same time, and then a static run of the same time."""
    point = {"lattice": LATTICE, "beta": BETA, "threads": 1, "replicas": 16}
    keys = {"start": "sectors", "bias.cv_max": 4, "steps": 30, "save.every": 1}
    fields = tl.run.FieldDataset(
        finished_run(work / "fields", "u1_metropolis", **point, **keys).path
    )
    torch.manual_seed(0)
    cv, options = tl.building.LearnedCharge(steps=[0]), {"logger": False, "accelerator": "cpu"}
    trainer = lightning.Trainer(max_epochs=10, enable_checkpointing=False, **options)
    trainer.fit(cv, torch.utils.data.DataLoader(fields, batch_size=16, shuffle=True))
    links = torch.stack([field for field, _ in fields])

    rows = [["CV", "Distance from Q", "Steps", "Changes", "τ(Q²)"]]
    for name, function in (("Q_meta", tl.plaquette_charge), ("Learned", cv.requires_grad_(False))):
        keys = point | {
            "steps": 10**7,
            "wall_time": 45,
            "equilibration": 0,
            "measure.observables": [],
        }
        keys |= {"cv.custom": cv} if function is cv else {}
        growth = {"grow": True, "cv_max": 3.4, "bins": 680, "width": 0.04, "well_tempered": 30}
        grown = tl.run_recipe("u1_metad", keys | {"bias": growth, "out": work / f"grow_{name}"})
        tl.save_bias(file := work / f"{name}.json", tl.detrend(grown.bias))
        summary = tl.run_recipe(
            "u1_ptmetad", keys | {"bias.file": file, "out": work / name}
        ).summary
        distance = (function(links) - tl.geometric_charge(links)).square().mean().sqrt()
        figures = summary["steps"], summary["sector_changes"], tau(summary["observables"]["q2"])
        rows.append([name, f"{distance:.3f}", *figures])
    write_table("u1.md", "learned", rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    for part in sys.argv[2:] or ["builders", "learned"]:
        {"builders": builders, "learned": learned}[part](Path(sys.argv[1]))
