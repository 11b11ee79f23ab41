"""Recipes that pass through every phase in a second or two."""

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

U1 = (
    "u1_ptmetad",
    {
        "lattice": [6, 6],
        "beta": 2.0,
        "replicas": 3,
        "steps": 40,
        "thermalisation": 16,
        "log_every": 1,
    }
    | {"equilibration": 5, "build.walkers": 5, "build.round": 10, "build.budget": 35},
)
SU3 = (
    "su3_ptmetad",
    {"lattice": [3, 4, 4, 7], "beta": 0.6, "replicas": 3, "steps": 6, "thermalisation": 2}
    | {
        "equilibration": 1,
        "heatbath.repeat": 1,
        "cv.steps": 1,
        "measure.charge_smearing": 3,
        "bias.file": None,
    }
    | {"build.walkers": 3, "build.round": 2, "build.budget": 5, "hmc.length": 0.5}
    | {"build.extent": 6, "build.length": 1},
)
GROWING = (
    "u1_ptmetad",
    U1[1]
    | {"bias.grow": True, "bias.well_tempered": 5, "start": "sectors", "parity_flip": True}
    | {
        "bias.ladder": [{"scale": 0.5}],
        "biased_update": ["metropolis", "hmc"],
        "rounds": 1,
        "steps": 12,
    }
    | {"bias.along_trajectory": True, "hmc.steps": 1},
)
LOCAL = (
    "su3_topology",
    {"lattice": [4, 4, 4, 8], "beta": 0.7, "replicas": 2, "steps": 4, "thermalisation": 2}
    | {"equilibration": 1, "rounds": 1, "bias.file": None, "measure.charge_smearing": 3}
    | {"cv.local_steps": [8, 10], "local.blocks": 2}
    | {"build": {"extent": 6, "round": 2, "budget": 8}},
)
SCHWINGER = (
    "u1_schwinger",
    {"lattice": [6, 4], "beta": 2.0, "replicas": 2, "steps": 5, "thermalisation": 2}
    | {"equilibration": 2, "log_every": 1, "build": {"walkers": 3, "round": 2, "budget": 4}}
    | {"fermions": {"mass": [0.2, 0.5], "flavours": [2, 1], "hasenbusch": [0.6], "pion": True}}
    | {"hmc.length": 0.5, "hmc.target_acceptance": None}
    | {
        "hmc.levels": [
            {"forces": ["fermions", "bias"], "integrator": "leapfrog", "steps": 2},
            {"forces": ["heavy_fermions", "gauge"], "integrator": "omf2"},
        ]
    },
)
BUBBLES = (
    "su3_ensemble",
    {"lattice": [4, 4, 4, 4], "action": "wilson", "beta": 5.6, "replicas": 2, "steps": 4}
    | {"thermalisation": 2, "equilibration": 1, "measure.charge_smearing": 3},
)
_SHORT = {"steps": 4, "thermalisation": 3, "equilibration": 2, "replicas": 3}
_U1 = _SHORT | {"lattice": [8, 8], "beta": 5.0, "metropolis.sweeps": 3}
_SU3 = _SHORT | {"lattice": [4, 4, 4, 4], "replicas": 1, "measure.charge_smearing": 2}
_SU3 |= {"defect.size": 1, "heatbath.reflections": 1, "rounds": 1}
_NO_LAYERS = {"path.layers": False, "path.steps": 8}
DEFECT_RUNS = {
    "u1_ptbc": ("u1_ptbc", _U1 | {"defect.reaches": [2]}),
    "su3_ptbc": ("su3_ptbc", _SU3 | {"defect.reaches": [1]}),
    "quarks": (
        "u1_ptbc",
        _U1
        | {"lattice": [4, 4], "fermions.mass": 0.3, "defect.reaches": [], "rounds": 2}
        | {"hmc": {"steps": 2, "integrator": "omf2", "target_acceptance": 0.7}},
    ),
    "u1_snf": ("u1_snf", _U1 | {"flow.steps": 30, "flow.batch": 4}),
    "su3_snf": ("su3_snf", _SU3 | {"flow.steps": 3, "flow.batch": 2, "path.steps": 4}),
    "swap": ("u1_snf", _U1 | _NO_LAYERS | {"path.use": "swap"}),
    "proposal": ("su3_snf", _SU3 | _NO_LAYERS | {"path.use": "proposal", "path.hold": 2}),
}
SMALL_RUNS = {"u1": U1, "su3": SU3, "growing": GROWING, "local": LOCAL}


def logged(run, phase="measure"):
    return EventAccumulator(str(run.path / "tensorboard" / phase), {"scalars": 0}).Reload()
