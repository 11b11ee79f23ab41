"""The examples and choices in `--help`. Nothing here may import torch, which takes seconds."""

import textwrap

from torchlat._shipped import shipped_biases, shipped_recipes

BENCHMARKS = {
    "stout": "one stout step",
    "bias_force": "the bias force through 4 stout steps, by torch.autograd",
    "gauge_force": "the DBW2 force",
    "sweep_dbw2": "1HB+4OR, DBW2",
    "sweep_wilson": "1HB+4OR, Wilson at beta 6",
    "paper_trajectory": "MetaD-HMC, OMF4 with 5 steps, all in double precision",
    "default_trajectory": "MetaD-HMC of unit length with the integrator of su3_ptmetad",
    "ptmetad_step": "a step of su3_ptmetad: trajectory of length 8, 3 updates, swap, measurements",
    "u1_sweeps": "1000 U(1) sweeps under a bias, 32^2, 8 replicas a thread",
}
OBSERVABLES: tuple[str, ...] = (
    "plaquette",
    "wilson_NxM",
    "polyakov_re",
    "polyakov_im",
    "q",
    "q_plaquette",
)
OBSERVABLES += ("q_traceless", "energy", "energy_plaquette", "polyakov_abs", "q_improved")
OBSERVABLES += ("q_slices", "energy_slices")
_EXAMPLES = {
    "torchlat": "run su3_quickstart",
    "run": "run su3_topology lattice=24^4 steps=500 out=runs/a",
    "estimate": "estimate su3_topology lattice=24^4 steps=500",
    "resume": "resume runs/a steps=2000",
    "recipes": "recipes su3_topology",
    "report": "report runs/a runs/b --out both.html",
    "analyze": "analyze ensemble/conf.* fermions.mass=0.05 ranks=2 --out results",
    "measure": "measure conf.lime --observables plaquette,q --smearing 0,30 --csv",
    "convert": "convert conf.milc conf.lime",
    "bias": "bias show runs/a",
    "show": "bias show dbw2_local_beta1.25",
    "plot": "bias plot runs/a bias.png",
    "fit": "bias fit runs/a/bias_built.json --terms 2",
    "detrend": "bias detrend old.json new.json --method ssa",
    "bench": "bench --lattice 8^4 --only stout,bias_force",
    "doctor": "doctor",
    "compile_ahead": "compile --gpus 80,90",
}


def epilog(command: str) -> str:
    choices = {
        ("run", "estimate", "recipes"): ("shipped recipes", shipped_recipes()),
        ("bias", "show", "plot", "fit", "detrend"): ("shipped biases", shipped_biases()),
        ("measure", "analyze"): ("observables", OBSERVABLES),
        ("bench",): ("names", BENCHMARKS),
    }
    lines = ["example:", f"  torchlat {_EXAMPLES[command]}"]
    for commands, (title, names) in choices.items():
        if command in commands:
            lines += ["", f"{title}:", textwrap.indent(textwrap.fill(", ".join(names), 76), "  ")]
    return "\n".join(lines)
