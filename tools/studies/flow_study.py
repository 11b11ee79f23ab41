"""The tables of docs/flows.md: python tools/studies/flow_study.py WORK_DIRECTORY"""

import math
import sys
from pathlib import Path

import torch
from _common import finished_run, write_table

import torchlat as tl
from torchlat.flows import HaarPrior, importance_sample
from torchlat.report import samples_per_hour, with_error
from torchlat.run import Run

SAMPLES = 1e5


def su3_log_z(beta: float, plaquettes: int) -> float:
    """Independent plaquettes, by Weyl's formula. The first correction, from cubes, is added."""
    a, b = torch.meshgrid([torch.arange(64).double() * math.pi / 32] * 2, indexing="ij")
    weyl = (((a - b) / 2).sin() * (a + b / 2).sin() * (b + a / 2).sin()) ** 2
    trace = (a.cos() + b.cos() + (a + b).cos()) / 3
    weights = weyl / weyl.sum() * (beta * (trace - 1)).exp()
    u = (weights * trace).sum() / weights.sum()
    return float(plaquettes * (weights.sum().log() + 12 * u**6))


def shipped_table(work: Path) -> None:
    rows = [["Recipe", "Training (s)", "ESS", "Haar prior's", "Accepted"]]
    rows[0] += ["Observable", "Result", "Reference", "Difference in errors"]
    keys = {"lattice": [4] * 4, "beta": 1.0, "replicas": 32, "steps": 200, "thermalisation": 10}
    keys["measure"] = {"observables": ["plaquette"], "smearing": [0], "charge_smearing": 0}
    bath = finished_run(work / "heatbath", "su3_heatbath", **keys).summary["observables"]
    su3 = {"plaquette": (bath["plaquette"]["mean"], bath["plaquette"]["error"])}
    su3["log_z"] = su3_log_z(1.0, 6 * 4**4), 0.0
    for name in ("u1_flow", "su3_flow"):
        run = finished_run(work / name, name)
        summary, found = run.summary, run.summary["observables"]
        torch.manual_seed(0)
        prior, action = HaarPrior(run.recipe.lattice), tl.GaugeAction(run.recipe.beta)
        head = [f"`{name}`", f"{summary['seconds']['train']:.0f}", f"{summary['ess']:.1%}"]
        head.append(f"≤ {importance_sample(prior, action, 2000).ess:.2%}")
        head.append(f"{summary['acceptance']:.1%}")
        exact = {k: (found[k].get("exact"), 0.0) for k in ("plaquette", "q2", "log_z")}
        for observable, (known, error) in (exact if run.recipe.is_u1 else su3).items():
            entry = found[observable]
            pull = (entry["mean"] - known) / math.hypot(entry["error"], error)
            values = with_error(entry["mean"], entry["error"]), with_error(known, error)
            rows.append([*head, observable, *values, f"{pull:+.1f}"])
            head = [""] * len(head)
    write_table("flows.md", "shipped", rows)


def preparation(run: Run) -> float:
    return sum(time for phase, time in run.summary["seconds"].items() if phase != "measure")


def comparison_table(work: Path) -> None:
    rows = [["β", "Algorithm", "⟨Q²⟩", "exact", "Preparation (s)", "Samples/s", "With preparation"]]
    for beta, steps in ((2.0, 1000), (6.0, 3000)):
        point = {"lattice": [8, 8], "beta": beta, "replicas": 64, "log_every": 1000}
        point |= {"measure.observables": [], "steps": steps, "equilibration": 200}
        local = finished_run(
            work / f"local_{beta}", "u1_metropolis", **point | {"steps": 4 * steps}
        )
        flow = tl.load_run(work / "u1_flow")
        if beta != flow.recipe.beta:
            flow = finished_run(work / f"flow_{beta}", "u1_flow", beta=beta)
        tempered = finished_run(work / f"ptmetad_{beta}", "u1_ptmetad", **point)
        mixed = {"update": ["flow", "metropolis"], "rounds": 1, "metropolis.sweeps": 10}
        mixed |= {"flow.file": flow.path, "steps": steps // 3}
        both = finished_run(work / f"both_{beta}", "u1_ptmetad", **point | mixed)
        runs = {"Metropolis": local, "Flow": flow, "PT-MetaD": tempered, "Combination": both}
        for name, run in runs.items():
            q2, per_hour = run.summary["observables"]["q2"], samples_per_hour(run)
            before = preparation(run) + (flow.summary["seconds"]["train"] if run is both else 0)
            rates = [q2["problem"] or "too short"] * 2
            if per_hour:
                rate = per_hour / 3600
                rates = [f"{rate:.0f}", f"{SAMPLES / (before + SAMPLES / rate):.0f}"]
            values = with_error(q2["mean"], q2["error"]), f"{q2['exact']:.4f}"
            rows.append([beta, name, *values, f"{before:.0f}", *rates])
    write_table("flows.md", "comparison", rows)


if __name__ == "__main__":
    shipped_table(Path(sys.argv[1]))
    comparison_table(Path(sys.argv[1]))
